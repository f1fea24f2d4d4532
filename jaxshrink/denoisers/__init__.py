"""What is run: the base classes, and one file for each family of methods."""

# Importing a module enters its denoisers in KINDS.
from jaxshrink.denoisers import _adaptive, _tv
from jaxshrink.denoisers._aware import AwareCascade
from jaxshrink.denoisers._base import KINDS, Denoiser
from jaxshrink.denoisers._cascade import Cascade
from jaxshrink.denoisers._composed import Composed, compose
from jaxshrink.denoisers._deep import DeepCascade
from jaxshrink.denoisers._haar import HaarShrinkage
from jaxshrink.denoisers._learned import Learned
from jaxshrink.denoisers._level import Level
from jaxshrink.denoisers._lifting import band_noise
from jaxshrink.denoisers._shrinkage import Shrinkage
from jaxshrink.denoisers._slices import Slice, WeightedSlice
from jaxshrink.denoisers._volume import VolumeCascade

__all__ = [
    "KINDS",
    "AwareCascade",
    "Cascade",
    "Composed",
    "DeepCascade",
    "Denoiser",
    "HaarShrinkage",
    "Learned",
    "Level",
    "Shrinkage",
    "Slice",
    "VolumeCascade",
    "WeightedSlice",
    "band_noise",
    "compose",
]
