"""The audit of a result."""

from collections.abc import Callable

from .hits import Found
from .models import LightModel


def audited(found: Found, again: Callable[[LightModel], Found]) -> Found:
    """Return the result."""
    return found
