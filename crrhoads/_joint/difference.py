"""Detect broad hits in the difference image, and tell them from new sources by their shape."""

import numpy as np
from scipy import ndimage

from .._arrays import Array, greatest_of_each, quantile, ring
from .._detect.extended import DOUBTFUL
from .._detect.model import FrameModel
from .._detect.results import DoubtfulEvents, HitPixels
from .cleaned import CleanedWindow
from .predict import MeanPrediction
from .shapes import SourceShape, cutouts
from .smoothing import blur, widen

# The others show blank sky where they predict under this share of an excess.
BLANK = 0.25
# Blurring leaves this share of the noise.
_BLURRED = 3 / 8
# An excess counts from this many sigma after that; a fainter one shows no shape.
_CLEAR = 7
# A peak must exceed our own pixels at these offsets by half its excess. Otherwise the prediction is
# merely too low there.
_SURROUNDINGS = ring(10, 5)
# In a spectrum, no hit has this many pixels. A sky line or a trace that the others lack does.
_LARGEST = 450
# A second peak is another source if it has this share of the first one's height.
_COMPANION = 0.15
# With over this share of its surroundings missing, as at an edge, a peak's shape cannot be judged.
_MOST_MISSING = 0.25


def find_broad_hits(
    model: FrameModel,
    k: float,
    own: CleanedWindow,
    others: MeanPrediction,
    light: Array,
    shape: SourceShape,
) -> tuple[HitPixels, DoubtfulEvents]:
    """
    Return the hits among what is new in a tile, and what is kept as transients.

    ``light`` is the tile with the hits that have been found so far filled.
    """
    excess = light - others.matched
    smooth = blur(np.nan_to_num(excess))
    sigma = smooth / (_BLURRED * widen(np.sqrt(own.variance + others.variance), 1))
    theirs = widen(np.fmax(others.as_read, abs(others.matched)), 2)
    seeds = (sigma > max(_CLEAR, k)) & (theirs < BLANK * smooth) & (light == own.raw)
    if not seeds.any():
        return HitPixels.none(), DoubtfulEvents.none()
    labels = ndimage.label(sigma > k, np.ones((3, 3)))[0]
    y, x = np.nonzero(np.isin(labels, labels[seeds]))
    labels, height = np.unique(labels[y, x], return_inverse=True)[1], smooth[y, x]
    peaks, charge = greatest_of_each(labels, height), np.bincount(labels, height)
    index = y[peaks] * light.shape[1] + x[peaks]
    floor = quantile(
        light.take(index[:, None] + _SURROUNDINGS @ (light.shape[1], 1), mode="clip"), 0.5
    )
    # The wings of a star that has brightened are not new.
    new = np.bincount(labels, others.matched[y, x]) < BLANK * charge
    new &= light.take(index) - floor > height[peaks] / 2
    is_hit = new & ((model.sources.kind != "spectrum") | (np.bincount(labels) < _LARGEST))
    if model.options.transients and model.sources.kind != "dark":
        tops = (height == widen(smooth, 1)[y, x]) & (height > _COMPANION * height[peaks][labels])
        for number in np.flatnonzero(is_hit):
            at = y[tops & (labels == number)], x[tops & (labels == number)]
            places = at if len(at[0]) == 2 else (y[peaks[[number]]], x[peaks[[number]]])
            is_hit[number] = not _are_sources(shape, (excess, light), own.variance, *places)

    fill, variance = others.matched[y, x], others.denoised_variance[y, x]
    significance = (own.raw[y, x] - fill) / np.sqrt(own.variance[y, x] + variance)
    hits = HitPixels(y, x, fill, np.sqrt(abs(variance)), significance)
    doubts = DoubtfulEvents(y[peaks], x[peaks], charge, np.full(len(peaks), DOUBTFUL))
    return hits[is_hit[labels] & (significance > model.options.rim * k)], doubts[new & ~is_hit]


def _are_sources(
    shape: SourceShape, images: tuple[Array, Array], variance: Array, y: Array, x: Array
) -> bool:
    """
    Tell whether one peak may be a source, or two may be a pair of sources.

    The ``images`` are the difference and our own light. A source that has moved looks like a star
    in the second, though not in the first.
    """
    if np.isnan(cutouts(images[0], y, x, shape.radius)).mean() > _MOST_MISSING:
        return True
    steps = np.arange(-shape.radius, shape.radius + 1)
    offsets, apart = steps + 1j * steps[:, None], (x + 1j * y)[::-1] - (x + 1j * y)
    # Each of a pair is fitted on the pixels that are well to its own side.
    beyond = abs(offsets - apart[:, None, None]) < 1.5 * abs(offsets) * (len(y) - 1)
    variance = np.nan_to_num(cutouts(variance, y, x, shape.radius), nan=1)
    squares = (np.where(beyond, np.nan, cutouts(image, y, x, shape.radius)) for image in images)
    return any(shape.matches(values, variance, images[0][y, x]).all() for values in squares)
