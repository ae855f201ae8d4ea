"""
Find a detector's defects, which stay on the same pixels and are sharper than any light.

Light has come through the optics, so it spills on to the pixels beside it, along both axes.
A hot pixel does not. A bad column is found by the same test, across the rows of a binned frame.
A pixel's "spill" is the mean excess of its two neighbours along an axis.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._arrays import CACHE_PIXELS, Array, Batch, in_pieces, quantile
from .._measure.background import measure_sky
from .._measure.detector import saturated_pixels
from .._measure.frame import Frame
from .._measure.pixels import Residual
from .results import planes

# The bit of a hot pixel in a map of defects.
HOT = 1
# The bit of a cold pixel.
COLD = 2
# The bit of a bad column or row.
COLUMN = 4

# Exposures are compared this many at a time, which bounds the memory.
_GROUP_SIZE = 7
# Least excess of a defect, in sigma. It is under the threshold for a hit, so that it covers the
# pixels which are always flagged.
_MIN_EXCESS = 3.5
# The share of a group's exposures in which a defect may fall short of that.
_SHORTFALL_SHARE = 0.33
# Light beside a pixel, or the lack of it, is significant from this many times its error.
_SIGNIFICANT = 3.0
# The level around a pixel is read along each axis, from two pixels away to this many.
_REACH = 7
# True along a cut through a pixel where that level is read: all but the middle three pixels.
_ARMS = abs(np.arange(-_REACH, _REACH + 1)) > 1
# The steps to the two pixels beside one.
_BESIDE = np.array([-1, 1])
# The pixels beside a star of FWHM 0.7 hold 0.05 of its peak. Those beside a hot pixel hold under
# 0.03, which the capacitance between an infrared array's pixels gives them.
_LEAST_SPILL = 0.04
# A faint star is taken to spill this share of what the sharp bright ones do, which allows for its
# place in the pixel and in the field.
_FAINT_SHARE = 0.6
# The quantile of the bright stars' spills that counts as sharp.
_QUANTILE = 0.25
# The spill of a star with a FWHM of 2 pixels, over its peak. It is assumed if no star is seen.
_MOST_SPILL = 0.5
# Stars are chosen for their spill, which noise may have raised, so this many sigma are taken off.
_SELECTION_BIAS = 2.0
# On a line or a trace, a defect must add this share of the light, which flat-field errors do not.
_MIN_CONTRAST = 0.2
# A flat corrects a pixel or a column whose response is off by under this share.
_FLAT_CORRECTABLE = 0.1
# The sky level may include a bias, so the light in it is capped at what would give the measured
# noise at this gain. [electrons per unit]
_HIGH_GAIN = 4
# A frame whose noise is under this many units has been scaled, and has no bias.
_SCALED_NOISE = 0.3
# The number of bright stars on which drift is measured.
_DRIFT_STARS = 40
# Fewest of them that must agree on it; chance gives two or three.
_MIN_AGREEING_STARS = 6
# Two measurements of one star agree to this many pixels.
_MATCH_RADIUS = 1.5
# A star that has moved by this many pixels has left the pixel that held its peak.
_MIN_DRIFT = 2.5
# The rows in a bin, which lowers the noise of a column threefold.
_BIN_ROWS = 16
# Fewest bins along a bad column, since a star or a track may fill two.
_RUN = 3
# The error of a median over that of a mean.
_MEDIAN_ERROR = 1.25
# The upper quartile of the absolute value of a unit Gaussian.
_UPPER_QUARTILE = 1.15
# Stars that reach this share of the frame's highest pixel, over the sky, may have bled. Their
# trails are left out of the binned images.
_BLEED_SHARE = 0.5
# A trail that covers this share of a column is a hot column that crosses a star.
_END_TO_END = 0.9


class Whitened(NamedTuple):
    """An exposure less its sky and over its noise, with NaN at masked pixels."""

    pixels: Array
    # The same after binning along the columns, and along the rows, which are turned upright.
    columns: Array
    rows: Array
    # The light on the typical pixel, in sigma.
    light: float
    # The places, as x + iy, of the brightest peaks that are wider than a defect.
    stars: Array


def whiten(frame: Frame, *, mosaic: bool) -> Whitened | None:
    """Measure an exposure, a colour at a time if it is a ``mosaic``. A blank one gives None."""
    pixels, unbled = (np.empty(frame.data.shape, np.float32) for _ in range(2))
    for window in planes(4 if mosaic else 1):
        part = frame.part(window)
        residual = Residual(part, measure_sky(part, None, as_published=False))
        if residual.sky.blank:
            return None
        pixels[window] = image = residual.normalised()[0]
        sky, highest = np.median(residual.sky.level.values), part.data[np.isfinite(image)].max()
        bled = np.zeros(image.shape, bool)
        bled.flat[saturated_pixels(residual, sky + _BLEED_SHARE * (highest - sky), 1)] = True
        bled &= (bled.mean(0) < _END_TO_END) & (bled.mean(1, keepdims=True) < _END_TO_END)
        unbled[window] = np.where(bled, np.nan, image)
    noise = residual.scale
    light = min(sky / noise, _HIGH_GAIN * noise if noise > _SCALED_NOISE else np.inf)
    return Whitened(pixels, _binned(unbled), _binned(unbled.T), light, _brightest(unbled))


def _brightest(image: Array) -> Array:
    """Return the places of the highest peaks that are lit along both axes."""
    wide = ndimage.minimum_filter(np.nan_to_num(image), 2)
    y, x = np.nonzero((wide > _MIN_EXCESS) & (wide == ndimage.maximum_filter(wide, 2 * _REACH + 1)))
    return (x + 1j * y)[np.argsort(-wide[y, x])[:_DRIFT_STARS]]


def _has_drifted(stars: Sequence[Array]) -> bool:
    """Tell whether the sky has moved so far that no star is on one pixel in most exposures."""
    shifts = []
    for others in stars:
        offsets = (others - stars[0][:, None]).ravel()
        votes = np.sum(abs(offsets - offsets[:, None]) < _MATCH_RADIUS, 1)
        if votes.max(initial=0) < _MIN_AGREEING_STARS:
            return False
        # Among evenly spaced stars several offsets fit, and the least is the safest.
        likely = offsets[votes > votes.max() / 2]
        shifts.append(likely[abs(likely).argmin()])
    together = np.sum(abs(np.subtract.outer(shifts, shifts)) < _MIN_DRIFT, 1).max()
    return bool(together < len(stars) - int(_SHORTFALL_SHARE * len(stars)))


def _binned(image: Array) -> Array:
    """Return the median of each `_BIN_ROWS` rows, in units of that median's noise."""
    bins = [
        quantile(image[top : top + _BIN_ROWS].T, 0.5) for top in range(0, len(image), _BIN_ROWS)
    ]
    return np.array(bins) * np.float32(np.sqrt(_BIN_ROWS) / _MEDIAN_ERROR)


def find_persistent(exposures: Iterable[Whitened]) -> Array | None:
    """
    Return a map of `HOT`, `COLD` and `COLUMN` bits, or None with fewer than two exposures.

    A defect is marked if at least half of the groups of exposures show it.
    """
    groups, votes = 0, np.zeros((3, 1, 1), np.uint16)
    for group in _in_groups(exposures):
        pixels, columns, rows, lights, stars = zip(*group, strict=True)
        (height, width), least = pixels[0].shape, _FLAT_CORRECTABLE * min(lights)
        lines = _bad_columns(columns, height, least) | _bad_columns(rows, width, least).T
        hot = _too_sharp(pixels, 1, (0, 1), least, drifted=_has_drifted(stars))
        found = hot, _too_sharp(pixels, -1, (0, 1), least), lines
        groups, votes = groups + 1, votes + np.array(found)
        del pixels  # Or this group would be held while the next is read.
    if not groups:
        return None
    hot, cold, lines = 2 * votes >= groups
    return np.uint8(HOT) * hot | np.uint8(COLD) * cold | np.uint8(COLUMN) * lines


def _in_groups(exposures: Iterable[Whitened]) -> Iterator[deque[Whitened]]:
    """Yield `_GROUP_SIZE` exposures at a time. A short last group overlaps the one before."""
    group: deque[Whitened] = deque(maxlen=_GROUP_SIZE)
    count = 0
    for count, exposure in enumerate(exposures, 1):
        group.append(exposure)
        if count % _GROUP_SIZE == 0:
            yield group
    if count > 1 and count % _GROUP_SIZE:
        yield group


def _bad_columns(binned: Sequence[Array], height: int, least: float) -> Array:
    """Return the pixels of the stretches of columns that are too high or too low."""
    least *= np.sqrt(_BIN_ROWS) / _MEDIAN_ERROR
    found = _too_sharp(binned, 1, (1,), least) | _too_sharp(binned, -1, (1,), least)
    # Stars hide parts of a bad column, so gaps are closed, between stretches and at the edges.
    # One further bin is kept at each end, since the defect may stop inside it.
    found = ndimage.binary_dilation(found, np.ones((2 * _RUN + 1, 1)))
    found = ndimage.binary_erosion(found, np.ones((2 * _RUN - 1, 1)), border_value=1)
    return found.repeat(_BIN_ROWS, 0)[:height]


@dataclass(frozen=True)
class _Profiles(Batch):
    """How some pixels look along each axis, in sigma. The arrays are (pixel, axis)."""

    # The pixel's rise over the level around it, and the scatter of that level in one exposure.
    excess: Array
    scatter: Array
    # The rise of the two pixels beside it: the median, what most exposures reach, and the error.
    spill: Array
    steady_spill: Array
    error: Array
    is_peak: Array

    @property
    def negligible(self) -> Array:
        """The most spill that a defect can seem to have."""
        return np.maximum(_SIGNIFICANT * self.error, _LEAST_SPILL * self.excess)

    @classmethod
    def of(cls, cuts: Array, sign: int) -> "_Profiles":
        """Measure cuts through the pixels, which are (pixel, axis, exposure, place along it)."""
        cuts = cuts - quantile(cuts[..., _ARMS], 0.5)[..., None]
        centre, sides = cuts[..., _REACH], cuts[..., _REACH + _BESIDE]
        # A defect of the other sign would hide a star's spill, so the other axis must decide.
        # Columns have no other axis, and a trap pairs a low one with a high one.
        instead = sides[..., ::-1] if cuts.shape[1] == 1 else np.nan
        sides = np.where(sides < -_MIN_EXCESS, instead, sides)
        # Two dead pixels may touch, but no light can cut a pit with one sheer side.
        spill = sides.mean(-1) if sign > 0 else sides.min(-1)
        usual, count = quantile(cuts.swapaxes(-1, -2), 0.5), np.isfinite(centre).sum(-1)
        # Light that is in every exposure does not average out, as noise does.
        error = np.maximum(_MEDIAN_ERROR / np.sqrt(count), _scatter(usual))
        return cls(
            excess=np.where(count > 1, quantile(centre, _SHORTFALL_SHARE), np.nan),
            scatter=np.maximum(quantile(_scatter(cuts), 0.5), 1),
            spill=quantile(spill, 0.5),
            steady_spill=quantile(spill, _SHORTFALL_SHARE),
            error=error * np.sqrt(1 / 2 + _MEDIAN_ERROR**2 / _ARMS.sum()),
            is_peak=usual[..., _REACH] >= np.fmax.reduce(usual[..., _REACH + _BESIDE], -1),
        )


def _scatter(cuts: Array) -> Array:
    """Return the standard deviation of the arms, which two other defects on them do not raise."""
    return quantile(abs(cuts[..., _ARMS]), 0.75) / _UPPER_QUARTILE


def _too_sharp(
    images: Sequence[Array],
    sign: int,
    axes: tuple[int, ...],
    least: float,
    *,
    drifted: bool = False,
) -> Array:
    """
    Return a mask of the pixels that stand out, along ``axes``, more sharply than light can.

    ``sign`` is 1 for high pixels and -1 for low ones, and ``least`` is the least excess in sigma.
    If the sky has ``drifted``, no sharp star stays on a pixel, so the test of sharpness is easier.
    """
    y, x, found = _standing_out(images, sign, axes)
    # Light on the pixels around one makes its excess uncertain, but less so if that light drifts.
    clear = (found.excess > _MIN_EXCESS * found.scatter ** (0.5 if drifted else 1)).all(1)
    clear &= found.excess.min(1) > _MIN_CONTRAST * found.excess.max(1)
    y, x, found = y[clear], x[clear], found[clear]
    # A pixel is tested along both axes. A column is tested across, and must be long.
    extent = np.ones((1 if 0 in axes else _RUN, 1), bool)

    def as_image(chosen: Array) -> Array:
        image = np.zeros(images[0].shape, bool)
        image[y, x] = chosen
        return image if extent.size == 1 else ndimage.binary_opening(image, extent)

    # An axis on which a neighbour is missing has a spill of NaN, and leaves it to the other.
    unlit = found.spill < found.negligible
    is_light = ~unlit.any(1) & np.isfinite(found.spill).any(1)
    steady = found.is_peak & ~(found.steady_spill < found.negligible)
    stars = as_image(np.logical_and(is_light, steady.all(1)))[y, x]
    share = _MOST_SPILL if drifted else _least_star_spill(found[stars])
    lacking = share * found.excess - found.spill > _SIGNIFICANT * found.error
    lacking &= found.excess.max(1, keepdims=True) > least
    if drifted:
        is_peak = found.is_peak.all(1, keepdims=True)
        return as_image(np.asarray((lacking & (is_peak | unlit)).any(1)))
    # What adjoins light along those axes is its wing, its spike or its bleed trail.
    labels = _adjoining(images[0].shape, y, x, axes)
    chosen = (unlit & lacking).any(1) & ~np.isin(labels, labels[is_light])
    marked = as_image(chosen)
    # Once a column is known to be bad, the short pieces of it that show between stars count too.
    chosen &= np.isin(x, np.nonzero(marked)[1])
    marked[y[chosen], x[chosen]] = True
    return marked


def _least_star_spill(stars: _Profiles) -> float:
    """Return the least spill, over its peak, to expect of a star too faint to show its own."""
    if not len(stars):
        return _MOST_SPILL
    shares = np.nanmin((stars.spill - _SELECTION_BIAS * stars.error) / stars.excess, 1)
    return float(np.clip(_FAINT_SHARE * np.quantile(shares, _QUANTILE), _LEAST_SPILL, _MOST_SPILL))


def _adjoining(shape: tuple[int, ...], y: Array, x: Array, axes: tuple[int, ...]) -> Array:
    """Return a label for each pixel, which those that touch along one of ``axes`` share."""
    image, vertical = np.zeros(shape, bool), 0 in axes
    image[y, x] = True
    return ndimage.label(image, [[0, vertical, 0], [1, 1, 1], [0, vertical, 0]])[0][y, x]


def _standing_out(
    images: Sequence[Array], sign: int, axes: tuple[int, ...]
) -> tuple[Array, Array, _Profiles]:
    """Return the rows, columns and profiles of the pixels that stand out in most exposures."""
    y, x = _candidates(images, sign, axes)
    steps = np.eye(2, dtype=int)[:, axes, None] * np.arange(-_REACH, _REACH + 1)

    def measure(some: slice) -> _Profiles:
        places = y[some, None, None] + steps[0], x[some, None, None] + steps[1]
        return _Profiles.of(sign * np.stack([Frame(i).sample(*places) for i in images], 2), sign)

    return y, x, _Profiles.join(in_pieces(measure, len(y), CACHE_PIXELS // steps.size))


def _candidates(images: Sequence[Array], sign: int, axes: tuple[int, ...]) -> tuple[Array, ...]:
    """Return the rows and columns of the pixels that are worth measuring."""
    counts = np.zeros(images[0].shape, np.uint8)
    for image in images:
        padded, raised = np.pad(sign * image, 3, constant_values=np.nan), True
        for axis in axes:
            before, after = (np.roll(padded, step, axis)[3:-3, 3:-3] for step in (3, -3))
            raised &= sign * image > np.fmin(before, after) + _SIGNIFICANT
        counts += raised
    return np.nonzero(counts >= max(len(images) // 2, 2))
