"""How anything is run: input checks, colour, tiles and devices. Start reading in `_denoise.py`.

Nothing here knows any one method or transform.
"""

from jaxshrink.runtime._batch import Job
from jaxshrink.runtime._channels import find_basis
from jaxshrink.runtime._compile import program_digest, set_revision, tuned_jit
from jaxshrink.runtime._denoise import denoise_batch
from jaxshrink.runtime._devices import (
    cores,
    map_items,
    mesh_of,
    on_cpu,
    on_each_core,
    outside_callers_mesh,
    per_device,
    spread,
)
from jaxshrink.runtime._input import (
    Input,
    as_array,
    as_image,
    checked_sigma,
    mask_for,
    placed_for,
    sigma_for,
    value_range,
)
from jaxshrink.runtime._layout import Layout
from jaxshrink.runtime._memory import explain_memory_errors
from jaxshrink.runtime._missing import fill_missing
from jaxshrink.runtime._noise import describe_noise, measured_in, noise_found_in, sigma_of_each
from jaxshrink.runtime._per_tile import from_opponent, opponent_sigmas, to_opponent
from jaxshrink.runtime._pipeline import Call, Grids, Pipeline, Step, step
from jaxshrink.runtime._plan import Plan, items_per_step
from jaxshrink.runtime._tile import Footprint, Tile
from jaxshrink.runtime.cpu import run_pipeline
from jaxshrink.runtime.frames._stack import FRAME_REACH, Stack, denoise_frames
