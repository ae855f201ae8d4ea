"""Whether a frame is a spectrum, and its PSF, from a few strips across it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import Array
from ..._measure.exposure import Exposure
from ..._measure.psf import PIXEL, Psf, PsfGrid
from .directions import smooth_slopes
from .ridges import CELL, best_slopes, cell_starts, read_cuts, spacing
from .widths import SIDE, Crests, find_crests, finest_width

# Where the strips are, as shares of the frame. The first avoids a gap between two detectors.
_STRIPS = np.array([0.42, 0.1, 0.27, 0.65, 0.88])
# A spectrum has at least this many pixels of ridge for each star. In the test frames, images with
# trails or bad columns have under 10, and spectra over 100.
_RIDGE_PER_STAR = 40
# Spectrographs are built to put two pixels across a line, which the pixels record as this.
_NYQUIST = float(np.sqrt(2**2 + PIXEL))
# A trace may be a galaxy's, and a line the image of a wide slit. So the wider of the two counts
# only up to this factor, which the fit of a source can absorb.
_MOST_STRETCH = 1.3
# Moffat's beta for a profile between a slit's image, which has no wings, and the seeing.
_BETA = 10.0
# Fewer spots than this may all be hits that lie on a trace.
_FEWEST_SPOTS = 3
# The image of a slit has shoulders as sharp as a Gaussian of this share of its FWHM.
_SHOULDERS = 0.9
# The typical cell scores up to 3.2 in the test images, and over 14 where orders fill the frame.
_BANDED = 7.0


@dataclass(frozen=True)
class Ridges:
    """The lines and traces that cross a few strips of an exposure."""

    exposure: Exposure

    def _crests(self, axis: int, shares: Array) -> tuple[Crests, float]:
        """Return the ridges along an axis in some strips, and how many cross the typical one."""
        residual = self.exposure.residual
        length, width = residual.shape[axis], residual.shape[1 - axis]
        along = np.unique((shares * max(length - CELL, 0)).astype(np.intp))
        cuts = read_cuts(residual, axis, along, cell_starts(width, overlap=2 * SIDE))
        slope, score = best_slopes(cuts, spacing(length))
        slope = smooth_slopes(cuts.along, cuts.across, slope, score)
        counted = crests = find_crests(cuts, slope, spacing(length))
        if np.median(score) > _BANDED and len(crests) < len(cuts):
            # The flat-topped orders of a lamp have no crests, but their gradient has.
            rise = abs(np.diff(cuts.value, prepend=cuts.value[..., :1]))
            edges = replace(cuts, value=rise, variance=2 * cuts.variance)
            counted = Crests.join([crests, find_crests(edges, slope, spacing(length))])
        return crests, float(np.median((counted.along == np.unique(cuts.along)[:, None]).sum(1)))

    @cached_property
    def _families(self) -> list[tuple[Crests, float]]:
        return [self._crests(axis, _STRIPS) for axis in (0, 1)]

    def is_spectrum(self) -> bool:
        """Tell whether ridges run through most of the frame, and outweigh its stars."""
        shape, objects = self.exposure.residual.shape, self.exposure.objects
        least = _RIDGE_PER_STAR * self.exposure.real @ (objects.major < 2 * objects.minor)
        # Most images are dismissed on the first strip.
        first = (self._crests(axis, _STRIPS[:1])[1] * shape[axis] for axis in (0, 1))
        if min(shape) < CELL // 2 or sum(first) <= least / 2:
            return False
        return bool(np.dot([count for _, count in self._families], shape) > least)

    def psf(self) -> PsfGrid | None:
        """Return the PSF that the widths of the ridges and of any spots show."""
        # The ridges along one axis show the width along the other.
        widths = np.array(
            [finest_width(c) if n and len(c) else np.inf for c, n in self._families[::-1]]
        )
        finest, widest = widths.min(), np.inf
        spots = self.exposure.psf
        if spots and spots.sharpest.stars >= _FEWEST_SPOTS:
            spot = spots.sharpest
            # Along its longer axis a spot is a piece of a ridge, and with no ridge it may be a
            # resolved knot of gas. Otherwise it shows a width that no ridge does.
            sizes = np.array([(spot.table > 0.5).sum(axis).max() for axis in (0, 1)])
            shown = (sizes < _MOST_STRETCH * sizes.min()) & (finest < np.inf)
            # A spot that is narrower than the ridges shows the slit's image.
            finest = min(finest, spot.minor * max(spot.minor / finest, _SHOULDERS))
            widest = spot.major
            widths[np.isinf(widths) & shown] = finest
        if finest == np.inf:
            return None
        if widths.max() == np.inf:
            finest = min(finest, _NYQUIST)
        widths = np.nan_to_num(widths, posinf=finest)
        recorded = np.minimum(widths / widths.min() * finest, min(_MOST_STRETCH * finest, widest))
        y, x = np.sqrt(np.maximum(recorded**2 - PIXEL, 1))
        return PsfGrid.uniform(Psf.moffat(x, _BETA, y / x), "measured")
