"""The learned models. docs/cascade.md explains them, and `_deep.py` has the default."""

from jaxshrink.denoisers.cascade._aware import AwareCascade
from jaxshrink.denoisers.cascade._base import Learned
from jaxshrink.denoisers.cascade._deep import DeepCascade
from jaxshrink.denoisers.cascade._small import Cascade
from jaxshrink.denoisers.cascade._volume import VolumeCascade
