"""Point sources: taken out of one exposure with its PSF, and drawn in another with that one's."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Batch
from .._measure.psf import Psf, PsfGrid

# A source is drawn out to where it falls to this share of the sky noise.
_FAINTEST = 0.1
_STEPS = 5
# A peak is a star if the fitted one is this many times as high as the mean of what the fit leaves.
_STARLIKE = 3.0
# Sources are handled this many at a time, which bounds the memory.
_BATCH = 512


@dataclass(frozen=True)
class Stars(Batch):
    """Places in pixels, and fluxes in units of the sky noise."""

    y: Array
    x: Array
    flux: Array


def describes_stars(grid: PsfGrid) -> bool:
    """Tell whether a PSF is good enough to fit stars with, and to draw them."""
    return grid.source != "fallback" and grid.sharpest.misfit < 1 / _STARLIKE


def _stamps(psf: Psf, dy: Array, dx: Array, radius: int) -> tuple[Array, Array, Array]:
    """Return stars of unit flux a little off the middle pixel, and their slopes with dy and dx."""
    step, table = psf.oversampling, psf.table
    reach = (radius + 2) * step
    table = np.pad(table, max(reach - len(table) // 2, 0)) * np.float32(step**2 / table.sum())
    side = 2 * radius * step + 1
    phases = np.lib.stride_tricks.sliding_window_view(table, (side, side))[..., ::step, ::step]
    start = len(table) // 2 - radius * step - np.array([dy, dx]) * step
    j, i = corner = np.floor(start).astype(np.intp)
    v, u = (start - corner).astype(np.float32)[..., None, None]
    low, high = phases[j, i], phases[j + 1, i]
    rise, climb = phases[j, i + 1] - low, phases[j + 1, i + 1] - high
    low, high = low + u * rise, high + u * climb
    return low + v * (high - low), step * (low - high), -step * (rise + v * (climb - rise))


def _squares(y: Array, x: Array, radius: int, width: int) -> Array:
    """Return the flat indices of the pixels around some."""
    steps = np.arange(-radius, radius + 1)
    return (y * width + x)[:, None, None] + (steps[:, None] * width + steps)


def _by_psf(grid: PsfGrid, y: Array, x: Array, shape: tuple[int, ...]) -> list[tuple[Psf, Array]]:
    """Return batches of places, each with the PSF that holds there."""
    row, column = (
        (place * count // length).clip(0, count - 1)
        for place, count, length in zip((y, x), grid.counts, shape, strict=True)
    )
    cell = row * grid.counts[1] + column
    psfs = [psf for cells in grid.cells for psf in cells]
    members = [np.flatnonzero(cell == number) for number in range(len(psfs))]
    return [
        (psf, rows[start : start + _BATCH])
        for psf, rows in zip(psfs, members, strict=True)
        for start in range(0, len(rows), _BATCH)
    ]


def fit_stars(
    light: Array, variance: Array, y: Array, x: Array, grid: PsfGrid, margin: int
) -> Stars:
    """Fit a star on a level at each of some peaks. The maps have a margin around the frame."""
    found = np.zeros((4, len(y)))
    for psf, rows in _by_psf(grid, y, x, tuple(np.subtract(light.shape, 2 * margin))):
        radius = min(int(psf.major + 1.5), margin)
        at = _squares(y[rows] + margin, x[rows] + margin, radius, light.shape[1])
        found[:, rows] = _fit(light.take(at), variance.take(at), psf)
    stars = Stars(y + found[1], x + found[2], found[0])
    order = np.argsort(-found[3], kind="stable")
    return stars[order[found[3, order] > _STARLIKE]]


def _fit(value: Array, variance: Array, psf: Psf) -> Array:
    """Return each stamp's flux and offsets, and the star's peak over what the fit leaves."""
    count, radius = len(value), value.shape[1] // 2
    value, variance = value.reshape(count, -1), variance.reshape(count, -1)
    offsets = np.indices((2 * radius + 1,) * 2).reshape(2, -1) - radius
    plane = np.array([np.ones(value.shape[1]), *offsets], np.float32)
    slopes = np.empty((count, 6, value.shape[1]), np.float32)
    slopes[:, 3:], fit = plane, np.zeros((6, count))
    for number in range(_STEPS):
        shape, by_y, by_x = (s.reshape(count, -1) for s in _stamps(psf, fit[1], fit[2], radius))
        flux = fit[0, :, None].astype(np.float32)
        residual = value - flux * shape - fit[3:].T.astype(np.float32) @ plane
        # The tolerance starts wide, so that a poor guess does not make outliers of the star.
        tolerance = max(0.5**number, 2 * psf.misfit)
        spread = variance + np.square(tolerance * (flux * shape if number else value))
        weight = 1 / (spread + np.square(residual) * np.float32(number > 1) / 4)
        slopes[:, 0], slopes[:, 1], slopes[:, 2] = shape, flux * by_y, flux * by_x
        weighted = slopes * weight[:, None]
        normal = (weighted @ slopes.swapaxes(1, 2)).astype(float)
        normal += np.eye(6) * (1e-3 * normal + 1e-20)
        step = np.linalg.solve(normal, weighted @ residual[..., None])[..., 0].T
        step[1:3] = step[1:3].clip(-0.5, 0.5)
        fit += step
        fit[1:3] = fit[1:3].clip(-1, 1)
    return np.array([*fit[:3], fit[0] * shape.max(1) / (abs(residual).mean(1) + 1e-9)])


def draw_stars(stars: Stars, grid: PsfGrid, shape: tuple[int, ...], margin: int) -> Array:
    """Return the light of some stars on a frame with a margin."""
    canvas = np.zeros(np.add(shape, 2 * margin), np.float32)
    y, x = np.rint([stars.y, stars.x]).astype(np.intp)
    room = np.min([y, x, shape[0] - 1 - y, shape[1] - 1 - x], axis=0) + margin
    for psf, rows in _by_psf(grid, y, x, shape):
        unit = _stamps(psf, np.zeros(1), np.zeros(1), psf.radius)[0][0]
        ring = np.maximum(*abs(np.indices(unit.shape) - psf.radius))
        beyond = np.array([unit[ring >= radius].max() for radius in range(psf.radius + 1)])
        radii = (stars.flux[rows, None] * beyond > _FAINTEST).sum(1).clip(2, psf.radius)
        radii = np.minimum(radii, room[rows])
        for radius in np.unique(radii[radii > 0]):
            some = rows[radii == radius]
            light = _stamps(psf, stars.y[some] - y[some], stars.x[some] - x[some], radius)[0]
            light *= stars.flux[some, None, None].astype(np.float32)
            at = _squares(y[some] + margin, x[some] + margin, radius, shape[1] + 2 * margin)
            np.add.at(canvas.ravel(), at.ravel(), light.ravel())
    return canvas
