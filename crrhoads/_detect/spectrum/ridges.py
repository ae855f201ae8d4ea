"""
The lines and traces that cross some cells of a frame: which way they run, and how wide they are.

Either is a ridge. Those that run nearer to axis 0 are one family and the rest another, and nothing
here needs to know which of the two holds the wavelength.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, ndimage

from ..._arrays import Array, Batch, quantile
from ..._measure.pixels import Residual

# A cell is this many pixels on a side, and is sampled by this many cuts across its ridges.
CELL, CUTS = 64, 8
# The slopes that are tried. One step moves the cuts that are furthest apart by a third of a pixel.
STEEPEST = 0.5
_SLOPES = np.linspace(-STEEPEST, STEEPEST, 129)
# Cuts are compared with those up to this many further on.
_LAGS = 5
# Structure over this many sigma counts the same however bright it is, so a hit cannot outvote it.
_STRONG = 3.0


@dataclass(frozen=True)
class Cuts(Batch):
    """Cuts across each of some cells, in the units of the exposure's residual."""

    # Where each cell's middle is, along its ridges and across them.
    along: Array
    across: Array
    # Indexed by cell, cut and pixel.
    value: Array
    variance: Array


def cell_starts(length: int, overlap: int = 0) -> Array:
    """Return where the cells start that cover an axis."""
    last = max(length - CELL, 0)
    return np.linspace(0, last, 1 - (-last // (CELL - overlap))).round().astype(np.intp)


def spacing(length: int) -> int:
    """Return the distance between the cuts, for ridges along an axis of some length."""
    return max(min(length, CELL) // CUTS, 1)


def read_cuts(residual: Residual, axis: int, along: Array, across: Array) -> Cuts:
    """Return the cuts of a grid of cells, given by their starts, for the ridges along ``axis``."""
    step = spacing(residual.shape[axis])
    rows = along[:, None] + step // 2 + step * np.arange(CUTS)
    middles = rows.mean(1), across + min(residual.shape[1 - axis], CELL) / 2
    # The indices are laid out by cell along, cell across, cut and pixel.
    places = rows[:, None, :, None], across[:, None, None] + np.arange(CELL)
    order = np.s_[:: -1 if axis else 1]
    noise = residual.sky.noise.at(*(middles[0][:, None], middles[1])[order]).reshape(-1, 1, 1)
    value = residual.frame.sample(*places[order]).reshape(-1, CUTS, CELL)
    # Each cell's own darker pixels stand for its sky, so that no offset matters.
    level = quantile(value[..., ::7].reshape(len(value), 1, 1, -1), 0.2)
    value = ((value - level) / residual.scale).clip(-1e8, 1e8).astype(np.float32)
    variance = float(residual.poisson) * np.fmax(value, 0)
    variance += ((noise / residual.scale) ** 2).astype(np.float32)
    return Cuts(
        np.repeat(middles[0], len(across)), np.tile(middles[1], len(along)), value, variance
    )


@cache
def _phases(step: int) -> Array:
    """Return the matrix that turns cross-spectra at each lag into a correlation at each slope."""
    shifts = step * np.arange(1, _LAGS + 1)[:, None, None] * _SLOPES
    angle = 2 * np.pi * fft.rfftfreq(3 * CELL // 2)[:, None] * shifts
    pairs = sum(CUTS - lag for lag in range(1, _LAGS + 1))
    matrix = np.stack([np.cos(angle), -np.sin(angle)], 2) * 2 / (3 * CELL // 2) / pairs
    return matrix.reshape(-1, len(_SLOPES)).astype(np.float32)


def best_slopes(cuts: Cuts, step: int) -> tuple[Array, Array]:
    """
    Return the slope along which each cell's cuts agree best, and how well they do.

    The second is about the number of pixels in a cut that strong ridges cover.
    """
    rise = np.nan_to_num(cuts.value[..., 2:] - cuts.value[..., :-2])
    rise -= np.sort(rise)[..., CELL // 2 - 1, None]
    power = rise**2 + _STRONG**2 * (cuts.variance[..., 2:] + cuts.variance[..., :-2])
    rise /= np.sqrt(ndimage.uniform_filter1d(power, 7, mode="nearest"))
    spectra = fft.rfft(np.nan_to_num(rise, posinf=0, neginf=0), 3 * CELL // 2)
    mirrored = spectra.conj()
    cross = [(spectra[:, lag:] * mirrored[:, :-lag]).sum(1) for lag in range(1, _LAGS + 1)]
    score = np.hstack(cross).view(np.float32) @ _phases(step)
    best = score[:, 1:-1].argmax(1) + 1
    before, peak, after = (score[np.arange(len(score)), best + n] for n in (-1, 0, 1))
    offset = (after - before) / np.maximum(2 * (2 * peak - before - after), 1e-6)
    return _SLOPES[best] + offset.clip(-1, 1) * (_SLOPES[1] - _SLOPES[0]), peak
