"""Hot pixels: lone ones that are flagged at the same place on the detector, time after time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._arrays import Array, among
from .._detect.hits import Hits
from .._detect.outcome import Outcome
from .._detect.repair import fill_pixels

# A hot pixel's neighbours hold under this share of what the sharpest star would give them,
# and never over the second share of its own excess.
_OF_A_STAR, _MOST = 0.6, 0.15
# On shared pixels a faint source recurs too, so they must also lack this many sigma of its light.
_SURE = 3.0
_BESIDE = np.array([[0, 0, 1, -1], [1, -1, 0, 0]])


def _flat_index(outcome: Outcome) -> Array:
    """Return the sorted flat indices of the flagged pixels."""
    return outcome.y * outcome.frame.data.shape[1] + outcome.x


def _lone(outcome: Outcome) -> Array:
    """Tell which flagged pixels stand alone, and were not flagged only as the rim of another."""
    frame, model = outcome.frame, outcome.search.model
    dy, dx = outcome.step * _BESIDE
    beside = frame.sample(outcome.y[:, None] + dy, outcome.x[:, None] + dx, frame.data)
    spill = np.nan_to_num(beside - outcome.fill[:, None]).mean(1)
    excess = outcome.values - outcome.fill
    star = 1 if model.kind == "dark" else 0.5 ** (4 / model.psf.recorded**2)
    narrow = spill < min(_OF_A_STAR * star, _MOST) * excess
    # The mean of four pixels has half the noise of one.
    sure = 2 * (star * excess - spill) * outcome.significance > _SURE * excess
    return narrow & sure & (outcome.significance > outcome.sigclip)


def with_hot_pixels(outcome: Outcome, alone: Outcome, others: Sequence[Outcome]) -> Outcome:
    """
    Add to an exposure's result the hot pixels that it has left in, and note which pixels are hot.

    Those are flagged in most of the exposures, each cleaned ``alone``, and stand alone in some.
    """
    frame = outcome.frame
    group = [alone, *(other for other in others if other.frame.data.shape == frame.data.shape)]
    flagged = np.concatenate([_flat_index(one) for one in group])
    pixels, counts = np.unique(flagged, return_counts=True)
    lone = flagged[np.concatenate([_lone(one) for one in group])]
    hot = np.intersect1d(pixels[counts > max(len(group) / 2, 1)], lone)

    if frame.protected is not None:
        hot = hot[~frame.protected.flat[hot]]
    y, x = np.divmod(hot[~among(hot, _flat_index(outcome))], frame.data.shape[1])
    fill, error = fill_pixels(alone, y, x)
    excess = frame.sample(y, x, frame.data) - fill
    missed = Hits(y, x, fill, error, excess / np.hypot(error, outcome.sky_at(y, x)[1]))
    # A pixel that is hot only now and then is left alone while it is not.
    missed = missed[missed.significance > outcome.sigclip / 2]
    own = Hits(outcome.y, outcome.x, outcome.fill, outcome.error, outcome.significance)
    hits, doubtful = Hits.join([own, missed]).distinct(frame.data.shape[1]), outcome.doubtful
    index = hits.y * frame.data.shape[1] + hits.x
    return replace(
        outcome,
        **vars(hits),
        values=frame.data[hits.y, hits.x].astype(float),
        doubtful=doubtful[~among(doubtful.y * frame.data.shape[1] + doubtful.x, index)],
        hot=among(index, hot),
    )
