"""The file from which stochastic descent resumes. docs/fitting.md specifies it."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from jaxshrink.denoisers import Denoiser
from jaxshrink.fitting._identity import agree, optimizer_identity, same_start, start_identity
from jaxshrink.io import fingerprint, read_archive, write_archive

VERSION = 2
# The settings that a fit had before version 2 began to store them.
_IMPLIED_BY_VERSION_1 = {"loss": "mse", "noisy": None, "data_range": None}
_TOLERANCE, _REPLAYED_STEPS = 1e-3, 4

# Takes the parameters, the optimiser's state and a step's number. Gives the new two and the loss.
TakeStep = Callable[[Any, Any, int], tuple[Any, Any, float]]


class Run(NamedTuple):
    free: Any
    memory: Any  # the optimiser's state
    best: Any
    losses: list[float]
    validation: dict[int, float]


class Checkpoint:
    """Where a run is kept. Only a fit that computes the same thing continues it."""

    def __init__(
        self, path: Path, settings: dict[str, Any], start: Denoiser, own_optimizer: Any
    ) -> None:
        """`own_optimizer` is None for the default one, which the settings describe."""
        self._path, self._start = path, start
        self._settings = json.loads(json.dumps(settings))
        self._moves = None
        if own_optimizer is not None:
            self._moves = optimizer_identity(own_optimizer, start._to_free(), settings["steps"])

    def store(self, run: Run, take_step: TakeStep) -> None:
        # Every process takes part in a step.
        witness = take_step(run.free, run.memory, 1)[2]
        if jax.process_index() == 0:
            leaves = jax.tree.leaves((run.free, run.memory, run.best))
            arrays = {f"state/{i}": leaf for i, leaf in enumerate(leaves)} | {"losses": run.losses}
            header = {
                "settings": self._settings,
                "start": start_identity(self._start),
                "optimizer": self._moves,
                "witness": witness,
                "validation": run.validation,
            }
            write_archive(self._path, "checkpoint", VERSION, header, arrays)

    def restore(self, fresh: Run, take_step: TakeStep) -> Run:
        """The stored run, or `fresh` if there is none."""
        if not self._path.exists():
            return fresh
        header, arrays = read_archive(self._path, "checkpoint", VERSION)
        is_version_1 = "witness" not in header
        settings = _IMPLIED_BY_VERSION_1 | header["settings"]
        different = [name for name, value in self._settings.items() if settings.get(name) != value]
        if is_version_1:
            same = settings["start"] == fingerprint(self._start)
        else:
            same = same_start(header["start"], start_identity(self._start))
        if different or not same:
            self._refuse(", ".join(different if same else ["start", *different]))

        leaves, structure = jax.tree.flatten((fresh.free, fresh.memory, fresh.best))
        stored = [arrays[f"state/{i}"] for i in range(len(arrays) - 1)]
        if list(map(np.shape, stored)) != list(map(np.shape, leaves)):
            self._refuse("optimizer")
        free, memory, best = jax.tree.unflatten(structure, stored)
        scores = {int(step): score for step, score in header["validation"].items()}
        run = Run(free, memory, best, arrays["losses"].tolist(), scores)

        # Code has no name that can be trusted, so it has to give the stored losses again.
        if not agree(run.losses[0], take_step(fresh.free, fresh.memory, 1)[2], _TOLERANCE):
            self._refuse("rule or loss")
        if is_version_1:
            self._replay(fresh, run.losses, take_step)
        elif not agree(header["witness"], take_step(free, memory, 1)[2], _TOLERANCE):
            self._refuse("rule or loss")
        elif not agree(header["optimizer"] or [], self._moves or [], _TOLERANCE):
            self._refuse("optimizer")
        return run

    def _replay(self, fresh: Run, losses: list[float], take_step: TakeStep) -> None:
        """Version 1 kept nothing of the user's optimiser but the losses that it led to."""
        if self._moves is None:
            return
        free, memory = fresh.free, fresh.memory
        for step, stored in enumerate(losses[:_REPLAYED_STEPS], 1):
            free, memory, loss = take_step(free, memory, step)
            if not agree(stored, loss, _TOLERANCE):
                self._refuse("optimizer")

    def _refuse(self, what: str) -> NoReturn:
        raise ValueError(
            f"{self._path} is from a fit with another {what}; repeat that fit's settings, or "
            "choose another checkpoint"
        )
