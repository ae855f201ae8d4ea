"""Cleaning one tile. Each is a pure function of the exposure, so they run in any order."""

import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arrays import Array, in_parallel
from .._measure.fitting import cutout_room
from .._measure.mesh import Window
from .._measure.psf import Psf
from .candidates import find_candidates, flag_dead
from .classify import new_verdict
from .events import CANDIDATE, NEXT, PENDING, judge_candidates
from .hits import Doubts, Hits
from .prediction import new_prediction
from .search import Search
from .settings import Settings, settings_by_psf

# A cutout about a candidate at the tile's edge fits in this margin, with room to follow a track.
HALO = 32
_INSIDE = np.s_[HALO:-HALO, HALO:-HALO]
# The kernel hands back its results when it has this many.
_RESULTS = 1 << 14
# Chosen pixels are filled in squares of this side, so that a few of them cost little.
_SQUARE = 128
_room = threading.local()


def _workspace() -> tuple[Any, ...]:
    """Return this thread's room for the kernels, which keep nothing in it between cutouts."""
    if not hasattr(_room, "records"):
        found, places = np.empty((4, _RESULTS), np.float32), np.empty(_RESULTS, np.intp)
        _room.records = cutout_room(), new_prediction(), new_verdict(), found, places
    return _room.records


class _Tile:
    """A window with its halo, less any light that a guide predicts, and its candidates."""

    def __init__(self, search: Search, window: Window, settings: Mapping[Psf, Settings]):
        residual, model = search.exposure.residual, search.model
        self.psf = model.psf.local(window, residual.shape)
        self.settings, self.pixels = settings[self.psf], residual.read(window, HALO)
        self.top, self.left = (part.start - HALO for part in window)
        self.marks: Array = np.zeros(self.pixels.value.shape, np.uint8)
        flag_dead(self.pixels, self.marks)
        self.light, self.prior = None, np.zeros((2, 0, 0), np.float32)
        if model.guide:
            expected = model.guide(window, HALO)
            self.light = expected.light
            self.prior = np.array([expected.texture, expected.rarity], np.float32)
            self.pixels.value[...] -= expected.light
            self.pixels.variance[...] += residual.poisson * np.maximum(expected.light, 0)
            self.pixels.variance[...] += expected.variance
            self.guide_variance = np.maximum(expected.variance, 0)
        find_candidates(self.pixels, self.settings, self.marks)

    def judge(self) -> tuple[Hits, Doubts]:
        """Judge the pending candidates."""
        cut, light, verdict, found, places = _workspace()
        given = self.pixels, self.prior, self.marks, self.psf.table, self.settings
        results, indices, finished = [], [], False
        while not finished:
            count, finished = judge_candidates(*given, cut, light, verdict, found, places)
            results.append(found[:, :count].copy())
            indices.append(places[:count].copy())
        fill, error, significance, chance = np.hstack(results)
        y, x = np.divmod(np.concatenate(indices), self.marks.shape[1])
        hit = chance == 0
        doubts = Doubts(y + self.top, x + self.left, fill, chance)[~hit]
        if self.light is not None:
            fill, error = fill + self.light[y, x], np.sqrt(error**2 + self.guide_variance[y, x])
        return Hits(y + self.top, x + self.left, fill, error, significance)[hit], doubts


def clean_tile(
    search: Search, window: Window, settings: Mapping[Psf, Settings]
) -> tuple[Hits, Doubts, int]:
    """Return the hits that start in a window, its doubtful events, and the rounds made."""
    tile = _Tile(search, window, settings)
    tile.marks[_INSIDE] *= np.uint8(CANDIDATE | PENDING)
    margin, parts = tile.settings.margin, [tile.judge()]
    inner = tile.marks[margin:-margin, margin:-margin]
    while len(parts) < tile.settings.rounds and inner.max() >= NEXT:
        inner[inner >= NEXT] = CANDIDATE | PENDING
        parts.append(tile.judge())
    return Hits.join([hits for hits, _ in parts]), parts[0][1], len(parts)


def fill_plane(search: Search, k: float, y: Array, x: Array, hits: Hits | None = None) -> Hits:
    """Return the model's fill at some pixels. Their values, and those of ``hits``, are not used."""
    shape, settings = search.exposure.residual.shape, settings_by_psf(search, k)
    squares = np.unique(y // _SQUARE * shape[1] + x // _SQUARE)
    pixels = np.array([y, x, np.ones_like(y)])
    if hits is not None:
        pixels = np.hstack([pixels, [hits.y, hits.x, np.zeros_like(hits.y)]])
    pixels = pixels[:, np.argsort(pixels[0], kind="stable")]

    def fill(corner: Array) -> Hits:
        rows, columns = (
            slice(at, min(at + _SQUARE, end)) for at, end in zip(corner, shape, strict=True)
        )
        near = slice(*np.searchsorted(pixels[0], [rows.start - HALO, rows.stop + HALO]))
        return _fill_tile(search, (rows, columns), settings, pixels[:, near])

    corners = list(np.transpose(np.divmod(squares, shape[1])) * _SQUARE)
    return Hits.join(in_parallel(fill, corners, search.options.workers)).distinct(shape[1])


def _fill_tile(
    search: Search, window: Window, settings: Mapping[Psf, Settings], pixels: Array
) -> Hits:
    """Return the fills in a window. Each pixel has a row, a column, and 1 if it is wanted."""
    tile = _Tile(search, window, settings)
    y, x, wanted = pixels - np.array([[tile.top], [tile.left], [0]])
    near = (y >= 0) & (y < len(tile.marks)) & (x >= 0) & (x < tile.marks.shape[1])
    y, x, wanted = y[near], x[near], wanted[near] > 0
    chosen = np.zeros(tile.marks.shape, bool)
    chosen[y[wanted], x[wanted]] = True
    # A candidate that has no value is a hit, whatever the model.
    tile.pixels.value[y, x], tile.marks[y, x] = np.nan, chosen[y, x] * CANDIDATE
    tile.marks[_INSIDE] |= chosen[_INSIDE] * np.uint8(PENDING)
    hits = tile.judge()[0]
    return hits[chosen[hits.y - tile.top, hits.x - tile.left]]
