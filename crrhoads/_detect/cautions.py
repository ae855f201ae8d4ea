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
    search = outcome.search
    psf, exposure = search.model.psf, search.exposure
    fwhm = psf.sharpest.fwhm
    if psf.source == "given" and search.model.kind == "image" and exposure.psf:
        measured = exposure.psf.sharpest
        if fwhm > _TOO_WIDE * max(measured.minor, measured.fwhm):
            yield (
                f"The PSF given (FWHM {outcome.fwhm:.2f} pixels) is well above the "
                f"{outcome.step * measured.fwhm:.2f} measured from the stars, so stars may be "
                "flagged. Leave psffwhm and psfk unset."
            )
    if options.method == "paper":
        yield from _about_the_filter(outcome, options)
    elif outcome.references:
        # The other exposures have told the stars from the hits.
        return
    elif psf.source != "fallback" and fwhm < _UNDERSAMPLED and search.model.kind == "image":
        each = " of one colour" if outcome.step > 1 else ""
        subject = "The PSF given is" if psf.source == "given" else "The stars are"
        yield (
            f"{subject} undersampled (FWHM {fwhm:.2f} pixels{each}), so faint, compact hits "
            "look like stars and are left in; see Detection.doubtful. To remove those too, clean "
            "several exposures together with cosmicray_joint."
        )
    elif psf.source == "fallback" and outcome.doubtful.chance.sum() > 1:
        sources = "stars" if search.model.kind == "image" else "lines"
        yield (
            f"No {sources} show the PSF, so {len(outcome.doubtful)} compact events that could be "
            "real are left in. Give psffwhm, or kind='dark' if the frame holds no light."
        )


def _about_the_filter(outcome: Outcome, options: Options) -> Iterator[str]:
    search, k = outcome.search, outcome.sigclip
    kernel, exposure = search.kernel(k), search.exposure
    if outcome.fwhm < _UNDERSAMPLED:
        yield (
            f"The stars are undersampled (FWHM {outcome.fwhm:.2f} pixels), so method='paper' may "
            "flag them and miss hits. Use the default method."
        )
    elif exposure.psf and not theory.is_valid(kernel.xi, k / exposure.electrons):
        yield (
            f"With a sky noise of {exposure.electrons:.2g} electrons and a kernel of sigma "
            f"{kernel.xi:.2f} pixels, the conditions that protect faint stars do not "
            "hold. Check gain and kernel_scale, or lower sigclip."
        )
    elif (
        exposure.psf
        and options.kernel_scale * outcome.fwhm > _TOO_WIDE * exposure.psf.sharpest.fwhm
    ):
        yield "kernel_scale makes the filter wider than the stars, which may be flagged; use 0.9."
