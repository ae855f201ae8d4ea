"""The package's warnings."""

import inspect
import warnings
from collections.abc import Iterable

from astropy.utils.exceptions import AstropyUserWarning

from .._detect.hits import Caution
from .._locks import warning_filters


class CosmicRayWarning(AstropyUserWarning):
    """A frame was cleaned, but the result or an argument deserves a second look."""

    __module__ = "crrhoads"


class LightLossWarning(CosmicRayWarning):
    """
    Real light may have been removed, at the positions that the message gives.

    A pipeline can make this an error, with ``warnings.simplefilter("error", LightLossWarning)``.
    """

    __module__ = "crrhoads"


def warn_of(cautions: Iterable[Caution], prefix: str = "") -> None:
    """Give a warning for each doubt about a result."""
    for caution in cautions:
        warn(f"{prefix}{caution}", LightLossWarning if caution.losses else CosmicRayWarning)


def warn(message: str, category: type[Warning] = CosmicRayWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "crrhoads":
        frame, level = frame.f_back, level + 1
    with warning_filters():
        warnings.warn(message, category, stacklevel=level)
