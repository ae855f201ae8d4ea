"""Pixels that are filled though the search did not flag them: a grown rim, and known defects."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage, spatial

from .._arrays import Array
from .fills import fill_pixels
from .results import DoubtfulEvents, FrameResult, HitPixels

# A hit this near a pixel could enter the fit that fills it, if it were not hidden. [pixels]
REACH = 32


def fill_near_hits(result: FrameResult, index: Array, hidden: Array) -> tuple[Array, Array]:
    """Return the fill and its error at sorted flat indices, without using the ``hidden`` pixels."""
    width = result.frame.data.shape[1]
    if not len(index):
        return np.zeros(0), np.zeros(0)
    # Whole rows are ruled out first, which is far quicker.
    margin = (REACH + 1) * width
    hidden = hidden[(hidden > index[0] - margin) & (hidden < index[-1] + margin)]
    tree = spatial.KDTree(np.transpose(np.divmod(index, width)))
    others = np.transpose(np.divmod(hidden, width))
    near = np.isfinite(tree.query(others, p=np.inf, distance_upper_bound=REACH)[0])
    unknown = np.union1d(index, hidden[near])
    fill, error = fill_pixels(result, *np.divmod(unknown, width))
    wanted = np.searchsorted(unknown, index)
    return fill[wanted], error[wanted]


def fills_at(result: FrameResult, index: Array) -> HitPixels:
    """Return the fills at some sorted flat indices, as `HitPixels` with a significance of 0."""
    fill, error = fill_near_hits(result, index, result.flat_index())
    y, x = np.divmod(index, result.frame.data.shape[1])
    # A blank frame has no model, and a fill with no error would get an infinite weight.
    return HitPixels(y, x, fill, error, np.zeros(len(y)))[error > 0]


def with_more_hits(result: FrameResult, added: HitPixels) -> FrameResult:
    """Return a result in which some more pixels are flagged and filled."""
    values = result.frame.data[added.y, added.x]
    new = vars(added) | {"values": np.where(np.isfinite(values), values, added.fill)}
    if result.hot is not None:
        new["hot"] = np.zeros(len(added), bool)
    joined: dict[str, Any] = {key: np.append(getattr(result, key), new[key]) for key in new}
    order = np.lexsort((joined["x"], joined["y"]))
    return replace(result, **{key: array[order] for key, array in joined.items()})


def with_additions(result: FrameResult, grow: int) -> FrameResult:
    """Grow the hits by ``grow`` pixels, and fill the frame's known defects."""
    frame = result.frame
    spared = np.zeros((), bool) if frame.protected is None else frame.protected
    if grow:
        hits, is_row = result.mask(), result.model.sources.kind == "extracted"
        rim = ndimage.maximum_filter(hits, (1 if is_row else 2 * grow + 1, 2 * grow + 1))
        rim &= ~hits & ~spared & np.isfinite(frame.data)
        index = np.flatnonzero(rim if frame.mask is None else rim & ~frame.mask)
        result = with_more_hits(result, fills_at(result, index))
    if frame.defects is None:
        return result
    result = replace(result, defects=fills_at(result, np.flatnonzero(frame.defects & ~spared)))
    # A protected defect stays, and is listed as a protected hit is, since it spoils the target.
    left = fills_at(result, np.flatnonzero(frame.defects & spared))
    charge = frame.data[left.y, left.x] - left.fill
    listed = DoubtfulEvents(left.y, left.x, charge, np.ones(len(left)))[np.isfinite(charge)]
    return replace(result, doubtful=DoubtfulEvents.join([result.doubtful, listed]))
