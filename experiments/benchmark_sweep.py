"""The time and the scores of the default sweep, beside those of an earlier release."""

import tempfile
from pathlib import Path

import numpy as np

import jaxshrink as js
from experiments._support.common import RESULTS, main, table
from experiments._support.releases import CLONE, checked_out, cold_run
from experiments._support.timing import machine
from jaxshrink.cli import say

OPTIONS: tuple[str, ...] = ()  # of `sweep_sigma`


def run(release: str = "0d37937", repeats: int = 2, out: Path = RESULTS / "sweep-speed") -> None:
    """The time and the scores of the default sweep, beside those of an earlier release.

    Args:
        release: a git revision, or a folder with its code.
        repeats: how many times each runs, in turns and from a cold cache. The least time counts.
        out: where the table goes.
    """
    seconds, psnr = dict[str, float](), {}
    with tempfile.TemporaryDirectory() as scratch:
        versions = {"release": checked_out(release, Path(scratch, "code")), "now": CLONE}
        for repeat in range(repeats):
            for name, code in versions.items():
                folder = Path(scratch, f"{name}-{repeat}")
                _, taken = cold_run(
                    code, "-m", "experiments.sweep_sigma", *OPTIONS, "--out", folder
                )
                seconds[name] = min(taken, seconds.get(name, taken))
                psnr[name] = np.array([row["psnr"] for row in js.load_sweep(folder).rows])
    loss = max(0.0, float(np.max(psnr["release"] - psnr["now"])))
    before, now = seconds["release"], seconds["now"]
    header = ["release (s)", "now (s)", "times as fast", "largest loss (dB)"]
    table(out, "sweep-speed", header, [[before, now, before / now, f"{loss:.4f}"]])
    say(machine())


if __name__ == "__main__":
    main(run)
