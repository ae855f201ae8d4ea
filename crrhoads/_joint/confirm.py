"""An event that only the comparison shows must be sharp in its own exposure too."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .._detect.outcome import Outcome
from .._groups import connect
from .guide import JointGuide
from .view import MARGIN, View

# The others show blank sky if they predict under this share of a pixel, there and beside it.
_BLANK = 0.25
# A pixel with under this share of an event's greatest charge is a rim, and proves nothing.
_RIM = 0.25


def confirmed(outcome: Outcome, views: Sequence[View], guides: Sequence[JointGuide]) -> Array:
    """Tell which flagged pixels belong to events that cannot be the error of a prediction."""
    kept = np.zeros(len(outcome.y), bool)
    planes = outcome.split(outcome.y, outcome.x)
    for (_, rows, y, x), view, guide in zip(planes, views, guides, strict=True):
        at, stride = (y + MARGIN, x + MARGIN), view.plane.shape[1] + 2
        proof = view.sharp[at] > guide.blended
        if view.plane.undersampled:
            # A hit may look just like an undersampled star, and then only blank sky exposes it.
            dy, dx = np.indices((3, 3)).reshape(2, -1, 1) - 1
            around = np.ravel_multi_index((y + dy, x + dx), view.plane.shape, mode="clip")
            proof |= guide.maps[0].take(around).max(0) < _BLANK * view.light[at]
        events, charge = connect(y * stride + x, stride), (outcome.values - outcome.fill)[rows]
        most = np.zeros(len(events))
        np.maximum.at(most, events, charge)
        proof = proof & (charge > _RIM * most[events]) | (view.removed[at] > 0)
        kept[rows] = np.bincount(events, proof)[events] > 0
    return kept
