"""What a user should be told about a result before trusting it."""

from collections.abc import Iterator

from .. import theory
from .options import Options
from .run import Outcome

_UNDERSAMPLED = 2.0
_BARELY_SAMPLED = 2.2
# Even an hour in orbit leaves fewer pixels hit.
_IMPLAUSIBLE_SHARE = 0.1


def cautions(outcome: Outcome, options: Options) -> Iterator[str]:
    """Yield a message for each doubt."""
    survey = outcome.survey
    fwhm, seeing = survey.psf.fwhm, survey.seeing
    if fwhm < _BARELY_SAMPLED - 1e-9:
        state = "undersampled" if fwhm < _UNDERSAMPLED - 1e-9 else "close to undersampled"
        subject, advice = (
            ("The PSF given is", "leave psffwhm unset")
            if options.psf
            else ("The stars are", "give psffwhm")
        )
        yield (
            f"{subject} {state} (FWHM {fwhm:.2f} pixels), so compact hits look like stars and "
            f"some are left in. Reject those by combining several exposures, or {advice} if "
            "the stars are really wider."
        )
    elif seeing and not theory.is_valid(outcome.kernel.xi, outcome.sigclip / survey.electrons):
        yield (
            f"With a sky noise of {survey.electrons:.2g} electrons and a kernel of sigma "
            f"{outcome.kernel.xi:.2f} pixels, the conditions that protect faint stars do not "
            "hold. Check gain and kernel_scale, or lower sigclip."
        )
    if options.psf and seeing and fwhm > 1.2 * seeing.psf.minor:
        yield (
            f"The PSF given (FWHM {fwhm:.2f} pixels) is well above the {seeing.psf.fwhm:.2f} "
            "measured from the stars, so stars may be flagged. Leave psffwhm and psfk unset."
        )
    elif seeing and options.kernel_scale * fwhm > 1.1 * seeing.psf.minor:
        yield "kernel_scale makes the filter wider than the stars, which may be flagged; use 0.9."
    flagged = len(outcome.y)
    if flagged > _IMPLAUSIBLE_SHARE * survey.usable_pixels + 2 * outcome.expected_false_alarms:
        yield (
            f"{flagged / survey.usable_pixels:.0%} of the pixels were flagged, which is "
            "implausible for cosmic rays. Check psffwhm and invar, mask any bad regions, and "
            "clean the frame before it is resampled."
        )
