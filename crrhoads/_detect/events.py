"""From the network's odds for single pixels to events that are removed or left in doubt."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array, among, connect, greatest_of_each, touching
from .learned.rounds import DISMISSED, FAINT, GOOD_FILL, PixelOdds
from .lookalikes import misfit_to_sources
from .model import FrameModel
from .options import LONE_RIM
from .results import DoubtfulEvents, HitPixels

# The log odds that an event needs to be removed rise with the light at stake. They are interpolated
# between these sums of its pixels' significances.
_STAKES, _ODDS_NEEDED = (5, 10), (-2.5, 1.7)
# On light of over this many sigma it needs at least even odds, so that noise is flagged less there.
_ON_LIGHT_SIGMA = 1
# Where other exposures were asked it needs these log odds, as their noise stands out too.
_ON_PREDICTED_LIGHT = 1
# An event of under this many sigma is too faint to show a shape.
_SLIGHT = 10
# Between these chi-squareds an event goes from just like the frame's real sources to like none.
_STARLIKE, _UNLIKE = 15, 40
# To look just like them costs it these log odds.
_SOURCE_PENALTY = 2.5
# It costs this much if other exposures have been asked, since they lack a transient too.
_TRANSIENT_PENALTY = 5
# If the error of an event's fill is over this share of its charge, its odds fall in proportion.
_SURE_FILL = 0.2
# The network allows too little for how common hits are in a frame. So this share of the log ratio
# of its hits to its sources is added, within these limits. Each count starts from this many.
_COUNTED, _LIMITS, _FEW = 0.4, (-1, 2), 3
# The true log odds of a hit are this many times an event's, plus this: a logistic fit to the events
# that were left in simulated frames.
_CALIBRATION = (0.59, 0.09)
# Events are listed as doubtful from this chance of being hits.
DOUBTFUL = 0.05


class Events(NamedTuple):
    """Groups of touching pixels that may be hits."""

    # The pixels, as rows of a `PixelOdds`, and the event that each belongs to.
    rows: Array
    labels: Array
    # For each event: the row of its clearest pixel, its excess in sigma, and the log odds of a hit.
    peaks: Array
    excess: Array
    odds: Array


def _find_events(
    judged: PixelOdds, k: float, model: FrameModel, prior: float, compared: Array
) -> Events:
    """Group sorted pixels. Each event holds a pixel that was nominated and is over ``k`` sigma."""
    residual = model.exposure.residual
    stride, places = residual.shape[1] + 2, np.array([judged.y, judged.x])
    index, sigma, likely = judged.y * stride + judged.x, judged.significance, judged.odds > 0
    # What is likely is kept apart from what is only possible, so that a hit takes no star with it.
    possible = (judged.odds > DISMISSED) & ~touching(index, index[likely], stride)
    rows = np.flatnonzero(likely | possible)
    labels = connect(index[rows], stride)
    seeded = np.bincount(labels, (judged.nominated & (sigma > k))[rows])[labels] > 0
    rows, labels = rows[seeded], np.unique(labels[seeded], return_inverse=True)[1]
    peaks, excess = rows[greatest_of_each(labels, sigma[rows])], np.bincount(labels, sigma[rows])
    odds, error = (
        np.bincount(labels, values[rows]) / excess
        for values in (sigma * judged.odds, judged.error / judged.noise)
    )
    odds -= np.log(np.maximum(error / _SURE_FILL, 1)) * (excess > _SLIGHT)
    odds += np.where(compared[peaks], 0, prior)
    cost = np.where(compared[peaks], _TRANSIENT_PENALTY * model.options.transients, _SOURCE_PENALTY)
    # The chi-squared is computed only where it could change the decision.
    if (asked := (odds < _ODDS_NEEDED[1] + cost) & (excess > _SLIGHT)).any():
        suspect = places[:, judged.odds > DISMISSED / 2]
        misfit = misfit_to_sources(residual, model.sources.peaks, suspect, places[:, peaks[asked]])
        odds[asked] -= cost[asked] * np.interp(misfit, (_STARLIKE, _UNLIKE), (1, 0))
    return Events(rows, labels, peaks, excess, odds)


def frame_odds(judged: PixelOdds, model: FrameModel) -> float:
    """Return what the frame's own count of hits and sources adds to the log odds of each event."""
    width, (y, x) = model.exposure.residual.shape[1], model.sources.peaks
    index = judged.y * width + judged.x
    hits, suspects = (
        among(y * width + x, index[judged.odds > odds]).sum()
        for odds in (_ODDS_NEEDED[1], DISMISSED / 2)
    )
    ratio = np.log((hits + _FEW) / (len(y) - suspects + _FEW))
    return float(np.clip(_COUNTED * ratio, *_LIMITS))


def decide(
    judged: PixelOdds, k: float, model: FrameModel, prior: float, compared: Array
) -> tuple[HitPixels, DoubtfulEvents]:
    """
    Return the pixels of the events that are removed, and the events that are left in doubt.

    ``compared`` tells which of the judged pixels were compared with other exposures. The rest gain
    the log odds ``prior``, which are the `frame_odds`.
    """
    stride = model.exposure.residual.shape[1] + 2
    index, sigma = judged.y * stride + judged.x, judged.significance
    rows, labels, peaks, excess, odds = _find_events(judged, k, model, prior, compared)
    # An event goes or stays whole, so that no source is left half removed.
    removed = odds > np.interp(excess, _STAKES, _ODDS_NEEDED)
    on_sky = (judged.light < _ON_LIGHT_SIGMA * judged.noise)[peaks]
    # Other exposures show sky under a transient, whose wings lie beside what is left of it.
    left = compared & (sigma > k)
    left[rows[removed[labels]]] = False
    on_sky &= ~touching(index[peaks], index[left], stride)
    removed &= on_sky | (odds > _ON_PREDICTED_LIGHT * compared[peaks])
    # A faint neighbour with a good fill joins a removed event, whatever its odds.
    faint = (sigma < FAINT) & (judged.error < GOOD_FILL * judged.noise)
    flagged = faint & touching(index, index[rows[removed[labels]]], stride)
    flagged[rows] = removed[labels]
    if model.options.sigfrac is None:
        # Pixels under `LONE_RIM` are kept only in events where two touching pixels pass it.
        groups, clear = connect(index[flagged], stride), sigma[flagged] > LONE_RIM * k
        cores = connect(index[flagged][clear], stride)
        spread = np.bincount(groups[clear], np.bincount(cores)[cores] > 1, len(groups))
        flagged[flagged] = clear | (spread[groups] > 0)
    hits, charge = judged[flagged], np.bincount(labels, (judged.value - judged.light)[rows])
    chance = special.expit(np.polyval(_CALIBRATION, odds))
    doubtful = DoubtfulEvents(judged.y[peaks], judged.x[peaks], charge, chance)[
        ~removed & (chance > DOUBTFUL)
    ]
    return HitPixels(hits.y, hits.x, hits.light, hits.error, hits.significance), doubtful
