"""Data sets: the embedded photographs, folders, and TensorFlow Datasets."""

from jaxshrink.data._datasets import Dataset, content_digest, dataset, has_splits, random_crop
