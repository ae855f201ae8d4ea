"""Turning a simulated exposure into what the network is shown, by the package's own steps."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from crrhoads._arrays import Array
from crrhoads._detect.learned.candidates import sharp_pixels
from crrhoads._detect.learned.features import REACH
from crrhoads._detect.learned.peaks import SHARP, Hints, sample_peaks
from crrhoads._measure.exposure import measure_residual
from crrhoads._measure.frame import Camera, Frame
from crrhoads._measure.patterns import without_pattern

from .simulator.chance import Dice
from .simulator.exposure import Simulated, confusable, simulate

# Images are kept in float16, over this factor so that the brightest pixels fit.
PACKING = 64
# The columns of `Example.truth`. The light is packed too. A pixel is clear if no hit touches it
# or its neighbours.
HIT, LIGHT, SIGMA, EXCESS, VARIANCE, CLEAR, NOMINATED = range(7)
# A frame keeps about this many of its sites at most, so that memory goes to variety.
_MOST_SITES = 16_000


@dataclass
class Example:
    """One frame, in units of its sky's noise."""

    # The pixels, with a border of `REACH`, over `PACKING`.
    image: Array
    poisson: float
    # The row and the column in that image of each site, in order, and a row of truth for each.
    places: Array
    truth: Array
    # The sample of peaks, which of them exist, and the facts and hints.
    features: Array
    present: Array
    facts: Array
    # Whether it is a spectrum, and the log of its FWHM over 3 pixels, or NaN if it shows none.
    guesses: Array
    # How badly each site was last judged, which decides how often it is shown.
    difficulty: Array

    def is_finite(self) -> bool:
        """Tell whether its numbers have survived being packed."""
        numbers = self.truth, self.features, self.facts, 1 / self.truth[:, [SIGMA, VARIANCE]]
        return all(np.isfinite(part).all() for part in numbers)


def _hints(dice: Dice, made: Simulated, gain_known: bool) -> Hints:
    """Return what a user might say of an exposure, which is not always right."""
    kind = made.kind if dice.chance(0.9 if made.kind == "dark" else 0.25) else None
    if kind == "image" and dice.chance(0.1):
        kind = "spectrum"
    hints = Hints(kind, gain_known, "one colour" in made.ingredients)
    if not dice.chance(0.25) or kind == "dark":
        return hints
    fwhm = made.fwhm * np.exp(dice.normal(0.3 if dice.chance(0.06) else 0.06))
    return replace(hints, fwhm=fwhm, area=made.area if dice.chance(0.4) else None)


def as_given(dice: Dice, made: Simulated) -> Frame:
    """Return the frame, perhaps with the user's model of its background or of its variance."""
    background = variance = None
    if dice.chance(0.1 if made.kind == "spectrum" else 0.02):
        size = dice.rng.permutation([31, 1]) if dice.chance(0.6) else (1, 1)
        background = ndimage.uniform_filter(made.light, size) * (1 + dice.normal(0.02))
    if dice.chance(0.07):
        variance = made.sigma**2 + (made.data - made.unhit).clip(0) * dice.chance(0.7)
    return Frame(made.data, made.mask, background, variance)


def _reachable(nominated: Array, struck: Array, value: Array) -> Array:
    """
    Return the pixels that the network may come to ask about, and so need their truth kept.

    These must not follow the hits closely, or the network would learn from which were there.
    """
    known = np.isfinite(value)
    raised = value > ndimage.minimum_filter(np.where(known, value, np.inf), 11) + 3.3
    return known & (nominated | raised & ndimage.maximum_filter(nominated | struck, 9))


def make_example(seed: int, without: Collection[str] = ()) -> Example | None:
    """Return the example of one seed, or None if the frame has nothing to judge."""
    made = simulate(seed, without, confusable(seed))
    dice = Dice([seed, *b"example"])
    holes = np.zeros(made.data.shape, bool) if made.mask is None else made.mask
    frame, camera = as_given(dice, made), Camera(gain=1.0 if dice.chance(0.45) else None)
    # A Bayer mosaic that was not split stands for one that goes unnoticed.
    flat = frame if "Bayer" in made.ingredients else without_pattern(frame)
    residual, _, gain_known = measure_residual(flat, camera, None, as_published=False)
    if residual.sky.blank:
        return None
    height, width = residual.shape
    pixels, poisson = residual.read(np.s_[0:height, 0:width], REACH), residual.poisson
    sharp = sharp_pixels(pixels, REACH, SHARP, poisson)
    y, x = np.divmod(sharp.places, pixels.value.shape[1])
    sample = sample_peaks(residual)

    # The filter is wider than in use, so the network meets all that it will be asked about.
    passed = sharp.nominated(SHARP + 0.2, max(made.fwhm * dice.scale(1, 2), 3), poisson)
    start = np.zeros(made.data.shape, bool)
    start[y[passed] - REACH, x[passed] - REACH] = True
    charge, inside = (made.data - made.unhit) / made.sigma, np.s_[REACH:-REACH, REACH:-REACH]
    chosen = _reachable(start, charge > 2, pixels.value[inside])
    if dice.chance(0.5):
        # Pixels that `repair` is asked to fill.
        start |= holes & ndimage.maximum_filter(~holes, 13)
        chosen |= start
    if chosen.sum() > _MOST_SITES:
        # A band of rows is kept.
        rows = np.cumsum(chosen.sum(1)) - dice.uniform(0, chosen.sum() - _MOST_SITES)
        chosen &= ((rows > 0) & (rows < _MOST_SITES))[:, None]
    y, x = np.nonzero(chosen)
    if start[y, x].sum() < 3:
        return None

    at, scale = (y, x), residual.scale
    light, sigma = (made.light[at] - residual.background(y, x)) / scale, made.sigma[at] / scale
    excess = (made.data[at] - made.light[at]) / made.sigma[at]
    variance = pixels.variance[inside][at]
    # Noise on the sky is not light either. The threshold, not the network, decides how much goes.
    outlier = made.gaussian & (excess > 3) & (sigma**2 < 1.7 * variance)
    hit = np.maximum(((charge[at] - 1) / 2).clip(0, 1), outlier) * (excess > 0)
    clear = ~ndimage.maximum_filter(charge > 1, 3)[at] & ~outlier
    truth = np.array([hit, light / PACKING, sigma, excess, variance, clear, start[at]]).T
    hints = replace(_hints(dice, made, gain_known), patterned=flat is not frame)
    shown = not {"blank_sky", "flat_field"} & set(made.ingredients)
    return Example(
        image=(pixels.value / PACKING).clip(-6e4, 6e4).astype(np.float16),
        poisson=poisson,
        places=np.array([y, x], np.int16) + REACH,
        truth=truth.clip(-6e4, 6e4).astype(np.float16),
        features=sample.features.astype(np.float16),
        present=sample.present,
        facts=sample.with_hints(hints),
        guesses=np.array(
            [made.kind == "spectrum", np.log(made.fwhm / 3) if shown else np.nan], "f4"
        ),
        difficulty=np.float32(0.03) * start[at],
    )
