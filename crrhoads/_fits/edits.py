"""A user's corrections to one file: pixels to repair, and pixels to leave as they were."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._detect.additions import fills_at, with_more_hits
from .._detect.results import FrameResult

# What is added to an input's name to give that of its edits.
SUFFIX, UNSAVED_SUFFIX = ".reg", ".unsaved.reg"


@dataclass(frozen=True)
class PixelEdits:
    """
    The pixels of one frame that are ``added`` to its hits, and those ``kept`` as they were.

    Both are sorted flat indices into the exposed region. A pixel that is in both is kept.
    """

    added: Array
    kept: Array


def corrected(outcome: FrameResult, changes: PixelEdits) -> FrameResult:
    """Return what was found in a frame, with the user's edits applied. No other pixel changes."""
    if not len(changes.added) and not len(changes.kept):
        return outcome
    found = outcome.flat_index()
    stays, width = ~np.isin(found, changes.kept), outcome.frame.data.shape[1]
    names = ["y", "x", "values", "fill", "error", "significance"] + ["hot"] * (
        outcome.hot is not None
    )
    left = replace(outcome, **{name: getattr(outcome, name)[stays] for name in names})
    added = np.setdiff1d(changes.added, np.concatenate([found, changes.kept]))
    decided = np.concatenate([changes.added, changes.kept])
    doubtful, defects = outcome.doubtful, outcome.defects
    doubtful = doubtful[~np.isin(doubtful.y * width + doubtful.x, decided)]
    defects = defects[~np.isin(defects.y * width + defects.x, decided)]
    return replace(with_more_hits(left, fills_at(left, added)), doubtful=doubtful, defects=defects)
