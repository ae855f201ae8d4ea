"""Reading a header: its cards, the detector's figures that it states, and its type of frame."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from astropy.io.fits import VerifyError

from .._arrays import Array
from . import instruments

# How the comments of cards write units.
_ELECTRON, _COUNT = r"(\bE\b-?|\bELEC\w*|PHOTO-?ELECTRONS?)", r"\b(ADU|DN|COUNT|CT)S?\b"
_PER = r" ?(/|PER) ?"
# The units of an exposure time. Any other word is taken for seconds. [s]
_SECONDS = {"MS": 1e-3, "MSEC": 1e-3, "MILLISECONDS": 1e-3, "MIN": 60, "H": 3600, "D": 86400}
# A 14-bit converter's values step by 4 when saved as 16 bits; with fewer bits, by multiples of 4.
_LEAST_PADDING = 4
# In a sample this many pixels a side, the values cannot all share a step by chance.
_SAMPLE_SIDE = 32

# The types of frame that hold no light.
_UNLIT = {"bias", "dark"}
# Controllers give a bias anything up to their shortest exposure. [s]
_LONGEST_BIAS = 1.0


def normalise(key: object) -> str:
    """Return a keyword in capitals, without ``HIERARCH``, and with one space between words."""
    return " ".join(str(key).upper().replace(".", " ").split()).removeprefix("HIERARCH ")


class Keywords:
    """
    The cards of an astropy Header, an `Hdu` or a dict, by keyword as `normalise` gives it.

    A card that cannot be read counts as missing.
    """

    def __init__(self, header: Mapping[str, Any]):
        self._header = header
        self._keys = {normalise(key): key for key in reversed(list(header))}

    def keys_like(self, pattern: str) -> list[str]:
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

    def stated(self, pattern: str) -> dict[str, str]:
        """Return the `text` of each card whose keyword matches, and that is not blank."""
        return {key: text for key in self.keys_like(pattern) if key and (text := self.text(key))}

    def matches(self, patterns: Mapping[str, str]) -> bool:
        """Tell whether any card fits ``patterns``, which map keywords to values, both in full."""
        return any(
            re.fullmatch(value, self.text(key))
            for keys, value in patterns.items()
            for key in self.keys_like(keys)
        )


def _first_values(
    rows: Iterable[str], cards: Keywords, read: Callable[[str], float | None]
) -> list[float]:
    """Return the positive values of the first of some keyword patterns that has any."""
    for row in rows:
        if values := [value for value in map(read, cards.keys_like(row)) if value and value > 0]:
            return values
    return []


def stated_gain(cards: Keywords, data: Array | None = None) -> float | None:
    """
    Return the header's electrons per count. Of several amplifiers, the lowest is the safest.

    If ``data`` are given, they can show that ``EGAIN`` is for another bit depth than the file's.
    """

    def read(key: str) -> float | None:
        value = cards.number(key)
        if not value or _is_setting(cards, key, value):
            return None
        if key == "EGAIN" and _for_another_depth(cards, data):
            return None
        return 1 / value if re.search(_COUNT + _PER + _ELECTRON, cards.comment(key)) else value

    return min(_first_values(instruments.GAIN_KEYS, cards, read), default=None)


def _is_setting(cards: Keywords, key: str, value: float) -> bool:
    """Tell whether a gain card holds a camera's setting, and not a measured gain."""
    comment = cards.comment(key)
    if re.search(instruments.GAIN_COMMANDED, comment):
        return True
    if re.search(_ELECTRON, f"{cards.text(key)} {comment}"):
        return False
    beside = instruments.GAIN_SETTING_BESIDE.get(key)
    # A CMOS camera's settings are whole numbers, but HST's include 1.5.
    settable = key != "GAIN" or value.is_integer()
    return bool(
        re.search(instruments.GAIN_SETTING, comment)
        or (settable and beside and cards.keys_like(beside))
    )


def _for_another_depth(cards: Keywords, data: Array | None) -> bool:
    """Tell whether EGAIN is per count of a converter with fewer bits than the file has."""
    comment = cards.comment("EGAIN")
    if re.search(r"\b(8|10|12|14)[ -]?BIT|\bADC BIT DEPTH", comment):
        return True
    if data is None:
        return False
    sample = data[tuple(np.s_[:: length // _SAMPLE_SIDE + 1] for length in data.shape)]
    steps = np.diff(np.unique(sample[np.isfinite(sample)]).astype(float))
    # The highest value may be a saturated 65535.
    return len(steps) > 1 and not np.any(steps[:-1] % _LEAST_PADDING)


def stated_readnoise(cards: Keywords, electrons_per_count: float | None) -> float | None:
    """Return the read noise of the noisiest amplifier, in electrons."""

    def read(key: str) -> float | None:
        value, comment = cards.number(key), cards.comment(key)
        if value and re.search(_COUNT, comment) and not re.search(_ELECTRON, comment):
            return electrons_per_count and value * electrons_per_count
        return value

    return max(_first_values(instruments.READNOISE_KEYS, cards, read), default=None)


def stated_saturation(cards: Keywords) -> float | None:
    """Return the level, in counts, at which the first amplifier saturates."""
    return min(_first_values(instruments.SATURATION_KEYS, cards, cards.number), default=None)


def exposure_time(cards: Keywords) -> float | None:
    """Return the exposure time in seconds, from whatever unit its comment or TIMEUNIT names."""

    def read(key: str) -> float | None:
        named = re.search(r"[\[(](\w+)[\])]|\bIN (\w+)", cards.comment(key))
        # TIMEUNIT belongs to the standard's time keywords, and EXPTIME is in seconds beside it.
        default = cards.text("TIMEUNIT") if key in ("XPOSURE", "EXPOSURE", "LIVETIME") else ""
        unit = named[1] or named[2] if named else default
        return (cards.number(key) or 0) * _SECONDS.get(unit, 1)

    return min(_first_values(instruments.EXPOSURE_KEYS, cards, read), default=None)


def frame_type(header: Mapping[str, Any]) -> str | None:
    """Return "bias", "dark", "flat", "arc" or "object", or None if the header does not say."""
    cards = Keywords(header)
    stated = {_type_of(cards.text(key)) for key in cards.keys_like(instruments.TYPE_KEYS)}
    # Lick's OBSTYPE is only ever DARK or OBJECT, and observers name their lamps in OBJECT.
    for lamp, names in instruments.LAMP_NAMES.items():
        if lamp in stated or (re.fullmatch(names, cards.text("OBJECT")) and not stated & _UNLIT):
            return lamp
    if "object" in stated:
        return "object"
    if not stated & _UNLIT:
        return None
    return "bias" if "bias" in stated or cards.number("EXPTIME") == 0 else "dark"


def implied_kind(header: Mapping[str, Any], axes: Iterable[str] = ()) -> str | None:
    """
    Return the ``kind`` that a header shows, or None if that is best left to the pixels.

    ``axes`` are the CTYPE values of a WCS that is kept apart from the header, as a CCDData's is.
    """
    cards, what = Keywords(header), frame_type(header)
    if what in _UNLIT:
        return "dark" if _surely_unlit(cards, what) else None
    types = Keywords({f"CTYPE{number}": name for number, name in enumerate(axes, 1)})
    dispersed = cards.matches(instruments.DISPERSED) or types.matches(instruments.DISPERSED)
    imaged = cards.matches(instruments.IMAGED)
    if dispersed and not imaged and not cards.matches(instruments.UNDISPERSED):
        return "spectrum"
    return "image" if imaged and not dispersed and what != "arc" else None


def _type_of(text: str) -> str | None:
    """Return the type of frame that a card's value names, or None."""
    types = instruments.FRAME_TYPES.items()
    return next((name for name, pattern in types if re.fullmatch(pattern, text)), None)


def _surely_unlit(cards: Keywords, what: str | None) -> bool:
    """Tell whether no card hints at light. A frame wrongly taken for a dark loses its stars."""
    targets = (cards.text(key) for key in ("OBJECT", "TARGNAME"))
    return (
        all(re.fullmatch(instruments.NO_TARGET, target) for target in targets)
        and not cards.matches(instruments.SHUTTER_OPEN)
        and not (what == "bias" and (exposure_time(cards) or 0) > _LONGEST_BIAS)
    )
