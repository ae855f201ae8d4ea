"""Tell hot pixels, which are flagged in most exposures, from hits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._arrays import Array, among
from .._detect.fills import fill_pixels
from .._detect.results import FrameResult, HitPixels

# A hot pixel's neighbours hold under this share of what the sharpest star would give them.
_MAX_SHARE_OF_STAR = 0.6
# They never hold over this share of its own excess.
_MAX_SPILL = 0.15
# In undithered exposures a faint star recurs too, so the neighbours must also be this far under
# what a star would give them. [sigma]
_MIN_DEFICIT = 3.0
# The row offsets and the column offsets of a pixel's four neighbours.
_BESIDE = np.array([[0, 0, 1, -1], [1, -1, 0, 0]])


def _lone(result: FrameResult) -> Array:
    """Tell which flagged pixels stand alone, and were not flagged only as the rim of another."""
    frame, sources = result.frame, result.model.sources
    dy, dx = result.step * _BESIDE
    beside = frame.sample(result.y[:, None] + dy, result.x[:, None] + dx, frame.data)
    spill = np.nan_to_num(beside - result.fill[:, None]).mean(1)
    excess = result.values - result.fill
    star = 1 if sources.kind == "dark" else 0.5 ** (4 / sources.psf.recorded**2)
    narrow = spill < min(_MAX_SHARE_OF_STAR * star, _MAX_SPILL) * excess
    # The mean of four pixels has half the noise of one.
    sure = 2 * (star * excess - spill) * result.significance > _MIN_DEFICIT * excess
    return narrow & sure & (result.significance > result.sigclip)


def with_hot_pixels(
    result: FrameResult, alone: FrameResult, others: Sequence[FrameResult]
) -> FrameResult:
    """
    Add to an exposure's result the hot pixels that it has left in, and note which pixels are hot.

    Those are flagged in most of the exposures, each cleaned ``alone``, and stand alone in some.
    """
    frame = result.frame
    group = [alone, *(other for other in others if other.frame.data.shape == frame.data.shape)]
    flagged = np.concatenate([one.flat_index() for one in group])
    pixels, counts = np.unique(flagged, return_counts=True)
    lone = flagged[np.concatenate([_lone(one) for one in group])]
    hot = np.intersect1d(pixels[counts > max(len(group) / 2, 1)], lone)

    if frame.protected is not None:
        hot = hot[~frame.protected.flat[hot]]
    y, x = np.divmod(hot[~among(hot, result.flat_index())], frame.data.shape[1])
    fill, error = fill_pixels(alone, y, x)
    excess = frame.sample(y, x, frame.data) - fill
    missed = HitPixels(y, x, fill, error, excess / np.hypot(error, result.sky_at(y, x)[1]))
    # A pixel that is hot only now and then is left alone while it is not.
    missed = missed[missed.significance > result.sigclip / 2]
    own = HitPixels(result.y, result.x, result.fill, result.error, result.significance)
    hits, doubtful = HitPixels.join([own, missed]).in_order(), result.doubtful
    index = hits.y * frame.data.shape[1] + hits.x
    return replace(
        result,
        **vars(hits),
        values=frame.data[hits.y, hits.x].astype(float),
        doubtful=doubtful[~among(doubtful.y * frame.data.shape[1] + doubtful.x, index)],
        hot=among(index, hot),
    )
