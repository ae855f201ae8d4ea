"""What goes in place of a pixel: the model's own fill, or a simpler one that was asked for."""

import numpy as np

from .._arrays import CACHE_PIXELS, Array, in_pieces
from .._locks import one_blas_thread
from . import extended
from .fills import NEIGHBOUR_FILLS, from_neighbours
from .outcome import Outcome
from .patches import deepen

CLEANTYPES = ("background", "none", *NEIGHBOUR_FILLS)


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


@one_blas_thread()
def fill_pixels(outcome: Outcome, y: Array, x: Array) -> tuple[Array, Array]:
    """Return the model's value and its error at any pixels, whose own values are not used."""
    fill, error = outcome.sky_at(y, x)
    for search, rows, j, i in outcome.split(y, x):
        residual = search.exposure.residual
        if not search.possible or not len(rows):
            error[rows] *= not residual.sky.blank
            continue
        filled = extended.fill(search, j, i)
        light, doubt = deepen(residual, j, i, *filled)
        fill[rows] += light * residual.scale
        error[rows] = doubt * residual.scale
    return fill, error
