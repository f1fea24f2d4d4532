"""What only makes the deep cascades fast on a CPU. No result depends on it.

XLA splits each operation among the cores, which is slow for a long chain of small ones. So each
step runs over a NumPy tile in parts, and each core takes a part.

Two facts shape this code and the cascades':

- Above 32 MB, glibc fetches fresh pages for a temporary on every call, which can cost more than the
  arithmetic. So tiles and parts are small, and gradients recompute results.
- Each distinct kernel takes 10 to 50 ms to compile, and identical ones are compiled once. So the
  cascade's rounds are written to give identical kernels.
"""

from jaxshrink.runtime.cpu._parts import run_pipeline
