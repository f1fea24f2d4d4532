"""Wavelet shrinkage whose thresholds come from the data."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxshrink import rules
from jaxshrink._arrays import pad_last, round_up
from jaxshrink._checks import check_choice, check_count, check_odd
from jaxshrink._pytree import static
from jaxshrink.denoisers._base import Positive
from jaxshrink.rules import _risk
from jaxshrink.rules._neighbourhoods import joint_bilateral
from jaxshrink.rules._thresholds import james_stein
from jaxshrink.runtime._tiles import Footprint, Tile
from jaxshrink.transforms import DWT, SWT, Coefficients
from jaxshrink.transforms._wavelets import filter_bank

_BLOCK_SIDES = (1, 2, 4)


class _Band(NamedTuple):
    """One band over its own noise level, with what a rule may want to know about it."""

    w: Array
    parent: Array
    own: Array  # which coefficients this tile counts in statistics
    level: int
    gap: int  # the distance between coefficients whose noise is independent


class _Adaptive(Positive):
    """A subclass gives `_rule`, and `_statistics` if the rule needs sums over the whole band.

    `strength` multiplies the threshold; 1 is the method as published. `levels=None` is 6 for
    signals, 4 for images and 2 for volumes.
    """

    strength: Float[Array, ""] = 1.0  # type: ignore[assignment]
    wavelet: str = static("sym4")
    levels: int | None = static(None)
    stationary: bool = static(False)

    def _rule(self, band: _Band, sums: Any, pixels: Array) -> Array:
        raise NotImplementedError

    def _statistics(self, band: _Band) -> Any:
        return None

    def _context(self) -> int:
        """How many coefficients away the rule looks."""
        return 0

    def _transform(self, dims: int) -> DWT | SWT:
        levels = (6, 4, 2)[dims - 1] if self.levels is None else self.levels
        kind = SWT if self.stationary else DWT
        return kind(self.wavelet, levels=levels, boundary="periodic", spatial_dims=dims)

    def _check_structure(self) -> None:
        self._transform(2)
        check_choice("stationary", self.stationary, (False, True))
        super()._check_structure()

    def _footprint(self, dims: int) -> Footprint:
        transform = self._transform(dims)
        step = 2**transform.levels
        reach = transform.margin + self._context() * step
        # This padding puts the decimation on the grid of PyWavelets' symmetric mode.
        phase = len(filter_bank(self.wavelet)[0]) // 2 - 1
        return Footprint(reach + (-phase - reach) % step, period=step)

    def _analyse(self, tile: Tile) -> tuple[Coefficients, list[_Band], list[Array]]:
        """The coefficients; each level's bands, stacked; and their noise levels."""
        dims, dtype = tile.pixels.ndim, tile.pixels.dtype
        transform = self._transform(dims)
        whole = [(0, -n % 2**transform.levels) for n in tile.pixels.shape]
        coefficients = transform.analyse(pad_last(tile.pixels, whole))
        own = pad_last(tile.own_mask(), whole)
        noise = [jnp.array(n, dtype).reshape(-1, *[1] * dims) for n in transform.noise_levels()]
        stacks = [jnp.stack(b) / n for b, n in zip(coefficients.details, noise, strict=True)]
        parents = [*map(self._expand, stacks[1:]), jnp.zeros_like(stacks[-1])]
        levels = []
        for level, (w, parent) in enumerate(zip(stacks, parents, strict=True), 1):
            step, gap = (1, 2**level) if self.stationary else (2**level, 1)
            levels.append(_Band(w, parent, own[(slice(None, None, step),) * dims], level, gap))
        return coefficients, levels, noise

    def _expand(self, parents: Array) -> Array:
        for axis in () if self.stationary else range(1, parents.ndim):
            parents = jnp.repeat(parents, 2, axis)
        return parents

    def _measure(self, tile: Tile) -> Any:
        sums = [_each_band(self._statistics, bands) for bands in self._analyse(tile)[1]]
        return sums, math.prod(own.sum(dtype=float) for own in tile.own)

    def _shrink(self, tile: Tile, totals: Any) -> Array:
        (coefficients, levels, noise), (sums, pixels) = self._analyse(tile), totals

        def shrink(_: Any, level: int) -> Array:
            rule = functools.partial(self._rule, pixels=pixels)
            shrunk = _each_band(rule, levels[level - 1], sums[level - 1])
            return (noise[level - 1] * shrunk).astype(tile.pixels.dtype)

        estimate = self._transform(tile.pixels.ndim).synthesise(coefficients.shrink(shrink))
        return estimate[tuple(map(slice, tile.pixels.shape))]


def _each_band(fn: Callable[..., Any], bands: _Band, *more: Any) -> Any:
    def one(w: Array, parent: Array, *more: Any) -> Any:
        return fn(bands._replace(w=w, parent=parent), *more)

    return jax.vmap(one)(bands.w, bands.parent, *more)


def _moments(band: _Band) -> Array:
    return jnp.stack([jnp.sum(band.w**2 * band.own), jnp.sum(band.own, dtype=band.w.dtype)])


def _mean_square(moments: Array) -> Array:
    return moments[0] / jnp.maximum(moments[1], 1)


class Visu(_Adaptive):
    """VisuShrink: soft thresholding at σ √(2 ln n), for an image of n pixels."""

    _kind = "visu"

    def _rule(self, band: _Band, sums: None, pixels: Array) -> Array:
        return rules.soft(band.w, self.strength * _risk.universal_threshold(pixels))


class Bayes(_Adaptive):
    """BayesShrink: soft thresholding at σ² over each band's signal deviation."""

    _kind = "bayes"

    def _statistics(self, band: _Band) -> Array:
        return _moments(band)

    def _rule(self, band: _Band, sums: Array, pixels: Array) -> Array:
        return rules.soft(band.w, self.strength * _risk.bayes_threshold(_mean_square(sums)))


class Sure(_Adaptive):
    """SureShrink: soft thresholding where each band's risk estimate is least."""

    _kind = "sure"

    def _statistics(self, band: _Band) -> tuple[Array, Array]:
        return _risk.histogram(abs(band.w), band.own), _moments(band)

    def _rule(self, band: _Band, sums: tuple[Array, Array], pixels: Array) -> Array:
        threshold = _risk.sure_threshold(sums[0], _mean_square(sums[1]))
        return rules.soft(band.w, self.strength * threshold)


class Block(_Adaptive):
    """BlockShrink: James-Stein shrinkage of blocks, with each band's size and threshold by SURE."""

    _kind = "block"

    def _context(self) -> int:
        return _BLOCK_SIDES[-1]

    def _footprint(self, dims: int) -> Footprint:
        footprint = super()._footprint(dims)
        return footprint._replace(period=footprint.period * _BLOCK_SIDES[-1])

    def _statistics(self, band: _Band) -> Array:
        return jnp.stack(
            [_risk.block_histogram(band.w, band.own, s, band.gap) for s in _BLOCK_SIDES]
        )

    def _rule(self, band: _Band, sums: Array, pixels: Array) -> Array:
        index, limit = _risk.block_choice(sums, [side**band.w.ndim for side in _BLOCK_SIDES])
        energies = jnp.stack([_risk.block_energy(band.w, side, band.gap) for side in _BLOCK_SIDES])
        return band.w * james_stein(energies[index], self.strength**2 * limit)


class _Windowed(_Adaptive):
    window: int = static(3)

    def _context(self) -> int:
        return self.window // 2

    def _neighbourhood(self, band: _Band) -> dict[str, int]:
        return {"window": self.window, "gap": band.gap, "spatial_dims": band.w.ndim}

    def _check_structure(self) -> None:
        check_odd("window", self.window)
        super()._check_structure()


class Neigh(_Windowed):
    """NeighShrink: the universal threshold against the energy in a window."""

    _kind = "neigh"

    def _rule(self, band: _Band, sums: None, pixels: Array) -> Array:
        threshold = self.strength * _risk.universal_threshold(pixels)
        return rules.neigh(band.w, threshold, **self._neighbourhood(band))


class Bivariate(_Windowed):
    """Bivariate shrinkage of a coefficient and its parent, with local variance."""

    _kind = "bivariate"

    window: int = static(7)

    def _rule(self, band: _Band, sums: None, pixels: Array) -> Array:
        options = self._neighbourhood(band)
        return rules.bivariate(band.w, band.parent, strength=self.strength, **options)


class Hybrid(_Windowed):
    """BayesShrink on level 1, a local Wiener filter above it, then a joint bilateral filter.

    The wavelet estimate guides the filter, which averages the noisy image. `space` is the
    filter's width in pixels and `contrast` its width in units of σ.
    """

    _kind = "hybrid"

    space: Float[Array, ""]
    contrast: Float[Array, ""]
    levels: int | None = static(2)
    window: int = static(5)
    radius: int = static(4)

    def _check_structure(self) -> None:
        check_count("radius", self.radius)
        super()._check_structure()

    def _footprint(self, dims: int) -> Footprint:
        reach, _, period, *_ = super()._footprint(dims)
        return Footprint(reach + round_up(self.radius, period), period=period)

    def _statistics(self, band: _Band) -> Array:
        return _moments(band)

    def _rule(self, band: _Band, sums: Array, pixels: Array) -> Array:
        if band.level > 1:
            return rules.wiener(band.w, **self._neighbourhood(band))
        return rules.soft(band.w, self.strength * _risk.bayes_threshold(_mean_square(sums)))

    def _shrink(self, tile: Tile, totals: Any) -> Array:
        guide = super()._shrink(tile, totals)
        return joint_bilateral(tile.pixels, guide, self.radius, self.space, self.contrast)
