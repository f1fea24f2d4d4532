"""The engine: analyse, shrink, synthesise, for any transform and any rule."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxshrink._arrays import materialise, pad_last, round_up, safe_sqrt, squared
from jaxshrink.denoisers._base import Denoiser
from jaxshrink.denoisers._level import Level, at_coefficients, for_each_band
from jaxshrink.rules import window_sum
from jaxshrink.runtime import Footprint, Tile
from jaxshrink.transforms import Bands, Transform, checked_bands


class Shrinkage(Denoiser):
    """A method that is a transform and a rule.

    A subclass defines `transform_for` and `shrink_level`. If its rule looks at neighbours, it also
    defines `rule_reach`. If the rule needs parents, it sets `needs_parents = True`. If the rule
    needs statistics of a whole band, it defines `measure_level`.
    """

    needs_parents: ClassVar[bool] = False
    _takes_complex = True

    def transform_for(self, dims: int) -> Transform:
        """The transform of `dims`-D data. Raise `ValueError` if there is none."""
        raise NotImplementedError(f"{type(self).__name__} needs a transform_for method")

    def shrink_level(self, level: Level) -> Sequence[Array] | Array:
        """The level's shrunken bands."""
        raise NotImplementedError(f"{type(self).__name__} needs a shrink_level method")

    def measure_level(self, level: Level) -> Any:
        """Optionally, a pytree of sums over `level.own`. Their total becomes `level.totals`."""
        return None

    def rule_reach(self, dims: int) -> int:
        """How many coefficients away the rule looks, at most."""
        return 0

    def tile_footprint(self, dims: int) -> Footprint:
        return footprint_of(self.transform_for(dims), self.rule_reach(dims))

    def measure_tile(self, tile: Tile) -> Any:
        analysis = _Analysis(self.transform_for(len(tile.pads)), tile)
        return self._measured(analysis.levels(analysis.coefficients()), tile)

    def denoise_tile(self, tile: Tile, totals: Any) -> Array:
        """Without `totals`, the tile is taken for the whole image."""
        analysis = _Analysis(self.transform_for(len(tile.pads)), tile)
        transform = analysis.transform

        def shrunk(level: Level) -> Bands:
            return analysis.as_coefficients(self.shrink_level(level), level)

        if not (self._measures or self.needs_parents):  # Each level is shrunk as it comes.
            estimate = transform.filter(analysis.pixels, lambda *a: shrunk(analysis.level(*a)))
            return analysis.cropped(estimate)
        coefficients = analysis.coefficients()
        levels = analysis.levels(coefficients)
        if self._measures:
            sums, samples = self._measured(levels, tile) if totals is None else totals
            levels = [
                dataclasses.replace(level, totals=total, samples=samples)
                for level, total in zip(levels, sums, strict=True)
            ]
        coefficients = coefficients.shrink(lambda _, number: shrunk(levels[number - 1]))
        return analysis.cropped(transform.synthesise(coefficients))

    @property
    def _measures(self) -> bool:
        return type(self).measure_level is not Shrinkage.measure_level

    def _measured(self, levels: list[Level], tile: Tile) -> tuple[list[Any], Array]:
        samples = tile.own.sum().astype(tile.pixels.real.dtype)
        return [self.measure_level(level) for level in levels], samples

    def _denoise(self, tile: Tile, totals: Any) -> Array:
        return self.denoise_tile(tile, totals)  # One analysis serves the statistics and the rule.


def footprint_of(transform: Transform, rule_reach: int = 0) -> Footprint:
    # The coarsest coefficients are a period apart.
    reach = transform.margin + rule_reach * transform.period
    on_grid = round_up(reach - transform.phase, transform.period) + transform.phase
    # A rule knows nothing of borders, so one that looks at neighbours needs padding to wrap.
    wraps = transform.on_torus() is not None and not rule_reach
    return Footprint(on_grid, period=transform.period, wraps=wraps, uneven_noise=True)


class _Analysis:
    """A tile as a transform takes it, and the scaling that evens out its bands' noise."""

    def __init__(self, transform: Transform, tile: Tile) -> None:
        if transform._start_parameters() is not None:
            raise ValueError("only compose can fit a transform's filters; leave out learn=True")
        self.transform = (not any(tile.pads) and transform.on_torus()) or transform.on_tile()
        # Decimation needs whole periods. The extra samples are beyond the core's reach.
        self._extra = [(0, -n % transform.period) for n in tile.pixels.shape]
        self.pixels, self._own = pad_last(tile.pixels, self._extra), pad_last(tile.own, self._extra)
        self._tile, self._map, self._gains = tile, tile.noise_map, None
        if self._map is not None:
            self._map = pad_last(self._map, self._extra, "edge")
        if tile.correlation is not None:
            self._gains = self.transform.noise_gains(tile.correlation)

    def coefficients(self) -> Any:
        return self.transform.analyse(self.pixels)

    def level(self, bands: Bands, number: int) -> Level:
        if (scale := self._scale(number, bands)) is not None:
            bands = jnp.asarray(bands) / scale
        if not any(map(jnp.iscomplexobj, jax.tree.leaves(bands))):
            return Level(number, bands, self.transform, self._own, _tile=self._tile)
        w = jnp.asarray(bands)
        magnitudes = materialise(jnp.sqrt(squared(w) + 1e-8))  # The floor keeps derivatives finite.
        return Level(
            number, magnitudes, self.transform, self._own, phase=w / magnitudes, _tile=self._tile
        )

    def levels(self, coefficients: Any) -> list[Level]:
        """All levels, finest first, each with its parent."""
        levels: list[Level] = []
        for number, bands in reversed(list(enumerate(coefficients.details, 1))):
            level, coarser = self.level(bands, number), levels[0] if levels else None
            levels.insert(0, dataclasses.replace(level, _coarser=coarser, _with_parents=True))
        return levels

    def as_coefficients(self, bands: Bands, level: Level) -> Bands:
        """The inverse of `level`, for what a rule made of its bands."""
        bands = checked_bands(bands, level.bands)
        if level.phase is not None:
            bands = jnp.asarray(bands)
            bands = bands if jnp.iscomplexobj(bands) else bands * level.phase
        dtype = (level.bands[0] if level.phase is None else level.phase).dtype
        bands = jax.tree.map(lambda w: w.astype(dtype), bands)
        scale = self._scale(level.number, bands)
        return bands if scale is None else jnp.asarray(bands) * scale

    def cropped(self, estimate: Array) -> Array:
        sizes = [n - extra for n, (_, extra) in zip(estimate.shape, self._extra, strict=True)]
        estimate = estimate[tuple(map(slice, sizes))]
        return estimate if jnp.iscomplexobj(self.pixels) else estimate.real

    def _scale(self, number: int, bands: Bands) -> Array | None:
        """How many times as strong as white noise of level 1 a level's noise is."""
        if self._gains is None and self._map is None and not self.transform.normalise:
            return None
        scale, shape = jnp.ones((), self.pixels.real.dtype), bands[0].shape
        if self.transform.normalise:
            levels = self.transform.noise_levels()[number - 1]
            scale *= for_each_band(jnp.array(levels, scale.dtype), bands)
        if self._gains is not None:
            scale *= for_each_band(self._gains[number - 1], bands)
        if self._map is not None:
            # A coefficient gathers the noise of the samples under its filter.
            side, dims = (self.transform.width(number) - 1) | 1, len(shape)
            variance = window_sum(self._map**2, side, dims=dims) / side**dims
            local = at_coefficients(variance, self.transform.stride(number), shape)
            scale *= jnp.maximum(safe_sqrt(local), 1e-4)
        return scale
