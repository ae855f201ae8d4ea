"""What an image's pixels show it to be, when its header does not say."""

import numpy as np
from scipy import ndimage

from .._arrays import Array
from .plane import Plane

# Enough rows to reach every part of a frame, and few enough to cost no time.
_ROWS = 32
# In noise, two pixels in three are higher or lower than both neighbours. Rounding noise of
# half a count to integers leaves a fifth, and a model has only its own few peaks.
_LEAST_TURNS = 0.05
# Where nothing is flagged a mask holds 0, 1 or a few low bits; a saturated frame holds far more.
_HIGHEST_UNFLAGGED = 64
# Independent noise steps the same way at half the pixels, and a shared bright spectrum or
# flat field at up to nine in ten. Only a function of the same pixels does so at nearly all.
_SAME_STEPS = 0.98
# Hits and hot pixels are narrower than this, and a star is not. [pixels]
_STAR_SIDE = 3
_STAR_SIGMA = 5
_SIGMA_PER_MAD = 1.4826
# A ramp is judged by this share of its pixels, the brightest. Their light grows by the same
# step at each read, to within this factor, even if some of them saturate.
_BRIGHTEST, _EVEN_STEPS = 0.005, 3
# Two frames could be a short exposure and a long one, and three the colours of one picture.
_LEAST_READS = 4


def sample(plane: Plane) -> Array:
    """Return evenly spaced rows of a plane's first frame."""
    return plane.values(np.s_[0, :: plane.shape[1] // _ROWS + 1])


def _steps(rows: Array) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.nan_to_num(np.sign(np.diff(rows)))


def has_noise(rows: Array) -> bool:
    """Tell whether values scatter from pixel to pixel, wherever there are any."""
    steps = _steps(rows)
    turns = np.count_nonzero(steps[:, 1:] * steps[:, :-1] < 0)
    return bool(turns > _LEAST_TURNS * np.count_nonzero(np.nan_to_num(rows)))


def follows(rows: Array, other: Array) -> bool:
    """Tell whether one image is worked out from another's pixels, as its error or weight is."""
    if np.array_equal(rows, other, equal_nan=True):
        return False
    same = _steps(rows) * _steps(other)
    counted = np.count_nonzero(same)
    # Over a few steps, agreement could be chance.
    return bool(counted > _ROWS and abs(same.sum()) > (2 * _SAME_STEPS - 1) * counted)


def holds_flags(plane: Plane) -> bool:
    """Tell whether a plane is whole numbers, most of them one low value, with no noise."""
    rows = sample(plane)
    if np.isfinite(rows).any() and _unflagged(rows[np.isfinite(rows)]) is None:
        return False
    # A few flags may lie between the rows of the sample.
    frame = np.nan_to_num(plane.values(0), nan=0, posinf=0, neginf=0)
    unflagged = _unflagged(frame)
    if unflagged is None or not (flagged := frame != unflagged).any():
        return False
    # Flags stand alone or in patches of one value. An image amid padding does neither.
    beside = flagged[:, 1:] & flagged[:, :-1] & (frame[:, 1:] != frame[:, :-1])
    return bool(np.count_nonzero(beside) < np.count_nonzero(flagged) / 2)


def _unflagged(values: Array) -> float | None:
    """Return the value that whole numbers would have as a mask where nothing is flagged."""
    middle = float(np.partition(values, values.size // 2, axis=None)[values.size // 2])
    if not 0 <= middle <= _HIGHEST_UNFLAGGED or np.any(values != np.rint(values)):
        return None
    # Noise, however slight, falls on both sides of its level.
    scattered = np.any(values == middle - 1) and np.any(values == middle + 1)
    return None if scattered or np.mean(values == middle) < 0.5 else middle


def accumulates(plane: Plane) -> bool:
    """Tell whether a cube's sources grow steadily from next to nothing, as in a ramp's reads."""
    if plane.shape[0] < _LEAST_READS:
        return False
    skies = np.median(np.nan_to_num(plane.values(np.s_[:, :: plane.shape[1] // 4 + 1])), (1, 2))

    def light(chosen_in: int) -> Array:
        frame = np.nan_to_num(plane.values(chosen_in), nan=-np.inf)
        count = int(_BRIGHTEST * frame.size) + 1
        y, x = np.divmod(np.argpartition(frame, -count, axis=None)[-count:], frame.shape[1])
        return np.nan_to_num(plane.values(np.s_[:, y, x]) - skies[:, None]).mean(1, float)

    with np.errstate(all="ignore"):
        last = light(-1)
        steps = np.diff(last)
        if not (steps.max() < _EVEN_STEPS * steps.min() and last[-1] > 2 * abs(last[0])):
            return False
        # A star that drifts brightens some pixels too, but it leaves others.
        first = light(0)
    return bool(first[-1] >= first[0])


def has_stars(pixels: Array) -> bool:
    """Tell whether a strip holds compact light, beyond the rows and columns of a bias."""
    if min(pixels.shape) < 2 * _STAR_SIDE:
        return False
    residual = np.nan_to_num(pixels, nan=0, posinf=0, neginf=0).astype(float)
    for axis in (0, 1):
        residual -= np.median(residual, axis, keepdims=True)
    noise = _SIGMA_PER_MAD * np.median(abs(residual))
    wide = ndimage.binary_erosion(residual > _STAR_SIGMA * noise, np.ones((_STAR_SIDE,) * 2))
    return bool(noise > 0 and wide.any())
