"""What a method returns."""

from dataclasses import dataclass

import numpy as np

from .._parts.arrays import Array


@dataclass(frozen=True)
class Hits:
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
        joined = cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
        joined = joined[np.argsort(joined.index, kind="stable")]
        starts = np.diff(joined.index, prepend=-1) != 0
        if starts.all():
            return joined
        surest = np.minimum.reduceat(joined.error, np.flatnonzero(starts))
        joined = joined[joined.error == surest[np.cumsum(starts) - 1]]
        return joined[np.diff(joined.index, prepend=-1) != 0]

    def __getitem__(self, which: Array) -> "Hits":
        return Hits(*(column[which] for column in vars(self).values()))

    def __len__(self) -> int:
        return len(self.index)
