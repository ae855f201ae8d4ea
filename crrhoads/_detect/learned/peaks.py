"""
What the network is told of the whole frame: a sample of its peaks, and what is known of it.

Stars repeat and hits do not, so the peaks show what real light looks like in this frame.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.constants import golden_ratio

from ..._arrays import Array, Batch, in_parallel
from ..._measure.mesh import Window
from ..._measure.pixels import Residual, tiles
from .candidates import sharp_pixels
from .features import INPUTS, REACH, WITH_AXES, Features, Sites, describe, low_quantile
from .network import PEAK_LISTS, PEAKS, trained

# Peaks are ranked by their own height, and by that of the light one and two pixels from them.
# Hits lead the first list, and stars the last. This many are taken from each list.
_EACH = PEAKS // PEAK_LISTS
# Peaks are sought among the pixels that are this many sigma sharp, whatever the threshold.
SHARP = 4.0
# A peak joins a list from these heights, in sigma, which noise does not reach.
_LEAST = np.array([7.0, 2.5, 1.5])
# Most tiles in which peaks are sought, which is about two million pixels.
_MOST_TILES = 16
# The border that the filter needs around each. [pixels]
_BORDER = 5
# The pixels in one of the larger frames that the networks were trained on. Whatever depends on a
# frame's size is told to them as if it were no larger than this.
LARGEST_TRAINED = 80_000


@dataclass(frozen=True)
class Peaks(Batch):
    """Local maxima in a frame, and their heights for each list in sigma."""

    y: Array
    x: Array
    heights: Array

    @classmethod
    def within(cls, residual: Residual, window: Window) -> "Peaks":
        """Return the peaks in a window."""
        pixels, poisson = residual.read(window, _BORDER), residual.poisson
        sharp = sharp_pixels(pixels, _BORDER, SHARP, poisson)
        rings = sharp.around.reshape(3, 8, -1)
        top = np.flatnonzero(~(rings[:2] > sharp.value).any((0, 1)))
        first, second, floor = (low_quantile(ring[:, top]) for ring in rings)
        noise = np.sqrt(sharp.sky_variance[top] + poisson * np.maximum(floor, 0))
        heights = ((np.array([sharp.value[top], first, second]) - floor) / noise).T
        y, x = np.divmod(sharp.places[top], pixels.value.shape[1])
        y, x = y + window[0].start - _BORDER, x + window[1].start - _BORDER
        return cls(y, x, heights)[heights[:, 0] > _LEAST[0]]


@dataclass(frozen=True)
class Hints:
    """What the user or the header says. None means that the network must tell from the pixels."""

    kind: str | None = None
    gain_known: bool = False
    # Whether the pixels are those of one colour of a mosaic, with gaps between them.
    one_colour: bool = False
    # A star's minor-axis FWHM as the pixels record it, and its flux over its peak.
    fwhm: float | None = None
    area: float | None = None
    # Whether a periodic pattern was subtracted from the sky. It stays on the sources.
    patterned: bool = False

    def as_numbers(self) -> list[float]:
        """Return the hints as inputs. One that is not given is zero, as is its flag."""
        width = np.log(self.fwhm / 3) if self.fwhm else 0
        wings = np.log(self.area / self.fwhm**2) if self.area and self.fwhm else 0
        kinds = [self.kind == kind for kind in ("image", "spectrum", "dark")]
        psf = bool(self.fwhm), 2 * width, bool(wings), wings
        return [*kinds, self.gain_known, self.one_colour, *psf, self.patterned]


class SeenPeaks(NamedTuple):
    """Some peaks: a cutout around each, and what the network's first round is shown of it."""

    cutouts: Array
    sites: Sites
    features: Features


@dataclass(frozen=True)
class PeakSample:
    """The features of a frame's sample of peaks, which of them exist, and how common they are."""

    features: Array
    present: Array
    facts: Array
    # The distinct peaks of the sample, if there are any.
    peaks: SeenPeaks | None
    # The rows and the columns of all the peaks that were found, the highest first.
    places: Array

    def with_hints(self, hints: Hints) -> Array:
        """Return the facts, and then the hints as numbers."""
        return np.array([*self.facts, *hints.as_numbers()], np.float32)

    def summary(self, hints: Hints) -> Array:
        """Return the network's summary of the frame."""
        facts = self.with_hints(hints)
        return trained().summarise(self.features[None], self.present[None], facts[None])


def sample_peaks(residual: Residual, workers: int = 1) -> PeakSample:
    """Sample the peaks of a frame, from the brightest to the faintest."""
    windows = tiles(residual.shape)
    # Steps of the golden ratio spread the tiles over the frame, however they are laid out.
    some = np.sort(np.argsort(np.arange(len(windows)) * golden_ratio % 1)[:_MOST_TILES])
    area = np.prod(residual.shape) * len(some) / len(windows)
    peaks = Peaks.join(
        in_parallel(lambda n: Peaks.within(residual, windows[n]), some.tolist(), workers)
    )
    chosen, counts = np.full((PEAK_LISTS, _EACH), -1), []
    for heights, least, row in zip(peaks.heights.T, _LEAST, chosen, strict=True):
        counts.append(count := int(np.sum(heights > least)))
        # Ranks in a geometric series favour the bright peaks, which show their shapes best.
        taken = min(count, _EACH)
        ranks = np.arange(taken) + np.geomspace(1, count - taken + 1, taken).astype(int) - 1
        row[:taken] = np.argsort(-heights, kind="stable")[ranks]
    present, features = chosen.ravel() >= 0, np.zeros((PEAKS, INPUTS + PEAK_LISTS), np.float32)
    numbers, order = np.unique(chosen[chosen >= 0], return_inverse=True)
    seen = _look_at(residual, peaks[numbers]) if len(numbers) else None
    if seen:
        features[present, :INPUTS] = seen.features.inputs[order]
    features[:, INPUTS:] = np.eye(PEAK_LISTS).repeat(_EACH, 0)
    density = np.log10(np.array(counts) / area + 0.5 / min(area, LARGEST_TRAINED)) + 3.5
    sky = residual.sky
    facts = [*density, np.log(residual.poisson) / 2 + 1.5, min(sky.skew, 2), sky.correlated]
    places = np.array([peaks.y, peaks.x])[:, np.argsort(-peaks.heights[:, 0], kind="stable")]
    return PeakSample(features, present, np.array(facts, np.float32), seen, places)


def _look_at(residual: Residual, peaks: Peaks) -> SeenPeaks:
    """Return the features of some peaks, from their cutouts set one above another."""
    places = zip(peaks.y, peaks.x, strict=True)
    cutouts = [residual.read(np.s_[y : y + 1, x : x + 1], REACH) for y, x in places]
    image = np.vstack([cutout.value for cutout in cutouts])
    variance = np.array([cutout.variance[REACH, REACH] for cutout in cutouts])
    area = cutouts[0].value.size
    sites = Sites.at(image, np.arange(len(peaks)) * area + area // 2, variance, residual.poisson)
    patches = image.take(sites.patch_indices(image.shape[1]))
    features = describe(sites, patches, np.zeros((WITH_AXES, len(sites)), "f4"), sites.level)
    return SeenPeaks(image.reshape(len(peaks), -1, image.shape[1]), sites, features)
