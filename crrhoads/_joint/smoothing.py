"""
The few filters that the comparison of exposures needs.

They work along the flattened image, which is quicker than `scipy.ndimage`. So rows run on into
each other, and an image needs a margin as wide as the filter's reach.
"""

import numpy as np

from .._arrays import Array


def blur_along(image: Array, axis: int, step: int = 1) -> Array:
    """Return the [1, 2, 1] / 4 mean of pixels ``step`` apart. The ends are left as they are."""
    flat, reach = image.ravel(), step * (image.shape[1] if axis == 0 else 1)
    result = np.empty_like(flat)
    inner = np.add(flat[: -2 * reach], flat[2 * reach :], out=result[reach:-reach])
    inner /= 2
    inner += flat[reach:-reach]
    inner /= 2
    result[:reach], result[-reach:] = flat[:reach], flat[-reach:]
    return result.reshape(image.shape)


def blur(image: Array, step: int = 1) -> Array:
    """Apply `blur_along` to both axes."""
    return blur_along(blur_along(image, 0, step), 1, step)


def difference(image: Array, axis: int) -> Array:
    """Return the pixel before each one less the pixel after it."""
    return np.roll(image, 1, axis) - np.roll(image, -1, axis)


def grain(image: Array) -> Array:
    """Return the pixel-to-pixel structure along both axes; white noise keeps its sigma."""
    image = image - blur_along(image, 0)
    return (image - blur_along(image, 1)) * np.float32(8 / 3)


def widen(image: Array, radius: int) -> Array:
    """Apply a maximum filter over a square of side ``2 * radius + 1``."""
    flat, done = image.ravel().copy(), 0
    while done < radius:
        step = min(2 * done + 1, radius - done)
        for reach in (step, step * image.shape[1]):
            flat[reach:-reach] = np.maximum(
                flat[reach:-reach], np.maximum(flat[: -2 * reach], flat[2 * reach :])
            )
        done += step
    return flat.reshape(image.shape)
