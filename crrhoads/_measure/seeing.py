"""Which of a frame's objects are stars, and the PSF that they show in each part of it."""

from dataclasses import replace

import numpy as np

from .._arrays import Array, weighted_median
from .epsf import LEAST_MISFIT, build_psf, unseen
from .objects import RADIUS, Objects
from .psf import BLURRED, TAPER, USUAL_BETA, WELL_SAMPLED, Psf, PsfGrid

# No optics put a star's light in a narrower spot, as the pixels record it. Hot pixels do.
_NARROWEST_STAR = 1.05
# Charge does not diffuse wider than this FWHM, even in a thick sensor.
_WIDEST_HIT = 2.2
# Stars of one PSF scatter by this much in the logarithms of their width and elongation.
_LIKENESS = 0.07
# This many stars measure a PSF as well as any more would.
_MOST_STARS = 40
_MOST_CELLS = 5
# The FWHM that stands in for stars too wide to tabulate. A wider one finds no more hits.
_STAND_IN = 3.5
# One or two wingless objects that their own PSF fits worse than this are blobs, and not stars.
_POOR_FIT = 0.1


def _likeness(objects: Objects, tolerance: Array | float) -> Array:
    """Return how alike each pair of objects is, from 0 to 1."""
    size, stretch = np.log(objects.minor).astype("f4"), objects.stretch.astype("c8")
    gap, skew = size[:, None] - size, abs(stretch[:, None] - stretch) / 2
    scale = np.float32(-0.5) / np.square(tolerance, dtype="f4")
    return np.exp(np.maximum((gap**2 + skew**2) * scale, -20))


def _quality(objects: Objects) -> Array:
    """Return a weight for how well each object shows its shape."""
    return objects.peak / (objects.peak + 30) * (objects.minor > _NARROWEST_STAR)


def _starlike(objects: Objects) -> Array:
    """Tell which objects could be believed with no others like them."""
    return (objects.major < 1.4 * objects.minor) & (objects.minor > 1.2 * _NARROWEST_STAR)


def _winged(objects: Objects) -> Array:
    """Light has wings all around, at about a percent of the peak. Charge from a hit has none."""
    wings = np.maximum(objects.wings - 3 * objects.wings_error, 0)
    return wings / (wings + 0.003)


def realness(objects: Objects) -> Array:
    """Return how surely, from 0 to 1, each object came through the optics."""
    quality, size = _quality(objects), np.log(objects.minor)
    # The blob from a heavy particle can be wide, but has a flat top and a sheer edge.
    gaussian = objects.misfit < 3
    wide = (objects.minor > _WIDEST_HIT) & (gaussian | (objects.minor > 2 * _WIDEST_HIT))
    # Stars repeat. Hits come in every width, length and direction.
    support = _likeness(objects, _LIKENESS) @ quality
    rivals = (abs(size[:, None] - size) < 6 * _LIKENESS) @ quality
    spot = gaussian & _starlike(objects) & (objects.minor > 1.5)
    repeated = (support > 0.45 * rivals) & ((support > 2.5 * quality) | spot)
    # Among thousands of hits, a few stars still stand apart from all that is nearly like them.
    near = _likeness(objects, 3 * _LIKENESS)
    apart = spot & (support > np.maximum(0.5 * near @ quality, 4))
    return np.maximum(_winged(objects), wide | repeated | apart) * (quality > 0)


def _narrowest_group(objects: Objects, real: Array, least: float) -> Array | None:
    """Weigh each object by its membership of the narrowest believable group of like shapes."""
    # A sharp star's fitted shape depends on where in its pixel it falls.
    likeness = _likeness(objects, np.hypot(_LIKENESS, 0.25 / objects.minor[:, None] ** 2))
    weight = real * _quality(objects)
    support = likeness @ weight
    # A hit on a star or a galaxy is sharp and has wings, but no two are alike.
    # A few hits have a faint halo too, so a lone object must be as winged as the best sharp star.
    sharp = _starlike(objects) & (objects.minor < _WIDEST_HIT * (1 + _LIKENESS))
    lone = real > max(0.85 * _winged(objects)[sharp].max(initial=0), 0.5)
    eligible = (real > 0.3) & ((support > 2.5) | (_starlike(objects) & lone))
    believed = eligible & (support > max(0.2 * support[eligible].max(initial=0), least))
    if not believed.any():
        return None
    centre = np.argmin(np.where(believed, objects.minor, np.inf))
    for _ in range(3):
        centre = np.argmax(np.where(believed & (likeness[centre] > 0.4), support, 0))
    return weight * likeness[centre] ** 0.25 * (likeness[centre] > 0.02)


def _psf_of(objects: Objects, weight: Array, poisson: float) -> Psf:
    order = np.argsort(-weight * np.log1p(objects.peak), kind="stable")[:_MOST_STARS]
    order = order[weight[order] > 0.1 * weight.max()]
    psf = build_psf(objects[order], weight[order], poisson)
    minor = weighted_median(objects.minor[order], weight[order])
    if max(psf.extent, minor) < (1 - TAPER) * RADIUS:
        return psf
    # No table holds such a star. A smooth one is a sum of narrower ones.
    if BLURRED * psf.finest > WELL_SAMPLED:
        # Its own misfit does not matter, since each source is fitted with a width of its own.
        narrow = replace(Psf.moffat(_STAND_IN, USUAL_BETA), misfit=LEAST_MISFIT, speckle=0.0)
        return replace(narrow, stated=minor, stars=psf.stars)
    return replace(psf, partial=True)


def measure_psf(
    objects: Objects, real: Array, shape: tuple[int, int], poisson: float
) -> PsfGrid | None:
    """Return the PSF across the frame, or None if the frame shows no stars."""
    while True:
        weight = _narrowest_group(objects, real, 0.2)
        if weight is None:
            return None
        overall = _psf_of(objects, weight, poisson)
        if (
            overall.misfit < np.hypot(_POOR_FIT, unseen(overall.stars))
            or weight.sum() > 2.5
            or weight @ _winged(objects) > weight.sum() / 2
        ):
            break
        real = real * (weight == 0)
    side = np.sqrt(shape[0] * shape[1] * 10 / max(float(real @ _quality(objects)), 1))
    counts = np.clip(np.rint(np.array(shape) / side), 1, _MOST_CELLS).astype(int)

    def usual(weight: Array, objects: Objects) -> Array:
        shapes = np.log(objects.minor), objects.stretch.real / 2, objects.stretch.imag / 2
        return np.array([weighted_median(values, weight) for values in shapes])

    typical = usual(weight, objects)

    # The error of a median of one star's shape, of which many make less.
    shapes = np.log(objects.minor)
    noise = 2 * weighted_median(abs(shapes - typical[0]), weight)

    def local(cell: tuple[int, ...]) -> Psf:
        y, x = np.array([objects.y, objects.x]) * (counts / shape)[:, None] - 0.5
        near = (abs(y - cell[0]) < 0.7) & (abs(x - cell[1]) < 0.7)
        least = max(0.3 * (real * _quality(objects))[near].sum(), 2)
        weight = _narrowest_group(objects[near], real[near], least)
        if weight is None or np.linalg.norm(
            usual(weight, objects[near]) - typical
        ) < _LIKENESS + 2 * noise / np.sqrt(weight.sum()):
            return overall
        return _psf_of(objects[near], weight, poisson)

    psfs = [local(cell) for cell in np.ndindex(*counts)] if counts.prod() > 1 else [overall]
    if all(psf is overall for psf in psfs):
        return PsfGrid.uniform(overall, "measured")
    return PsfGrid(tuple(zip(*[iter(psfs)] * counts[1], strict=True)), "measured")
