"""The undecimated Haar transform, from sums and differences of shifted views."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxshrink._arrays import (
    along,
    materialise,
    materialise_gradient,
    materialise_on_cpu,
    pad_last,
    trim,
)
from jaxshrink.transforms._axes import BOUNDARIES, extend
from jaxshrink.transforms._coefficients import Bands, Coefficients, Rule, checked_bands
from jaxshrink.transforms._tight import Undecimated


@dataclasses.dataclass(frozen=True, kw_only=True)
class Haar(Undecimated):
    r"""The undecimated Haar transform, for arrays of any size.

    Along each axis, level ℓ splits the approximation a into a coarser one and a detail band d:

    $$a_ℓ[n] = \frac{a_{ℓ-1}[n] + a_{ℓ-1}[n + 2^{ℓ-1}]}{\sqrt{2}}, \qquad
    d_ℓ[n] = \frac{a_{ℓ-1}[n] - a_{ℓ-1}[n + 2^{ℓ-1}]}{\sqrt{2}}$$

    The filters are orthonormal: white noise of level σ has level σ in every band.

    Args:
        levels: how many times the signal is split.
        boundary: with "periodic" the bands have the signal's shape, and with "mirror" they extend
            past it. "valid" extends nothing, so synthesis returns `margin` fewer samples at each
            end.
        spatial_dims: how many trailing axes are transformed: 1, 2 or 3.
        axes: the axes to transform, if they are not the last ones.
        tight: scale the bands so that they keep the signal's energy, and `synthesise` is the
            `adjoint`. With "mirror" they are then twice the signal's size along each axis.

    Examples:
        >>> x, haar = jnp.arange(35.0).reshape(5, 7), js.transforms.Haar(levels=2)
        >>> bool(jnp.allclose(haar.synthesise(haar.analyse(x)), x, atol=1e-5))
        True

    References:
        Coifman and Donoho, *Translation-invariant de-noising*, 1995.
        <https://doi.org/10.1007/978-1-4612-2544-7_9>
    """

    levels: int = 4
    boundary: str = "mirror"
    spatial_dims: int = 2
    axes: tuple[int, ...] | None = None
    tight: bool = False
    _boundaries = (*BOUNDARIES, "valid")

    @property
    def margin(self) -> int:  # type: ignore[override]
        return 2**self.levels - 1

    def on_tile(self) -> "Haar":
        return self._with(boundary="valid", tight=False)

    def noise_levels(self) -> tuple[tuple[float, ...], ...]:
        bands = 2**self.spatial_dims - 1
        return tuple((self._scale(k + 1),) * bands for k in range(self.levels))

    def _analyse(self, x: Float[Array, "..."]) -> Coefficients:
        if self.tight:
            return self._analyse_tight(x)
        lows = self._approximations(x)
        return Coefficients(
            approximation=lows[-1],
            details=tuple(self._split(low, k)[1:] for k, low in enumerate(lows[:-1])),
            shape=x.shape[-self.spatial_dims :],
        )

    def _synthesise(self, coefficients: Coefficients) -> Float[Array, "..."]:
        if self.tight:
            return self._adjoint(coefficients)
        low = coefficients.approximation
        for k in reversed(range(self.levels)):
            low = self._merge(low, coefficients.details[k], k)
        return low

    def filter(self, x: ArrayLike, rule: Rule) -> Array:
        """`synthesise(analyse(x).shrink(rule))`, with a gradient that stores no details.

        Recomputing them level by level is faster than keeping them. For speed, too, the rule gets
        the bands as a tuple.
        """
        if self.axes or self.tight:
            return super().filter(x, rule)

        def level(k: int, low: Array, finer: Array) -> Array:
            bands = self._split(finer, k)[1:]
            return self._merge(low, checked_bands(rule(bands, k + 1), bands), k)

        *lows, low = self._approximations(self._signal(x))
        for k in reversed(range(self.levels)):
            # Tied to `low`, a level's gains are made just before their use, and stay in the cache.
            low = jax.checkpoint(functools.partial(level, k))(*materialise_on_cpu((low, lows[k])))
        return low

    def _filter_pointwise(self, x: Float[Array, "height width"], rule: Rule) -> Array:
        """`filter` with a "valid" boundary, for a rule that looks at no neighbours.

        Each pixel shrinks the four windows that hold it. That is four times the arithmetic, but no
        details are stored, and memory is what a GPU waits for.
        """
        lows = [_in_aligned_rows(x)]
        for k in range(self.levels):
            lows.append(_in_aligned_rows(self._split(lows[-1], k)[0]))
        low = lows.pop()
        for k in reversed(range(self.levels)):
            step, shrink = 2**k, jax.jit(lambda corners, k=k: rule(_haar_bands(corners)[1:], k + 1))
            finer = trim(lows[k], (lows[k].shape[1] - step - low.shape[1]) // 2, 2)
            around, terms = _shifted(finer, step, 3), []
            for (i, j), mean in _shifted(low, step, 2).items():
                across, down, both = shrink([around[i + a, j + b] for a, b in np.ndindex(2, 2)])
                # The pixel is this window's corner (1 - i, 1 - j), which sets each band's sign.
                v, h = 2 * i - 1, 2 * j - 1
                terms.append(mean + h * across + v * down + h * v * both)
            low = _in_aligned_rows(functools.reduce(jax.lax.add, terms) / 8)
        return low

    def _approximations(self, x: Array) -> list[Array]:
        if self.boundary == "mirror":
            x = extend(x, [(self.margin, self.margin)] * self.spatial_dims, "mirror")
        lows = [materialise_on_cpu(x)]
        for k in range(self.levels):
            lows.append(materialise_on_cpu(self._split(lows[-1], k)[0]))
        return lows

    def _split(self, x: Array, k: int) -> Bands:
        dims, step = self.spatial_dims, 2**k
        # Cutting out each corner of the windows first lets the compiler fuse all the arithmetic.
        bands = [self._wrap(x, 0, step)]
        for axis in range(-dims, 0):
            bands = [along(b, axis, *ends) for b in bands for ends in [(0, -step), (step, None)]]
        return tuple(map(materialise_gradient, _haar_bands(bands)))

    def _merge(self, low: Array, high: Bands, k: int) -> Array:
        dims, step = self.spatial_dims, 2**k
        spare = (high[0].shape[-1] - low.shape[-1]) // 2
        bands = [self._wrap(b, step, 0) for b in (low, *(trim(b, spare, dims) for b in high))]
        for axis in range(-1, -dims - 1, -1):
            if axis == -3:  # Fused, three axes take several times as long.
                bands = materialise_on_cpu(bands)
            bands = [
                along(a + d, axis, step, None) + along(a - d, axis, 0, -step)
                for a, d in zip(bands[::2], bands[1::2], strict=True)
            ]
        return materialise_on_cpu(bands[0] * 0.125 ** (dims / 2))

    def _wrap(self, x: Array, before: int, after: int) -> Array:
        if self.boundary != "periodic":
            return x
        return materialise_on_cpu(extend(x, [(before, after)] * self.spatial_dims, "periodic"))


def _haar_bands(corners: list[Array]) -> Bands:
    """The approximation and the details of windows, from the samples at their corners."""
    bands, half, dims = corners, len(corners) // 2, len(corners).bit_length() - 1
    for _ in range(dims):
        pairs = zip(bands[:half], bands[half:], strict=True)
        bands = [band for a, b in pairs for band in (a + b, a - b)]
    return tuple(band * 0.5 ** (dims / 2) for band in bands)


def _shifted(x: Array, step: int, count: int) -> dict[tuple[int, ...], Array]:
    """Views of one size, moved by up to `count` - 1 steps down and across."""
    height, width = (n - (count - 1) * step for n in x.shape)
    return {
        (i, j): jax.lax.slice(x, (i * step, j * step), (i * step + height, j * step + width))
        for i, j in np.ndindex(count, count)
    }


def _in_aligned_rows(x: Array) -> Array:
    """`materialise`. A GPU writes rows up to four times as fast if 4 divides their length."""
    return materialise(pad_last(x, [(0, -x.shape[1] % 4)]))[:, : x.shape[1]]
