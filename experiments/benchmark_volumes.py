"""The default for volumes beside bm4d on BrainWeb, on thin stacks, and with Rician noise."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

import jaxshrink as js
from experiments._support.common import KEY, RESULTS, main, noisy, psnr, table
from experiments._support.peers import cube_matching
from experiments._support.timing import machine, steady, timed

CROP = np.s_[58:122, 60:156, 40:136]
DEPTHS = (1, 2, 3, 5, 8, 16)


def ours(volume: np.ndarray, sigma: float | None, **options: Any) -> np.ndarray:
    return np.asarray(js.denoise(volume, sigma, spatial_dims=3, **options))


def against_bm4d(clean: np.ndarray, sigmas: tuple[float, ...], out: Path) -> None:
    rows = []
    for sigma in sigmas:
        volume = noisy(clean, sigma)
        theirs, their_time = timed(functools.partial(cube_matching, volume, sigma))
        [our_time] = steady(functools.partial(ours, volume, sigma), repeats=2)
        scores = psnr(ours(volume, sigma), clean), psnr(theirs, clean)
        rows.append([f"σ = {sigma:g}", *scores, our_time, their_time, their_time / our_time])
    header = [machine(), "ours (dB)", "bm4d (dB)", "ours (s)", "bm4d (s)", "times as fast"]
    table(out, "volumes", header, rows)


def thin_stacks(clean: np.ndarray, out: Path) -> None:
    rows = []
    for depth in DEPTHS:
        stack = clean[len(clean) // 2 :][:depth]
        volume = noisy(stack, 25)
        rows.append([depth, psnr(ours(volume, 25), stack), psnr(js.denoise(volume, 25), stack)])
    table(out, "stacks", ["slices, σ = 25", "as a volume", "one by one"], rows)


def magnitudes(clean: np.ndarray, out: Path) -> None:
    volume, dark = np.asarray(js.noise.Rician().corrupt(KEY, clean, 25.0)), clean == 0
    results = {"noisy": volume} | {n: ours(volume, None, noise=n) for n in ("gaussian", "rician")}
    rows = [[name, psnr(x, clean), x[dark].mean()] for name, x in results.items()]
    table(out, "rician", ["σ = 25, estimated", "PSNR (dB)", "the background's mean"], rows)


def run(
    data: Path, sigmas: tuple[float, ...] = (10, 25, 40), out: Path = RESULTS / "peers"
) -> None:
    """The default for volumes beside bm4d on BrainWeb, on thin stacks, and with Rician noise.

    Args:
        data: the folder that holds brainweb-t1.npz, with a `volume` from 0 to 255.
        sigmas: the noise levels at which bm4d runs, for half a minute each.
        out: where the tables go.
    """
    brain = np.load(data / "brainweb-t1.npz")["volume"].astype(np.float32)
    against_bm4d(brain[CROP], sigmas, out)
    thin_stacks(brain[CROP], out)
    magnitudes(brain[CROP[0]], out)


if __name__ == "__main__":
    main(run)
