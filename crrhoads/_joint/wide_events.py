"""What only one exposure shows, and is too wide for the network to have taken for a hit."""

import numpy as np
from scipy import ndimage

from .._arrays import Array, greatest_of_each
from .._detect.events import DOUBTFUL
from .._detect.learned.rounds import DISMISSED, PixelOdds
from .._detect.model import FrameModel
from .._detect.results import DoubtfulEvents, HitPixels
from .._measure.mesh import Window
from .._measure.psf import fit_stars
from .cleaned import CleanedWindow
from .comparison import MARGIN
from .predict import MeanPrediction
from .smoothing import blur, widen

# The others show blank sky where they predict under this share of an excess.
BLANK = 0.25
# Blurring leaves this share of the noise. An excess counts from this many sigma after that.
_BLURRED, _CLEAR = 3 / 8, 7
# A source has the PSF's shape up to this factor in width, which allows for the field's aberrations.
_WIDER = 1.5
# It may be drawn out by any amount, as an asteroid is; it is a trail from this ratio of its axes.
_TRAIL = 2.5
# The fit to it may leave this share of its peak, beyond twice what the fits to stars leave.
_MISFIT = 0.05
# The shape of a source is measured from this many sigma.
_MEASURABLE = 10
# In a spectrum, no hit has this many pixels.
_LARGEST = 450


def find_wide_events(
    model: FrameModel,
    k: float,
    own: CleanedWindow,
    others: MeanPrediction,
    window: Window,
    judged: PixelOdds,
) -> tuple[HitPixels, DoubtfulEvents]:
    """Return the new things in a window that are hits, and those that are kept as transients."""
    top, left = (part.start - MARGIN for part in window)
    odds, excess = np.zeros_like(own.raw), own.light - others.matched
    odds[judged.y - top, judged.x - left] = judged.odds
    # Within the tile the raw pixels are used, so what the network rejected is tested again.
    inside = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]
    excess[inside] = own.raw[inside] - others.matched[inside]
    excess[odds > 0] = np.nan
    noise = np.sqrt(own.variance + others.variance)
    smooth = blur(np.nan_to_num(excess))
    sigma = smooth / (_BLURRED * widen(noise, 1))
    seeds = (sigma > _CLEAR) & (widen(np.nan_to_num(others.matched), 1) < BLANK * smooth)
    if not seeds.any():
        return HitPixels.none(), DoubtfulEvents.none()
    labels = ndimage.label(sigma > k, np.ones((3, 3)))[0]
    y, x = np.nonzero(np.isin(labels, labels[seeds]))
    labels = np.unique(labels[y, x], return_inverse=True)[1]
    peaks, charge = greatest_of_each(labels, smooth[y, x]), np.bincount(labels, smooth[y, x])
    # The wings of a star that has brightened are not new.
    new = np.bincount(labels, others.matched[y, x]) < BLANK * charge
    is_hit = new & _are_hits(model, own.raw, excess, noise, labels, y, x, peaks)
    if model.options.transients:
        # Real light may fit badly, so the network can overrule the fit. Pixels that it has not
        # judged count as even odds, or it would keep every wide hit.
        is_hit &= np.bincount(labels, (odds * smooth)[y, x]) > DISMISSED * charge

    core = (
        (np.minimum(y, x) >= MARGIN) & (y < len(excess) - MARGIN) & (x < excess.shape[1] - MARGIN)
    )
    fill, variance = others.matched[y, x], others.denoised_variance[y, x]
    significance = (own.raw[y, x] - fill) / np.sqrt(own.variance[y, x] + variance)
    hits = HitPixels(y + top, x + left, fill, np.sqrt(abs(variance)), significance)
    doubts = DoubtfulEvents(y[peaks] + top, x[peaks] + left, charge, np.full(len(peaks), DOUBTFUL))
    removed = core & is_hit[labels] & (significance > model.options.rim * k)
    return hits[removed], doubts[new & ~is_hit & core[peaks]]


def _are_hits(
    model: FrameModel,
    raw: Array,
    excess: Array,
    noise: Array,
    labels: Array,
    y: Array,
    x: Array,
    peaks: Array,
) -> Array:
    """Tell which events do not have the shape of this exposure's stars."""
    sources, size = model.sources, np.bincount(labels)
    if not model.options.transients:
        # A sky line or a trace that the others lack is far larger than any hit.
        return (sources.kind != "spectrum") | (size < _LARGEST)
    if sources.stars is None or sources.measured is None:
        return np.zeros(len(peaks), bool)
    width = sources.measured.recorded
    steps = np.arange(-(reach := min(int(2 * width) + 3, MARGIN)), reach + 1)
    at = (
        (y[peaks] * excess.shape[1] + x[peaks])[:, None, None]
        + steps[:, None] * excess.shape[1]
        + steps
    )
    variance = np.nan_to_num(noise.take(at, mode="clip") ** 2, posinf=1)
    is_hit = excess[y, x][peaks] > _MEASURABLE * noise[y, x][peaks]
    # A source that has moved looks like a star in our own pixels, though not in the difference.
    for image in (excess, raw):
        fits = fit_stars(image.take(at, mode="clip"), variance, width)
        wide = (fits.minor > _WIDER * width) & (fits.major < _TRAIL * fits.minor)
        is_hit &= wide | (fits.misfit > 2 * np.median(sources.stars.misfit) + _MISFIT)
    return is_hit
