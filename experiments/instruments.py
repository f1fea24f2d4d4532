"""The default on real instruments: one frame alone, and with the other frames of its stack."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxshrink as js
from experiments._support.captures import Scene, instrument_scenes
from experiments._support.common import RESULTS, keep, main, table
from jaxshrink.cli import check_choice
from jaxshrink.evaluation import panels

METHOD: Any = None


def first_frame(scene: Scene) -> dict[str, Any]:
    return {
        "noisy": scene.frames[0],
        "one frame": js.denoise(scene.frames[0], method=METHOD),
        "its stack": js.denoise(scene.frames, method=METHOD, frame_axis=0)[0],
    }


def run(data: Path, split: str = "test", out: Path = RESULTS / "instruments") -> None:
    """The default on real instruments: one frame alone, and with the other frames of its stack.

    Args:
        data: the folder that holds instruments.
        split: test, or validation for choosing settings.
        out: where the table and the figure go.
    """
    check_choice("split", split, ("test", "validation"))
    rows, shown = [], {}
    for name, scenes in instrument_scenes(data, split).items():
        results = list(map(first_frame, scenes))
        scores = [
            list(map(x.psnr, found.values())) for x, found in zip(scenes, results, strict=True)
        ]
        rows.append([name, *np.mean(scores, 0)])
        low, high = np.percentile(scenes[0].clean, [0.5, 99])
        for title, image in (results[0] | {"reference": scenes[0].clean}).items():
            shown[f"{name}, {title}"] = (np.asarray(image, float)[:160, :160] - low) / (high - low)
    table(out, f"instruments-{split}", ["PSNR of frame 0", *results[0]], rows)
    keep(out, f"instruments-{split}", panels(shown, 0, 1, 4, side=3.5))


if __name__ == "__main__":
    main(run)
