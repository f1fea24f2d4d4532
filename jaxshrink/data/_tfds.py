"""Data sets from TensorFlow Datasets, read without TensorFlow."""

import functools
import io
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
    # Without OpenCV, TFDS misreads a palette and CMYK, and cannot read 16 bits.
    dtype = np.dtype(features[feature].np_dtype).name
    decode = {"uint8": _eight_bits, "uint16": _sixteen_bits}.get(dtype)
    try:
        if not builder.is_prepared():
            builder.download_and_prepare(file_format="array_record")
    except Exception as error:
        raise _cannot_open(name, error) from error
    own_split = _own_split(name, split, builder.info.splits)
    skipped = {key: tfds.decode.SkipDecoding() for key in images if key != feature or decode}
    try:
        records = builder.as_data_source(split=own_split, decoders=skipped or None)
    except Exception as error:
        raise _cannot_open(name, error) from error

    def read(index: int) -> np.ndarray:
        image = records[index][feature]
        image = np.atleast_3d(decode(image) if decode else image)
        return image[..., : 3 if image.shape[2] > 2 else 1]

    return [(f"{name}[{i}]", functools.partial(read, i)) for i in range(len(records))]


def _cannot_open(name: str, error: Exception) -> ValueError:
    cause, remedy = str(error).strip().partition("\n")[0], "check the name and TFDS_DATA_DIR"
    if isinstance(error, ImportError):
        remedy = "its builder needs that package to prepare the data, so install it"
    return ValueError(f"cannot open tfds:{name} ({cause}); {remedy}")


def _chosen_feature(name: str, asked: str, images: list[str]) -> str:
    if not images:
        raise ValueError(f"tfds:{name} has no image feature; choose an image data set")
    chosen = asked or (images[0] if len(images) == 1 else "image")
    if chosen not in images:
        problem = f"no image feature {asked!r}" if asked else "several image features"
        choices = " or ".join(f"tfds:{name}#{key}" for key in sorted(images))
        raise ValueError(f"tfds:{name} has {problem}; choose {choices}")
    return chosen


def _own_split(name: str, split: str | None, available: Any) -> str:
    if split is None:
        return "all"
    wanted = ("validation", "test") if split == "validation" else ("test", "validation")
    held_out = [own for own in wanted if own in available]
    if held_out and split != "train":
        return held_out[0]
    if "train" not in available:
        raise ValueError(
            f"tfds:{name} has no {split} split, only {', '.join(sorted(available))}; open it "
            "without a split, or fit on other images (--train)"
        )
    return "train" if held_out else "train[:75%]" if split == "train" else "train[75%:]"


def _eight_bits(encoded: bytes) -> np.ndarray:
    from PIL import Image

    image = Image.open(io.BytesIO(encoded))
    if image.mode.startswith("I"):  # Pillow would clip 16-bit grey, and not scale it.
        return (np.asarray(image) >> 8).astype(np.uint8)
    return np.asarray(image.convert("L" if image.mode in ("1", "L", "LA") else "RGBA"))


def _sixteen_bits(encoded: bytes) -> np.ndarray:
    from imagecodecs import png_decode

    return np.asarray(png_decode(encoded), np.uint16)
