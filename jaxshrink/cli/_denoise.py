import dataclasses

from jaxshrink.cli import _terminal
from jaxshrink.cli._file_options import DenoiseOptions


@dataclasses.dataclass(frozen=True, kw_only=True)
class Denoise(DenoiseOptions):
    """Denoise PNG, JPEG, TIFF, NIfTI, FITS and other files, keeping their depth and metadata."""

    def run(self) -> int:
        from jaxshrink.cli.files._job import Job
        from jaxshrink.cli.files._targets import targets

        pairs, failed = targets(self.inputs, self.output, self.compare), 0
        _terminal.cache_compiled_code()
        job = Job(self)
        with _terminal.progress(len(pairs)) as update:
            for done, (source, target) in enumerate(pairs):
                update(done, source.name)
                try:
                    outcome, warnings = job.process(source, target)
                except _terminal.EXPECTED as error:
                    _terminal.complain_about(source, error)
                    failed += 1
                    continue
                _terminal.say(f"{source} -> {target}: {outcome}")
                for warning in warnings:
                    _terminal.complain(f"{target}: {warning}", "warning")
        if failed and len(pairs) > 1:
            _terminal.complain(f"{failed} of {len(pairs)} files were not denoised")
        return int(failed > 0)
