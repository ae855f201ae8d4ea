"""The model of a frame that the search rests on: its measurements, its sources and the settings."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm

from .. import theory
from .._arrays import Array
from .._measure.exposure import Exposure, measure, measure_residual
from .._measure.frame import Camera, Frame
from .._measure.patterns import without_pattern
from .._measure.pixels import Residual, tiles
from .._measure.psf import NARROWEST, PIXEL, Psf, StarFits, fit_stars
from .kernel import Kernel
from .learned.features import REACH
from .learned.network import trained
from .learned.peaks import Hints, PeakSample, sample_peaks
from .options import Options

# The FWHM with no stars to measure. It errs sharp, near the limit of real optics. [pixels]
FALLBACK_FWHM = 1.1
# The paper's filter does nothing on so sharp a PSF, so it falls back on good seeing.
_PAPER_FALLBACK_FWHM = 2.5
# A peak counts as a star if its log odds of being a hit are under this (12%).
_MAX_STAR_LOG_ODDS = -2
# Least height at which a star shows its shape, in sigma.
_MIN_STAR_SIGMA = 8
# The network's guess at the FWHM picks out the stars among galaxies and blends. It is trusted to
# this much in the logarithm.
_GUESS_ERROR = 0.2
# The FWHM is this quantile of the stars', since most that goes wrong makes a star wider.
_FWHM_QUANTILE = 0.35
# The core of a star with wings is as sharp as a Gaussian of this share of its FWHM.
_CORE_SHARE = 0.75
# A frame is called a spectrum from these log odds. Those of a blank frame are about 0.
_SPECTRUM_LOG_ODDS = 1

# Fewer pixels than this, or a side under three, cannot show their own noise.
_MIN_PIXELS = 100
# A model of the background is dropped if over this share of the pixels dip under it.
_MAX_DIP_SHARE = 5e-4
# The depth of a dip, in sigma, which noise does not reach.
_DIP = 6


@dataclass(frozen=True)
class SourceModel:
    """What real light can look like in a frame."""

    kind: str
    # The PSF that is used, and the one that the frame shows, if any.
    psf: Psf
    measured: Psf | None
    # The fits to the stars that show it.
    stars: StarFits | None = None
    # The network's summary of the frame, and the facts and hints that went into it.
    summary: Array = field(default_factory=lambda: np.zeros(0))
    facts: Array = field(default_factory=lambda: np.zeros(0))
    # The rows and the columns of its peaks, the highest first.
    peaks: Array = field(default_factory=lambda: np.zeros((2, 0), np.intp))
    # The network's log odds that the frame is a spectrum.
    spectrum_odds: float = 0.0

    @property
    def least_width(self) -> float:
        """The least FWHM of real light, in pixels, if a PSF was given; otherwise 0."""
        shown = self.measured.recorded if self.measured and self.stars else np.inf
        return _CORE_SHARE * min(self.psf.recorded, shown) * (self.psf.source == "given")


def model_sources(exposure: Exposure, camera: Camera, options: Options) -> SourceModel:
    """Return the model that the options ask for, or that the frame shows."""
    sample = sample_peaks(exposure.residual, exposure.workers)
    hints = Hints(options.kind, exposure.gain_known, camera.mosaic, patterned=camera.patterned)
    summary = sample.summary(hints)
    shown, frame = summary, exposure.residual.frame
    if frame.background is not None and not camera.patterned:
        # A model of the sky would hide the lines that show a spectrum.
        bare = measure_residual(replace(frame, background=None), camera, None, as_published=False)[
            0
        ]
        shown = sample_peaks(bare, exposure.workers).summary(hints)
    spectrum_odds, guess = (value.item() for value in trained().guesses(shown))
    kind = options.kind or ("spectrum" if spectrum_odds > _SPECTRUM_LOG_ODDS else "image")
    kind = kind if options.kind or options.method != "paper" else "image"
    measured = stars = None
    if kind == "spectrum":
        # Lines and traces are not stars, so the guess has to do.
        measured = Psf.from_recorded(guess, "measured")
    elif kind == "image":
        measured, stars = _measure_psf(sample, summary, guess)

    if options.psf:
        psf = options.psf.sharpest(exposure.residual.shape)
    elif options.psffwhm:
        psf = Psf(options.psffwhm, "given")
    elif measured or camera.fwhm:
        psf = measured or Psf(camera.fwhm or 0, "camera")
    else:
        psf = Psf(_PAPER_FALLBACK_FWHM if options.method == "paper" else FALLBACK_FWHM, "fallback")
    psf = psf.with_wings(options.psfbeta) if options.psfbeta else psf
    # The network is told what the user or the header has said. It can see the rest for itself.
    if kind != "dark" and (psf.source in ("given", "camera") or (measured and psf.area)):
        hints = replace(hints, fwhm=psf.recorded, area=psf.area)
        summary = sample.summary(hints)
    facts = sample.with_hints(hints)
    return SourceModel(kind, psf, measured, stars, summary, facts, sample.places, spectrum_odds)


def _measure_psf(
    sample: PeakSample, summary: Array, guess: float
) -> tuple[Psf | None, StarFits | None]:
    """Fit those of a frame's sample of peaks that the network takes for light."""
    if sample.peaks is None:
        return None, None
    network, (cutouts, sites, features) = trained(), sample.peaks
    answer = network.answer(0, features, [], network.contexts(summary)[0])
    bright = sites.unscaled(answer.light) - sites.floor > _MIN_STAR_SIGMA * sites.noise(sites.floor)
    real = bright & (answer.odds < _MAX_STAR_LOG_ODDS)
    if not real.any():
        # If every bright source is hit, the network's guess is all that there is.
        all_hit = bright.sum() > len(bright) / 2
        return (Psf.from_recorded(guess, "measured") if all_hit else None), None
    radius = min(int(1.5 * guess) + 2, REACH)
    core = np.s_[REACH - radius : REACH + radius + 1]
    values = cutouts[real, core, core]
    variance = sites[real].noise(np.nan_to_num(values.T)).T ** 2
    stars = fit_stars(values, variance, guess)
    # A warm column is no star: it has no end, or is narrower than any light.
    possible = (stars.major < 2 * REACH) & (stars.minor**2 > NARROWEST**2 + PIXEL)
    stars = stars[np.isfinite(stars.misfit) & possible]
    if not len(stars):
        return None, None
    stars = stars[np.argsort(stars.minor)]
    total = np.cumsum(1 / (1 + (np.log(stars.minor / guess) / _GUESS_ERROR) ** 4))
    width = stars.minor[np.searchsorted(total, _FWHM_QUANTILE * total[-1])]
    alike = abs(np.log(stars.minor / width)) < _GUESS_ERROR
    return Psf.from_recorded(width, "measured"), stars[alike]


@dataclass(frozen=True)
class FrameModel:
    """An exposure, the model of its light, and the settings. Nothing in it changes."""

    exposure: Exposure
    sources: SourceModel
    options: Options

    @cached_property
    def searchable(self) -> bool:
        """Whether the frame has enough pixels and noise to be searched."""
        residual = self.exposure.residual
        sides = residual.shape[1:] if self.sources.kind == "extracted" else residual.shape
        enough = self.exposure.usable >= _MIN_PIXELS and min(sides) >= 3
        return enough and not residual.sky.blank

    def kernel(self, k: float) -> Kernel:
        """Return the paper's filter for the threshold ``k``."""
        xi = self.options.kernel_scale * self.sources.psf.fwhm / gaussian_sigma_to_fwhm
        return Kernel.solve(xi, k / self.exposure.electrons)

    def tail(self, k: float, kernel: Kernel | None = None) -> float:
        """Return the chance that blank sky exceeds ``k`` sigma, filtered by any ``kernel``."""
        skew = self.exposure.skew * (kernel.skew if kernel else 1)
        return float(theory.false_alarm_probability(k, skew))


def _dips_under(residual: Residual) -> bool:
    """Tell whether a given background is too rough to use. Hits make no dips, but its errors do."""
    windows = map(residual.read, tiles(residual.shape))
    dips = sum(np.count_nonzero(value < -_DIP * np.sqrt(variance)) for value, variance in windows)
    return bool(dips > _MAX_DIP_SHARE * np.prod(residual.shape))


def prepare(frame: Frame, camera: Camera, options: Options) -> FrameModel:
    """Measure a frame, and choose the model of its light."""
    published = options.method == "paper"
    with np.errstate(all="ignore"):
        flat = frame if published else without_pattern(frame)
        camera = replace(camera, patterned=flat is not frame)
        exposure = measure(flat, camera, options.box_size, options.workers, as_published=published)
        if frame.background is not None and not published and _dips_under(exposure.residual):
            return prepare(replace(frame, background=None), camera, options)
        return FrameModel(exposure, model_sources(exposure, camera, options), options)
