"""A smooth map, stored as one value per box and expanded only where it is needed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from .._arrays import Array, product

# Every box gives about this many samples along each side.
SAMPLES_PER_SIDE = 16


@dataclass(frozen=True)
class Boxes:
    """Equal boxes over a frame, and the rows and columns at which they are sampled."""

    shape: tuple[int, int]
    counts: tuple[int, int]

    @classmethod
    def covering(cls, shape: tuple[int, int], size: tuple[int, int]) -> "Boxes":
        """Divide a frame into boxes of about ``size``."""
        return cls(shape, (max(round(shape[0] / size[0]), 1), max(round(shape[1] / size[1]), 1)))

    def samples(self, axis: int, per_side: int = SAMPLES_PER_SIDE) -> Array:
        """Return evenly spread positions along an axis, equally many in each box."""
        length, count = self.shape[axis], self.counts[axis]
        # Few boxes get more samples each, since there are no neighbours to average with.
        total = count * min(max(per_side, 8 * per_side // count), length // count)
        # The golden-ratio jitter keeps the samples from locking onto odd or even columns.
        jitter = (np.arange(total) * 0.6180339887) % 1
        edges = np.arange(total + 1) * length // total
        return edges[:-1] + (jitter * np.diff(edges)).astype(np.intp)

    def split(self, samples: Array) -> Array:
        """Rearrange a grid of samples so that the last axis runs over one box."""
        ny, nx = self.counts
        return (
            samples.reshape(ny, -1, nx, samples.shape[1] // nx).swapaxes(1, 2).reshape(ny, nx, -1)
        )


@dataclass(frozen=True)
class Mesh:
    """Values at the centres of boxes, interpolated linearly between them."""

    values: Array
    shape: tuple[int, int]
    # A sky gradient continues past the outermost centres. A noise level must stay positive.
    extrapolate: bool = False

    def _place(self, axis: int, pixels: Array) -> tuple[Array, Array, Array]:
        count = self.values.shape[axis]
        position = (pixels + 0.5) * count / self.shape[axis] - 0.5
        low = np.clip(np.floor(position).astype(np.intp), 0, max(count - 2, 0))
        share = position - low
        return low, np.minimum(low + 1, count - 1), share if self.extrapolate else share.clip(0, 1)

    @cached_property
    def _wide(self) -> Array:
        low, high, share = self._place(1, np.arange(self.shape[1]))
        return self.values[:, low] + (self.values[:, high] - self.values[:, low]) * share

    def rows(self, rows: slice, dtype: DTypeLike = np.float64) -> Array:
        """Return whole rows of the map."""
        low, high, share = self._place(0, np.arange(*rows.indices(self.shape[0])))
        used = np.arange(low[0], high[-1] + 1)
        weights = (used == low[:, None]) * (1 - share[:, None])
        weights += (used == high[:, None]) * share[:, None]
        return product(weights.astype(dtype), self._wide[used].astype(dtype))

    def at(self, y: Array, x: Array) -> Array:
        """Return the map at some pixels."""
        low, high, share = self._place(0, y)
        below = self._wide[low, x]
        return below + (self._wide[high, x] - below) * share
