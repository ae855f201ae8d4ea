"""Choosing, once for a frame, the model of its light."""

from dataclasses import dataclass, replace

import numpy as np

from .._measure.epsf import unseen
from .._measure.exposure import Exposure, measure
from .._measure.frame import Camera
from .._measure.psf import USUAL_BETA, Psf, PsfGrid
from .guide import Guide
from .options import Options
from .spectrum.given import guide_for
from .spectrum.recognition import Ridges

# With no stars to measure, err sharp: this is near the sharpest that real optics give.
FALLBACK_FWHM = 1.1
# The paper's filter does nothing on so sharp a PSF, so it falls back on good seeing.
PAPER_FALLBACK_FWHM = 2.5
# Sources are counted down to this peak, in sigma, where a star and a hit are hardest to tell apart.
_FAINT = 20.0
# The number of stars brighter than a flux falls about as this power of it.
_COUNT_SLOPE = 0.6


@dataclass(frozen=True)
class LightModel:
    """What real light can look like in a frame."""

    kind: str
    psf: PsfGrid
    # Minus the log of the number of sources, and of hits, for each pixel: method.rst, equation 6.
    source_rarity: float
    hit_rarity: float
    guide: Guide | None = None


def choose_model(exposure: Exposure, camera: Camera, options: Options) -> LightModel:
    """Return the model that the options ask for, or that the frame shows."""
    frame, kind, published = exposure.residual.frame, options.kind, options.method == "paper"
    # A given sky model would hide the lines that show a spectrum and its PSF.
    bare = replace(frame, background=None)
    ridges = Ridges(exposure if frame.background is None else exposure.with_frame(bare))
    kind = kind or ("spectrum" if not published and ridges.is_spectrum() else "image")
    if kind != "spectrum" or published:
        psf = choose_psf(exposure, camera, options, None if kind == "dark" else exposure.psf)
        return LightModel(kind, psf, *_rarities(exposure, psf.sharpest))
    if frame.background is not None:
        ridges = Ridges(measure(bare, camera, None, exposure.workers, as_published=False))
    psf = choose_psf(exposure, camera, options, ridges.psf())
    guide = guide_for(exposure, ridges.exposure, psf.sharpest.finest)
    return LightModel(kind, psf, *_rarities(exposure, psf.sharpest), guide)


def choose_psf(
    exposure: Exposure, camera: Camera, options: Options, measured: PsfGrid | None
) -> PsfGrid:
    """Return the PSF that is given, or else the measured one, the camera's or the fallback."""
    if options.psf:
        return options.psf.grid(exposure.residual.shape)
    beta = options.psfbeta or USUAL_BETA
    if options.psffwhm is None and measured:
        if options.psfbeta is None:
            return measured
        return measured.map(lambda psf: Psf.moffat(psf.fwhm, beta))
    if options.psffwhm is None:
        source = "camera" if camera.fwhm else "fallback"
        fallback = PAPER_FALLBACK_FWHM if options.method == "paper" else FALLBACK_FWHM
        guess = Psf.moffat(camera.fwhm or fallback, beta)
        guess = replace(guess, misfit=unseen(0), speckle=unseen(0) / 3, spread=unseen(0))
        return PsfGrid.uniform(guess, source)
    # A bare FWHM says nothing of wings or elongation, and the repair needs both.
    factor = options.psffwhm / measured.sharpest.fwhm if measured else np.inf
    if measured and options.psfbeta is None and 0.75 < factor < 1.25:
        scaled = measured.map(lambda psf: psf.with_fwhm(psf.fwhm * factor))
        return replace(scaled, source="given")
    return PsfGrid.uniform(Psf.moffat(options.psffwhm, beta), "given")


def _rarities(exposure: Exposure, psf: Psf) -> tuple[float, float]:
    """Return how rare faint stars and hits are, from the census of bright objects."""
    objects, area = exposure.objects, np.prod(exposure.residual.shape)
    weight = exposure.real * (objects.minor < 1.5 * psf.minor)
    stars = 1.0
    if weight.any():
        # The brighter half of the census is complete, and the count law gives the rest.
        usual = np.median(objects.peak[weight > 0])
        stars = max(weight.sum() / 2 * (usual / _FAINT) ** _COUNT_SLOPE, stars)
    # The census's peaks go 2.5 times fainter, and so hold 1.7 times as many stars.
    hits = max(exposure.peaks - 1.7 * stars, 0.1 * exposure.peaks, 1)
    return float(np.log(area / stars)), float(np.log(area / hits))
