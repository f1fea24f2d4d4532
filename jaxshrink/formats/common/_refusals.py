"""Reasons not to read a file, and the checks that come before any pixel is decoded."""

MAX_PIXELS = 2**31
# Deflate cannot shrink data by more than this factor.
DEFLATE_RATIO = 1032


class Refusal(ValueError):
    """A file that may be valid, and is not read. The message gives the cause and the remedy."""


def check_size(pixels: int, limit: int) -> None:
    if pixels > limit:
        raise Refusal(
            f"its header declares {pixels:,} pixels, over the limit of {limit:,}; raise "
            "--max-pixels if that is real"
        )


def check_filled(declared: float, at_most: float) -> None:
    """Decoders allocate what a header declares, even if the file is far too short to hold it."""
    if declared > at_most:
        raise OSError("its header declares more pixels than it holds")


def needs_science(name: str) -> Refusal:
    return Refusal(f"{name} needs the science extra; in a clone, run pip install '.[science]'")
