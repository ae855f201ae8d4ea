"""Robust least squares on one cutout, for the PSF's measurement and the model of the light."""

import threading
from typing import Any

import numpy as np

from .._arrays import Array
from .._compile import f32, helper, record
from .pixels import Pixels, variance_of

# What a pixel costs as an outlier, in nats, beside the logarithm of its excess over the noise:
# method.rst, equation 5. Near a candidate it is part of a hit, which one such pixel in five is.
HIT_PIXEL = 1.5
# Away from every candidate it is light that the model lacks, and under the model it is a defect.
STRAY_PIXEL, LOW_PIXEL = 4.0, 6.0
# A pixel gets half its weight in a fit at this many sigma, or the second if it may be hit.
_HALF_WEIGHT, _HALF_WEIGHT_IF_SUSPECT = 4.0, 2.5

# The most pixels along a cutout's side, and the most parameters of a fit.
SIDE, TERMS = 36, 32
# Loops run over a multiple of this many pixels, which leaves no slow remainder.
LANES = 32
_ROOM = (SIDE * SIDE // LANES + 1) * LANES
Cutout = Any
_room = threading.local()


def cutout_room() -> Cutout:
    """Return this thread's room for a small window, flattened row by row, and for a fit to it."""
    if not hasattr(_room, "cutout"):
        images = [
            # Missing pixels have 0 in `value` and in `usable`. `suspect` is 1 where a hit may be.
            *("value", "variance", "usable", "suspect", "y", "x"),
            # The candidates, the pixels to be judged, and what is known of the light beforehand.
            *("candidate", "zone", "texture", "rarity"),
            # The fit: all the light, its plane alone, and each pixel's cost, then and now.
            *("model", "plane", "weight", "before", "after"),
            # Light that the fit has left out, pixels that have had a source tried, and spare room.
            *("smooth", "tried", "near", "scratch", "scale"),
        ]
        _room.cutout = record(
            **dict.fromkeys(images, ("f4", _ROOM)),
            jacobian=("f4", (TERMS, _ROOM)),
            corners=("f4", (4, _ROOM)),
            entry=("u4", _ROOM),
            padded=("f4", 2 * _ROOM),
            normal=("f8", (TERMS, TERMS)),
            **dict.fromkeys(("step", "parameters", "saved", "loose"), ("f8", TERMS)),
            free=("u8", TERMS),
            doubts=("f4", (TERMS, 3)),
            **dict.fromkeys(("height", "width", "area", "count", "doubted"), "i8"),
            **dict.fromkeys(("tolerance", "speckle"), "f4"),
        )
    return _room.cutout


@helper
def whole_lanes(count: int) -> int:
    """Round a number of pixels up to a multiple of `LANES`."""
    return (count + LANES - 1) // LANES * LANES


@helper
def load(cut: Cutout, pixels: Pixels, top: int, left: int, height: int, width: int) -> None:
    """Copy a window of the pixels into a cutout, and make up its count with missing ones."""
    cut.height, cut.width, cut.area = height, width, height * width
    cut.count, cut.speckle = whole_lanes(height * width), 0
    for i in range(cut.count):
        cut.value[i], cut.variance[i], cut.suspect[i], cut.plane[i] = np.nan, 1, 0, 0
        cut.y[i] = np.floor((f32(np.int32(i)) + f32(0.5)) / f32(width))
        cut.x[i] = f32(np.int32(i)) - cut.y[i] * f32(width)
    for j in range(height):
        values, variances = pixels.value[top + j, left:], pixels.variance[top + j, left:]
        for i in range(width):
            at = np.uint32(j * width + i)
            cut.value[at], cut.variance[at] = values[i], variances[i]
    for i in range(cut.count):
        known = cut.value[i] == cut.value[i]
        cut.value[i], cut.usable[i] = cut.value[i] if known else f32(0), f32(known)


@helper
def quick_log(value: float) -> float:
    """Return the natural logarithm to 0.006, in a form that vectorises."""
    bits = np.float32(value).view(np.int32)
    fraction = f32(bits & np.int32(0x7FFFFF)) * f32(2.0**-23)
    curve = fraction * (f32(1.3466) - f32(0.3466) * fraction)
    return (f32(bits >> np.int32(23)) - f32(127) + curve) * f32(0.693147)


@helper
def gaussian(r2: float) -> float:
    """Return 2 ** -min(r2, 30) to float32's precision, in a form that vectorises."""
    exponent = min(r2, f32(30))
    whole = np.int32(exponent)
    rest = exponent - f32(whole)
    curve = f32(0.00921096) - rest * f32(0.00094756)
    curve = f32(0.24017958) - rest * (f32(0.05529976) - rest * curve)
    curve = f32(0.99999994) - rest * (f32(0.69314322) - rest * curve)
    return curve * np.int32((np.int32(127) - whole) << np.int32(23)).view(np.float32)


@helper
def scatter(cut: Cutout, at: int, poisson: float, tolerance: float) -> float:
    """Return a pixel's variance about the model, whose sources are known to ``tolerance``."""
    light = max(cut.model[at] - cut.plane[at], f32(0))
    doubt = light * (cut.speckle + tolerance * tolerance * light)
    return variance_of(cut.variance[at] + doubt, cut.model[at], poisson, f32(0))


@helper
def reweight(cut: Cutout, poisson: float, tolerance: float, floor: float) -> None:
    """Weigh each pixel by its variance, and by the chance that the model should explain it."""
    value, model, weight = cut.value, cut.model, cut.weight
    for i in range(cut.count):
        inverse = f32(1) / (scatter(cut, i, poisson, tolerance) + floor)
        residual = value[i] - model[i]
        square = residual * residual * inverse
        sharp = (residual > 0) & (cut.suspect[i] > 0)
        loss = square * (
            square * f32(_HALF_WEIGHT_IF_SUSPECT**-4) if sharp else f32(_HALF_WEIGHT**-2)
        )
        weight[i] = cut.usable[i] * inverse / (f32(1) + loss)


@helper
def cost(cut: Cutout, poisson: float, tolerance: float) -> float:
    """Return minus the log likelihood, with each pixel as light or as outlier: equation 5."""
    total = f32(0)
    for i in range(cut.count):
        variance = scatter(cut, i, poisson, tolerance)
        residual = cut.value[i] - cut.model[i]
        square = residual * residual / variance
        rare = f32(HIT_PIXEL) if cut.suspect[i] > 0 else f32(STRAY_PIXEL)
        outlier = (rare if residual > 0 else f32(LOW_PIXEL)) + f32(0.5) * quick_log(f32(1) + square)
        cut.after[i] = cut.usable[i] * (
            min(f32(0.5) * square, outlier) + f32(0.5) * quick_log(variance)
        )
        total += cut.after[i]
    return total


@helper
def normal_equations(cut: Cutout, count: int) -> None:
    """Set up the weighted least-squares problem for the first ``count`` of the free parameters."""
    size, weighted = cut.count, cut.scratch
    for a in range(count):
        slope, total = cut.jacobian[cut.free[a]], f32(0)
        for i in range(size):
            weighted[i] = slope[i] * cut.weight[i]
            total += weighted[i] * (cut.value[i] - cut.model[i])
        cut.step[a] = total
        for b in range(a + 1):
            slope, total = cut.jacobian[cut.free[b]], f32(0)
            for i in range(size):
                total += weighted[i] * slope[i]
            cut.normal[a, b] = total


@helper
def solve(cut: Cutout, count: int) -> None:
    """Turn ``step`` from the gradient into the damped Gauss-Newton step, by Cholesky's method."""
    matrix, step = cut.normal, cut.step
    for a in range(count):
        # The damping is above float32's rounding of the sums, so the matrix stays positive.
        least = 1e-3 * matrix[a, a] + 1e-20
        for b in range(a + 1):
            total = matrix[a, b]
            for c in range(b):
                total -= matrix[a, c] * matrix[b, c]
            # The diagonal holds reciprocals.
            matrix[a, b] = 1 / np.sqrt(max(total, 0.0) + least) if a == b else total * matrix[b, b]
        for c in range(a):
            step[a] -= matrix[a, c] * step[c]
        step[a] *= matrix[a, a]
    for a in range(count - 1, -1, -1):
        step[a] *= matrix[a, a]
        for c in range(a):
            step[c] -= matrix[a, c] * step[a]


@helper
def select(values: Array, count: int, rank: int) -> float:
    """Return the value of some rank among the first ``count``, which are reordered."""
    low, high = 0, count - 1
    while low < high:
        pivot, i, j = values[(low + high) // 2], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if rank <= j:
            high = j
        elif rank >= i:
            low = i
        else:
            break
    return values[rank]
