"""Deciding which pixels of a prediction are hit. Nothing here knows of PSFs."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._compile import f32, helper, record
from .light import UNREMARKABLE
from .prediction import MOST, Prediction, admit, significance
from .settings import Settings

SOUND, OPEN, HIT = range(3)
Verdict = Any
# A pixel this many thresholds from its prediction is a defect, and predicts nothing.
_DEFECT = 1.5
# An event with a pixel this many thresholds high needs no further proof.
_PLAIN = 3.0
# Pixels that pass as light may hold faint parts of a hit, which widens a fill's error this much.
_UNSEEN_CHARGE = 1.25


def new_verdict() -> Verdict:
    """Return room for what `classify` finds, with an entry for each pixel of a prediction."""
    return record(
        state=("u1", MOST),
        members=("i4", MOST),
        **dict.fromkeys(("filling", "error", "significance"), ("f4", MOST)),
    )


@helper
def _lowest(light: Prediction, verdict: Verdict) -> tuple[int, float]:
    pixel, lowest = -1, f32(np.inf)
    for n in range(light.context, light.count):
        if verdict.state[n] == OPEN:
            z = significance(light, n)
            if z < lowest:
                pixel, lowest = n, z
    return pixel, lowest


@helper
def _event(light: Prediction, verdict: Verdict, start: int) -> int:
    """Mark as hit the open pixels that connect to one, list them, and return their number."""
    verdict.members[0], verdict.state[start], size, done = start, HIT, 1, 0
    while done < size:
        y, x = light.y[verdict.members[done]], light.x[verdict.members[done]]
        for n in range(light.context, light.count):
            if verdict.state[n] == OPEN and abs(light.y[n] - y) < 2 and abs(light.x[n] - x) < 2:
                verdict.members[size], verdict.state[n] = n, HIT
                size += 1
        done += 1
    return size


@helper
def _by_clear(
    light: Prediction, verdict: Verdict, members: Array, n: int, settings: Settings
) -> bool:
    for m in members:
        touches = abs(light.y[n] - light.y[m]) < 2 and abs(light.x[n] - light.x[m]) < 2
        if touches and verdict.significance[m] > settings.lone_rim:
            return True
    return False


@helper
def classify(light: Prediction, verdict: Verdict, settings: Settings) -> None:
    """Admit pixels as light, the likeliest first, until only hits are left: equation 9."""
    k, first = settings.k, light.context
    widening = f32(_UNSEEN_CHARGE if light.terms else 1)
    for n in range(light.count):
        verdict.state[n] = SOUND if n < first else OPEN
        if n < first and abs(significance(light, n)) < _DEFECT * k:
            admit(light, n, n + 1, light.spill[n])
        # Where the light is flat, no pixel changes another's prediction.
        if light.terms == 0 and significance(light, n) < settings.rim:
            verdict.state[n] = SOUND
    while True:
        pixel, z = _lowest(light, verdict)
        if pixel < 0 or z >= settings.rim:
            break
        verdict.state[pixel] = SOUND
        if z > -_DEFECT * k:
            admit(light, pixel, first, light.spill[pixel])
    for n in range(first, light.count):
        verdict.filling[n], verdict.error[n] = (
            light.expected[n],
            widening * np.sqrt(light.variance[n]),
        )
        verdict.significance[n] = significance(light, n)
    for start in range(first, light.count):
        if verdict.state[start] != OPEN:
            continue
        size, clear, highest = _event(light, verdict, start), 0, f32(0)
        members = verdict.members[:size]
        for n in members:
            clear += verdict.significance[n] > settings.lone_rim
            highest = max(highest, verdict.significance[n])
        # What would it cost to take the event as light after all?
        evidence, allowance = f32(0), (k * f32(UNREMARKABLE)) ** 2
        for _ in range(size if highest < _PLAIN * k else 0):
            pixel, z = -1, f32(np.inf)
            for n in members:
                if verdict.state[n] == HIT and significance(light, n) < z:
                    pixel, z = n, significance(light, n)
            evidence += max(z * abs(z) - allowance, f32(0))
            verdict.state[pixel] = SOUND
            admit(light, pixel, first, f32(0))
        proved = highest >= _PLAIN * k or evidence + allowance > k * k
        for n in members:
            # A rim lies beside a clear pixel. A lone one has shown no spread, so it gets none.
            rim = verdict.significance[n] == highest or (
                clear > 1 and _by_clear(light, verdict, members, n, settings)
            )
            verdict.state[n] = HIT if proved and rim else SOUND
