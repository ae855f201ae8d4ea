"""What the verdict learns from: the events that the pixel network finds in simulated frames."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from crrhoads._arrays import Array
from crrhoads._detect import extended
from crrhoads._detect.company import Outlines, describe_events, gather_company, own_numbers
from crrhoads._detect.events import Events
from crrhoads._detect.model import FrameModel, prepare
from crrhoads._detect.options import Options
from crrhoads._measure.frame import Camera

from .examples import as_given
from .simulator.chance import Dice
from .simulator.exposure import Simulated, confusable, simulate

# An event harms the frame if removing it takes this many sigma of real light.
HARM_SIGMA = 10
# What removing an event gains and costs is counted in such harms. Each hit pixel gains this much
# in a frame with `_USUAL_PIXELS` of them.
_GAIN, _USUAL_PIXELS = 0.025, 500
# In a frame with more hits, or more sources at stake, each counts for less by this power. So a
# frame's first lost source is dear, and no one frame rules the loss.
CROWDING = 0.55
# A frame keeps about this many of its events, and favours those in doubt.
MOST_EVENTS = 96
# The columns of `Lesson.truth`. The weight is the number of events that one stands for.
GAIN, COST, IS_HIT, HARMS, WEIGHT = range(5)


@dataclass(frozen=True)
class Lesson:
    """Some events of one frame, as `weigh` takes them, and a row of truth for each."""

    peaks: Array
    numbers: Array
    company: Array
    others: Array
    facts: Array
    truth: Array


def _as_a_user_would(dice: Dice, made: Simulated) -> FrameModel:
    """Measure a frame, given what a user might say of it."""
    camera = Camera(1.0 if dice.chance(0.4) else None, mosaic="one colour" in made.ingredients)
    options = Options(
        kind=made.kind if made.kind != "dark" and dice.chance(0.2) else None,
        sigclip=dice.scale(3, 7) if dice.chance(0.12) else Options.sigclip,
        psffwhm=made.fwhm * np.exp(dice.normal(0.08) - 0.05) if dice.chance(0.12) else None,
    )
    return prepare(as_given(dice, made), camera, options)


def _severity(sigma: Array) -> Array:
    """Return how much worse it is to get so many sigma wrong than to get `HARM_SIGMA` wrong."""
    return 1 + np.log10(np.maximum(sigma / HARM_SIGMA, 1))


def _outcomes(made: Simulated, model: FrameModel, events: Events) -> Array:
    """Return what removing each event would gain and cost, whether it is a hit, and if it harms."""
    residual, pixels = model.exposure.residual, events.pixels
    at, struck = (pixels.y, pixels.x), (made.data - made.unhit) / made.sigma
    sky = residual.background(*at)
    fill = sky + residual.scale * pixels.light
    charge, light = events.total(struck[at]), events.total((made.light[at] - fill) / made.sigma[at])
    is_hit = (events.greatest(struck[at]) > 2) & (charge > light)
    # Light is lost where no hit is near, or where an event is more light than hit.
    clear = ~ndimage.maximum_filter(struck > 0.5, 3)[at]
    lost = events.total(clear * (made.unhit[at] - fill) / made.sigma[at])
    lost = np.where(is_hit, lost, np.maximum(lost, light))
    harms = lost > HARM_SIGMA
    # Noise on the sky is not light either. The threshold, not the verdict, decides how much goes.
    on_sky = events.mean((made.light[at] - sky) / made.sigma[at]) < 1
    is_noise = made.gaussian & on_sky & ~is_hit & (light < 1.5) & ~harms

    crowding = ((np.sum(struck > 5) + 20) / _USUAL_PIXELS) ** -CROWDING
    mended = events.total(((struck[at] - 1) / 4).clip(0, 1)) ** 0.8 * np.sqrt(_severity(charge))
    gain = _GAIN * (crowding * mended + is_noise)
    at_stake = max(int(np.sum(harms & (events.mean(pixels.odds) > 0))), 1) ** -CROWDING
    harm = at_stake * _severity(lost)
    slight = _GAIN * (0.5 + light.clip(0, HARM_SIGMA) / 2) * ~(is_hit | is_noise)
    return np.column_stack([gain, np.where(harms, np.maximum(harm, slight), slight), is_hit, harms])


def make_lesson(seed: int, without: Collection[str] = ()) -> Lesson | None:
    """Clean the frame of one seed as far as the verdict. Return None if it has no events."""
    dice = Dice([seed, *b"verdict"])
    made = simulate(seed, without, confusable(seed))
    model = _as_a_user_would(dice, made)
    if not model.searchable:
        return None
    residual, k = model.exposure.residual, model.options.sigclip
    events = Events.among(extended.judge_pixels(model, k)[0], k, residual.shape[1])
    if not len(events):
        return None
    truth = _outcomes(made, model, events)
    # Events are drawn in proportion to how much of their stake is in doubt.
    odds = events.mean(events.pixels.odds)
    doubt = 0.03 + truth[:, GAIN] / (1 + np.exp(odds / 2 - 2)) / _GAIN
    doubt += truth[:, COST] / (1 + np.exp(-odds)) / _GAIN
    chance = np.minimum(doubt * MOST_EVENTS / doubt.sum(), 1) if len(odds) > MOST_EVENTS else 1.0
    kept = np.flatnonzero(dice.rng.random(len(odds)) < chance)
    if not len(kept):
        return None
    outlines, company = Outlines.of(events), gather_company(model, events)
    numbers = own_numbers(events, outlines, residual.shape)
    peaks, numbers = describe_events(residual, events, outlines, numbers, kept)
    lesson = Lesson(
        peaks.astype("f2"),
        numbers.astype("f2"),
        company.peaks.astype("f2"),
        kept[:, None] != company.labels,
        company.facts,
        np.column_stack([truth, np.ones(len(odds)) / chance])[kept].astype("f4"),
    )
    return lesson if all(np.isfinite(part).all() for part in vars(lesson).values()) else None
