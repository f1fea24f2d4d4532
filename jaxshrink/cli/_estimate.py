import dataclasses
from pathlib import Path

import tyro

from jaxshrink.cli import _terminal
from jaxshrink.cli._file_options import FileOptions
from jaxshrink.cli._options import NoiseOptions


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimate(FileOptions, NoiseOptions):
    """Print the noise level of image files, in their own units."""

    inputs: tyro.conf.Positional[list[Path]]
    """Files and folders."""

    def run(self) -> int:
        from jaxshrink.cli._planes import summary, units
        from jaxshrink.cli._targets import expand
        from jaxshrink.runtime import noise_parameters

        if not self.inputs:
            raise ValueError("there is nothing to estimate; name a file or a folder")
        self.check_axes()
        _terminal.cache_compiled_code()
        noise, failed = self.noise_model(), False
        for path in [path for source in self.inputs for path in expand(source)]:
            try:
                found = [
                    noise_parameters(noise, unit.values(), None, mask=unit.valid())
                    for picture in self.read(path)
                    for unit in units(picture, self.is_volume(picture))
                ]
                _terminal.say(f"{path}: {summary(found)}")
            except _terminal.EXPECTED as error:
                _terminal.complain_about(path, error)
                failed = True
        return int(failed)
