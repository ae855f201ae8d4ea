"""The few kinds of random draw that the simulator makes."""

from collections.abc import Collection, Mapping
from typing import Any, TypeVar

import numpy as np
from scipy import fft

from crrhoads._arrays import Array

T = TypeVar("T")


class Dice:
    """A random generator that notes which named ingredients it has put into an exposure."""

    def __init__(self, seed: Any, without: Collection[str] = (), only: Collection[str] = ()):
        self.rng, self.without, self.only = np.random.default_rng(seed), without, only
        self.ingredients: list[str] = []

    def uniform(self, low: float, high: float, size: Any = None) -> Any:
        """Return numbers spread evenly between two limits."""
        return self.rng.uniform(low, high, size)

    def scale(self, low: float, high: float, size: Any = None) -> Any:
        """Return numbers spread evenly in their logarithm."""
        return low * (high / low) ** self.rng.random(size)

    def normal(self, sigma: Any, size: Any = None) -> Any:
        """Return Gaussian numbers about zero."""
        return self.rng.normal(0, sigma, size)

    def chance(self, probability: float) -> bool:
        """Return True with some probability."""
        return self.rng.random() < probability

    def has(self, name: str, probability: float) -> bool:
        """Decide whether the exposure has an ingredient. One that cannot occur takes no draw."""
        if name in self.without:
            return False
        present = (probability > 0 and self.chance(probability)) or name in self.only
        self.ingredients += [name] * present
        return present

    def pick(self, shares: Mapping[T, float]) -> T:
        """Choose among functions in proportion to their shares, and note the one's name."""
        names = {item: getattr(item, "__name__", str(item)) for item in shares}
        items = [item for item in shares if names[item] in self.only]
        items = items or [item for item in shares if names[item] not in self.without]
        weights = np.array([shares[item] for item in items])
        item = items[self.rng.choice(len(items), p=weights / weights.sum())]
        self.ingredients.append(names[item])
        return item

    def turned(self, y: Any, x: Any) -> tuple[Array, Array]:
        """Return coordinates along axes at a random angle."""
        angle = self.uniform(0, 2 * np.pi)
        cos, sin = float(np.cos(angle)), float(np.sin(angle))
        return y * cos - x * sin, y * sin + x * cos

    def clouds(self, shape: tuple[int, ...], slope: float, largest: float = np.inf) -> Array:
        """Return a field of unit variance, whose amplitude falls as frequency to a power."""
        frequency = np.hypot(*np.ix_(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1])), dtype="f4")
        amplitude = (frequency + 1 / min(largest, max(shape))) ** np.float32(-slope)
        amplitude[0, 0] = 0
        white = self.rng.standard_normal((*amplitude.shape, 2), "f4").view("c8")[..., 0]
        field = fft.irfft2(white * amplitude, shape)
        return field / field.std()
