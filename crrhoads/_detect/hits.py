"""What a method returns."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, Batch, firsts
from .._groups import connect
from .search import Search


@dataclass(frozen=True)
class Hits(Batch):
    """Flagged pixels. The fill and its error are in the units of the exposure's residual."""

    y: Array
    x: Array
    fill: Array
    error: Array
    significance: Array

    @classmethod
    def none(cls) -> "Hits":
        """Return no hits."""
        return cls(*np.zeros((2, 0), np.intp), *np.zeros((3, 0), np.float32))

    def distinct(self, width: int) -> "Hits":
        """Return each pixel once, row by row. Of its several fills, the surest is kept."""
        index = self.y * width + self.x
        order = np.argsort(index, kind="stable")
        starts, error = firsts(index[order]), self.error[order]
        if not starts.all():
            surest = np.fmin.reduceat(error, np.flatnonzero(starts))
            order = order[~(error > surest[np.cumsum(starts) - 1])]
        return self[order[firsts(index[order])]]


@dataclass(frozen=True)
class Doubts(Batch):
    """Compact events that were left in: the brightest pixel, the light, and the chance of a hit."""

    y: Array
    x: Array
    charge: Array
    chance: Array

    @classmethod
    def none(cls) -> "Doubts":
        """Return no events."""
        return cls(*np.zeros((2, 0), np.intp), *np.zeros((2, 0), np.float32))


@dataclass(frozen=True)
class Caution:
    """Something that a user should be told about a result."""

    text: str
    # If real light may have been removed, the (row, column) of the likeliest places.
    losses: tuple[tuple[int, int], ...] = ()

    def moved(self, step: int, top: int, left: int) -> "Caution":
        """Return it for a frame in which this plane's pixels are ``step`` apart."""
        return replace(
            self, losses=tuple((y * step + top, x * step + left) for y, x in self.losses)
        )

    def __str__(self) -> str:
        places = ", ".join(f"({x}, {y})" for y, x in self.losses)
        return f"{self.text} Look at (x, y) = {places}, counted from 0." if places else self.text


@dataclass(frozen=True)
class Found:
    """The result for one plane, with the search that gave it in the end."""

    search: Search
    hits: Hits
    doubtful: Doubts
    rounds: int
    cautions: tuple[Caution, ...] = ()


class Events:
    """The groups of touching flagged pixels, and what was removed from each pixel and group."""

    def __init__(self, found: Found):
        self.found, hits, residual = found, found.hits, found.search.exposure.residual
        self.stride = residual.shape[1] + 2
        self.index = hits.y * self.stride + hits.x
        self.labels = connect(self.index, self.stride)
        level = residual.sky.level.at(hits.y, hits.x)
        self.removed = (residual.frame.sample(hits.y, hits.x) - level) / residual.scale - hits.fill
        self.charge = np.bincount(self.labels, self.removed)
