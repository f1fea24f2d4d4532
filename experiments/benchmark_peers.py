"""Our methods and other libraries' on the same noisy images: quality, time and memory."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

import jaxshrink as js
from experiments._common import RESULTS, keep, main, psnr, table
from experiments._peers import PEERS
from experiments._timing import in_new_process, machine, peak_megabytes, timed
from jaxshrink.cli._terminal import complain, say
from jaxshrink.evaluation import grid


def with_noise(images: Any, sigma: float) -> list[tuple[np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    landscape = [np.ascontiguousarray(x.T if len(x) > x.shape[1] else x) for x in images]
    return [(x, x + sigma * rng.standard_normal(x.shape, np.float32)) for x in landscape]


def measure(name: str, pairs: list[Any], training: list[Any], sigma: float) -> list[Any]:
    def call(image: np.ndarray, setting: Any) -> np.ndarray:
        if name in PEERS:
            return PEERS[name].run(image, sigma, setting)
        return np.asarray(js.denoise(image, sigma, method=name))

    settings = PEERS[name].settings if name in PEERS else (None,)
    js.denoise  # noqa: B018  (Importing is no part of the first call.)
    _, first = timed(lambda: call(pairs[0][1], settings[0]))
    best = settings[0]
    if len(settings) > 1:
        best = max(settings, key=lambda s: sum(psnr(call(y, s), x) for x, y in training))
    results, times, repeats = [], [], 1 if first > 3 and name in PEERS else 5
    for _, image in pairs:
        runs = [timed(functools.partial(call, image, best)) for _ in range(repeats)]
        results.append(runs[0][0])
        times.append(np.median([seconds for _, seconds in runs]))
    memory = peak_megabytes()
    scores = [
        (psnr(r, x), float(js.ssim(r, x, data_range=255)))
        for r, (x, _) in zip(results, pairs, strict=True)
    ]
    return [
        name,
        "" if best is None else best,
        *np.mean(scores, 0),
        1e3 * np.mean(times),
        first,
        memory,
    ]


def chart(rows: list[list[Any]], title: str) -> Any:
    figure, (ax,) = grid(1, size=(9.5, 5.6))
    for ours, style in ((True, "o"), (False, "s")):
        points = [(row[4], row[2]) for row in rows if (row[0] not in PEERS) == ours]
        ax.plot(
            *np.reshape(points, (-1, 2)).T, style, label="jaxshrink" if ours else "other libraries"
        )
    ax.set(xscale="log", xlabel="time per image (ms)", ylabel="PSNR (dB)", title=title)
    ax.margins(0.12, 0.06)
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")
    figure.draw_without_rendering()
    taken: list[Any] = []
    for name, _, score, _, time, *_ in rows:
        for dx, dy in [(6, -3), (-6, -3), (6, 4), (6, -10), (-6, 4), (-6, -10)]:
            label = ax.annotate(
                name,
                (time, score),
                (dx, dy),
                textcoords="offset points",
                fontsize=9,
                ha="left" if dx > 0 else "right",
            )
            box = label.get_window_extent()
            covered = any(
                box.padded(3).contains(*ax.transData.transform((r[4], r[2]))) for r in rows
            )
            if (dx, dy) == (-6, -10) or not (covered or box.count_overlaps(taken)):
                taken.append(box)
                break
            label.remove()
    return figure


def run(
    data: Path | None = None,
    images: int = 6,
    sigma: float = 25.0,
    methods: tuple[str, ...] = (*js.methods(), *PEERS),
    out: Path = RESULTS / "peers",
) -> None:
    """Our methods and other libraries' on the same noisy images: quality, time and memory.

    Args:
        data: the folder that holds BSD68 and BSDS500. By default the embedded images are used.
        images: how many test images, evenly spread over the set.
        sigma: the noise level.
        methods: ours and the peers, by name.
        out: where the results go.
    """
    test = (
        js.dataset(data / "BSD68", limit=images)
        if data
        else js.dataset(split="test", limit=images, crop=300)
    )
    train = js.dataset(data / "BSDS500" if data else "embedded", "train", limit=12, crop=192)
    rows = []
    for name in methods:
        if name in PEERS and not PEERS[name].installed:
            complain(f"{name} is left out; pip install '.[bench]' adds it", "warning")
            continue
        rows.append(
            in_new_process(measure, name, with_noise(test, sigma), with_noise(train, sigma), sigma)
        )
        say(f"{name}: {rows[-1][2]:.2f} dB, {rows[-1][4]:.1f} ms", error=True)
    header = [
        "method",
        "tuned setting",
        "PSNR (dB)",
        "SSIM",
        "time (ms)",
        "first call (s)",
        "peak memory (MB)",
    ]
    ranked = sorted(rows, key=lambda row: -row[2])
    table(
        out,
        "peers",
        header,
        [[n, str(s), p, f"{q:.3f}", f"{t:.1f}", f, f"{m:.0f}"] for n, s, p, q, t, f, m in ranked],
    )
    source = "BSD68" if data else "embedded"
    keep(out, "peers", chart(ranked, f"{len(test)} {source} images at σ = {sigma:g} ({machine()})"))


if __name__ == "__main__":
    main(run)
