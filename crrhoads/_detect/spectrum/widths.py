"""The ridges that last right across a cell, and their widths."""

from dataclasses import dataclass

import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm
from scipy import ndimage

from ..._arrays import Array, Batch
from .ridges import CELL, CUTS, Cuts

# A ridge's floor is sought within this many pixels of its crest.
SIDE = 6
# A crest counts from this many times the noise of a pixel; noise alone reaches about 2.
_LEAST = 3.0
# A narrower ridge, as the pixels record it, is a bad column or a track.
_NARROWEST = 1.4


@dataclass(frozen=True)
class Crests(Batch):
    """Ridges, each as one cell shows it."""

    # Where the cell is, along the ridge.
    along: Array
    # The height over its floor, in sigma.
    height: Array
    # The recorded FWHM of the Gaussian whose logarithm curves as fast as the ridge's, as in
    # `Psf.finest`. So the flat-topped image of a slit counts by its shoulders.
    width: Array


def find_crests(cuts: Cuts, slope: Array, step: int) -> Crests:
    """Return the steady, resolved ridges that run at some slope through each cell."""
    # Whole-pixel shifts do not widen a ridge.
    shifts = np.rint(slope[:, None] * step * (np.arange(CUTS) - (CUTS - 1) / 2)).astype(np.intp)
    columns = (np.arange(CELL) + shifts[..., None]).clip(0, CELL - 1)
    value = np.take_along_axis(cuts.value, columns, 2)
    # A hit adds to a few of the cuts, and a star to two or three.
    level = np.nan_to_num(np.sort(value, 1)[:, CUTS // 4], nan=np.inf)
    lowest = ndimage.minimum_filter1d(level, SIDE + 1)
    floor = np.maximum(np.roll(lowest, SIDE // 2, 1), np.roll(lowest, -SIDE // 2, 1))
    noise = np.sqrt(np.take_along_axis(cuts.variance, columns, 2).min(1))
    height = (level - floor) / noise
    crest = (level == ndimage.maximum_filter1d(level, 5)) & (height > _LEAST) & (height < np.inf)
    cell, start = np.nonzero(crest[:, SIDE:-SIDE])
    at = cell, start + SIDE

    stamps = np.lib.stride_tricks.sliding_window_view(value, 2 * SIDE + 1, 2)[cell, :, start]
    # A chain of stars or a wisp of nebula does not keep its contrast from cut to cut.
    floors = np.maximum(stamps[..., :SIDE].min(2), stamps[..., -SIDE:].min(2))
    contrast = np.sort(stamps[..., SIDE] - floors)
    steady = contrast[:, 1] > 0.5 * contrast[:, -3]
    stamps = stamps - _middle(np.sort(stamps)[..., 1:2])[:, None]
    profile = _middle(stamps)
    peak = profile[:, SIDE, None]
    curvature = _middle(-np.diff(np.log(np.maximum(stamps, 0) + 0.02 * peak[:, None]), 2))
    # Noise rules the logarithm on the lower flanks, and further out there may be another ridge.
    high = (profile[:, 1:-1] > peak / 2) & (abs(np.arange(1 - SIDE, SIDE)) <= SIDE // 2)
    width = gaussian_sigma_to_fwhm / np.sqrt(np.where(high, curvature, 0).max(1, initial=1e-3))
    return Crests(cuts.along[cell], height[at], width)[steady & (width > _NARROWEST)]


def _middle(values: Array) -> Array:
    """Return the median over the cuts."""
    return np.sort(values, 1)[:, CUTS // 2 - 1 : CUTS // 2 + 1].mean(1)


def finest_width(crests: Crests) -> float:
    """Return the width of the narrower ridges, since blends and galaxies are wider than the PSF."""
    order = np.argsort(crests.width)
    # A width is good to about 2 / height, and to no better than 10% from a few cuts.
    total = np.cumsum(np.minimum(crests.height[order], 20) ** 2)
    return float(crests.width[order][np.searchsorted(total, total[-1] / 4)])
