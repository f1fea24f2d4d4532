"""Data sets from TensorFlow Datasets, read without TensorFlow."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np


def open_tfds(source: str, split: str | None) -> list[tuple[str, Callable[[], np.ndarray]]]:
    """Each record's name, and a function that reads its image. `source` is NAME[#FEATURE]."""
    name, _, feature = source.partition("#")
    try:
        import tensorflow_datasets as tfds
    except ImportError as error:
        raise ValueError(f"tfds:{name} needs the tfds extra: pip install '.[tfds]'") from error
    # TFDS and the builders it runs raise errors of many types.
    try:
        builder = tfds.builder(name)
        features = builder.info.features
        images = [key for key, kind in features.items() if isinstance(kind, tfds.features.Image)]
    except Exception as error:
        raise _cannot_open(name, error) from error
    feature = _chosen_feature(name, feature, images)  # before a download that may take hours
    is_deep = features[feature].np_dtype == np.uint16
    try:
        if not builder.is_prepared():
            builder.download_and_prepare(file_format="array_record")
        # TFDS would decode every image of a record, and needs OpenCV for those of 16 bits.
        skipped = [key for key in images if key != feature or is_deep]
        records = builder.as_data_source(
            split=_own_split(split, builder.info.splits),
            decoders={key: tfds.decode.SkipDecoding() for key in skipped} or None,
        )
    except Exception as error:
        raise _cannot_open(name, error) from error

    def read(index: int) -> np.ndarray:
        image = records[index][feature]
        image = np.atleast_3d(_sixteen_bits(image) if is_deep else image)
        return image[..., : 3 if image.shape[2] > 2 else 1]

    return [(f"{name}[{i}]", functools.partial(read, i)) for i in range(len(records))]


def _cannot_open(name: str, error: Exception) -> ValueError:
    cause = str(error).strip().partition("\n")[0]
    return ValueError(f"cannot open tfds:{name} ({cause}); check the name and TFDS_DATA_DIR")


def _chosen_feature(name: str, asked: str, images: list[str]) -> str:
    if not images:
        raise ValueError(f"tfds:{name} has no image feature; choose an image data set")
    chosen = asked or (images[0] if len(images) == 1 else "image")
    if chosen not in images:
        problem = f"no image feature {asked!r}" if asked else "several image features"
        choices = " or ".join(f"tfds:{name}#{key}" for key in sorted(images))
        raise ValueError(f"tfds:{name} has {problem}; choose {choices}")
    return chosen


def _own_split(split: str | None, available: Any) -> str:
    if split is None:
        return "all"
    wanted = ("validation", "test") if split == "validation" else ("test", "validation")
    if held_out := [name for name in wanted if name in available]:
        return "train" if split == "train" else held_out[0]
    return "train[:75%]" if split == "train" else "train[75%:]"


def _sixteen_bits(encoded: bytes) -> np.ndarray:
    from imagecodecs import png_decode

    return np.asarray(png_decode(encoded), np.uint16)
