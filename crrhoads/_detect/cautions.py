"""What a user should be told about a result before trusting it."""

from collections.abc import Iterator

from .. import theory
from .._measure.psf import UNDERSAMPLED
from .audit import worst_places
from .options import Options
from .results import Caution, FrameResult

# A given FWHM this much over the measured one is beyond the error of the measurement.
_TOO_WIDE = 1.2
# Hits that are left in are worth a warning from this many, and this share of those removed.
_MANY_LEFT, _SHARE_LEFT = 15, 0.15
# Even an hour in orbit leaves fewer pixels hit.
_IMPLAUSIBLE_SHARE = 0.15


def cautions(result: FrameResult, options: Options) -> Iterator[Caution]:
    """Yield a message for each doubt."""
    yield from result.cautions
    if not result.iterations:
        return
    if result.model.sources.kind != "dark":
        yield from map(Caution, _about_the_psf(result, options))
    if result.model.exposure.residual.sky.correlated:
        yield Caution(
            "Neighbouring pixels share their noise, so the frame seems to have been resampled. "
            "Hits that were blurred with it are left in. Clean the original exposures instead."
        )
    usable = sum(model.exposure.usable for model in result.models)
    if len(result.y) > _IMPLAUSIBLE_SHARE * usable + 2 * result.expected_false_alarms:
        yield Caution(
            f"{len(result.y) / usable:.0%} of the pixels were flagged, which is implausible for "
            "cosmic rays, so real light may be lost. Check psffwhm and invar, and mask any bad "
            "regions.",
            worst_places(result.y, result.x, result.values - result.fill),
        )


def _about_the_psf(result: FrameResult, options: Options) -> Iterator[str]:
    sources = result.model.sources
    given, measured = sources.psf.source == "given", sources.stars and sources.measured
    if given and measured and sources.psf.fwhm > _TOO_WIDE * measured.recorded:
        yield (
            f"The PSF given (FWHM {result.fwhm:.2f} pixels) is well above the "
            f"{result.step * measured.fwhm:.2f} measured from the stars, so stars may be "
            "flagged. Leave psffwhm and psfk unset."
        )
    if options.method == "paper":
        yield from _about_the_filter(result, options)
        return
    doubtful, protected = result.doubtful, result.frame.protected
    if protected is not None:
        doubtful = doubtful[~protected[doubtful.y, doubtful.x]]
    left = doubtful.chance.sum()
    if result.references or left < max(_MANY_LEFT, _SHARE_LEFT * result.count):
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


def _about_the_filter(result: FrameResult, options: Options) -> Iterator[str]:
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
    elif measured and options.kernel_scale * result.fwhm > _TOO_WIDE * measured.fwhm:
        yield "kernel_scale makes the filter wider than the stars, which may be flagged; use 0.9."
