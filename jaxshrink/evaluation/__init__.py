"""Metrics, the sweep, its figures and its report."""

from jaxshrink.evaluation._figures import grid, panels, png, rules
from jaxshrink.evaluation._metrics import mse, psnr, ssim
from jaxshrink.evaluation._sweep import SweepResult, sweep

__all__ = ["SweepResult", "grid", "mse", "panels", "png", "psnr", "rules", "ssim", "sweep"]
