"""Events: groups of touching pixels that may be hits, and that go or stay together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array, connect, greatest_of_each, touching
from .learned.rounds import DISMISSED, FAINT, GOOD_FILL, PixelOdds
from .options import LONE_RIM


@dataclass(frozen=True)
class Events:
    """The events among the pixels that the network has judged."""

    # All those pixels, row by row, and the width of the frame.
    judged: PixelOdds
    width: int
    # The rows of `judged` that are in events, and the event that each belongs to.
    rows: Array
    labels: Array

    @classmethod
    def among(cls, judged: PixelOdds, k: float, width: int) -> "Events":
        """Group sorted pixels. Each event holds one that was nominated and is over ``k`` sigma."""
        rows = np.flatnonzero(judged.odds > DISMISSED)
        index, likely = (judged.y * (width + 2) + judged.x)[rows], judged.odds[rows] > 0
        # What is likely is grouped apart from what is only possible, so that a hit takes no star.
        labels = np.empty(len(rows), np.intp)
        labels[likely] = 2 * connect(index[likely], width + 2)
        labels[~likely] = 2 * connect(index[~likely], width + 2) + 1
        seeded = (
            np.bincount(labels, (judged.nominated & (judged.significance > k))[rows])[labels] > 0
        )
        return cls(judged, width, rows[seeded], np.unique(labels[seeded], return_inverse=True)[1])

    def __len__(self) -> int:
        return len(self.peaks)

    @cached_property
    def pixels(self) -> PixelOdds:
        """The pixels that are in events."""
        return self.judged[self.rows]

    @cached_property
    def peaks(self) -> PixelOdds:
        """The most significant pixel of each event."""
        return self.pixels[greatest_of_each(self.labels, self.pixels.significance)]

    @cached_property
    def excess(self) -> Array:
        """The sum of each event's significances, in sigma."""
        return self.total(self.pixels.significance)

    @cached_property
    def charge(self) -> Array:
        """What removing each event would take from the frame, in units of the sky's noise."""
        return self.total(self.pixels.value - self.pixels.light)

    def total(self, values: Array) -> Array:
        """Return the sum over each event of some values, which has one for each of `pixels`."""
        return np.bincount(self.labels, values)

    def mean(self, values: Array) -> Array:
        """Return the mean over each event of some values, weighted by the pixels' significance."""
        return self.total(values * self.pixels.significance) / self.excess

    def greatest(self, values: Array) -> Array:
        """Return the greatest in each event of some values."""
        return values[greatest_of_each(self.labels, values)]

    def share_beside(self, chosen: Array) -> Array:
        """Return the share of each event that is or touches some ``chosen`` pixels of `judged`."""
        stride = self.width + 2
        index = self.judged.y * stride + self.judged.x
        return self.mean(touching(index[self.rows], index[chosen], stride))

    def flagged(self, removed: Array, k: float, *, trim: bool) -> PixelOdds:
        """
        Return the pixels of the events that are ``removed``, with their faint rims.

        With ``trim``, a pixel under `LONE_RIM` times ``k`` sigma is flagged only in an event that
        has spread, so that two touching pixels pass that level.
        """
        judged, stride = self.judged, self.width + 2
        index, sigma = judged.y * stride + judged.x, judged.significance
        # A faint neighbour with a good fill joins a removed event, whatever its odds.
        faint = (sigma < FAINT) & (judged.error < GOOD_FILL * judged.noise)
        flagged = faint & touching(index, index[self.rows[removed[self.labels]]], stride)
        flagged[self.rows] |= removed[self.labels]
        if trim:
            groups, clear = connect(index[flagged], stride), sigma[flagged] > LONE_RIM * k
            cores = connect(index[flagged][clear], stride)
            spread = np.bincount(groups[clear], np.bincount(cores)[cores] > 1, len(groups))
            flagged[flagged] = clear | (spread[groups] > 0)
        return judged[flagged]
