"""One method's way through a sweep: check what the folder holds of it, then fit and score."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jaxshrink import fitting
from jaxshrink._checks import warn
from jaxshrink.evaluation._folder import Folder
from jaxshrink.evaluation._methods import Model
from jaxshrink.evaluation._scores import METRICS, Benchmark, means, same_scores
from jaxshrink.evaluation._tables import at_level
from jaxshrink.fitting import FitResult, Images


class Training(NamedTuple):
    images: Images
    captures: Images | None = None


@dataclasses.dataclass(frozen=True)
class Runner:
    name: str
    start: Any  # a `Model`
    mode: str  # of `sweep`'s argument `fit`
    benchmark: Benchmark
    training: Training | None
    folder: Folder

    def check(self, sigmas: Sequence[float]) -> None:
        """Refuse the folder unless the method, as it is now, gives its stored results again.

        Source text cannot tell that: it misses a closure, a global and a network's weights.
        """
        for sigma in sigmas:
            if self.folder.row(self.name, sigma):
                self._check_scores(self._stored_model(sigma), sigma)
            elif self.mode == "each" or not any(self.folder.row(self.name, s) for s in sigmas):
                record = self.folder.fit(self.name, self._fitted_at(sigma)) or {}
                if witness := record.get("witness"):
                    found = self.benchmark.score(self._stored_model(sigma), sigma, 0)
                    if not same_scores(witness, found):
                        self._refuse(sigma)
                    if self.mode == "once":  # Its witness is for the first σ alone.
                        return

    def run(self, sigmas: Sequence[float]) -> Iterator[tuple[float, Model]]:
        """Yield each σ once it is scored, with the model that was used."""
        model = self.start
        for group in fitting.in_groups(sigmas) if self.mode == "each" else [sigmas]:
            fits = {} if self.mode == "no" else self._fit(model, group)
            for sigma in group:
                model = fits.get(self._fitted_at(sigma)) or self._stored_model(sigma)
                if self.folder.scores(self.name, sigma, self.benchmark.metrics) is None:
                    self._score(model, sigma)
                yield sigma, model

    def _fitted_at(self, sigma: float) -> float | None:
        return sigma if self.mode == "each" else None

    def _stored_model(self, sigma: float) -> Model:
        if self.mode == "no":
            return self.start
        return self.folder.fitted(self.name, self._fitted_at(sigma), self.start)

    def _fit(self, start: Any, sigmas: Sequence[float]) -> dict[float | None, Model]:
        """Those fits for these σ that the folder lacks."""
        places = dict.fromkeys(map(self._fitted_at, sigmas))
        missing = [at for at in places if not self.folder.fit(self.name, at)]
        fitted: dict[float | None, Model] = {}
        results = self._results(start, missing, sigmas)
        for at in missing:
            with self._timed("fit"):
                result = next(results)
            fitted[at], witness = result.denoiser, None
            if self.folder.writes:
                score = self.benchmark.score(result.denoiser, sigmas[0] if at is None else at, 0)
                witness = score[: len(METRICS)].tolist()
            self.folder.add_fit(self.name, at, result, witness)
        return fitted

    def _results(self, start: Any, at: list[Any], sigmas: Sequence[float]) -> Iterator[FitResult]:
        assert self.training is not None
        (images, captures), benchmark = self.training, self.benchmark
        key, noise, chunk_size = benchmark.training_key(), benchmark.noise, benchmark.chunk_size
        if self.mode == "each" and captures is None:
            yield from fitting.fit_each(start, images, at, key, noise, chunk_size)
        else:
            yield fitting.fit(
                start,
                images,
                sigmas=sigmas if captures is None else None,
                noisy=captures,
                key=key,
                noise=noise,
                chunk_size=chunk_size,
            )

    def _score(self, model: Model, sigma: float) -> None:
        with self._timed("score"):
            scores = self.benchmark.scores(model, sigma)
        if not np.isfinite(scores[..., 0]).all():
            warn(
                f"{self.name!r} gives NaN or infinite pixels {at_level(sigma)}, and so do its "
                "scores; look in it for a division by zero"
            )
        self.folder.add_scores(self.name, sigma, scores, self.benchmark.metrics)

    def _check_scores(self, model: Model, sigma: float) -> None:
        row: Any = self.folder.row(self.name, sigma)
        benchmark = self.benchmark.with_only(row)
        stored = self.folder.scores(self.name, sigma, benchmark.metrics)
        if stored is not None:
            tried = sorted({0, len(stored) // 2, len(stored) - 1})
            if all(same_scores(stored[i, 0], benchmark.score(model, sigma, i)) for i in tried):
                return
        # Rounding can tip a hard threshold in one small image, so the whole set has the last word.
        scores = benchmark.scores(model, sigma)
        found = list(means(scores, benchmark.metrics).values())
        if not same_scores([row[metric] for metric in METRICS], found):
            self._refuse(sigma)
        if not same_scores([row[metric] for metric in benchmark.metrics], found):
            self.folder.refuse("a metric no longer gives its stored values, so needs another name")
        if stored is None:
            self.folder.add_scores(self.name, sigma, scores, benchmark.metrics)

    def _refuse(self, sigma: float) -> NoReturn:
        self.folder.refuse(
            f"{self.name!r} no longer gives its stored result {at_level(sigma)}, so its code has "
            "changed or it draws random numbers without a seed"
        )

    @contextlib.contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.folder.add_seconds(self.name, stage, time.perf_counter() - start)
