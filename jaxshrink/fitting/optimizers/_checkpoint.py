"""The file from which stochastic descent resumes. docs/fitting.md specifies it."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np
from jaxtyping import PyTree

from jaxshrink.denoisers import Denoiser
from jaxshrink.storage import (
    archive_kind,
    fingerprint,
    read_archive,
    same_start,
    start_identity,
    write_archive,
)

VERSION = 3
# The settings that a fit had before versions 2 and 3 began to store them.
_IMPLIED = {"loss": "mse", "noisy": None, "data_range": None, "holds_out": False}
# The format in which the deep cascades' recipes once kept their state.
_RECIPES_FORMAT = "deep-training"
_REPLAYED_STEPS = 4


class StepResult(NamedTuple):
    params: PyTree
    optimizer_state: PyTree
    loss: float
    update_norm: float


# Takes the parameters, the optimiser's state and the number of the batch.
TakeStep = Callable[[PyTree, PyTree, int], StepResult]


class Run(NamedTuple):
    params: PyTree
    optimizer_state: PyTree
    best: PyTree
    losses: list[float]
    validation: dict[int, float]


def stored_settings(path: str | os.PathLike[str] | None) -> dict[str, Any]:
    """Those of the fit that wrote this checkpoint, if there is one."""
    if path is None or not os.path.exists(path):
        return {}
    return read_archive(Path(path), "checkpoint", VERSION)[0]["settings"]


class Checkpoint:
    """Where a run is kept. Only a fit that computes the same thing continues it.

    A rule, a loss and an optimiser are code, which has no name that can be trusted. So the file
    holds the outcome of one trial step from its state, and the code has to give that again.
    """

    def __init__(
        self, path: str | os.PathLike[str], settings: Any, start: Denoiser, own_optimizer: bool
    ) -> None:
        self.path, self.start, self.own_optimizer = Path(path), start, own_optimizer
        self.settings = json.loads(json.dumps(settings))

    def store(self, run: Run, take_step: TakeStep) -> None:
        trial = take_step(run.params, run.optimizer_state, 1)  # Every process takes part.
        if jax.process_index() == 0:
            state = {f"state/{i}": array for i, array in enumerate(_state_arrays(run))}
            header = {
                "settings": self.settings,
                "start": start_identity(self.start),
                "witness": trial.loss,
                "update_norm": trial.update_norm if self.own_optimizer else None,
                "validation": run.validation,
            }
            write_archive(self.path, "checkpoint", VERSION, header, state | {"losses": run.losses})

    def restore(self, fresh: Run, take_step: TakeStep) -> Run:
        """The stored run, or `fresh` if there is none."""
        if not self.path.exists():
            return fresh
        if archive_kind(self.path) == _RECIPES_FORMAT:
            return self._restore_a_recipes(fresh)
        header, arrays = read_archive(self.path, "checkpoint", VERSION)
        self._check_settings(header)
        stored: list[PyTree] = [arrays[f"state/{i}"] for i in range(len(arrays) - 1)]
        if list(map(np.shape, stored)) != list(map(np.shape, _state_arrays(fresh))):
            self._refuse("optimizer")
        leaves, structure = jax.tree.flatten((fresh.params, fresh.optimizer_state, fresh.best))
        for i, leaf in enumerate(leaves):
            if _is_key(leaf):
                stored[i] = jax.random.wrap_key_data(stored[i], impl=jax.random.key_impl(leaf))
        params, optimizer_state, best = jax.tree.unflatten(structure, stored)
        losses = arrays["losses"].tolist()

        # Version 1 holds nothing of the trial step, and version 2 only its loss.
        step = take_step(fresh.params, fresh.optimizer_state, 1)
        trial = take_step(params, optimizer_state, 1)
        self._require(losses[0], step.loss, "rule or loss")
        self._require(header.get("witness"), trial.loss, "rule or loss")
        self._require(header.get("update_norm"), trial.update_norm, "optimizer")
        if self.own_optimizer:  # The settings describe the default one.
            for number, loss in enumerate(losses[1:_REPLAYED_STEPS], 2):
                step = take_step(step.params, step.optimizer_state, number)
                self._require(loss, step.loss, "optimizer")
        scores = {int(number): score for number, score in header["validation"].items()}
        return Run(params, optimizer_state, best, losses, scores)

    def _restore_a_recipes(self, fresh: Run) -> Run:
        """It holds the parameters and the optimiser's state, but no losses."""
        header, arrays = read_archive(self.path, _RECIPES_FORMAT, 1)
        if header["notes"] != self.settings.get("task"):
            self._refuse("task")
        structure = jax.tree.structure((fresh.params, fresh.optimizer_state))
        params, state = jax.tree.unflatten(structure, [arrays[str(i)] for i in range(len(arrays))])
        return Run(params, state, params, [np.nan] * header["steps"], {})

    def _check_settings(self, header: dict[str, Any]) -> None:
        settings = _IMPLIED | header["settings"]
        different = [name for name, value in self.settings.items() if settings.get(name) != value]
        if "start" in header:
            same = same_start(header["start"], start_identity(self.start))
        else:
            same = settings["start"] == fingerprint(self.start)
        if different or not same:
            self._refuse(", ".join(different if same else ["start", *different]))

    def _require(self, stored: float | None, found: float, what: str) -> None:
        if stored is not None and not np.isnan(stored) and not np.isclose(found, stored, 1e-3, 0):
            self._refuse(what)

    def _refuse(self, what: str) -> NoReturn:
        raise ValueError(
            f"{self.path} is from a fit with another {what}; repeat that fit's settings, or "
            "choose another checkpoint"
        )


def _is_key(leaf: PyTree) -> bool:
    """An optimiser's state may hold a PRNG key, which is stored as its data."""
    return jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def _state_arrays(run: Run) -> list[PyTree]:
    leaves = jax.tree.leaves((run.params, run.optimizer_state, run.best))
    return [jax.random.key_data(leaf) if _is_key(leaf) else leaf for leaf in leaves]
