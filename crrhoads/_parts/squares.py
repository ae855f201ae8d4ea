"""Operations on many small squares of pixels at once, each flattened to one row."""

from functools import cached_property

import numpy as np

from .._arrays import Array


class Squares:
    """The geometry shared by squares of one size."""

    def __init__(self, radius: int):
        self.radius = radius
        self.side = 2 * radius + 1
        self.size = self.side**2
        self.centre = self.size // 2
        self.y, self.x = (np.indices((self.side,) * 2, np.float32) - radius).reshape(2, -1)
        # Steps from the centre, where a diagonal step counts as one.
        self.steps = np.maximum(abs(self.y), abs(self.x))

    @cached_property
    def _interior(self) -> Array:
        return self.steps < self.radius

    def _sweep(self, values: Array, pick: np.ufunc) -> Array:
        # Shifting the whole batch as one long array is many times quicker than by squares.
        # The callers keep anything from leaking across a square's border.
        flat = values.ravel()
        for shift in (1, self.side):
            swept = flat.copy()
            pick(swept[shift:], flat[:-shift], out=swept[shift:])
            pick(swept[:-shift], flat[shift:], out=swept[:-shift])
            flat = swept
        return flat.reshape(values.shape)

    def dilate(self, values: Array) -> Array:
        """Return the greatest non-negative value within a step of each pixel, border aside."""
        return self._sweep(values * self._interior, np.maximum)

    def count(self, mask: Array) -> Array:
        """Return how many of the 3x3 pixels about each are set, border aside."""
        return self._sweep((mask & self._interior).view(np.uint8), np.add)

    def opening(self, values: Array, centres: Array | bool = True) -> Array:
        """Return non-negative values less any feature that holds no 3x3 block about ``centres``."""
        return self.dilate(self._sweep(values, np.minimum) * centres)

    def spread(self, start: Array, allowed: Array, steps: int) -> Array:
        """Grow a mask through ``allowed`` pixels."""
        for _ in range(steps):
            start = start | (self.dilate(start) & allowed)
        return start

    def blur(self, values: Array, sigma: float) -> Array:
        """Return each pixel's sum of ``values`` under a Gaussian of unit peak."""
        line = np.arange(self.side)
        exponent = np.minimum(0.5 * ((line[:, None] - line) / sigma) ** 2, 20)
        weights = np.exp(-exponent).astype(np.float32)
        across = values.reshape(-1, self.side, self.side) @ weights
        return (weights @ across).reshape(values.shape)


def normal_equations(slopes: Array, weights: Array, residual: Array) -> tuple[Array, Array]:
    """Return both sides of a batch of least-squares problems; ``slopes`` is (fit, term, pixel)."""
    weighted = slopes * weights[:, None]
    matrix = (weighted @ slopes.swapaxes(1, 2)).astype(float)
    return matrix, (weighted @ residual[..., None])[..., 0].astype(float)


def stiffened(matrix: Array, prior: Array | float, damping: float = 1e-4) -> Array:
    """Add a prior's precision to the diagonal, and enough to keep the matrix invertible."""
    diagonal = np.einsum("nii->ni", matrix)
    diagonal += damping * diagonal + prior + 1e-30
    return matrix
