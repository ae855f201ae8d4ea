"""What the user is told about a result: warnings, header cards and a line in the log."""

import inspect
import warnings
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from astropy import log
from astropy.utils.exceptions import AstropyUserWarning

from .._detect.cautions import cautions
from .._detect.options import Options
from .._detect.results import FrameResult
from .._locks import warning_filters

VERSION = version("crrhoads")
# Header cards: each keyword's value and comment.
Cards = dict[str, tuple[str | float, str]]


class CosmicRayWarning(AstropyUserWarning):
    """
    A frame was cleaned, but the result or an argument deserves a second look.

    Examples
    --------
    >>> import warnings
    >>> import crrhoads
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     found = crrhoads.detect(crrhoads.simulate((200, 200)).ccd, objlim=5)
    >>> caught[0].message
    CosmicRayWarning('objlim belongs to L.A.Cosmic and has no effect here; remove it.')
    """

    __module__ = "crrhoads"


class LightLossWarning(CosmicRayWarning):
    """
    Real light may have been removed, at the positions that the message gives.

    Examples
    --------
    A pipeline can make this an error, so that no such frame passes unnoticed:

    >>> import warnings
    >>> import crrhoads
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", crrhoads.LightLossWarning)
    ...     cleaned = crrhoads.cosmicray_rhoads(crrhoads.simulate((200, 200)).ccd)
    """

    __module__ = "crrhoads"


def warn(message: str, category: type[Warning] = CosmicRayWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "crrhoads":
        frame, level = frame.f_back, level + 1
    with warning_filters():
        warnings.warn(message, category, stacklevel=level)


def header_cards(outcome: FrameResult, options: Options, factor: float = 1.0) -> Cards:
    """Return the cards that record a result. ``factor`` is any gain applied to the data."""
    model = outcome.model
    exposure, sky = model.exposure, model.exposure.residual.sky
    noise = 0.0 if sky.blank else sky.typical_noise * factor
    found: Cards = {
        "CRRHOADS": (VERSION, "Cosmic rays cleaned by this crrhoads version"),
        "CRMETHOD": (options.method, "Detection method"),
        "CRKIND": (model.sources.kind, "Kind of frame it was cleaned as"),
        "CRSIGCLP": (outcome.sigclip, "Threshold in sigma"),
        "CRFWHM": (outcome.fwhm, "[pixel] Minor-axis FWHM used"),
        "CRFWHMBY": (model.sources.psf.source, "Source of CRFWHM"),
        "CRALPHA": (model.kernel(outcome.sigclip).alpha, "Weight of the filter's delta function"),
        "CRGAIN": (exposure.gain / factor, "Electrons per data unit used"),
        "CRGAINOK": (exposure.gain_known, "F if CRGAIN is only a cautious estimate"),
        "CRNOISE": (noise, "Median sky noise in data units"),
        "CRFILL": (options.cleantype or "default", "How hits were replaced"),
        "CRNITER": (outcome.iterations, "Iterations made"),
        "CRNHITS": (outcome.count, "Hits found"),
        "CRNPIX": (len(outcome.y), "Pixels flagged"),
        "CRNDOUBT": (len(outcome.doubtful), "Doubtful events left in"),
        "CRFALSE": (outcome.expected_false_alarms, "Sky pixels expected to be flagged"),
    }
    if outcome.hot is not None:
        found["CRJOINT"] = (outcome.references, "Other exposures that it was cleaned with")
        found["CRNHOT"] = (int(outcome.hot.sum()), "Flagged pixels that are hot pixels")
    if outcome.frame.defects is not None:
        found["CRNDEFCT"] = (len(outcome.defects), "Known defects, filled as the hits are")
    found = {
        key: (float(f"{value:.6g}") if isinstance(value, float) else value, comment)
        for key, (value, comment) in found.items()
    }
    for axis, row in enumerate([] if outcome.placement is None else outcome.placement):
        for term, value in zip("XY0", row, strict=True):
            comment = f"Term of {'xy'[axis]} in the first exposure, counted from 0"
            found[f"CRREG{'XY'[axis]}{term}"] = (float(f"{value:.9g}"), comment)
    return found


def describe(outcome: FrameResult, options: Options) -> str:
    """Return one line that says what was found in a frame."""
    values: dict[str, Any] = {key: card[0] for key, card in header_cards(outcome, options).items()}
    return (
        "{CRNHITS} hits in {CRNPIX} pixels (noise alone flags about {CRFALSE:.1f} pixels); "
        "FWHM {CRFWHM:.2f} pixels ({CRFWHMBY}); sky noise {CRNOISE:.4g}"
    ).format_map(values)


def report(outcome: FrameResult, options: Options, *, verbose: bool, prefix: str = "") -> None:
    """Give a warning for each doubt about a result, and log what was found if ``verbose``."""
    for caution in cautions(outcome, options):
        warn(f"{prefix}{caution}", LightLossWarning if caution.losses else CosmicRayWarning)
    if verbose:
        log.info(describe(outcome, options))


def requested_keywords(add_keyword: Any) -> Mapping[str, object] | None:
    """Return the cards that ccdproc's ``add_keyword`` asks for, or None for `header_cards`."""
    # Importing ccdproc takes most of a second, which a plain array need not wait for.
    import ccdproc

    if add_keyword is True:
        return None if ccdproc.conf.auto_logging else {}
    if not add_keyword:
        return {}
    if isinstance(add_keyword, str):
        return {add_keyword: None}
    if isinstance(add_keyword, ccdproc.Keyword):
        return {add_keyword.name: getattr(add_keyword.value, "value", add_keyword.value)}
    if isinstance(add_keyword, Mapping):
        return add_keyword
    raise TypeError("add_keyword must be a bool, a string, a ccdproc.Keyword or a dict.")
