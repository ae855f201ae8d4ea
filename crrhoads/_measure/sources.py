"""Fitting a cutout with a plane and some sources, each a PSF that may be stretched."""

import numpy as np

from .._arrays import Array
from .._compile import f32, helper
from .fitting import Cutout, normal_equations, reweight, solve

# The parameters are the plane's level and slopes, and then these four for each source.
PLANE = 3
PEAK, Y, X, LOG_WIDTH = range(4)
# Widths beyond this many times the stars' own scatter are those of extended sources.
EXTENDED = 2.5


@helper
def draw_plane(cut: Cutout) -> None:
    """Set the plane's derivatives; its slopes are per half of the cutout."""
    y0, x0 = f32(cut.height - 1) / f32(2), f32(cut.width - 1) / f32(2)
    for i in range(cut.count):
        cut.jacobian[0, i] = 1
        cut.jacobian[1, i], cut.jacobian[2, i] = (cut.y[i] - y0) / y0, (cut.x[i] - x0) / x0


@helper
def draw_source(cut: Cutout, table: Array, oversampling: int, term: int) -> None:
    """Set the derivatives of the source whose parameters start at ``term``."""
    source, middle, last = cut.parameters[term:], f32(len(table) // 2), f32(len(table) - 1.001)
    scale, width = f32(oversampling * np.exp(-source[LOG_WIDTH])), cut.width
    y0, x0, slope = f32(source[Y]), f32(source[X]), f32(-source[PEAK]) * scale
    shape, by_y, by_x = cut.jacobian[term], cut.jacobian[term + Y], cut.jacobian[term + X]
    for i in range(width):
        place = min(max(middle + (f32(i) - x0) * scale, f32(0)), last)
        cut.column[i] = np.int32(place)
        cut.scratch[i] = place - f32(cut.column[i])
    for j in range(cut.height):
        place = min(max(middle + (f32(j) - y0) * scale, f32(0)), last)
        row = np.uint32(place)
        up, below, above = place - f32(row), table[row], table[row + np.uint32(1)]
        for i in range(width):
            left, over, at = np.uint32(cut.column[i]), cut.scratch[i], np.uint32(j * width + i)
            right = left + np.uint32(1)
            rise, climb = below[right] - below[left], above[right] - above[left]
            low, high = below[left] + rise * over, above[left] + climb * over
            shape[at] = low + (high - low) * up
            by_y[at], by_x[at] = slope * (high - low), slope * (rise + (climb - rise) * up)
    by_width = cut.jacobian[term + LOG_WIDTH]
    for i in range(cut.count):
        by_width[i] = by_y[i] * (cut.y[i] - y0) + by_x[i] * (cut.x[i] - x0)


@helper
def add_up(cut: Cutout, terms: int) -> None:
    """Set the model from the plane and the sources as they were last drawn."""
    level, down, across = f32(cut.parameters[0]), f32(cut.parameters[1]), f32(cut.parameters[2])
    for i in range(cut.count):
        cut.model[i] = cut.plane[i] = (
            level + down * cut.jacobian[1, i] + across * cut.jacobian[2, i]
        )
    for term in range(PLANE, terms, 4):
        peak, shape = f32(cut.parameters[term]), cut.jacobian[term]
        for i in range(cut.count):
            cut.model[i] += peak * shape[i]


@helper
def improve(
    cut: Cutout,
    table: Array,
    oversampling: int,
    first: int,
    terms: int,
    poisson: float,
    tolerance: float,
    floor: float,
    spread: float,
) -> float:
    """Take one robust step in the parameters from ``first`` on, and return its size."""
    parameters, step = cut.parameters, cut.step
    reweight(cut, poisson, tolerance, floor)
    normal_equations(cut, first, terms)
    for term in range(max(first, PLANE) + LOG_WIDTH, terms, 4):
        # Nothing is sharper than a star, and a few things are much wider.
        width = parameters[term]
        precision = 1 / (spread * spread + (max(width, 0.0) / EXTENDED) ** 2)
        cut.normal[term, term] += precision
        step[term] -= precision * width
    solve(cut, first, terms)
    for term in range(first, PLANE):
        parameters[term] += step[term]
    moved = 0.0
    for term in range(max(first, PLANE), terms, 4):
        # No step takes a source beyond where its derivatives hold.
        growth = step[term] / parameters[term]
        reach = 6 / oversampling * np.exp(parameters[term + LOG_WIDTH])
        shift = max(abs(step[term + Y]), abs(step[term + X])) / reach
        size = max(max(growth, -1.5 * growth), max(shift, 3 * abs(step[term + LOG_WIDTH])))
        for at in range(term, term + 4):
            parameters[at] += step[at] / max(size, 1.0)
        parameters[term + LOG_WIDTH] = min(parameters[term + LOG_WIDTH], 2.0)
        draw_source(cut, table, oversampling, term)
        moved = max(moved, size)
    add_up(cut, terms)
    return moved
