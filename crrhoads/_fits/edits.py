"""A user's corrections to one file: pixels to repair, and pixels to leave as they were."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import spatial

from .._arrays import Array
from .._detect.fills import fill_pixels
from .._detect.results import FrameResult

# What is added to an input's name to give that of its edits.
SUFFIX, UNSAVED_SUFFIX = ".reg", ".unsaved.reg"
# A hit this near a pixel could enter the fit that fills it, if it were not hidden. [pixels]
REACH = 32


@dataclass(frozen=True)
class PixelEdits:
    """
    The pixels of one frame that are ``added`` to its hits, and those ``kept`` as they were.

    Both are sorted flat indices into the exposed region. A pixel that is in both is kept.
    """

    added: Array
    kept: Array


def fill_near_hits(outcome: FrameResult, index: Array, hidden: Array) -> tuple[Array, Array]:
    """Return the fill and its error at sorted flat indices, without using the ``hidden`` pixels."""
    width = outcome.frame.data.shape[1]
    if not len(index):
        return np.zeros(0), np.zeros(0)
    # Whole rows are ruled out first, which is far quicker.
    margin = (REACH + 1) * width
    hidden = hidden[(hidden > index[0] - margin) & (hidden < index[-1] + margin)]
    tree = spatial.KDTree(np.transpose(np.divmod(index, width)))
    others = np.transpose(np.divmod(hidden, width))
    near = np.isfinite(tree.query(others, p=np.inf, distance_upper_bound=REACH)[0])
    unknown = np.union1d(index, hidden[near])
    fill, error = fill_pixels(outcome, *np.divmod(unknown, width))
    wanted = np.searchsorted(unknown, index)
    return fill[wanted], error[wanted]


def corrected(outcome: FrameResult, changes: PixelEdits) -> FrameResult:
    """Return what was found in a frame, with the user's edits applied. No other pixel changes."""
    if not len(changes.added) and not len(changes.kept):
        return outcome
    data, doubtful = outcome.frame.data, outcome.doubtful
    found = outcome.y * data.shape[1] + outcome.x
    stays = ~np.isin(found, changes.kept)
    added = np.setdiff1d(changes.added, np.concatenate([found, changes.kept]))
    fill, error = fill_near_hits(outcome, added, found[stays])
    # A blank frame has no model, and a fill with no error would get an infinite weight.
    added, fill, error = (array[error > 0] for array in (added, fill, error))
    values = data[np.divmod(added, data.shape[1])]
    new = {"values": np.where(np.isfinite(values), values, fill), "fill": fill, "error": error}
    new["significance"] = np.zeros(len(added))
    new["y"], new["x"] = np.divmod(added, data.shape[1])
    if outcome.hot is not None:
        new["hot"] = np.zeros(len(added), bool)
    order = np.argsort(np.concatenate([found[stays], added]))
    joined: dict[str, Any] = {
        key: np.concatenate([getattr(outcome, key)[stays], new[key]])[order] for key in new
    }
    decided = np.concatenate([changes.added, changes.kept])
    undecided = ~np.isin(doubtful.y * data.shape[1] + doubtful.x, decided)
    return replace(outcome, **joined, doubtful=doubtful[undecided])
