"""A sweep's figures, and the one self-contained page that shows them."""

import base64
import html
import json
from typing import Any

import numpy as np

from jaxshrink.evaluation import _figures
from jaxshrink.evaluation._folder import Folder
from jaxshrink.evaluation._metrics import psnr
from jaxshrink.evaluation._result import SweepResult
from jaxshrink.fitting import Example
from jaxshrink.io import atomic, write_text
from jaxshrink.noise import NoiseModel
from jaxshrink.runtime import Input, restore

_ZOOM = 96
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 72em; margin: 2em auto; padding: 0 1em }
img { max-width: 100% } div { overflow-x: auto } pre { white-space: pre-wrap }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: .15em .8em; text-align: right; border-bottom: 1px solid #ddd }
"""


def write_report(
    folder: Folder, result: SweepResult, clean: np.ndarray, noise: NoiseModel, key: np.ndarray
) -> None:
    sigma = sorted(result.sigmas)[len(result.sigmas) // 2]
    models = {name: by_sigma[sigma] for name, by_sigma in result.denoisers.items()}
    clean = clean.astype(np.float32)
    noisy = Example(clean, sigma, key, 0, 1).noisy(noise)
    given = Input.of(noisy, sigma, channel_axis=-1)
    images = [("noisy", noisy)]
    images += [(n, restore(m, noise, given)) for n, m in models.items()]
    window = _busiest(clean)
    crops = {"clean": clean[window]}
    for name, image in images:
        score = psnr(image, clean, data_range=result.data_range, channel_axis=-1)
        crops[f"{_figures.literal(name)}, {score:.2f} dB"] = np.asarray(image)[window]
    figures = {
        "curves": ("Quality against noise level", result.plot()),
        "rules": (f"Rules at σ = {sigma:g}", _figures.rules(models)),
        "crops": (
            f"Detail of the first test image at σ = {sigma:g}, with the whole image's PSNR",
            _figures.panels(crops, float(clean.min()), float(clean.max())),
        ),
    }
    body = ["<h1>Sweep over σ</h1>"]
    for name, level in result.unconverged:
        where = "" if level is None else f" at σ = {level:g}"
        body.append(f"<p><b>The fit of {html.escape(name)}{where} did not converge.</b></p>")
    for name, (title, figure) in figures.items():
        if figure is not None:
            data = _figures.png(figure)
            with atomic(folder.path / f"{name}.png") as temporary:
                temporary.write_bytes(data)
            source = "data:image/png;base64," + base64.b64encode(data).decode()
            body.append(f'<h2>{title}</h2><img alt="{html.escape(title)}" src="{source}">')
    about = {name: folder.run[name] for name in ("notes", "settings", "versions", "devices")}
    lines = "\n".join(
        f"{name}: {json.dumps(value, ensure_ascii=False)}" for name, value in about.items()
    )
    body += ["<h2>PSNR (dB)</h2>", _table(result), f"<h2>Run</h2><pre>{html.escape(lines)}</pre>"]
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>jaxshrink sweep</title>'
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>'
    )
    write_text(folder.path / "report.html", "\n".join([head, *body, "</html>"]))


def _busiest(image: np.ndarray) -> tuple[slice, slice]:
    starts = [range(0, max(n - _ZOOM, 0) + 1, _ZOOM // 2) for n in image.shape[:2]]
    windows = [np.s_[y : y + _ZOOM, x : x + _ZOOM] for y in starts[0] for x in starts[1]]
    return max(windows, key=lambda window: image[window].std())


def _table(result: SweepResult) -> str:
    rows: list[Any] = ["".join(f"<th>{html.escape(n)}</th>" for n in ["σ", *result.denoisers])]
    scores = np.array([result.curve(name) for name in result.denoisers]).T
    for sigma, row in zip(result.sigmas, scores, strict=True):
        cells = [f"<b>{v:.2f}</b>" if v == row.max() else f"{v:.2f}" for v in row]
        rows.append(f"<th>{sigma:g}</th>" + "".join(f"<td>{cell}</td>" for cell in cells))
    return "<div><table>" + "\n".join(f"<tr>{row}</tr>" for row in rows) + "</table></div>"
