"""The paper's filter, with its sign reversed so that hits come out positive."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from .. import theory
from .._arrays import Array, in_pieces


@dataclass(frozen=True)
class Kernel:
    """A delta function of weight ``alpha``, less a unit-sum Gaussian of sigma ``xi`` pixels."""

    xi: float
    alpha: float

    @classmethod
    def solve(cls, xi: float, y: float) -> "Kernel":
        """
        Return the most sensitive kernel that keeps the paper's guarantee.

        ``y`` is the threshold in sigma, divided by the sky noise in electrons.
        """
        # Outside the range of the theory, the nearest kernel that it does cover is used.
        beta = theory.optimal_beta(max(xi, 2 / np.sqrt(3 * np.pi)), min(y, 2))
        return cls(xi, 0.5 - float(beta))

    @property
    def radius(self) -> int:
        """Half the kernel's side; the Gaussian has under 1% of its sum beyond."""
        return max(int(np.ceil(3 * self.xi - 0.5)), 2)

    @cached_property
    def profile(self) -> Array:
        """The Gaussian along one axis."""
        profile = np.exp(-0.5 * (np.arange(-self.radius, self.radius + 1) / self.xi) ** 2)
        return profile / profile.sum()

    @cached_property
    def weights(self) -> Array:
        """The whole kernel."""
        weights = -np.outer(self.profile, self.profile)
        weights[self.radius, self.radius] += self.alpha
        return weights

    @property
    def noise(self) -> float:
        """The filtered noise over the pixels' noise; the closed form fails for small ``xi``."""
        return float(np.sqrt(np.sum(self.weights**2)))

    @property
    def skew(self) -> float:
        """The filtered skewness over the pixels' skewness."""
        return float(np.sum(self.weights**3)) / self.noise**3

    def apply(self, image: Array, workers: int = 1) -> Array:
        """Filter an image, mirrored at its edges. NaN counts as zero."""
        filtered = np.empty(image.shape, np.float32)

        def run(rows: slice) -> None:
            start = max(rows.start - self.radius, 0)
            inner = slice(rows.start - start, rows.stop - start)
            strip = np.nan_to_num(image[start : rows.stop + self.radius])
            smooth = ndimage.correlate1d(strip, self.profile, 0, mode="mirror")[inner]
            smooth = ndimage.correlate1d(smooth, self.profile, 1, mode="mirror")
            filtered[rows] = self.alpha * strip[inner] - smooth

        in_pieces(run, len(image), 128, workers)
        return filtered
