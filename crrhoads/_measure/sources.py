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
    scale, side = f32(oversampling * np.exp(-source[LOG_WIDTH])), np.uint32(len(table))
    y0, x0, peak = f32(source[Y]), f32(source[X]), f32(source[PEAK])
    # Looking up the table cannot be vectorised, so it has a loop to itself.
    for i in range(cut.count):
        row = min(max(middle + (cut.y[i] - y0) * scale, f32(0)), last)
        column = min(max(middle + (cut.x[i] - x0) * scale, f32(0)), last)
        cut.entry[i] = np.int32(np.floor(row) * f32(side) + np.floor(column))
        cut.scratch[i], cut.scale[i] = row - np.floor(row), column - np.floor(column)
    corners, one = cut.corners, np.uint32(1)
    for i in range(cut.count):
        at = cut.entry[i]
        corners[0, i], corners[1, i] = table.flat[at], table.flat[at + one]
        corners[2, i], corners[3, i] = table.flat[at + side], table.flat[at + side + one]
    slopes = cut.jacobian[term:]
    for i in range(cut.count):
        up, over = cut.scratch[i], cut.scale[i]
        rise, climb = corners[1, i] - corners[0, i], corners[3, i] - corners[2, i]
        low, high = corners[0, i] + rise * over, corners[2, i] + climb * over
        by_y, by_x = -peak * scale * (high - low), -peak * scale * (rise + (climb - rise) * up)
        slopes[PEAK, i], slopes[Y, i], slopes[X, i] = low + (high - low) * up, by_y, by_x
        slopes[LOG_WIDTH, i] = by_y * (cut.y[i] - y0) + by_x * (cut.x[i] - x0)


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
    """Take one robust step in the plane and the sources from ``first`` on; return its size."""
    parameters, skipped = cut.parameters, first - PLANE
    for n in range(terms - skipped):
        cut.free[n] = n if n < PLANE else n + skipped
    reweight(cut, poisson, tolerance, floor)
    normal_equations(cut, terms - skipped)
    for term in range(first + LOG_WIDTH, terms, 4):
        # Nothing is sharper than a star, and a few things are much wider.
        width = parameters[term]
        precision = 1 / (spread * spread + (max(width, 0.0) / EXTENDED) ** 2)
        cut.normal[term - skipped, term - skipped] += precision
        cut.step[term - skipped] -= precision * width
    solve(cut, terms - skipped)
    for term in range(PLANE):
        parameters[term] += cut.step[term]
    moved = 0.0
    for term in range(first, terms, 4):
        # No step takes a source beyond where its derivatives hold.
        step = cut.step[term - skipped :]
        growth = step[PEAK] / parameters[term]
        reach = 6 / oversampling * np.exp(parameters[term + LOG_WIDTH])
        shift = max(abs(step[Y]), abs(step[X])) / reach
        size = max(max(growth, -1.5 * growth), max(shift, 3 * abs(step[LOG_WIDTH])))
        for part in range(4):
            parameters[term + part] += step[part] / max(size, 1.0)
        parameters[term + LOG_WIDTH] = min(parameters[term + LOG_WIDTH], 2.0)
        draw_source(cut, table, oversampling, term)
        moved = max(moved, size)
    add_up(cut, terms)
    return moved
