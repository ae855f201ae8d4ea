"""
Register two exposures: find where each pixel of one lies in the other.

"Ours" is the exposure being cleaned, and "theirs" the other. A place is a complex number, x + iy.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from astropy.wcs import WCS
from scipy import fft, special
from scipy.spatial import KDTree

from .._arrays import Array
from .._measure.mesh import Mesh, Window
from .cleaned import LightMaps
from .smoothing import blur

# A function of our places that returns theirs, as x + iy.
Guess = Callable[[Array], Array]
# The mapping is tabulated this many pixels apart, which follows HST's distortion to 0.01 pixel.
_NODE_SPACING = 32
# A small frame may be as distorted as a large one, so each axis has at least this many nodes.
_NODES = 24
# Most peaks of each exposure that are matched, brightest first.
_MAX_PEAKS = 400
# A header's pointing is seldom off by more than this many pixels.
_POINTING_ERROR = 10.0
# The stars needed to fit each number of terms: a shift; rotation and scale; shear; a quadratic.
_STARS_FOR_TERMS = {1: 1, 2: 5, 3: 15, 6: 60}
# The log likelihood that a term must gain to be fitted.
_TERM_COST = 10.0
# Least singular value, over the greatest, of a term that is fitted. Stars in a line give less.
_RCOND = 0.02
# The number of iterations, both of reweighting a fit and of pairing the stars again.
_ITERATIONS = 4
# With this many clear stars in their overlap, two exposures of one field would have matched.
_ENOUGH_STARS = 12
# A correlation coefficient over this is not due to chance.
_MIN_CORRELATION = 0.25
# Any two missed hits correlate, so more pixels than such a hit covers must be lit in both images.
_HIT_AREA = 30
# A pixel is lit from this value in the images that are correlated, which is 1.5 sigma.
_LIT_LEVEL = 0.7
# A spectrum that is shifted by more pixels than this has been nodded. Less may be flexure.
_MIN_NOD = 2


@dataclass(frozen=True)
class Registration:
    """A mapping from our pixels to the other exposure's, tabulated on a mesh as x + iy."""

    places: Mesh

    @classmethod
    def of(cls, guess: Guess, shape: tuple[int, int]) -> "Registration":
        """Tabulate a mapping."""
        counts = [max(length // _NODE_SPACING, _NODES) for length in shape]
        y, x = (
            (np.arange(n) + 0.5) * size / n - 0.5 for n, size in zip(counts, shape, strict=True)
        )
        return cls(Mesh(guess((x + 1j * y[:, None]).ravel()).reshape(counts), shape, True))

    @classmethod
    def shifted(cls, shape: tuple[int, int], shift: complex = 0) -> "Registration":
        """Return the registration in which their places are ours plus a shift."""
        return cls.of(lambda places: places + shift, shape)

    def __call__(self, places: Array) -> Array:
        """Return their places for some of ours."""
        return self.places.at(places.imag, places.real)

    def grid(self, y: Array, x: Array) -> Array:
        """Return their places on the grid of our rows ``y`` and columns ``x``."""
        # Single precision holds a place to a thousandth of a pixel, and is much quicker.
        low, _, share = self.places.place(0, y)
        rows = self.places.across(x).astype(np.complex64, "C")
        places = (rows[1:] - rows[:-1])[low].view(np.float32)
        places *= share.astype(np.float32)[:, None]
        return places.view(np.complex64) + rows[low]

    def as_matrix(self) -> Array:
        """Return the 2 x 3 matrix that best takes our (x, y, 1) to their (x, y)."""
        y, x = np.meshgrid(*(np.linspace(0, length - 1, _NODES) for length in self.places.shape))
        ours, theirs = np.array([x, y, x**0]).reshape(3, -1).T, self(x + 1j * y).ravel()
        return np.linalg.lstsq(ours, np.column_stack([theirs.real, theirs.imag]))[0].T

    def inverse(self, places: Array) -> Array:
        """Return our places for some of theirs, by Newton's method."""
        middle = complex(*self.places.shape[::-1]) / 2
        centre, along, up = self(middle + np.array([0, 1, 1j]))
        along, up = along - centre, up - centre
        result = np.full(len(places), middle)
        for _ in range(6):
            miss = places - self(result)
            step = (miss.conj() * up).imag + 1j * (along.conj() * miss).imag
            result += step / (along.conj() * up).imag
        return result

    def overlap(self, shape: tuple[int, int]) -> float:
        """Return the share of our pixels that lie in their frame."""
        return float(inside(self.places.values, shape).mean())


def inside(places: Array, shape: tuple[int, ...], margin: float = 0) -> Array:
    """Tell which places lie in a frame, or within a margin of it."""
    y, x = places.imag + margin, places.real + margin
    return (y > -1) & (y < shape[0] + 2 * margin) & (x > -1) & (x < shape[1] + 2 * margin)


def _fit_polynomial(basis: Array, miss: Array) -> Array:
    """Fit the offsets ``miss`` robustly, choosing the number of terms by penalised likelihood."""
    best, lowest = np.zeros(basis.shape[1], complex), np.inf
    for count, needed in _STARS_FOR_TERMS.items():
        if len(miss) < needed:
            break
        left = miss
        for _ in range(_ITERATIONS):
            scatter = np.hypot(np.median(abs(left)) + 1e-3, abs(left))
            fit = np.linalg.lstsq(basis[:, :count] / scatter[:, None], miss / scatter, _RCOND)[0]
            left = miss - basis[:, :count] @ fit
        # Minus the log likelihood, in two dimensions, of errors with heavy tails.
        if (cost := 2 * np.log(scatter).sum() + _TERM_COST * count) < lowest:
            best[:count], lowest = fit, cost
    return best


def _refined(guess: Guess, ours: Array, moved: Array, theirs: Array, size: float) -> Guess:
    """Correct ``guess`` by a polynomial fitted to the stars; ``moved`` is their first match."""
    middle = guess(ours).mean()

    def terms(places: Array) -> Array:
        z = (guess(places) - middle) / size
        return np.stack([z**0, z, z.conj(), z**2, abs(z) ** 2, z.conj() ** 2], -1)

    start, basis, solution = guess(ours), terms(ours), np.zeros(6, complex)
    if np.ptp(abs(moved - start - (moved - start)[0])) > 1e-6:
        solution[:3] = np.linalg.lstsq(basis[:, :3], moved - start)[0]
    solution[0] += np.mean(moved - start - basis @ solution)
    # Each round reaches further from where the match was made.
    for _ in range(_ITERATIONS):
        own, other = _pair_up(start + basis @ solution, theirs)
        solution += _fit_polynomial(basis[own], theirs[other] - start[own] - basis[own] @ solution)
    return lambda places: guess(places) + terms(places) @ solution


def _by_correlation(ours: LightMaps, theirs: LightMaps) -> complex | None:
    """Return the shift, as x + iy, at the peak of the cross-correlation, or None if it is weak."""
    size = [fft.next_fast_len(2 * n, True) for n in np.maximum(ours.shape, theirs.shape)]
    # The root keeps one bright feature, or one hit that was missed, from deciding it.
    images = [np.sqrt(np.maximum(blur(maps.light) - 1, 0)) for maps in (ours, theirs)]
    first, second = (fft.rfft2(image, size) for image in images)
    y, x = np.ix_(np.fft.fftfreq(size[0]).astype("f4"), np.fft.rfftfreq(size[1]).astype("f4"))
    sharp = (y**2 + x**2) / (y**2 + x**2 + np.float32(0.03**2))
    power = np.sqrt(np.prod([(abs(f) ** 2 * sharp).sum(dtype=float) for f in (first, second)]))
    score = fft.irfft2(first.conj() * second * sharp, size)
    j, i = np.unravel_index(score.argmax(), score.shape)
    if not score[j, i] * score.size / 2 > _MIN_CORRELATION * power > 0:
        return None
    shift = []
    for line, at in ((score[j], i), (score[:, i], j)):
        before, peak, after = line.take([at - 1, at, at + 1], mode="wrap")
        place = at + (after - before) / (2 * (2 * peak - before - after) + 1e-30)
        shift.append((place + len(line) / 2) % len(line) - len(line) / 2)
    found = complex(*shift)
    return found if _lit_in_both(images[0], images[1], found) > _HIT_AREA else None


def _lit_in_both(ours: Array, theirs: Array, shift: complex) -> int:
    """Count the pixels that hold light in both of two images, after a shift."""
    y, x = np.nonzero(ours > _LIT_LEVEL)
    places = (x + 1j * y + shift).round()
    places = places[inside(places, theirs.shape)]
    return int(np.sum(theirs[places.imag.astype(int), places.real.astype(int)] > _LIT_LEVEL))


def _by_stars(
    ours: LightMaps, theirs: LightMaps, stated: Registration | None
) -> Registration | None:
    """Register by matching stars, starting from any registration ``stated`` by the headers."""
    shape, other = ours.shape, theirs.shape
    own, others, area = ours.peaks[:_MAX_PEAKS], theirs.peaks[:_MAX_PEAKS], float(np.prod(other))
    guess: Guess = stated or (lambda places: places)
    if stated and (near := inside(stated(own), other, _POINTING_ERROR)).any():
        own = np.concatenate([own[near], own[~near]])
        others = others[
            np.argsort(~inside(stated.inverse(others), shape, _POINTING_ERROR), kind="stable")
        ]
    moved = _match_stars(guess(own), others, area)
    if moved is not None:
        return Registration.of(_refined(guess, own, moved, others, max(shape) / 2), shape)
    if stated and stated.overlap(other):
        common = (
            inside(stated(ours.stars), other).sum(),
            inside(stated.inverse(theirs.stars), shape).sum(),
        )
        return stated if min(common) < _ENOUGH_STARS else None
    return None


def _same_setup(ours: LightMaps, theirs: LightMaps) -> bool:
    """Tell whether two exposures have their light on the same pixels, as spectra and flats do."""
    if ours.shape != theirs.shape:
        return False
    samples = [np.arcsinh(one.light[::3, ::3]).ravel() for one in (ours, theirs)]
    return bool(np.corrcoef(samples)[0, 1] > _MIN_CORRELATION)


def _peaks_agree(ours: LightMaps, theirs: LightMaps, shift: complex) -> bool:
    """Tell whether a shift pairs up most of the brighter peaks, and not by chance."""
    own = ours.peaks[inside(ours.peaks + shift, theirs.shape)][:_ENOUGH_STARS] + shift
    others = theirs.peaks[inside(theirs.peaks - shift, ours.shape)]
    count, pairs = min(len(own), len(others)), len(_pair_up(own, others, 2 * _MATCH_RADIUS)[0])
    # Any two spots can be laid on each other, though one is a hit, unless they already coincide.
    return not count or (pairs > count / 2 and (pairs > 1 or abs(shift) < 2 * _MATCH_RADIUS))


def register(
    ours: LightMaps, theirs: LightMaps, stated: Registration | None
) -> Registration | None:
    """Return the registration that the light shows, or None if the two have nothing in common."""
    unmoved = Registration.shifted(ours.shape)
    if ours.single.model.sources.kind == "dark":
        return unmoved if ours.shape == theirs.shape else None
    found = _by_stars(ours, theirs, stated) if not ours.is_spectrum else None
    if found or stated:
        return found
    shift = _by_correlation(ours, theirs)
    if shift is not None and (ours.is_spectrum or _peaks_agree(ours, theirs, shift)):
        return Registration.shifted(ours.shape, shift)
    # Two fields of stars may have the same vignetting, and nothing else.
    starless = ours.is_spectrum or not (len(ours.stars) or len(theirs.stars))
    return unmoved if starless and _same_setup(ours, theirs) else None


def is_nodded(ours: LightMaps, theirs: LightMaps, registration: Registration) -> bool:
    """Tell whether a spectrum's traces have moved, while its sky lines and slit have stayed."""
    moved = abs(registration(np.zeros(1, complex))[0]) > _MIN_NOD
    return ours.is_spectrum and moved and _same_setup(ours, theirs)


def from_headers(
    ours: WCS | None, theirs: WCS | None, shape: tuple[int, int], plane: Window
) -> Registration | None:
    """Return the registration of a plane with the same one of another frame, if headers give it."""
    step, corner = plane[0].step, complex(plane[1].start, plane[0].start)
    if not isinstance(ours, WCS) or not isinstance(theirs, WCS):
        return None
    if not (ours.has_celestial and theirs.has_celestial):
        return None
    first, second = (wcs if wcs.naxis == 2 else wcs.celestial for wcs in (ours, theirs))
    if first.wcs.lngtyp != second.wcs.lngtyp:
        return None

    def guess(places: Array) -> Array:
        places = places * step + corner
        sky = first.all_pix2world(places.real, places.imag, 0)
        x, y = second.all_world2pix(
            *sky[:: 1 if first.wcs.lng == second.wcs.lng else -1], 0, quiet=True
        )
        return (x + 1j * y - corner) / step

    stated = Registration.of(guess, shape)
    return stated if np.isfinite(stated.places.values).all() else None


# Two measurements of one star agree to this many pixels.
_MATCH_RADIUS = 1.5
# The number of bright stars from which trial transforms are made.
_TRIAL_STARS = 100
# Most triangles that are tried.
_MAX_TRIANGLES = 300
# Each star makes triangles with this many neighbours.
_NEIGHBOURS = 5
# A match is accepted if the probability of so good a one by chance, in any trial, is under this.
_MAX_FALSE_MATCH = 1e-5
# Stars cluster, so chance matches are counted with a trial shifted by these offsets. [pixels]
_CONTROL_OFFSETS = 4 * _MATCH_RADIUS * 1j ** np.arange(4)


def _as_xy(places: Array) -> Array:
    return np.stack([places.real, places.imag], -1)


def _tree(places: Array) -> KDTree:
    return KDTree(_as_xy(places), balanced_tree=False)


def _pair_up(ours: Array, theirs: Array, radius: float = _MATCH_RADIUS) -> tuple[Array, Array]:
    """Return the indices of the stars that lie at the same place in both lists."""
    distance, nearest = _tree(theirs).query(_as_xy(ours), distance_upper_bound=radius)
    found = np.flatnonzero(np.isfinite(distance))
    return found, nearest[found]


def _count_matches(trials: Array, theirs: KDTree) -> Array:
    """Count the distinct stars that each row of ``trials`` matches, so shrinking is no gain."""
    nearest = np.sort(theirs.query(_as_xy(trials), distance_upper_bound=_MATCH_RADIUS)[1], axis=1)
    return (np.diff(nearest, axis=1, append=theirs.n) > 0).sum(1)


def _triangles(places: Array) -> tuple[Array, Array]:
    """Return triangles of nearby stars, and each one's shape as a complex number."""
    count = min(_NEIGHBOURS + 1, len(places))
    near = _tree(places).query(_as_xy(places), count)[1]
    corners = near[:, list(combinations(range(count), 3))].reshape(-1, 3)
    corners = places[np.unique(np.sort(corners, axis=1), axis=0)]
    # The longest side runs from the first corner to the second.
    opposite = abs(np.roll(corners, 1, 1) - np.roll(corners, -1, 1))
    corners = np.take_along_axis(corners, np.argsort(opposite, axis=1), 1)
    corners = corners[abs(corners[:, 1] - corners[:, 0]) > 4 * _MATCH_RADIUS]
    return corners, (corners[:, 2] - corners[:, 0]) / (corners[:, 1] - corners[:, 0])


def _trials(ours: Array, theirs: Array) -> Iterator[tuple[Array, int, int]]:
    """Yield our stars under trial transforms, how many stars fixed each, and how many are tried."""
    own, others = ours[:_TRIAL_STARS], theirs[:_TRIAL_STARS]
    shifts = (others - own[:, None]).ravel()
    alike = _tree(shifts).query_pairs(_MATCH_RADIUS, output_type="ndarray")
    votes = np.bincount(alike.ravel(), minlength=len(shifts))
    agreeing = _as_xy(shifts[abs(shifts - shifts[votes.argmax()]) < _MATCH_RADIUS])
    yield ours[None] + complex(*np.median(agreeing, axis=0)), 1, len(shifts)
    if min(len(own), len(others)) < 4:
        return
    targets, shapes = _triangles(others)
    for places in (ours, ours.conj()):
        corners, like = _triangles(places[:_TRIAL_STARS])
        if len(corners) and len(targets):
            distance, nearest = _tree(shapes).query(_as_xy(like))
            likest = np.argsort(distance, kind="stable")[:_MAX_TRIANGLES]
            start, end = corners[likest], targets[nearest[likest]]
            factor = (end[:, 1] - end[:, 0]) / (start[:, 1] - start[:, 0])
            yield end[:, :1] + factor[:, None] * (places - start[:, :1]), 3, len(likest)


def _match_stars(ours: Array, theirs: Array, area: float) -> Array | None:
    """Return our places moved onto theirs by a shift, rotation, scale and mirror, if any fits."""
    if not len(ours) or not len(theirs):
        return None
    tree, best, most = _tree(theirs), None, 0
    for trials, fitted, choices in _trials(ours, theirs):
        moved = trials[_count_matches(trials[:, :_TRIAL_STARS], tree).argmax()]
        count, *astray = _count_matches(moved + np.append(0, _CONTROL_OFFSETS)[:, None], tree)
        chance = max(np.mean(astray), len(ours) * len(theirs) * np.pi * _MATCH_RADIUS**2 / area)
        # Neighbours are matched together, so the counts scatter more than Poisson's.
        rejected = count <= max(fitted, 3 * chance, most)
        if not rejected and choices * special.gammainc(count - fitted, chance) < _MAX_FALSE_MATCH:
            best, most = moved, count
        if most > min(len(ours), len(theirs)) / 3:
            break
    return best
