"""Robust least squares on one cutout, for the PSF's measurement and the model of the light."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._compile import f32, helper, record
from .pixels import Pixels, variance_of

# A pixel that joins a hit costs this, in nats, plus the logarithm of its excess over the noise:
# method.rst, equation 5.
HIT_PIXEL = 1.5
# The same for an excess that is away from every candidate, and so is unmodelled light.
STRAY_PIXEL = 4.0
# A pixel far under the model is dead, which is about one in e**25 by the same reckoning.
DEAD_PIXEL = 25.0


# The most pixels along a cutout's side, and the most parameters of a fit.
SIDE, TERMS = 36, 32
IMAGE = ("f4", SIDE * SIDE)
Cutout = Any


def new_cutout() -> Cutout:
    """Return room for a small window, flattened row by row, and for a fit to it."""
    return record(
        # Missing pixels have a value of 0 and a `usable` of 0. `suspect` is 1 where a hit may be.
        **dict.fromkeys(("value", "variance", "usable", "suspect", "y", "x"), IMAGE),
        **dict.fromkeys(
            (
                "model",
                "weight",
                "scratch",
                "near",
                "candidate",
                "zone",
                "smooth",
                "plane",
                "before",
                "after",
                "texture",
                "rarity",
                "scale",
            ),
            IMAGE,
        ),
        doubts=("f4", (TERMS, 3)),
        doubted="i8",
        padded=("f4", (SIDE + 8) ** 2),
        tried=("u1", SIDE * SIDE),
        saved=("f8", TERMS),
        tolerance="f4", speckle="f4",
        costs=("f4", 3),
        loose=("f8", TERMS),
        jacobian=("f4", (TERMS, SIDE * SIDE)),
        normal=("f8", (TERMS, TERMS)),
        step=("f8", TERMS),
        parameters=("f8", TERMS),
        column=("i4", SIDE),
        **dict.fromkeys(("height", "width", "count"), "i8"),
    )


@helper
def load(cut: Cutout, pixels: Pixels, top: int, left: int, height: int, width: int) -> None:
    """Copy a window of the pixels into a cutout."""
    cut.height, cut.width, cut.count = height, width, height * width
    at = 0
    for j in range(height):
        values, variances = pixels.value[top + j, left:], pixels.variance[top + j, left:]
        for i in range(width):
            value = values[i]
            known = value == value
            cut.value[at] = value if known else f32(0)
            cut.usable[at], cut.variance[at], cut.suspect[at] = known, variances[i], 0
            cut.y[at], cut.x[at] = j, i
            at += 1


@helper
def quick_log(value: float) -> float:
    """Return the natural logarithm to 0.004, in a form that vectorises."""
    bits = np.float32(value).view(np.int32)
    fraction = f32(bits & np.int32(0x7FFFFF)) * f32(2.0**-23)
    curve = fraction * (f32(1.3466) - f32(0.3466) * fraction)
    return (f32(bits >> np.int32(23)) - f32(127) + curve) * f32(0.693147)


@helper
def gaussian(r2: float) -> float:
    """Return 2 ** -r2 to float32's precision, in a form that vectorises, and never under 2 ** -30."""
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
        # Half weight falls at 2.5 sigma for a suspect, and at 4 sigma otherwise.
        square = residual * residual * inverse
        sharp = residual > 0 and cut.suspect[i] > 0
        loss = square * square * f32(2.5**-4) if sharp else square * f32(4.0**-2)
        weight[i] = cut.usable[i] * inverse / (f32(1) + loss)


@helper
def cost(cut: Cutout, poisson: float, tolerance: float) -> float:
    """Return minus the log likelihood, with each pixel as light or as outlier: equation 5."""
    total, c0, c1, c2 = f32(0), cut.costs[0], cut.costs[1], cut.costs[2]
    for i in range(cut.count):
        variance = scatter(cut, i, poisson, tolerance)
        residual = cut.value[i] - cut.model[i]
        square = residual * residual / variance
        rare = c0 if cut.suspect[i] > 0 else c1
        outlier = (rare if residual > 0 else c2) + f32(0.5) * quick_log(f32(1) + square)
        cut.after[i] = cut.usable[i] * (
            min(f32(0.5) * square, outlier) + f32(0.5) * quick_log(variance)
        )
        total += cut.after[i]
    return total


@helper
def normal_equations(cut: Cutout, first: int, last: int) -> None:
    """Set up the weighted least-squares problem for the parameters from ``first`` to ``last``."""
    size, weighted = cut.count, cut.scratch
    for a in range(first, last):
        slope, total = cut.jacobian[a], f32(0)
        for i in range(size):
            weighted[i] = slope[i] * cut.weight[i]
            total += weighted[i] * (cut.value[i] - cut.model[i])
        cut.step[a] = total
        for b in range(first, a + 1):
            slope, total = cut.jacobian[b], f32(0)
            for i in range(size):
                total += weighted[i] * slope[i]
            cut.normal[a, b] = total


@helper
def solve(cut: Cutout, first: int, last: int) -> None:
    """Turn ``step`` from the gradient into the damped Gauss-Newton step, by Cholesky's method."""
    matrix, step = cut.normal, cut.step
    for a in range(first, last):
        # The damping is above float32's rounding of the sums, so the matrix stays positive.
        least = 1e-3 * matrix[a, a] + 1e-20
        for b in range(first, a + 1):
            total = matrix[a, b]
            for c in range(first, b):
                total -= matrix[a, c] * matrix[b, c]
            matrix[a, b] = np.sqrt(max(total, 0.0) + least) if a == b else total / matrix[b, b]
        for c in range(first, a):
            step[a] -= matrix[a, c] * step[c]
        step[a] /= matrix[a, a]
    for a in range(last - 1, first - 1, -1):
        for c in range(a + 1, last):
            step[a] -= matrix[c, a] * step[c]
        step[a] /= matrix[a, a]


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
