"""Deciding, around each seed, which pixels are hit and what lay beneath them."""

import numpy as np

from .._arrays import CACHE_PIXELS, Array, in_pieces
from .._parts.canvas import MARGIN, Canvas
from .._parts.groups import into_cells, into_tiles
from .._parts.light import Light, LightModel
from .._parts.squares import Squares
from .._parts.stars import Evidence, Fit
from .hits import Hits
from .options import Options
from .survey import Survey

# Seeds are judged together in cells of this side; a long track takes several.
_CELL = 7
# Where seeds are this dense, it is several times quicker to cut the frame into larger tiles.
_DENSE, _TILE = 0.06, 13
# Shares of the threshold. A seed has passed it once, so the model need only not explain it away.
CONFIRM = 0.7
# A track is followed for three pixels at this share.
FOLLOW = 0.8
# Its rim is taken at this one. A lone pixel has shown no spread, so by default it gets no rim.
_RIM = 0.5


class Judge:
    """Models the light around seeds, and flags the pixels that stand above the model."""

    def __init__(self, canvas: Canvas, survey: Survey, k: float, options: Options, seeds: int):
        self._canvas, self._survey, self._workers = canvas, survey, options.workers
        self._k, self._sigfrac = k, options.sigfrac
        dense = seeds > _DENSE * survey.usable_pixels
        self._cell, self._group = (_TILE, into_tiles) if dense else (_CELL, into_cells)
        margin = max(round(1.1 * survey.psf.minor), 4)
        self._squares = Squares(min(self._cell // 2 + margin, MARGIN))
        self._model = LightModel(self._squares, survey.psf)
        self.seeds = Canvas(canvas.shape, bool, False)

    def __call__(self, seeds: Array) -> Hits:
        """Return the hits around some sorted seeds, which join any that were given before."""
        self.seeds.flat[seeds] = True
        centres = self._group(seeds, self._canvas, self._cell)
        step = 2 * CACHE_PIXELS // self._squares.size
        # Most cells lie on flat sky. The few others are gathered into full batches of their own.
        flat = in_pieces(lambda s: self._on_sky(centres[s]), len(centres), step, self._workers)
        rest = np.concatenate([others for _, others in flat])
        lit = in_pieces(lambda s: self._on_light(rest[s]), len(rest), step // 2, self._workers)
        return Hits.merge(*(hits for hits, _ in flat), *(hits for part in lit for hits in part))

    def _look(self, centres: Array) -> tuple[Evidence, Fit]:
        radius, given = self._squares.radius, self._survey.variance
        return self._model.first_look(
            self._canvas.patches(centres, radius),
            self.seeds.patches(centres, radius),
            self._survey.photon(centres)[:, None],
            given.patches(centres, radius) if given else 1.0,
        )

    def _on_sky(self, centres: Array) -> tuple[Hits, Array]:
        seen, fit = self._look(centres)
        light = self._model.if_flat(seen, fit)
        return self._verdict(centres, seen, light), np.delete(centres, light.rows)

    def _on_light(self, centres: Array) -> list[Hits]:
        seen, fit = self._look(centres)
        return [self._verdict(centres, seen, light) for light in self._model.with_stars(seen, fit)]

    def _verdict(self, centres: Array, seen: Evidence, light: Light) -> Hits:
        squares, rows = self._squares, light.rows
        z = (seen.data[rows] - light.model) / light.scatter
        zone = seen.good[rows] & (squares.steps <= self._cell // 2 + 2)
        hit = seen.seeds[rows] & (squares.steps <= self._cell // 2) & (z > CONFIRM * self._k)
        if light.model.shape[1] > 1:
            # On a source, a modest excess that is also broad is a flaw in the model.
            hit &= (z > 2 * self._k) | (z - squares.opening(np.maximum(z, 0)) > 0.5 * self._k)
        rim_k = (self._sigfrac or _RIM) * self._k
        hit = squares.spread(hit, zone & (z > max(FOLLOW * self._k, rim_k)), 3)
        wide = hit if self._sigfrac else hit & (squares.count(hit) > 1)
        hit |= squares.spread(wide, zone & (z > rim_k), 1)
        at = np.divmod(np.flatnonzero(hit), squares.size)
        index = centres[rows[at[0]]] + self._canvas.offsets(squares.radius)[at[1]]
        fill, error = (np.broadcast_to(v, hit.shape)[at] for v in (light.model, light.error))
        return Hits(index, fill, error, z[at])
