"""From a frame to its hits and their replacements, by either method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .._arrays import CACHE_PIXELS, Array, in_pieces
from .._parts.canvas import Canvas
from .._parts.fills import NEIGHBOUR_FILLS, from_neighbours
from .._parts.kernel import Kernel
from . import extended, paper
from .hits import Hits
from .options import Camera, Frame, Options
from .sky import find_sky
from .survey import Survey, survey_frame

CLEANTYPES = ("background", "none", *NEIGHBOUR_FILLS)
# Fewer pixels than this, or a side under three, cannot show their own noise.
_TINY = 100


@dataclass(frozen=True)
class _Method:
    find: Callable[[Canvas, Survey, Kernel, float, Options], tuple[Hits, int]]
    false_alarm_rate: Callable[[Survey, Kernel, float, Options], float]
    filtered: Callable[[Array, Kernel, int], Array]
    noise_from_differences: bool


METHODS = {
    "extended": _Method(extended.find, extended.false_alarm_rate, extended.filtered, True),
    "paper": _Method(paper.find, paper.false_alarm_rate, paper.filtered, False),
}


@dataclass(frozen=True)
class Outcome:
    """What was found and how. Arrays have an entry per flagged pixel, in the data's units."""

    y: Array
    x: Array
    values: Array
    fill: Array
    error: Array
    significance: Array
    survey: Survey
    kernel: Kernel
    sigclip: float
    iterations: int
    expected_false_alarms: float
    # The repaired frame in units of its noise, kept only on request.
    residual: Canvas | None

    def mask(self) -> Array:
        """Return the flagged pixels as an image."""
        mask = np.zeros(self.survey.sky.level.shape, bool)
        mask[self.y, self.x] = True
        return mask


def run(frame: Frame, camera: Camera, options: Options, *, keep_residual: bool = False) -> Outcome:
    """Find the hits in a frame."""
    method = METHODS[options.method]
    sky = find_sky(frame, options, from_differences=method.noise_from_differences)
    canvas = sky.residual(options.workers)
    survey = survey_frame(sky, canvas, camera, options)

    def expected(k: float) -> float:
        rate = method.false_alarm_rate(survey, survey.kernel(options, k), k, options)
        return survey.usable_pixels * rate

    k = options.sigclip if options.false_alarms is None else _solve(expected, options.false_alarms)
    kernel = survey.kernel(options, k)
    searched = not sky.blank and survey.usable_pixels >= _TINY and min(canvas.shape) >= 3
    hits, passes = method.find(canvas, survey, kernel, k, options) if searched else (Hits.none(), 0)
    y, x = canvas.position(hits.index)
    noise = sky.noise.at(y, x)
    return Outcome(
        y=y,
        x=x,
        values=frame.data[y, x].astype(float),
        fill=sky.at(y, x) + hits.fill * noise,
        error=hits.error * noise,
        significance=hits.significance,
        survey=survey,
        kernel=kernel,
        sigclip=k,
        iterations=passes,
        expected_false_alarms=expected(k) * searched,
        residual=canvas if keep_residual else None,
    )


def _solve(expected: Callable[[float], float], wanted: float) -> float:
    low, high = 2.0, 30.0
    if expected(low) <= wanted:
        return low
    if expected(high) >= wanted:
        return high
    return float(optimize.brentq(lambda k: expected(k) - wanted, low, high, xtol=1e-6))


def replacements(outcome: Outcome, cleantype: str | None) -> tuple[Array, Array]:
    """Return the value and the error to put at each flagged pixel."""
    y, x, sky = outcome.y, outcome.x, outcome.survey.sky
    if cleantype is None:
        return outcome.fill, outcome.error
    fill = sky.at(y, x)
    if cleantype in NEIGHBOUR_FILLS:
        mask = outcome.mask()

        def local(s: slice) -> Array:
            return from_neighbours(cleantype, sky.frame.data, sky.frame.mask, mask, y[s], x[s])

        nearby = np.concatenate(in_pieces(local, len(y), CACHE_PIXELS // 25))
        fill = np.where(np.isnan(nearby), fill, nearby)
    # A simpler fill is wrong by about its distance from the method's own.
    return fill, np.hypot(outcome.error, fill - outcome.fill)
