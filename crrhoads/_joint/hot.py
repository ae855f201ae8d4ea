"""Hot pixels: lone ones that are flagged at the same place on the detector, time after time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._arrays import Array, among
from .._detect.outcome import Outcome

# A hot pixel's neighbours hold under this share of what the sharpest star would give them,
# and never over the second share of its own excess.
_OF_A_STAR, _MOST = 0.6, 0.15
# On shared pixels a faint source recurs too, so they must also lack this many sigma of its light.
_SURE = 3.0
_BESIDE = np.array([[0, 0, 1, -1], [1, -1, 0, 0]])


def flat_index(outcome: Outcome) -> Array:
    """Return the sorted flat indices of the flagged pixels."""
    return outcome.y * outcome.frame.data.shape[1] + outcome.x


def _lone(outcome: Outcome) -> Array:
    """Tell which flagged pixels stand alone, and were not flagged only as the rim of another."""
    frame, model = outcome.frame, outcome.search.model
    dy, dx = outcome.step * _BESIDE
    beside = frame.sample(outcome.y[:, None] + dy, outcome.x[:, None] + dx, frame.data)
    spill = np.nan_to_num(beside - outcome.fill[:, None]).mean(1)
    excess = outcome.values - outcome.fill
    star = 1 if model.kind == "dark" else model.psf.sharpest.at(*_BESIDE).mean()
    narrow = spill < min(_OF_A_STAR * star, _MOST) * excess
    # The mean of four pixels has half the noise of one.
    sure = 2 * (star * excess - spill) * outcome.significance > _SURE * excess
    return narrow & sure & (outcome.significance > outcome.sigclip)


def find_hot(outcomes: Sequence[Outcome]) -> dict[tuple[int, ...], Array]:
    """Return, for each shape of frame, the pixels that are flagged in most, and alone in some."""
    groups: dict[tuple[int, ...], list[Outcome]] = {}
    for outcome in outcomes:
        groups.setdefault(outcome.frame.data.shape, []).append(outcome)
    hot = {}
    for shape, group in groups.items():
        flagged = np.concatenate([flat_index(outcome) for outcome in group])
        pixels, counts = np.unique(flagged, return_counts=True)
        # In the other frames a hit may lie beside it.
        lone = flagged[np.concatenate([_lone(outcome) for outcome in group])]
        hot[shape] = np.intersect1d(pixels[counts > max(len(group) / 2, 1)], lone)
    return hot


def with_hot(outcome: Outcome, hot: Array) -> Outcome:
    """Note which of the flagged pixels are hot."""
    return replace(outcome, hot=among(flat_index(outcome), hot))
