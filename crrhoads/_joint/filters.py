"""The few linear operations on images that the comparison of exposures needs."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._compile import f32, helper, kernel
from .._measure.mesh import Mesh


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


def expand(mesh: Mesh, y: Array, x: Array) -> Array:
    """Return a mesh where some rows cross some columns, like `Mesh.grid` but in float32."""
    low, _, share = mesh.place(0, y)
    rows = Mesh(mesh.values[low[0] : low[-1] + 2], mesh.shape, mesh.extrapolate).across(x)
    rise = np.diff(rows, axis=0, append=rows[-1:]).astype(f32)[low - low[0]]
    rise *= share.astype(f32)[:, None]
    rise += rows.astype(f32)[low - low[0]]
    return rise


@kernel
def _resample(light: Array, variance: Array, charge: Array, y: Array, x: Array, out: Array) -> None:
    height, width, one = len(light), light.shape[1], np.uint32(1)
    for n in range(len(y)):
        if not (1 <= y[n] < height - 2 and 1 <= x[n] < width - 2):
            out[0, n], out[1, n], out[2, n] = 0, np.inf, 0
            continue
        j, i = np.uint32(y[n]), np.uint32(x[n])
        v, u, total = y[n] - f32(j), x[n] - f32(i), f32(0)
        rows, (a, b, c, d) = _cubic(v), _cubic(u)
        for step in range(4):
            row = light[j + np.uint32(step) - one]
            line = a * row[i - one] + b * row[i] + c * row[i + one] + d * row[i + one + one]
            total += rows[step] * line
        out[0, n] = total
        out[1, n], out[2, n] = _linear(variance, j, i, v, u), _linear(charge, j, i, v, u)


@helper
def _cubic(u: float) -> tuple[Any, Any, Any, Any]:
    """Return the weights of four pixels in cubic convolution: Keys (1981), with a = -1/2."""
    bend = u * (f32(1) - u) / f32(2)
    first, last = bend * (u - f32(1)), -bend * u
    return first, f32(1) - u - f32(2) * first + last, u + first - f32(2) * last, last


@helper
def _linear(image: Array, j: Any, i: Any, v: float, u: float) -> float:
    low, high, right = image[j], image[j + np.uint32(1)], i + np.uint32(1)
    below = (f32(1) - u) * low[i] + u * low[right]
    return (f32(1) - v) * below + v * ((f32(1) - u) * high[i] + u * high[right])


def resample(light: Array, variance: Array, charge: Array, y: Array, x: Array) -> Array:
    """Interpolate the light by cubics and the other maps linearly; outside, the variance is inf."""
    result = np.empty((3, *y.shape), f32)
    y, x = (np.asarray(axis, f32).ravel() for axis in (y, x))
    _resample(light, variance, charge, y, x, result.reshape(3, -1))
    return result
