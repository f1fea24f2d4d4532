import dataclasses
from pathlib import Path
from typing import Annotated, Any

import tyro

from jaxshrink.cli import _terminal
from jaxshrink.cli._options import ClusterOptions, NoiseOptions


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fit(ClusterOptions, NoiseOptions):
    """Fit or fine-tune a method on your images, and save it for --method."""

    images: tyro.conf.Positional[str]
    """A folder, a file, 'embedded' or tfds:NAME. Clean images, or noisy ones with --blind."""
    output: Annotated[Path, tyro.conf.arg(aliases=["-o"])]
    """The .safetensors file to write."""
    method: str = "generic"
    """Where to start: a name from `jaxshrink methods`, or a saved denoiser."""
    sigmas: tuple[float, ...] | None = None
    """Noise levels in the files' units. By default 15 25 50 of 255; with --blind, estimated."""
    blind: bool = False
    """The images are noisy: fit by Stein's risk estimate."""
    colour: bool = False
    """Keep colour instead of converting to grey."""
    steps: int | None = None
    """The most optimiser steps. By default 200, or 1000 for cascade on clean images."""
    learning_rate: float | None = None
    """For cascade. By default 3e-4, 3e-3 with --from-scratch, and 1e-4 with --blind."""
    from_scratch: bool = False
    """For cascade: start from random weights, not the given ones."""
    validation: str | None = None
    """For cascade: images that choose the result. By default a quarter of IMAGES is held out."""
    crop: int | None = None
    """Use one random square of this side from each image."""
    limit: int | None = None
    """Use at most this many files."""
    seed: int = 0
    """Fixes the noise and the crops."""
    overwrite: bool = False
    """Replace the output if it exists."""

    def run(self) -> int:
        from jaxshrink.io import refuse_existing

        if not self.overwrite:
            refuse_existing(self.output)
        if self.output.is_dir():
            raise ValueError(f"{self.output} is a folder; give -o a file name")
        self.output.parent.mkdir(parents=True, exist_ok=True)
        checkpoint = self.output.with_name(self.output.name + ".checkpoint")
        _terminal.cache_compiled_code()
        with self.cluster() as leader:
            import jaxshrink as js

            with _terminal.progress(self.steps, quiet=not leader) as update:
                result = self._fit(checkpoint, lambda step, loss: update(step, f"loss {loss:.5g}"))
            if leader:
                notes = {name: str(value) for name, value in vars(self).items()}
                js.save(result.denoiser, self.output, notes=notes)
                checkpoint.unlink(missing_ok=True)
                scores = list(result.validation.values()) or result.losses
                name = "validation loss" if result.validation else "loss"
                _terminal.say(f"{name} {scores[0]:.5g} -> {min(scores):.5g}; {result.message}")
                for field, value in vars(result.denoiser).items():
                    if hasattr(value, "shape") and value.size <= 12:
                        _terminal.say(f"{field} = {value}")
                _terminal.say(f"wrote {self.output}")
        return 0 if result.converged else 3

    def _fit(self, checkpoint: Path, progress: Any) -> Any:
        import jax

        import jaxshrink as js
        from jaxshrink.denoisers import Cascade
        from jaxshrink.io import has_splits
        from jaxshrink.pretrained import for_data

        key, noise = jax.random.key(self.seed), self.noise_model()
        model = for_data(self.method, 3 if self.colour else 1)
        options: dict[str, Any] = {"key": key, "steps": self.steps, "progress": progress}
        if self.learning_rate is not None or self.from_scratch:
            options["learning_rate"] = 3e-3 if self.learning_rate is None else self.learning_rate
        descent = isinstance(model, Cascade) and not self.blind
        if not descent and (self.from_scratch or self.validation):
            raise ValueError(
                "--from-scratch and --validation are for cascade on clean images; drop them"
            )

        def images(source: str, split: str | None) -> Any:
            return js.dataset(
                source, split, colour=self.colour, crop=self.crop, limit=self.limit, seed=self.seed
            )

        train = images(self.images, "train" if has_splits(self.images) else None)
        if self.blind:
            if self.noise != "gaussian":
                raise ValueError("--blind is for Gaussian noise; leave out --noise")
            return js.fit_blind(model, train, sigma=self.sigmas, **options)
        if descent:
            options["checkpoint"] = checkpoint
            if self.validation:
                options["validation"] = images(
                    self.validation, "validation" if has_splits(self.validation) else None
                )
            elif (
                has_splits(self.images)
                or len({name.rpartition("[")[0] or name for name in train.names}) >= 4
            ):
                train, options["validation"] = (
                    images(self.images, s) for s in ("train", "validation")
                )
        if isinstance(model, Cascade) and self.from_scratch:
            model = model.reinitialised(key)
        sigmas = self.sigmas or self.scaled_sigmas([15, 25, 50], train.data_range)
        return js.fit(model, train, sigmas=sigmas, noise=noise, **options)
