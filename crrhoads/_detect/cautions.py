"""What a user should be told about a result before trusting it."""

from collections.abc import Iterator

import numpy as np

from .. import theory
from .._arrays import Array
from .._measure.psf import UNDERSAMPLED
from .options import Options
from .results import Caution, FrameResult

# A given FWHM over this many times the measured one is beyond the error of the measurement.
_MAX_FWHM_RATIO = 1.2
# Fewest hits left in that are worth a warning.
_MIN_HITS_LEFT = 15
# They must also be this share of the hits removed, or every large frame would warn.
_MIN_SHARE_LEFT = 0.15
# Flagging this share of the pixels is worth a warning: even an hour in orbit leaves fewer hit.
_IMPLAUSIBLE_SHARE = 0.15
# A loss of light is worth a warning if it is expected in this many places.
_MIN_SOURCES_LOST = 2.0
# That must also be this share of the events removed, or any frame that is large enough would warn.
_MIN_SHARE_LOST = 0.03
# A warning gives this many positions.
_POSITIONS_LISTED = 5


def cautions(result: FrameResult, options: Options) -> Iterator[Caution]:
    """Yield a `Caution` for each reason to distrust a result."""
    yield from result.cautions
    if not result.iterations:
        return
    model = result.model
    used, given = model.exposure.residual.frame.background, result.frame.background
    if given is not None and (used is None or not np.shares_memory(used, given)):
        yield Caution(
            "The background that was given was not used, since many pixels lie far under it. The "
            "sky was measured instead. Check that it is this frame's, in the units of its data."
        )
    if model.sources.kind in ("image", "spectrum"):
        yield from map(Caution, _psf_warnings(result, options))
    if model.exposure.residual.sky.correlated:
        yield Caution(
            "Neighbouring pixels share their noise, so the frame seems to have been resampled. "
            "Hits that were blurred with it are left in. Clean the original exposures instead."
        )
    risks = result.risks
    if (lost := risks.chance.sum()) > max(_MIN_SOURCES_LOST, _MIN_SHARE_LOST * len(risks)):
        yield Caution(
            f"Real light may have been removed: about {lost:.0f} of the {len(risks)} hits are "
            "expected to be sources that look like hits. Protect your targets, give psffwhm or "
            "psfk, or clean several exposures together with cosmicray_joint.",
            _worst_places(risks.y, risks.x, risks.chance),
        )
    usable = sum(plane.exposure.usable for plane in result.models)
    if (
        np.count_nonzero(result.significance)
        > _IMPLAUSIBLE_SHARE * usable + 2 * result.expected_false_alarms
    ):
        yield Caution(
            f"{len(result.y) / usable:.0%} of the pixels were flagged, which is implausible for "
            "cosmic rays, so real light may be lost. Check psffwhm and invar, and mask any bad "
            "regions.",
            _worst_places(result.y, result.x, result.values - result.fill),
        )


def _worst_places(y: Array, x: Array, badness: Array) -> tuple[tuple[int, int], ...]:
    """Return the few worst of some places, as (row, column)."""
    order = np.argsort(-badness, kind="stable")[:_POSITIONS_LISTED]
    return tuple(zip(y[order].tolist(), x[order].tolist(), strict=True))


def _psf_warnings(result: FrameResult, options: Options) -> Iterator[str]:
    sources = result.model.sources
    given, measured = sources.psf.source == "given", sources.stars and sources.measured
    if given and measured and sources.psf.fwhm > _MAX_FWHM_RATIO * measured.recorded:
        yield (
            f"The PSF given (FWHM {result.fwhm:.2f} pixels) is well above the "
            f"{result.step * measured.fwhm:.2f} measured from the stars, so stars may be "
            "flagged. Leave psffwhm and psfk unset."
        )
    if options.method == "paper":
        yield from _paper_filter_warnings(result, options)
        return
    doubtful, protected = result.doubtful, result.frame.protected
    if protected is not None:
        doubtful = doubtful[~protected[doubtful.y, doubtful.x]]
    left = doubtful.chance.sum()
    if result.references or left < max(_MIN_HITS_LEFT, _MIN_SHARE_LEFT * result.count):
        return
    if sources.psf.source == "fallback":
        yield (
            f"No stars show the PSF, so about {left:.0f} hits that could be real sources are left "
            "in. Give psffwhm, or kind='dark' if the frame holds no light."
        )
    elif sources.psf.fwhm < UNDERSAMPLED and sources.kind == "image":
        each = " of one colour" if result.step > 1 else ""
        yield (
            f"{'The PSF given is' if given else 'The stars are'} undersampled (FWHM "
            f"{sources.psf.fwhm:.2f} pixels{each}), so about {left:.0f} hits that look like stars "
            "are left in; see Detection.doubtful. To remove those too, clean several exposures "
            "together with cosmicray_joint."
        )


def _paper_filter_warnings(result: FrameResult, options: Options) -> Iterator[str]:
    model, k = result.model, result.sigclip
    kernel, exposure, measured = model.kernel(k), model.exposure, model.sources.measured
    if result.fwhm < UNDERSAMPLED:
        yield (
            f"The stars are undersampled (FWHM {result.fwhm:.2f} pixels), so method='paper' may "
            "flag them and miss hits. Use the default method."
        )
    elif measured and not theory.is_valid(kernel.xi, k / exposure.electrons):
        yield (
            f"With a sky noise of {exposure.electrons:.2g} electrons and a kernel of sigma "
            f"{kernel.xi:.2f} pixels, the conditions that protect faint stars do not "
            "hold. Check gain and kernel_scale, or lower sigclip."
        )
    elif measured and options.kernel_scale * result.fwhm > _MAX_FWHM_RATIO * measured.fwhm:
        yield "kernel_scale makes the filter wider than the stars, which may be flagged; use 0.9."
