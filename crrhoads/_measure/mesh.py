"""A smooth map, stored as one value per box and expanded only where it is needed."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array

Window = tuple[slice, slice]

# Samples along each side of a box. The 576 in a box give its noise to 3%.
SAMPLES_PER_SIDE = 24
# The number of samples that is aimed at in a whole frame. With many boxes, each gets as few as
# half of SAMPLES_PER_SIDE along a side, since the noise is fitted across them all.
_SAMPLES_PER_FRAME = 100_000


@dataclass(frozen=True)
class Boxes:
    """Equal boxes over a frame, and the rows and columns at which they are sampled."""

    shape: tuple[int, int]
    counts: tuple[int, int]

    @classmethod
    def covering(cls, shape: tuple[int, int], size: tuple[int, int]) -> "Boxes":
        """Divide a frame into boxes of about ``size``."""
        return cls(shape, (max(round(shape[0] / size[0]), 1), max(round(shape[1] / size[1]), 1)))

    def samples(self, axis: int, per_side: int | None = None) -> Array:
        """Return evenly spread positions along an axis, equally many in each box."""
        length, count = self.shape[axis], self.counts[axis]
        share = np.sqrt(_SAMPLES_PER_FRAME / np.prod(self.counts))
        per_side = per_side or int(np.clip(share, SAMPLES_PER_SIDE // 2, SAMPLES_PER_SIDE))
        # Few boxes get more samples each, since there are no neighbours to average with.
        more = 8 * per_side // count if share > SAMPLES_PER_SIDE // 2 else 0
        total = count * min(max(per_side, more), length // count)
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

    def spread(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Give each sample in a grid of some shape the value of its box."""
        return values.repeat(shape[0] // self.counts[0], 0).repeat(shape[1] // self.counts[1], 1)


@dataclass(frozen=True)
class Mesh:
    """Values at the centres of boxes, interpolated linearly between them."""

    values: Array
    shape: tuple[int, int]
    # A sky gradient continues past the outermost centres. A noise level must stay positive.
    extrapolate: bool = False

    def place(self, axis: int, pixels: Array) -> tuple[Array, Array, Array]:
        """Return the boxes on either side of some positions, and the weight of the second."""
        count = self.values.shape[axis]
        position = (pixels + 0.5) * (count / self.shape[axis]) - 0.5
        low = np.floor(position).astype(np.intp).clip(0, max(count - 2, 0))
        share = position - low
        return low, np.minimum(low + 1, count - 1), share if self.extrapolate else share.clip(0, 1)

    def across(self, x: Array) -> Array:
        """Return each row of boxes, interpolated to some columns."""
        low, high, share = self.place(1, x)
        return self.values[:, low] + (self.values[:, high] - self.values[:, low]) * share

    def grid(self, y: Array, x: Array) -> Array:
        """Return the map on the grid of rows ``y`` and columns ``x``."""
        low, high, share = self.place(0, y)
        wide = self.across(x)
        result = wide[high] - wide[low]
        result *= share[:, None]
        result += wide[low]
        return result

    def at(self, y: Array, x: Array) -> Array:
        """Return the map at the pixels (``y``, ``x``), which need not be whole numbers."""
        (below, above, up), (left, right, over) = self.place(0, y), self.place(1, x)
        width, values = self.values.shape[1], self.values.ravel()

        def along(row: Array) -> Array:
            start = values.take(row * width + left)
            return start + (values.take(row * width + right) - start) * over

        low = along(below)
        return low + (along(above) - low) * up
