"""What goes in place of a pixel: the model's own fill, or a simpler one that was asked for."""

import numpy as np

from .._arrays import CACHE_PIXELS, Array, in_parallel, in_pieces
from .fills import NEIGHBOUR_FILLS, from_neighbours
from .hits import Hits
from .outcome import Outcome
from .search import Search
from .settings import new_settings
from .tiles import fill_tile

CLEANTYPES = ("background", "none", *NEIGHBOUR_FILLS)
# Chosen pixels are filled in squares of this side, so that a few of them cost little.
_SQUARE = 128


def replacements(outcome: Outcome, cleantype: str | None) -> tuple[Array, Array]:
    """Return the value and the error to put at each flagged pixel."""
    y, x, frame = outcome.y, outcome.x, outcome.frame
    if cleantype is None:
        return outcome.fill, outcome.error
    fill = outcome.sky_at(y, x)[0]
    if cleantype in NEIGHBOUR_FILLS:
        mask = outcome.mask()

        def local(s: slice) -> Array:
            return from_neighbours(cleantype, frame, mask, y[s], x[s], outcome.step)

        nearby = np.concatenate(in_pieces(local, len(y), CACHE_PIXELS // 25))
        fill = np.where(np.isnan(nearby), fill, nearby)
    # A simpler fill is wrong by about its distance from the method's own.
    return fill, np.hypot(outcome.error, fill - outcome.fill)


def fill_pixels(outcome: Outcome, y: Array, x: Array) -> tuple[Array, Array]:
    """Return the model's value and its error at any pixels, whose own values are not used."""
    fill, error = outcome.sky_at(y, x)
    for search, rows, j, i in outcome.split(y, x):
        residual = search.exposure.residual
        if not search.possible or not len(rows):
            error[rows] *= not residual.sky.blank
            continue
        filled, width = _fill_plane(search, outcome.sigclip, j, i), residual.shape[1]
        order = np.searchsorted(filled.y * width + filled.x, j * width + i)
        fill[rows] += filled.fill[order].astype(float) * residual.scale
        error[rows] = filled.error[order].astype(float) * residual.scale
    return fill, error


def _fill_plane(search: Search, k: float, y: Array, x: Array) -> Hits:
    shape, grid = search.exposure.residual.shape, search.model.psf
    settings = {psf: new_settings(search, psf, k) for row in grid.cells for psf in row}
    order = np.argsort(y, kind="stable")
    y, x = y[order], x[order]

    def fill(corner: Array) -> Hits:
        rows, columns = (
            slice(at, min(at + _SQUARE, end)) for at, end in zip(corner, shape, strict=True)
        )
        near = slice(*np.searchsorted(y, [rows.start - _SQUARE, rows.stop + _SQUARE]))
        return fill_tile(search, (rows, columns), settings, y[near], x[near])

    squares = np.unique(y // _SQUARE * shape[1] + x // _SQUARE)
    corners = list(np.transpose(np.divmod(squares, shape[1])) * _SQUARE)
    return Hits.join(in_parallel(fill, corners, search.options.workers)).distinct(shape[1])
