"""The numbers that the kernels need for one PSF, in one record."""

from typing import Any

import numpy as np

from .._compile import record
from .._measure.fitting import SIDE
from .._measure.psf import WELL_SAMPLED, Psf
from .search import Search

Settings = Any

# Candidates are judged together in cells of up to this side; a long track takes several.
CELL = 9
# Unless sigfrac is given, a hit's neighbours are tested at this share of the threshold, and
# at the second share until a second pixel has passed that: a lone pixel has shown no spread.
RIM, LONE_RIM = 0.5, 0.8
# A track is followed for this many rounds beyond its candidates, unless niter is given.
MOST_ROUNDS = 10
# Pixels differ in their response by this much, even after flat-fielding.
FLAT_ERROR = 0.01
# A star's tolerance, and its speckles, are these multiples of the median misfit of the PSF's
# own stars, half of which are worse than the median.
_TOLERANCE, _SPECKLE = 1.25, 2.0
# A spectrum's PSF is a Moffat profile of the measured widths, which fits less well.
_SPECTRAL_TOLERANCE = 1.5
# Light is correlated over this many times the finest FWHM. A sum of PSFs would give 1.41.
# A spectrum comes nearer to that, as its lines have no sharp core over wide wings.
_TEXTURE, _SPECTRAL_TEXTURE = 1.2, 1.33
# The texture is this many times the roughness that sound pixels show, since those were chosen
# for lying close to the fit. The ends of a spectrum's lines need more.
_UNREST, _SPECTRAL_UNREST = 1.7, 2.0
# Hits reach this FWHM in pixels. Anything sharper is a candidate, even where the stars are too.
_WIDEST_HIT = 2.4
# At this recorded FWHM, nearly all of a star can lie in one pixel.
_SHARPEST = 1.2
# Where a table fades, the model has a kink of this share of the light that is cut off.
_KINK = 0.04
# The counts of stars and of hits are for a peak of 20 sigma. This many nats turn the odds
# to those for one of the threshold's brightness: stars grow commoner towards it, and hits rarer.
_FAINT_STAR, _FAINT_HIT = -2.0, 1.0
# The threshold at which a star and a hit are weighed by their true odds.
_USUAL_THRESHOLD = 4.5
# The squared distances of the pixels that the filters use: the mean of a ring, then each line.
_NEAR = np.array([1.5, 1, 1, 2, 2, 4, 4, 8, 8])
_FAR = np.array([5.5, *(4 * _NEAR[1:])])
_FIELDS: dict[str, Any] = {
    # The thresholds, in sigma.
    **dict.fromkeys(("k", "rim", "lone_rim"), "f4"),
    # The terms of equation 2, and the scatter of the stars' log widths.
    **dict.fromkeys(("poisson", "tolerance", "roughness", "speckle", "spread"), "f4"),
    # The costs of equation 6, in nats.
    **dict.fromkeys(("source_cost", "event_cost"), "f4"),
    # The variance of stars too faint to be fitted, over that of the noise.
    "faint": "f4",
    # The texture over the roughness that is measured.
    "unrest": "f4",
    # A star of unit peak on the middle pixel.
    "star": ("f4", (7, 7)),
    # The error from the end of the PSF's table, as a share of a source's peak.
    "cutoff": "f4",
    # The texture's correlation, and a source too wide for a hit, fall as 2 ** (-this * r ** 2).
    **dict.fromkeys(("texture", "wide"), "f4"),
    # The most that a peak can be over its sides, by `Psf.sides`, for a star and that wide source.
    **dict.fromkeys(("steepest", "wide_steepest"), ("f4", 12)),
    # The most that a star's nearest sides can be over its peak.
    "shallowest": ("f4", 4),
    # The weights of equation 3.
    "peaks": ("f4", 9),
    **dict.fromkeys(("oversampling", "margin", "lag", "rounds", "dark"), "i8"),
    # How far the crest of a ring or a trail lies from its centre; 0 for a star with one peak.
    "crest": "i8",
}


def settings_by_psf(search: Search, k: float) -> dict[Psf, Settings]:
    """Return the settings for each of a frame's PSFs, at the threshold ``k``."""
    psfs = {psf for row in search.model.psf.cells for psf in row}
    return {psf: new_settings(search, psf, k) for psf in psfs}


def new_settings(search: Search, psf: Psf, k: float) -> Settings:
    """Return the settings for the tiles that have some PSF."""
    options, model, made = search.options, search.model, record(**_FIELDS)
    shares = (RIM, LONE_RIM) if options.sigfrac is None else (options.sigfrac,) * 2
    made.k, made.rim, made.lone_rim = k, k * shares[0], k * shares[1]
    made.poisson, made.spread = search.exposure.residual.poisson, psf.spread
    spectral = model.kind == "spectrum"
    tolerance = _SPECTRAL_TOLERANCE if spectral else _TOLERANCE
    made.tolerance, made.speckle = tolerance * psf.misfit, (_SPECKLE * psf.speckle) ** 2
    # A misfit is as smooth as the PSF, so the wider that is, the less of it is in one pixel.
    made.roughness = made.tolerance / 2 * min((_WIDEST_HIT / psf.finest) ** 2, 1)
    made.cutoff = _KINK * psf.cutoff
    made.star = psf.at(*np.mgrid[-3:4, -3:4])
    made.source_cost = model.source_rarity + _FAINT_STAR
    made.event_cost = (model.hit_rarity + _FAINT_HIT) * (k / _USUAL_THRESHOLD) ** 2
    made.oversampling, made.rounds = psf.oversampling, options.niter or MOST_ROUNDS
    # The sharper the stars, the less their light can be told from the pixels around.
    faint = np.clip(psf.finest - _SHARPEST, 0, max(psf.finest / WELL_SAMPLED, 1))
    made.faint = 0 if model.kind == "dark" else faint**2
    made.dark = model.kind == "dark"

    texture = _SPECTRAL_TEXTURE if spectral else _TEXTURE
    made.unrest = _SPECTRAL_UNREST if spectral else _UNREST
    made.texture = 4 / (texture * psf.finest) ** 2
    made.wide = wide = 4 / max(options.kernel_scale * psf.finest, _WIDEST_HIT) ** 2
    inner, outer = 0.5 ** (_NEAR * wide), 0.5 ** (_FAR * wide)
    made.peaks = 0 if made.dark else (1 - inner) / (inner - outer)
    made.steepest, made.shallowest = 1 / psf.sides.min(0), psf.sides[:, :4].max(0)
    # Four steps out, the wide source has a Moffat's wings, or the PSF's if those are fainter.
    wings = np.maximum((1 + 0.3 * wide * _FAR[5:]) ** 2.5, made.steepest[8:])
    made.wide_steepest = [*(1 / inner[1:]), *wings]
    # A cutout reaches most of a FWHM beyond a hit's rim.
    made.margin = np.clip(round(0.8 * psf.finest + 2.5), 4, 9)
    if psf.extent > psf.finest and not psf.partial:
        # Any part of such a star may be a candidate, and the cutout must show the rest.
        made.crest = min(round(psf.extent), psf.radius - 1)
        made.margin = np.clip(made.crest + 4, made.margin, (SIDE - CELL) // 2)
    # At this lag the texture's correlation is a half.
    made.lag = min(max(round(texture * psf.finest / 2), 1), 4)
    return made
