import dataclasses
import textwrap
from pathlib import Path

import tyro

from jaxshrink.cli import _terminal
from jaxshrink.cli._file_options import FileOptions
from jaxshrink.cli._options import PresentNoiseOptions

_TABLES = 4  # A stack may have thousands of slices.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimate(FileOptions, PresentNoiseOptions):
    """Print the noise level of image files, and if the noise is not white, a table of it."""

    inputs: tyro.conf.Positional[list[Path]]
    """Files and folders."""

    def run(self) -> int:
        from jaxshrink.cli.files._findings import find, find_in_frames, summary
        from jaxshrink.cli.files._planes import units
        from jaxshrink.cli.files._stacks import exposures
        from jaxshrink.cli.files._targets import expand
        from jaxshrink.noise import Measured

        if not self.inputs:
            raise ValueError("there is nothing to estimate; name a file or a folder")
        self.check_axes()
        _terminal.cache_compiled_code()
        noise, failed = self.noise_model(), False
        for path in [path for source in self.inputs for path in expand(source)]:
            try:
                pictures, found = list(map(self.masked, self.read(path))), []
                for picture, axis in zip(pictures, self.frame_axis(pictures), strict=True):
                    parts = list(units(picture, self.is_volume(picture)))
                    if axis is None:
                        found += [find(noise, unit, None) for unit in self.joined(parts)]
                    else:
                        found += [find_in_frames(noise, x) for x in exposures(parts, axis)]
                _terminal.say(f"{path}: {summary(found)}")
                measured = [k for k, f in enumerate(found) if isinstance(f.noise, Measured)]
                uneven = [k for k in measured if not found[k].is_white]
                for k in uneven[:_TABLES]:
                    title = f"part {k + 1} of {len(found)}: " if len(found) > 1 else ""
                    _terminal.say(textwrap.indent(f"{title}{found[k].noise}", "  "))
            except _terminal.EXPECTED as error:
                _terminal.complain_about(path, error)
                failed = True
        return int(failed)
