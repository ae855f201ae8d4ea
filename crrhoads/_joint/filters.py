"""The few linear operations on images that the comparison of exposures needs."""

import numpy as np

from .._arrays import Array
from .._compile import f32, kernel


def blur_along(image: Array, axis: int, step: int = 1) -> Array:
    """Return the [1, 2, 1] / 4 mean of pixels ``step`` apart. The ends are left as they are."""
    flat, reach = image.ravel(), step * (image.shape[1] if axis == 0 else 1)
    result = np.empty_like(flat)
    inner = np.add(flat[: -2 * reach], flat[2 * reach :], out=result[reach:-reach])
    inner *= f32(0.5)
    inner += flat[reach:-reach]
    inner *= f32(0.5)
    result[:reach], result[-reach:] = flat[:reach], flat[-reach:]
    return result.reshape(image.shape)


def blur(image: Array, step: int = 1) -> Array:
    """Blur along both axes. Rows run on into each other, so the image needs a margin."""
    return blur_along(blur_along(image, 0, step), 1, step)


def widen(image: Array, radius: int) -> Array:
    """Return the greatest value within a square, of an image with a margin as for `blur`."""
    flat, done = image.ravel().copy(), 0
    while done < radius:
        step = min(2 * done + 1, radius - done)
        for reach in (step, step * image.shape[1]):
            flat[reach:-reach] = np.maximum(
                flat[reach:-reach], np.maximum(flat[: -2 * reach], flat[2 * reach :])
            )
        done += step
    return flat.reshape(image.shape)


@kernel
def _resample(maps: Array, y: Array, x: Array, result: Array) -> None:
    height, width = maps.shape[1:]
    for n in range(len(y)):
        if not (1 <= y[n] < height - 2 and 1 <= x[n] < width - 2):
            result[0, n], result[1, n], result[2, n] = 0, np.inf, 0
            continue
        j, i = np.uint32(y[n]), np.uint32(x[n])
        v, u, one = y[n] - f32(j), x[n] - f32(i), np.uint32(1)
        # Keys (1981), with a = -1/2: the straight line, less a share of the curvature.
        bend_y, bend_x = v * (f32(1) - v) / f32(2), u * (f32(1) - u) / f32(2)
        w0, w3 = bend_x * (u - f32(1)), -bend_x * u
        w1, w2 = f32(1) - u - f32(2) * w0 + w3, u + w0 - f32(2) * w3
        r0, r3 = bend_y * (v - f32(1)), -bend_y * v
        rows = r0, f32(1) - v - f32(2) * r0 + r3, v + r0 - f32(2) * r3, r3
        total = f32(0)
        for step in range(4):
            row = maps[0, j + np.uint32(step) - one]
            line = w0 * row[i - one] + w1 * row[i] + w2 * row[i + one] + w3 * row[i + one + one]
            total += rows[step] * line
        result[0, n] = total
        for number in range(1, 3):
            low, high = maps[number, j], maps[number, j + one]
            below, above = (
                low[i] + u * (low[i + one] - low[i]),
                high[i] + u * (high[i + one] - high[i]),
            )
            result[number, n] = below + v * (above - below)


def resample(maps: Array, y: Array, x: Array) -> Array:
    """Interpolate three maps: the first by cubics, the rest linearly. Outside, 0, inf and 0."""
    result = np.empty((3, *y.shape), np.float32)
    _resample(maps, y.astype(f32).ravel(), x.astype(f32).ravel(), result.reshape(3, -1))
    return result
