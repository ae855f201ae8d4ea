"""A working copy of the frame, with a margin so that no neighbourhood falls off its edge."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._arrays import CACHE_PIXELS, Array, distinct, in_pieces

MARGIN = 24


class Canvas:
    """
    A frame inside a margin of ``blank`` values.

    A pixel is named by its index in the flattened array, so that its neighbours are at
    fixed offsets. Indices are `numpy.intp`, which cannot overflow on any frame that fits
    in memory.
    """

    def __init__(self, shape: tuple[int, int], dtype: type = np.float32, blank: float = np.nan):
        self.shape = shape
        self.stride = shape[1] + 2 * MARGIN
        self.padded: Array = np.zeros((shape[0] + 2 * MARGIN, self.stride), dtype)
        if blank != 0:
            self.padded[:MARGIN] = self.padded[-MARGIN:] = blank
            self.padded[:, :MARGIN] = self.padded[:, -MARGIN:] = blank

    @property
    def flat(self) -> Array:
        """Every pixel, by index."""
        return self.padded.reshape(-1)

    @property
    def frame(self) -> Array:
        """The pixels inside the margin."""
        return self.padded[MARGIN:-MARGIN, MARGIN:-MARGIN]

    def index(self, y: Array, x: Array) -> Array:
        """Return the indices of pixels of the frame."""
        return (y.astype(np.intp) + MARGIN) * self.stride + x + MARGIN

    def position(self, index: Array) -> tuple[Array, Array]:
        """Return the rows and columns in the frame of some indices."""
        y, x = np.divmod(index, self.stride)
        return y - MARGIN, x - MARGIN

    def offsets(self, radius: int) -> Array:
        """Return the offsets of a square neighbourhood, row by row."""
        steps = np.arange(-radius, radius + 1)
        return (steps[:, None] * self.stride + steps).ravel()

    def around(self, index: Array, radius: int = 1) -> Array:
        """Return the sorted indices within ``radius`` of some others."""
        steps = np.arange(-radius, radius + 1)[:, None]
        return distinct(distinct(index + steps) + steps * self.stride)

    def patches(self, index: Array, radius: int) -> Array:
        """Return a copy of the square around each index, one to a row."""
        side = 2 * radius + 1
        y, x = np.divmod(index, self.stride)
        windows = sliding_window_view(self.padded, (side, side))
        return windows[y - radius, x - radius].reshape(len(index), side * side)

    def select(self, test: Callable[[int, int], Array], workers: int = 1) -> Array:
        """Return the sorted indices that pass ``test(start, stop)``, a mask of that range."""
        first = MARGIN * self.stride

        def run(piece: slice) -> Array:
            start = first + piece.start
            return np.flatnonzero(test(start, first + piece.stop)) + start

        return np.concatenate(in_pieces(run, self.shape[0] * self.stride, CACHE_PIXELS, workers))

    def above(self, level: float) -> Array:
        """Return the sorted indices of the pixels over ``level``."""
        return self.select(lambda start, stop: self.flat[start:stop] > level)

    def count_finite(self) -> int:
        """Return the number of pixels that are not NaN."""
        flat = self.flat
        return sum(
            in_pieces(
                lambda s: int(np.count_nonzero(flat[s] == flat[s])), len(flat), 4 * CACHE_PIXELS
            )
        )
