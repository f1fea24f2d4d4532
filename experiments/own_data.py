"""The default on real captures, before and after `fit` has seen a few pairs of the same source."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxshrink as js
from experiments._support.captures import Scene, instrument_scenes, real_scenes
from experiments._support.common import KEY, RESULTS, main, table
from experiments._support.timing import timed

METHOD: Any = "cascade-deep"
# The test set of each validation set in `real`, where its name is another.
TEST_SETS = {"CC": "CC15"}


def mean_psnr(scenes: list[Scene], method: Any) -> float:
    axis = scenes[0].channel_axis
    results = (js.denoise(scene.frames[0], method=method, channel_axis=axis) for scene in scenes)
    return float(np.mean(list(map(Scene.psnr, scenes, results))))


def row(name: str, training: list[Scene], test: list[Scene]) -> list[Any]:
    clean, captures = [scene.clean for scene in training], [scene.frames[0] for scene in training]
    axis = training[0].channel_axis
    result, seconds = timed(
        lambda: js.fit(METHOD, clean, noisy=captures, key=KEY, channel_axis=axis)
    )
    before, after = mean_psnr(test, METHOD), mean_psnr(test, result.denoiser)
    return [name, len(training), before, after, after - before, round(seconds)]


def run(data: Path, out: Path = RESULTS / "own-data") -> None:
    """The default on real captures, before and after `fit` has seen a few pairs of the same source.

    It is fitted on each validation set with no settings, and scored on that source's test set.

    Args:
        data: the folder that holds real and instruments.
        out: where the table goes.
    """
    rows, tests = [], instrument_scenes(data, "test")
    for folder in sorted(path for path in (data / "real/validation").iterdir() if path.is_dir()):
        name = TEST_SETS.get(folder.name, folder.name)
        rows.append(row(name, real_scenes(folder), real_scenes(data / "real/test" / name)))
    for name, scenes in instrument_scenes(data, "validation").items():
        rows.append(row(name, scenes, tests[name]))
    rows.append(["mean", "", *np.mean([found[2:5] for found in rows], 0), ""])
    table(out, "own-data", ["set", "pairs", "before", "after", "gain", "seconds"], rows)


if __name__ == "__main__":
    main(run)
