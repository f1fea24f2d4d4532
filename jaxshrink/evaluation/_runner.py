"""One method's way through a sweep: fit it, score it, or check what the folder holds of it."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import numpy as np

from jaxshrink import fitting
from jaxshrink._checks import warn
from jaxshrink.evaluation._folder import Folder
from jaxshrink.evaluation._methods import Model
from jaxshrink.evaluation._scores import METRICS, Benchmark, same_scores
from jaxshrink.fitting import Images


@dataclasses.dataclass(frozen=True)
class Runner:
    """A stored result is used only if the method, as it is now, gives it again.

    Source text cannot tell that: it misses a closure, a global and a network's weights.
    """

    name: str
    benchmark: Benchmark
    training: Images | None
    folder: Folder

    def run(self, model: Any, mode: str, sigmas: Sequence[float]) -> Iterator[tuple[float, Model]]:
        """Yield each σ once it is scored, with the model that was used."""
        if mode == "once":
            model = self._fitted(model, None, sigmas)
        for sigma in sigmas:
            if mode == "each":  # The fit for the previous σ is a close start.
                model = self._fitted(model, sigma, [sigma])
            self._score(model, sigma)
            yield sigma, model

    def _fitted(self, start: Any, sigma: float | None, sigmas: Sequence[float]) -> Model:
        benchmark, folder = self.benchmark, self.folder
        if record := folder.fit(self.name, sigma):
            model = folder.fitted(self.name, sigma, start)
            # A fit that was scored is checked by its scores.
            first_score = None if folder.row(self.name, sigmas[0]) else record.get("witness")
            if first_score and not same_scores(first_score, benchmark.score(model, sigmas[0], 0)):
                self._refuse(sigmas[0])
            return model
        with self._timed("fit"):
            result = fitting.fit(
                start,
                self.training,
                sigmas=sigmas,
                key=benchmark.training_key(),
                noise=benchmark.noise,
                chunk_size=benchmark.chunk_size,
            )
        score = benchmark.score(result.denoiser, sigmas[0], 0).tolist() if folder.writes else None
        folder.add_fit(self.name, sigma, result, score)
        return result.denoiser

    def _score(self, model: Model, sigma: float) -> None:
        row, stored = self.folder.row(self.name, sigma), self.folder.scores(self.name, sigma)
        if row and stored is not None and self._gives_again(model, sigma, stored):
            return
        with self._timed("score"):
            scores = self.benchmark.scores(model, sigma)
        # Rounding can tip a hard threshold in one small image, so the whole set has the last word.
        if row and not same_scores([row[metric] for metric in METRICS], scores.mean((0, 1))):
            self._refuse(sigma)
        if not np.isfinite(scores[..., 0]).all():
            warn(
                f"{self.name!r} gives NaN or infinite pixels at σ = {sigma:g}, and so do its "
                "scores; look in it for a division by zero"
            )
        if not row or stored is None:
            self.folder.add_scores(self.name, sigma, scores)

    def _gives_again(self, model: Model, sigma: float, stored: np.ndarray) -> bool:
        tried = sorted({0, len(stored) // 2, len(stored) - 1})
        return all(same_scores(stored[i, 0], self.benchmark.score(model, sigma, i)) for i in tried)

    def _refuse(self, sigma: float) -> NoReturn:
        self.folder.refuse(
            f"{self.name!r} no longer gives its stored result at σ = {sigma:g}, so its code has "
            "changed or it draws random numbers without a seed"
        )

    @contextlib.contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.folder.add_seconds(self.name, stage, time.perf_counter() - start)
