"""What a method returns."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Batch, among, firsts


@dataclass(frozen=True)
class Hits(Batch):
    """Flagged pixels by canvas index. The fill and its error are in units of the sky noise."""

    index: Array
    fill: Array
    error: Array
    significance: Array

    @classmethod
    def none(cls) -> "Hits":
        """Return no hits."""
        return cls(np.zeros(0, np.intp), *np.zeros((3, 0), np.float32))

    @classmethod
    def merge(cls, *parts: "Hits") -> "Hits":
        """Join hits in order of index. Of a pixel's several fills, the surest is kept."""
        joined = cls(
            *map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True))
        )
        order = np.argsort(joined.index, kind="stable")
        starts, error = firsts(joined.index[order]), joined.error[order]
        if not starts.all():
            surest = np.fmin.reduceat(error, np.flatnonzero(starts))
            order = order[~(error > surest[np.cumsum(starts) - 1])]
        return joined[order[firsts(joined.index[order])]]

    def updated(self, newer: "Hits") -> "Hits":
        """Return these hits with others added, whose fills replace any that are here."""
        if not len(self):
            return newer
        kept = self[~among(self.index, newer.index)]
        places = np.searchsorted(kept.index, newer.index)
        columns = zip(vars(kept).values(), vars(newer).values(), strict=True)
        return Hits(*(np.insert(old, places, new) for old, new in columns))

    def __len__(self) -> int:
        return len(self.index)
