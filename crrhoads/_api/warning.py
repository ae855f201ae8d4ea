"""The package's warning."""

import inspect
import warnings

from astropy.utils.exceptions import AstropyUserWarning

from .._locks import warning_filters


class CosmicRayWarning(AstropyUserWarning):
    """A frame was cleaned, but the result or an argument deserves a second look."""

    __module__ = "crrhoads"


def warn(message: str, category: type[Warning] = CosmicRayWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "crrhoads":
        frame, level = frame.f_back, level + 1
    with warning_filters():
        warnings.warn(message, category, stacklevel=level)
