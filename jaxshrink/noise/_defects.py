"""What is dealt with before Gaussian noise is removed: outliers, stripes and a blank background."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshrink._arrays import namespace
from jaxshrink.noise._outliers import Outliers, find_outliers, without_outliers
from jaxshrink.noise._stripes import stripe_sigmas, without_stripes


class Defects(NamedTuple):
    """Each is None if a host image has none."""

    outliers: Outliers | None = None
    outlier_share: Any = None
    stripes: Any = None  # the σ of the rows' and the columns' offsets, for each channel
    blank: Any = None  # for each channel, the value of a background without noise

    def removed_from(self, image: Any) -> Any:
        if self.outliers is not None:
            image = without_outliers(image, self.outliers)
        return image if self.stripes is None else without_stripes(image, self.stripes)

    def unless(self, is_drawn: Any) -> "Defects":
        """In a drawing, dots and stripes are the content."""
        xp, outliers = namespace(is_drawn), self.outliers
        if xp is np:
            return Defects() if is_drawn else self
        assert outliers is not None
        never = Outliers(np.inf, 0, False, np.nan, np.nan)
        outliers = jax.tree.map(functools.partial(xp.where, is_drawn), never, outliers)
        return self._replace(outliers=outliers, stripes=xp.where(is_drawn, 0, self.stripes))

    def blank_keeper(self, image: Any) -> Callable[[Any], Any] | None:
        """What puts the image's blank background back into an estimate."""
        if self.blank is None:
            return None
        xp = namespace(image, self.blank)
        is_blank = (image == self.blank[:, None, None]).all(0)
        # A noisy pixel may have that value by chance, but not all nine of a 3×3 block.
        centres = _over_3x3(xp.logical_and, xp.pad(is_blank, 1, "edge"))
        kept = _over_3x3(xp.logical_or, xp.pad(centres, 2, "edge"))
        kept = is_blank & _over_3x3(xp.logical_or, kept)
        return lambda estimate: namespace(estimate, kept).where(kept, image, estimate)


def find_defects(image: Any) -> tuple[Defects, Any]:
    """Those of a (channels, height, width) image but its background, and the image without them."""
    xp, outliers = namespace(image), find_outliers(image)
    mended = without_outliers(image, outliers)
    defects = Defects()
    if mended is not image:
        defects = Defects(outliers, xp.mean(mended != image, dtype=np.float32))
    stripes = stripe_sigmas(mended)
    if xp is np and not stripes.any():
        return defects, mended
    return defects._replace(stripes=stripes), without_stripes(mended, stripes)


def _over_3x3(combine: Callable[[Any, Any], Any], x: Any) -> Any:
    rows = functools.reduce(combine, (x[:-2], x[1:-1], x[2:]))
    return functools.reduce(combine, (rows[:, :-2], rows[:, 1:-1], rows[:, 2:]))
