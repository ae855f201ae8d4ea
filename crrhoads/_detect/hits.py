"""What a method returns."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._arrays import Array, Batch, firsts
from .learned.judging import Judged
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
    """Events that were left in: the brightest pixel, the light, and the chance of a hit."""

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
    """The result for one plane, with the search that gave it."""

    search: Search
    hits: Hits
    doubtful: Doubts
    rounds: int
    cautions: tuple[Caution, ...] = ()
    # The network's verdicts, from which the hits were chosen.
    judged: Judged = field(default_factory=Judged.none)
