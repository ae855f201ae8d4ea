"""Reading any header alike: an astropy Header, an HDU, or a plain dict."""

import math
import re
from collections.abc import Mapping
from typing import Any

from astropy.io.fits import VerifyError


def normalise(key: object) -> str:
    """Return a keyword in capitals, without ``HIERARCH``, and with one space between words."""
    return " ".join(str(key).upper().replace(".", " ").split()).removeprefix("HIERARCH ")


class Keywords:
    """A header's cards by normalised keyword. A card that cannot be read counts as missing."""

    def __init__(self, header: Mapping[str, Any]):
        self._header = header
        self._keys = {normalise(key): key for key in reversed(list(header))}

    def like(self, pattern: str) -> list[str]:
        """Return the keywords that a regular expression matches in full."""
        return sorted(filter(re.compile(pattern).fullmatch, self._keys))

    def value(self, key: str) -> Any:
        """Return a card's value, or None."""
        try:
            value = self._header[self._keys[key]]
        except (KeyError, VerifyError):
            return None
        # ccdproc puts Quantities in headers that are dicts.
        return getattr(value, "value", value)

    def text(self, key: str) -> str:
        """Return a card's value in capitals, which is empty if there is none."""
        value = self.value(key)
        return "" if value is None else str(value).strip().upper()

    def number(self, key: str) -> float | None:
        """Return a card's finite number, even if it is written as text such as '2.0 e/adu'."""
        try:
            number = float(self.text(key).replace("D", "E").split()[0])
        except (ValueError, IndexError):
            return None
        return number if math.isfinite(number) else None

    def comment(self, key: str) -> str:
        """Return a card's comment in capitals, if the header has comments."""
        try:
            return str(self._header.comments[self._keys[key]]).upper()  # type: ignore[attr-defined]
        except (AttributeError, KeyError, VerifyError):
            return ""

    def say(self, patterns: Mapping[str, str]) -> bool:
        """Tell whether any card matches: ``patterns`` maps keywords to values, both in full."""
        return any(
            re.fullmatch(value, self.text(key))
            for keys, value in patterns.items()
            for key in self.like(keys)
        )
