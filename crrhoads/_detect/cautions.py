"""What a user should be told about a result before trusting it."""

from collections.abc import Iterator

from .. import theory
from .audit import greatest
from .hits import Caution
from .options import Options
from .outcome import Outcome

# Under this FWHM, in pixels, the paper's filter cannot keep its guarantee.
_UNDERSAMPLED = 2.0
# A given FWHM this much over the measured one is beyond the error of the measurement.
_TOO_WIDE = 1.2
# Hits that are left in are worth a warning from this many, and this share of those removed.
_MANY_LEFT, _SHARE_LEFT = 15, 0.15
# Even an hour in orbit leaves fewer pixels hit.
_IMPLAUSIBLE_SHARE = 0.15


def cautions(outcome: Outcome, options: Options) -> Iterator[Caution]:
    """Yield a message for each doubt."""
    yield from outcome.cautions
    if not outcome.iterations:
        return
    if outcome.search.model.kind != "dark":
        yield from map(Caution, _about_the_psf(outcome, options))
    if outcome.search.exposure.residual.sky.correlated:
        yield Caution(
            "Neighbouring pixels share their noise, so the frame seems to have been resampled. "
            "Hits that were blurred with it are left in. Clean the original exposures instead."
        )
    usable = sum(search.exposure.usable for search in outcome.searches)
    if len(outcome.y) > _IMPLAUSIBLE_SHARE * usable + 2 * outcome.expected_false_alarms:
        yield Caution(
            f"{len(outcome.y) / usable:.0%} of the pixels were flagged, which is implausible for "
            "cosmic rays, so real light may be lost. Check psffwhm and invar, and mask any bad "
            "regions.",
            greatest(outcome.y, outcome.x, outcome.values - outcome.fill),
        )


def _about_the_psf(outcome: Outcome, options: Options) -> Iterator[str]:
    model = outcome.search.model
    given, measured = model.psf.source == "given", model.stars and model.measured
    if given and measured and model.psf.fwhm > _TOO_WIDE * measured.recorded:
        yield (
            f"The PSF given (FWHM {outcome.fwhm:.2f} pixels) is well above the "
            f"{outcome.step * measured.fwhm:.2f} measured from the stars, so stars may be "
            "flagged. Leave psffwhm and psfk unset."
        )
    if options.method == "paper":
        yield from _about_the_filter(outcome, options)
        return
    doubtful, protected = outcome.doubtful, outcome.frame.protected
    if protected is not None:
        doubtful = doubtful[~protected[doubtful.y, doubtful.x]]
    left = doubtful.chance.sum()
    if outcome.references or left < max(_MANY_LEFT, _SHARE_LEFT * outcome.count):
        return
    if model.psf.source == "fallback":
        yield (
            f"No stars show the PSF, so about {left:.0f} hits that could be real sources are left "
            "in. Give psffwhm, or kind='dark' if the frame holds no light."
        )
    elif model.psf.fwhm < _UNDERSAMPLED and model.kind == "image":
        each = " of one colour" if outcome.step > 1 else ""
        yield (
            f"{'The PSF given is' if given else 'The stars are'} undersampled (FWHM "
            f"{model.psf.fwhm:.2f} pixels{each}), so about {left:.0f} hits that look like stars "
            "are left in; see Detection.doubtful. To remove those too, clean several exposures "
            "together with cosmicray_joint."
        )


def _about_the_filter(outcome: Outcome, options: Options) -> Iterator[str]:
    search, k = outcome.search, outcome.sigclip
    kernel, exposure, measured = search.kernel(k), search.exposure, search.model.measured
    if outcome.fwhm < _UNDERSAMPLED:
        yield (
            f"The stars are undersampled (FWHM {outcome.fwhm:.2f} pixels), so method='paper' may "
            "flag them and miss hits. Use the default method."
        )
    elif measured and not theory.is_valid(kernel.xi, k / exposure.electrons):
        yield (
            f"With a sky noise of {exposure.electrons:.2g} electrons and a kernel of sigma "
            f"{kernel.xi:.2f} pixels, the conditions that protect faint stars do not "
            "hold. Check gain and kernel_scale, or lower sigclip."
        )
    elif measured and options.kernel_scale * outcome.fwhm > _TOO_WIDE * measured.fwhm:
        yield "kernel_scale makes the filter wider than the stars, which may be flagged; use 0.9."
