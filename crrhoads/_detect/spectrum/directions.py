"""The slope of one family of ridges, everywhere in a frame."""

import numpy as np
from scipy import ndimage

from ..._arrays import Array, in_pieces, weighted_median
from ..._measure.mesh import Mesh
from ..._measure.pixels import Residual
from .ridges import best_slopes, cell_starts, read_cuts, spacing

# A cell shows a ridge if its score is over this. Noise alone reaches about 0.8.
SHOWN = 1.5
# A cell with one strong ridge gives the slope to about this.
_ERROR = 0.01


def smooth_slopes(along: Array, across: Array, slope: Array, score: Array) -> Array:
    """Return at each cell the polynomial that most of the cells' slopes follow."""
    # Fainter cells count only where there are no better ones.
    weight = score * (score / SHOWN).clip(0, 1) ** 3
    if not weight.any():
        return np.zeros(len(slope))
    u, v = ((place - place.mean()) / max(np.ptp(place), 1) * 2 for place in (along, across))
    powers = [(i, j) for i in range(4) for j in range(4 - i)]
    basis = np.transpose([u**i * v**j for i, j in powers])
    # Optics bend ridges gently: a term of degree n is expected to be about 0.3 ** (n + 1).
    prior = np.diag([(_ERROR / 0.3 ** (i + j + 1)) ** 2 for i, j in powers]) * 8
    fitted = np.full(len(slope), weighted_median(slope, weight))
    for tolerance in _ERROR * np.array([8, 4, 2, 1, 1]):
        robust = weight / (1 + ((slope - fitted) / tolerance) ** 2) ** 2
        weighted = basis.T * robust
        fitted = basis @ np.linalg.solve(weighted @ basis + prior, weighted @ slope)
    return fitted


def measure_directions(residual: Residual, axis: int, workers: int) -> tuple[Mesh, float]:
    """Return the slopes of the ridges along ``axis``, indexed along and across, and their score."""
    shape = residual.shape[axis], residual.shape[1 - axis]
    along, across = map(cell_starts, shape)

    def strip(rows: slice) -> Array:
        cuts = read_cuts(residual, axis, along[rows], across)
        return np.array([cuts.along, cuts.across, *best_slopes(cuts, spacing(shape[0]))])

    cells = np.hstack(in_pieces(strip, len(along), 128 // len(across), workers))
    slope, score = cells[2:].reshape(2, len(along), -1)
    smooth = smooth_slopes(*cells).reshape(slope.shape)
    # A tilted slit departs from the rest all along its spectrum, as no track does.
    departure = np.where(score > SHOWN, slope - smooth, 0)
    smooth += ndimage.median_filter(departure, (1, 7), mode="constant")
    return Mesh(smooth, shape, extrapolate=True), float(score.mean())
