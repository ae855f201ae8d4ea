"""Dilating and blurring the flattened images of a cutout."""

from .._arrays import Array
from .._compile import f32, helper
from .._measure.fitting import LANES, SIDE, Cutout

# How far `blur` reaches, in pixels, and the zeros that a copy needs on either side for that.
REACH = 4
_GUARD = (REACH * SIDE // LANES + 1) * LANES


@helper
def guarded(cut: Cutout, image: Array, step: int) -> tuple[Array, Array, Array]:
    """Copy an image between zeros, and return it as seen ``step`` before, at and after a pixel."""
    copy = cut.padded[_GUARD:]
    beyond = copy[cut.count :]
    for i in range(_GUARD):
        cut.padded[i] = beyond[i] = 0
    for i in range(cut.count):
        copy[i] = image[i]
    return cut.padded[_GUARD - step :], copy, copy[step:]


@helper
def dilate(cut: Cutout, source: Array, target: Array) -> None:
    """Set each pixel of ``target`` to the greatest of ``source``, which is 0 or more, around it."""
    width, last = cut.width, f32(cut.width - 1)
    below, middle, above = guarded(cut, source, width)
    for i in range(cut.count):
        target[i] = max(middle[i], max(below[i], above[i]))
    left, middle, right = guarded(cut, target, width // width)
    for i in range(cut.count):
        sides = max(left[i] * f32(cut.x[i] > 0), right[i] * f32(cut.x[i] < last))
        target[i] = max(middle[i], sides)


@helper
def blur(cut: Cutout, image: Array) -> None:
    """Convolve an image, in place, with a triangle of FWHM ``REACH + 1`` along each axis."""
    for axis in range(2):
        stride = cut.width if axis else 1
        guarded(cut, image, stride)
        for step in range(1, REACH + 1):
            before, after = (
                cut.padded[_GUARD - step * stride :],
                cut.padded[_GUARD + step * stride :],
            )
            weight, edge = f32(1 - step / (REACH + 1)), f32(0 if axis else step)
            for i in range(cut.count):
                low, high = f32(cut.x[i] >= edge), f32(cut.x[i] + edge < f32(cut.width))
                image[i] += weight * (before[i] * low + after[i] * high)
