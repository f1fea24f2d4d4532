"""Telling a minimum from a plateau, on which the gradient is just as small.

A threshold far below the noise removes nothing, and one far above it removes everything. Small
steps then change nothing, so long ones are tried.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxshrink.fitting._result import Status
from jaxshrink.fitting.optimizers._flat import FlatObjective, Losses, Points, Which

# Parameters are in units of σ, or are logarithms of such, so their usual size is about 1.
UNUSUAL_SIZE = 2.5
# Each probe moves a parameter downhill by a distance, or towards 0 by a factor.
_PROBES = ((1, 1 / 2), (2, 1 / 4), (4, 1 / 16), (8, 1 / 128), (16, 1 / 1024))
_HALVINGS, _RIM = 3, 0.02
FLAT_START: tuple[Status, str] = (
    "flat start",
    "the loss is flat around the starting parameters; start from others, such as a threshold of 1",
)


class Probed(NamedTuple):
    points: Points  # lower ones, where any were found
    is_lower: Which
    is_flat: Which  # no probe changed the loss


def probe(
    flat: FlatObjective,
    points: Points,
    losses: Losses,
    gradients: Points,
    suspects: Bool[np.ndarray, "fits parameters"],
    tolerance: float,
) -> Probed:
    """Move the `suspects` further and further, each until it is seen to go uphill.

    A narrow valley may lie between a plateau and the hill behind it, so that gap is then halved.
    """
    slack = tolerance * flat.scale(losses)
    inwards = (gradients == 0) | (abs(points) > 1)
    found, is_lower, is_flat = points.copy(), ~flat.every, suspects.all(1)
    level_at, uphill_at = points, np.full_like(points, np.nan)
    for number in range(len(_PROBES) + _HALVINGS):
        if number >= len(_PROBES):
            suspects = suspects & ~np.isnan(uphill_at)
        if not (active := suspects.any(1)).any():
            break
        distance, factor = _PROBES[min(number, len(_PROBES) - 1)]
        further = np.where(inwards, factor * points, points - distance * np.sign(gradients))
        moved = np.where(np.isnan(uphill_at), further, (level_at + uphill_at) / 2)
        trials = np.where(suspects, moved, points)
        there, slopes = flat.losses_and_gradients(trials, active)

        lower = active & (there < losses - 3 * slack)
        found[lower], is_lower = trials[lower], is_lower | lower
        is_flat &= ~active | (abs(there - losses) <= slack)
        # The way inwards may lead over a low rim first.
        is_far_higher = there > losses + _RIM * flat.scale(losses)
        rises = slopes * (trials - points) > slack[:, None]
        uphill = np.where(inwards, is_far_higher[:, None], rises)
        level_at, uphill_at = (
            np.where(uphill, level_at, trials),
            np.where(uphill, trials, uphill_at),
        )
        suspects = suspects & ~lower[:, None] & (level_at != points)
    return Probed(found, is_lower, is_flat)
