"""
What the verdict is shown: each event's own numbers, and a sample of the frame's other peaks.

The offsets and factors in this module only bring each input to about unit size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array, Batch, among, quantile, ring
from .._measure.pixels import Residual
from .events import Events
from .learned.features import INNER, NEAR, compress, standard_turn, turned_steps
from .learned.peaks import LARGEST_TRAINED
from .learned.rounds import DISMISSED, FAINT, PixelOdds
from .model import FrameModel

# A peak is described by its 7x7 pixels, from the middle outwards.
_STAMP = np.vstack([ring(radius) for radius in range(4)])
# For each symmetry of a square, the order of those pixels once it has been applied.
_STEPS = turned_steps(_STAMP, 7)
_TURNED = np.argsort(_STEPS[:, 0])[_STEPS + len(_STAMP) // 2].T
# A stamp is scaled by its height, but by no less than this many sigma.
_LEAST_HEIGHT = 3
# The pixel network's log odds are cut to this size. A pixel that it has not judged has the lowest.
_SUREST = 12
# These log odds divide the peaks into sure light, the doubtful, and sure hits.
_CLASSES = (DISMISSED, 6)
# At most this many peaks of each class are shown, so a few stars are not lost among many hits.
_OF_EACH_CLASS = 48
# Distances beyond an event's ends at which a ridge is sought. [pixels]
_BEYOND = np.array([2, 5, 10, 20, 40])
# Distances from its peak at which one is sought along its row and column. [pixels]
_FROM_PEAK = np.array([6, 12, 24, 48, 96])
# It is read at these offsets across its direction: three for the crest, and two for its sides.
_ACROSS = np.array([-1, 0, 1, -3, 3])
# The share of the frame's events under each of the levels that describe them all.
_QUANTILES = (0.1, 0.5, 0.9, 0.99)
# Training seldom goes beyond this in any input, which is a height of 20,000 sigma.
_LARGEST_INPUT = 3.5

PEAK_INPUTS = len(_STAMP) + NEAR + 9
EVENT_INPUTS = 20 + 3 * 2 * 2 * len(_BEYOND)
FRAME_INPUTS = 16 + 3 + 2 * (len(_CLASSES) + 1) + 1 + 3 * len(_QUANTILES)


class Company(NamedTuple):
    """What the frame as a whole shows."""

    # A row of `PEAK_INPUTS` for each peak of the sample, and the event that it is in, or -1.
    peaks: Array
    labels: Array
    # The `FRAME_INPUTS`.
    facts: Array


@dataclass(frozen=True)
class Outlines(Batch):
    """The second moments of each event, and how far it reaches. Lengths are in pixels."""

    # Its centre as x + iy, and the unit vector along its major axis.
    centre: Array
    axis: Array
    # Its r.m.s. widths, and its distances from the centre to each end.
    minor: Array
    major: Array
    reach: Array

    @classmethod
    def of(cls, events: Events) -> "Outlines":
        """Measure some events."""

        def mean(values: Array) -> Array:
            return events.mean(values.real) + 1j * events.mean(values.imag)

        places = events.pixels.x + 1j * events.pixels.y
        centre = mean(places)
        offsets = places - centre[events.labels]
        size, stretch = events.mean(abs(offsets) ** 2), mean(offsets**2)
        minor, major = (np.sqrt(np.fmax(size + sign * abs(stretch), 0) / 2) for sign in (-1, 1))
        axis = np.exp(0.5j * np.angle(stretch))
        along = (offsets / axis[events.labels]).real
        reach = np.column_stack([events.greatest(along), events.greatest(-along)])
        return cls(centre, axis, minor, major, reach)


def _light(residual: Residual, y: Array, x: Array) -> Array:
    """Return some pixels in units of the sky's typical noise. Missing ones are NaN."""
    return residual.frame.sample(y, x) / residual.scale


def describe_peaks(residual: Residual, judged: PixelOdds, y: Array, x: Array) -> Array:
    """Return a row of `PEAK_INPUTS` for each of some pixels: its shape, and the network's view."""
    stamps = _light(residual, y + _STAMP[:, :1], x + _STAMP[:, 1:])
    stamps = (stamps - residual.sky.level.at(y, x) / residual.scale).astype(np.float32)
    floor = np.nan_to_num(quantile(stamps[NEAR:].T, 1 / 3))
    sky_noise = residual.sky.noise.at(y, x) / residual.scale
    noise = np.sqrt(sky_noise**2 + residual.poisson * np.maximum(floor, 0)).astype(np.float32)
    missing, stamps = np.isnan(stamps), np.nan_to_num((stamps - floor) / noise)
    order = _TURNED[standard_turn(_STAMP[:NEAR], compress(stamps[:NEAR]))].T
    stamps = np.take_along_axis(stamps, order, 0)
    height = np.maximum(stamps[0], _LEAST_HEIGHT)
    shape = (stamps / height).clip(-1, 2)

    width = residual.shape[1]
    index, wanted = judged.y * width + judged.x, y * width + x
    seen, own = among(wanted, index), judged[np.searchsorted(index, wanted).clip(0, len(index) - 1)]
    odds = np.where(seen, own.odds, -_SUREST).clip(-_SUREST, _SUREST)
    return np.vstack(
        [
            # The square root brings out faint wings, and the logarithm a Gaussian's parabola.
            2 * np.sign(shape) * (np.sqrt(abs(shape) + 0.01) - 0.1),
            (compress(stamps[:NEAR]) - compress(height)) / 2 + 1,
            np.log(height) / 2 - 1.5,
            compress(floor / noise) / 2,
            np.log(noise),
            missing[:INNER].mean(0) * 3,
            missing.mean(0) * 3,
            odds / 6,
            np.tanh(odds / 3),
            seen * ((own.value - own.light) / noise / height).clip(0, 2),
            seen * compress(own.significance) / 3,
        ],
        dtype=np.float32,
    ).T.clip(-_LARGEST_INPUT, _LARGEST_INPUT)


def _ridges(residual: Residual, starts: Array, steps: Array, distances: Array) -> Array:
    """
    Return how far the light along some rays stands over its sides, or NaN outside the frame.

    ``starts`` and ``steps`` are x + iy, with the axes (event, way). The result has those and the
    distance. The way with more light comes first, so that a mirrored frame gives the same.
    """
    places = starts[..., None, None] + steps[..., None, None] * (distances[:, None] + 1j * _ACROSS)
    light = _light(residual, *(np.rint(at).astype(np.intp) for at in (places.imag, places.real)))
    crest = np.fmax(np.fmax(light[..., 0], light[..., 1]), light[..., 2])
    heights = crest - np.fmax(light[..., 3], light[..., 4])
    swap = np.diff(np.nansum(compress(heights), 2))[:, 0] > 0
    return np.where(swap[:, None, None], heights[:, ::-1], heights)


def _continuation(residual: Residual, peaks: PixelOdds, outlines: Outlines) -> Array:
    """Tell how each event runs on: along its own axis, and along its peak's row and column."""
    ways, peak = np.array([[1, -1]]), (peaks.x + 1j * peaks.y)[:, None]
    steps = outlines.axis[:, None] * ways
    own = _ridges(residual, outlines.centre[:, None] + steps * outlines.reach, steps, _BEYOND)
    row, column = (_ridges(residual, peak, step * ways, _FROM_PEAK) for step in (1, 1j))
    swap = np.nansum(compress(column) - compress(row), (1, 2), keepdims=True) > 0
    heights = np.hstack([own, np.where(swap, column, row), np.where(swap, row, column)])
    heights = heights.reshape(len(peaks), -1) / peaks.noise[:, None]
    shares = (heights / (peaks.significance + _LEAST_HEIGHT)[:, None]).clip(-0.5, 2)
    return np.hstack([np.nan_to_num(shares, nan=-1), np.nan_to_num(compress(heights)) / 3])


def own_numbers(events: Events, outlines: Outlines, shape: tuple[int, int]) -> Array:
    """Return a row for each event, of its size and of what the pixel network made of it."""
    pixels, peaks = events.pixels, events.peaks
    odds, count = pixels.odds.clip(-_SUREST, _SUREST), np.bincount(events.labels)
    ends = outlines.centre[:, None] + outlines.axis[:, None] * outlines.reach * (1, -1)
    margins = np.minimum(
        np.minimum(ends.imag, shape[0] - 1 - ends.imag),
        np.minimum(ends.real, shape[1] - 1 - ends.real),
    )
    # An event that runs across the whole frame has both ends at an edge.
    margins = np.log1p(np.sort(margins).clip(0, 20)) - 2
    return np.array(
        [
            events.mean(odds) / 6,
            np.tanh(events.mean(odds) / 3),
            2 * events.mean(special.expit(odds)) - 1,
            events.greatest(odds) / 6,
            events.greatest(-odds) / 6,
            np.log(count) / 2,
            np.log(events.excess) / 2 - 1.5,
            peaks.significance / events.excess,
            np.log(events.total(pixels.error / pixels.noise) / events.excess + 1e-3) / 2 + 1.5,
            compress(events.mean(pixels.light / pixels.noise)) / 2,
            np.log(events.mean(pixels.significance) * count / events.excess),
            outlines.minor.clip(0, 3),
            np.log1p(outlines.major),
            np.log1p(outlines.reach.sum(1)) / 2,
            (outlines.axis**4).real * np.tanh(outlines.major - outlines.minor),
            *margins.T,
            # An event may be the end of a surer one, or a part of a source.
            events.share_beside(events.judged.odds > 0),
            events.share_beside(events.judged.odds > _CLASSES[1] / 2),
            events.share_beside((events.judged.odds < 0) & (events.judged.significance > FAINT)),
        ],
        np.float32,
    ).T.clip(-_LARGEST_INPUT, _LARGEST_INPUT)


def describe_events(
    residual: Residual, events: Events, outlines: Outlines, numbers: Array, some: slice | Array
) -> tuple[Array, Array]:
    """Return the `PEAK_INPUTS` and the `EVENT_INPUTS` of some events, given `own_numbers`."""
    peaks = events.peaks[some]
    lines = _continuation(residual, peaks, outlines[some])
    return (
        describe_peaks(residual, events.judged, peaks.y, peaks.x),
        np.hstack([numbers[some], lines], dtype=np.float32),
    )


def gather_company(model: FrameModel, events: Events) -> Company:
    """Sample the peaks of a frame that has events, and sum up what is known of it."""
    residual, sources, judged = model.exposure.residual, model.sources, events.judged
    (y, x), width = sources.peaks, residual.shape[1]
    index = judged.y * width + judged.x
    rows = np.searchsorted(index, y * width + x).clip(0, len(index) - 1)
    seen = index[rows] == y * width + x
    classes = np.digitize(np.where(seen, judged.odds[rows], -_SUREST), _CLASSES)
    members = [np.flatnonzero(classes == number) for number in range(len(_CLASSES) + 1)]
    chosen = np.concatenate([some[_spread_ranks(len(some))] for some in members])
    labels = np.full(len(judged), -1)
    labels[events.rows] = events.labels

    counts, odds = np.array([len(some) for some in members]), events.mean(events.pixels.odds)
    heights = (
        np.quantile(events.peaks.significance - events.peaks.significance.min(), _QUANTILES) + 0.3
    )
    # The counts are those that a frame no larger than any in training would have had.
    area = min(model.exposure.usable, LARGEST_TRAINED)
    typical = counts * area / model.exposure.usable
    facts = [
        *sources.facts,
        sources.kind == "spectrum",
        sources.psf.source == "fallback",
        2 * np.log(sources.psf.recorded / 3),
        *np.log1p(np.minimum(counts, _OF_EACH_CLASS)) / 2 - 1,
        *np.log((typical + 0.5) / (typical.sum() + 1)) / 2 + 1,
        np.log10(max(len(events) / model.exposure.usable, 1 / area)) + 3,
        *np.quantile(odds.clip(-_SUREST, _SUREST), _QUANTILES) / 6,
        # Amplified photons have an exponential spread of heights, and hot pixels a longer tail.
        np.log(heights[1]) / 2 - 1,
        *2 * np.diff(np.log(heights)) - 2,
        *np.log(np.quantile(np.bincount(events.labels), _QUANTILES)) / 2,
    ]
    return Company(
        describe_peaks(residual, judged, y[chosen], x[chosen]),
        np.where(seen, labels[rows], -1)[chosen],
        np.array(facts, np.float32).clip(-_LARGEST_INPUT, _LARGEST_INPUT),
    )


def _spread_ranks(count: int) -> Array:
    """Return distinct ranks among ``count`` peaks. They favour the bright, which show a shape."""
    taken = min(count, _OF_EACH_CLASS)
    return np.arange(taken) + ((count - taken) * np.linspace(0, 1, taken) ** 2).astype(np.intp)
