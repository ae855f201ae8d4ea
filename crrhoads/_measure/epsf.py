"""An empirical PSF: a Gaussian core, and all that the stars have in common beyond it."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._arrays import Array, quantile, weighted_median
from .._compile import f32, intp, kernel
from .fitting import Cutout, cutout_room, load
from .objects import RADIUS, Objects
from .pixels import Pixels, variance_of
from .psf import TAPER, Psf, finished, table_grid
from .sources import LOG_WIDTH, PEAK, PLANE, X, Y, add_up, draw_plane, draw_source, improve

# With fewer stars than this, a median cannot tell a hit or a neighbour from the PSF's own lumps.
_ENOUGH = 4
# The tolerance of each pass, as a share of the light. It narrows as the table improves.
_TOLERANCES = (0.3, 0.2, 0.1, 0.05)
# No table follows real stars closer than this, in their light and in their width.
LEAST_MISFIT = 0.02
# Stars that are this many times longer than wide are trails, which have no peak to centre on.
_TRAILED = 2.5


def unseen(stars: float) -> float:
    """Return the misfit that a few stars hide, since the table follows their own noise."""
    return 0.3 / (stars + 2)


def build_psf(stars: Objects, weights: Array, poisson: float) -> Psf:
    """Return the PSF of some stars, of which a minority may be hit, blended or no stars at all."""
    minor = weighted_median(stars.minor, weights)
    stretch = complex(
        *(weighted_median(part, weights) for part in stars.stretch.view(float).reshape(-1, 2).T)
    )
    major, angle = minor * np.exp(abs(stretch)), np.angle(stretch) / 2
    if major > _TRAILED * minor:
        stars, lengths = _centred_on_trails(stars, angle)
        major = max(weighted_median(lengths, weights), minor)
    radius = int(min(3 * major + 3, RADIUS - 1))
    steps, oversampling = table_grid(minor, radius)
    y, x = steps[:, None], steps
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    distance = np.hypot(along * minor / major, across)
    psf = Psf(finished(0.5 ** (4 * (distance / minor) ** 2)), oversampling)

    fits = np.transpose([stars.peak, stars.dy + radius, stars.dx + radius, 0 * stars.dx]).copy()
    value, variance = (a.reshape(-1, 2 * RADIUS + 1) for a in (stars.value, stars.variance))
    stamps = Pixels(value, variance, np.zeros((0, 0), "u1"))
    cut, samples = cutout_room(), np.empty((5, len(stars), (2 * radius + 1) ** 2), np.float32)
    for number, tolerance in enumerate((*_TOLERANCES, _TOLERANCES[-1])):
        # Widths are held until the table is right, or they would take up its errors.
        spread = 0.1 if number == len(_TOLERANCES) else 1e-4
        _fit_stars(
            stamps,
            psf.table,
            oversampling,
            f32(poisson),
            f32(tolerance),
            spread,
            cut,
            fits,
            samples,
        )
        if number == len(_TOLERANCES):
            break
        if number == 0 or len(stars) < _ENOUGH:
            change = _radial_change(samples, distance, oversampling)
        elif number == 1:
            change = _median_change(samples, steps, psf)
        else:
            change = _mean_change(samples, psf)
        table = psf.table + change
        # The fits cannot tell a level in the table from the sky.
        table -= np.median(table[np.hypot(y, x) > radius])
        psf = Psf(finished(table), oversampling)
    # A star that is wider than the table must not end in a step.
    taper = np.sin(np.pi / 2 * np.minimum((radius - abs(steps)) / (TAPER * radius), 1)) ** 2
    return Psf(
        finished(psf.table * np.outer(taper, taper)),
        oversampling,
        *_scatter(samples, fits, weights, minor),
        len(stars),
    )


def _centred_on_trails(stars: Objects, angle: float) -> tuple[Objects, Array]:
    """Return the stars placed midway between their trails' ends, and the trails' lengths."""
    steps, way = np.arange(-4 * RADIUS, 4 * RADIUS + 1) / 4, (np.sin(angle), np.cos(angle))
    y, x = (
        RADIUS + at[:, None] + steps * w for at, w in zip((stars.dy, stars.dx), way, strict=True)
    )
    places = np.broadcast_arrays(np.arange(len(stars))[:, None], y, x)
    dark = ndimage.map_coordinates(stars.value, places, order=1) < stars.peak[:, None] / 2
    first = np.where(dark & (steps < 0), steps, -RADIUS).max(1)
    last = np.where(dark & (steps > 0), steps, RADIUS).min(1)
    middle = (first + last) / 2
    return replace(
        stars, dy=stars.dy + middle * way[0], dx=stars.dx + middle * way[1]
    ), last - first


@kernel
def _fit_stars(
    stamps: Pixels,
    table: Array,
    oversampling: int,
    poisson: float,
    tolerance: float,
    spread: float,
    cut: Cutout,
    fits: Array,
    samples: Array,
) -> None:
    """
    Fit each star, and sample what is left, over its peak.

    The samples are the row and column in the table, the residual, the model and the noise.
    """
    side, middle = len(table) // oversampling // 2 * 2 + 1, len(table) // 2
    margin, source = RADIUS - side // 2, cut.parameters[PLANE:]
    for star in range(len(fits)):
        load(cut, stamps, star * (2 * RADIUS + 1) + margin, margin, side, side)
        draw_plane(cut)
        # Without this floor, the far wings would outweigh the core that they belong to.
        floor = f32((0.1 * tolerance * fits[star, PEAK]) ** 2)
        for term in range(PLANE):
            cut.parameters[term] = 0
        for term in range(4):
            source[term] = fits[star, term]
        draw_source(cut, table, oversampling, intp(PLANE))
        add_up(cut, intp(PLANE + 4))
        for _ in range(4):
            if (
                improve(
                    cut,
                    table,
                    oversampling,
                    intp(PLANE),
                    intp(PLANE + 4),
                    poisson,
                    tolerance,
                    floor,
                    f32(spread),
                )
                < 0.02
            ):
                break
        for term in range(4):
            fits[star, term] = source[term]
        peak, scale = f32(source[PEAK]), f32(oversampling * np.exp(-source[LOG_WIDTH]))
        for i in range(cut.area):
            variance = variance_of(cut.variance[i], cut.model[i], poisson, f32(0))
            samples[0, star, i] = middle + (cut.y[i] - source[Y]) * scale
            samples[1, star, i] = middle + (cut.x[i] - source[X]) * scale
            samples[2, star, i] = (cut.value[i] - cut.model[i]) / peak if cut.usable[i] else np.nan
            samples[3, star, i] = cut.jacobian[PLANE, i]
            samples[4, star, i] = np.sqrt(variance) / peak


def _cells(samples: Array, side: int) -> tuple[Array, Array]:
    """Return which samples fall in a table, and the flat index of the nearest entry to each."""
    y, x = np.rint(samples[:2]).astype(np.intp)
    inside = (np.minimum(y, x) >= 0) & (np.maximum(y, x) < side) & np.isfinite(samples[2])
    return inside, (y * side + x)[inside]


def _radial_change(samples: Array, distance: Array, oversampling: int) -> Array:
    """Return the median residual on ellipses, which even one star with a hit on it can give."""
    samples = samples[:, :12]
    inside, cells = _cells(samples, len(distance))
    radii, residual = distance.ravel()[cells], samples[2][inside]
    order = np.argsort(radii)
    # Rings are a third of the core wide, and wider further out, but hold at least six samples.
    edges = np.searchsorted(radii[order], 3 / oversampling * np.sinh(np.arange(40) / 4) * 4)
    edges = np.unique(edges // 6 * 6)
    rings = [ring for ring in np.split(order, edges[1:-1]) if len(ring)]
    if not rings:
        return 0 * distance
    middles = [radii[ring[len(ring) // 2]] for ring in rings]
    return np.interp(distance, middles, [np.sort(residual[r])[(len(r) - 1) // 2] for r in rings])


def _median_change(samples: Array, steps: Array, psf: Psf) -> Array:
    """Return the median residual at each whole pixel, where it is more than noise."""
    side = 2 * psf.radius + 1
    samples = samples[:, :24].copy()
    samples[:2] /= psf.oversampling
    inside, cells = _cells(samples, side)
    stack = np.full((side * side, samples.shape[1]), np.nan)
    stack[cells, np.nonzero(inside)[0]] = samples[2][inside]
    middle = np.nan_to_num(quantile(stack, 0.49))
    error = np.nan_to_num(quantile(abs(stack - middle[:, None]), 0.6)) * 2 / len(stack.T) ** 0.5
    middle *= middle**2 / (middle**2 + 4 * error**2 + 1e-20)
    blend = np.maximum(1 - abs(steps[:, None] + psf.radius - np.arange(side)), 0)
    return np.einsum("ia,ab,jb->ij", blend, middle.reshape(side, side), blend, optimize=True)


def _mean_change(samples: Array, psf: Psf) -> Array:
    """Return the robust mean residual near each entry, shrunk where the stars say little."""
    inside, cells = _cells(samples, len(psf.table))
    residual, model, noise = samples[2:, inside]
    variance = noise**2 + (0.1 * model) ** 2 + 1e-7
    weight = 1 / (variance + residual**2 / 4)
    total, weights = (
        ndimage.gaussian_filter(
            np.bincount(cells, w, psf.table.size).reshape(psf.table.shape), 1.3, truncate=3
        )
        for w in (weight * residual, weight)
    )
    return total / (weights + 0.1 / (0.1 * psf.table + 0.002) ** 2)


def _scatter(
    samples: Array, fits: Array, weights: Array, fwhm: float
) -> tuple[float, float, float]:
    """Return the stars' usual misfit beyond their noise, and the scatter of their widths."""
    residual, model, noise = samples[2:]
    core = (model > 0.1) & np.isfinite(residual)
    light = np.where(core, model**2, 0).sum(1) + 1e-9
    excess = np.where(core, residual**2 - noise**2, 0).sum(1) / light
    # Only bright stars show a misfit, and a hit or a neighbour spoils some of them.
    weights = weights / (LEAST_MISFIT**2 + np.where(core, noise**2, 0).sum(1) / light)
    misfit = np.sqrt(max(weighted_median(excess, weights), 0))
    # In the wings the misfit goes as the square root of the light, as that of speckles does.
    wings = (model > 0.01) & ~core & np.isfinite(residual)
    seen, expected = (
        np.nan_to_num(quantile(np.where(wings, v / model.clip(0.01), np.nan), 0.68))
        for v in (residual**2, noise**2)
    )
    speckle = np.sqrt(max(weighted_median(seen - expected, weights / (expected + 1e-5)), 0))
    spread = 1.5 * weighted_median(abs(fits[:, LOG_WIDTH]), weights)
    # An undersampled star shows only some of the PSF's phases.
    hidden = unseen(len(fits) * min(fwhm / 2, 1) ** 2)
    return (
        float(np.hypot(np.hypot(misfit, LEAST_MISFIT), hidden)),
        float(np.hypot(speckle, hidden / 3)),
        float(np.hypot(spread, LEAST_MISFIT)),
    )
