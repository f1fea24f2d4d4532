"""Denoising one file, for `jaxshrink denoise`."""

import contextlib
import dataclasses
import threading
from collections.abc import Iterator

import numpy as np

import jaxshrink as js
from jaxshrink.cli._file_options import DenoiseOptions
from jaxshrink.cli.files._adapt import adapted, adapted_to_frames
from jaxshrink.cli.files._findings import Finding, decided, find, kinds, summary
from jaxshrink.cli.files._output import Output
from jaxshrink.cli.files._planes import Unit, in_precision, units
from jaxshrink.cli.files._record import Record
from jaxshrink.cli.files._sidecars import plan_sidecars
from jaxshrink.cli.files._stacks import Channels, Stacked, exposures
from jaxshrink.cli.files._targets import Task, comparison_path
from jaxshrink.formats import Picture, as_floats, check_writable
from jaxshrink.pretrained import Method, read_once
from jaxshrink.runtime import checked_sigma


class Job:
    """Checks the options once, so that a wrong one is one error and not one per file."""

    def __init__(self, options: DenoiseOptions) -> None:
        self._options, self._noise = options, options.noise_model()
        options.check_axes()
        self._method = read_once(options.method)
        if options.sigma is not None:
            self._noise.describe(np.ones((1, 1, 1)), checked_sigma(options.sigma))
        if options.strength is not None:
            checked_sigma(options.strength, "--strength")
        if options.adapt and options.volume:
            raise ValueError("--adapt is for 2-D images; leave it out")
        several = len(options.inputs) > 1 or options.inputs[0].is_dir()
        self._record = Record(options) if several else None
        # Of two files at work, one is read or written while the other has the device.
        self._disk, self._device = threading.Lock(), threading.Lock()

    def process(self, task: Task) -> tuple[str, list[str]]:
        """Write the result. Returns a line on what was done, and any warnings."""
        with self._disk:
            return self._process(task)

    @contextlib.contextmanager
    def _on_the_device(self) -> Iterator[None]:
        self._disk.release()
        try:
            with self._device:
                yield
        finally:
            self._disk.acquire()

    def _process(self, task: Task) -> tuple[str, list[str]]:
        options, source, target = self._options, task.source, task.target
        output = Output(task, self._record, options.overwrite)
        wanted = (target, comparison_path(target))[: 1 + options.compare]
        for path in wanted:
            output.check_free(path)
        pictures = options.read(source)
        if options.dtype:
            pictures = [as_floats(picture, np.dtype(options.dtype)) for picture in pictures]
        check_writable(target, pictures)
        # To do a file again in place would be to denoise it twice.
        may_skip = not options.overwrite or source.resolve() == target.resolve()
        finished = may_skip and all(map(output.is_finished, wanted))
        sidecars = plan_sidecars(source, target, pictures[0], options.overwrite, finished)
        if finished:
            output.write_beside(sidecars.contents)
            return "; ".join(["finished before", *sidecars.remarks]), []
        if options.compare and "Y" not in pictures[0].axes:
            raise ValueError("--compare draws images, and this is a 1-D signal; leave it out")
        if options.adapt and any(map(options.is_volume, pictures)):
            raise ValueError("--adapt is for 2-D images, and this is a volume; add --slices")

        # Copies can be written to. Without the originals, large images need less memory.
        original = pictures[0] if options.compare else None
        pictures = [dataclasses.replace(p, pixels=np.array(p.pixels)) for p in pictures]
        with self._on_the_device():
            found = self._denoise_pictures(pictures)
        companions = dict(sidecars.contents)
        if original is not None:
            from jaxshrink.cli.files._comparison import comparison  # It loads matplotlib.

            companions[comparison_path(target)] = comparison(original, pictures[0])
        del original  # It may map the source, and Windows cannot replace a file that is mapped.
        notes = output.write(pictures, companions)
        for path in sidecars.stale:
            path.unlink(missing_ok=True)

        poisson_given = None not in (options.gain, options.offset, options.read_noise)
        estimated = bool(found) and options.sigma is None and not poisson_given
        kind = [kinds(found)] if estimated and options.noise in ("auto", "bold") else []
        remarks = [*kind, *notes.remarks, *sidecars.remarks]
        if any(picture.has_transparent_pixels() for picture in pictures):
            remarks.append("pixels with an alpha of 0 left as they are")
        outcome = "; ".join([summary(found) + " (estimated)" * estimated, *remarks])
        return outcome, [f"dropped {words}" for words in notes.dropped] + sidecars.warnings

    def _denoise_pictures(self, pictures: list[Picture]) -> list[Finding]:
        options = self._options
        found: list[Finding] = []
        for picture, axis in zip(pictures, options.frame_axis(pictures), strict=True):
            parts = list(units(options.masked(picture), options.is_volume(picture)))
            if axis is not None:
                found += map(self._denoise_frames, exposures(parts, axis))
            elif options.adapt:
                methods = adapted(self._method, parts, self._noise, options.sigma)
                found += map(self._denoise_in_place, parts, methods)
            else:
                found += [self._denoise_in_place(x, self._method) for x in options.joined(parts)]
        return found

    def _denoise_frames(self, frames: Stacked) -> Finding:
        options, method = self._options, self._method
        finding = find(self._noise, frames.units[len(frames.units) // 2], options.sigma)
        if options.adapt and not finding.is_absent:
            method = adapted_to_frames(method, frames, self._noise, options.sigma)
        with in_precision(frames.needs_doubles):
            results = js.denoise(
                frames.values(),
                options.sigma,
                method=method,
                noise=self._noise,
                strength=options.strength,
                mask=frames.valid(),
                **frames.axes,
            )
        for unit, exact in zip(frames.units, np.asarray(results), strict=True):
            unit.store(exact)
        return finding

    def _denoise_in_place(self, part: Unit | Channels, method: Method | None) -> Finding:
        sigma, strength = self._options.sigma, self._options.strength
        with decided(part, sigma, method=method, noise=self._noise, strength=strength) as both:
            finding, decision = both
            if not finding.is_absent and strength != 0:
                part.store(np.asarray(decision()))
        return finding
