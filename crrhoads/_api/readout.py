"""The gain, read noise, saturation level and exposure time that a header states."""

import re
from collections.abc import Callable, Iterable

import numpy as np

from .._arrays import Array
from . import conventions
from .keywords import Keywords

_ELECTRON, _COUNT = r"(\bE\b-?|\bELEC\w*|PHOTO-?ELECTRONS?)", r"\b(ADU|DN|COUNT|CT)S?\b"
_PER = r" ?(/|PER) ?"
_SECONDS = {"MS": 1e-3, "MSEC": 1e-3, "MILLISECONDS": 1e-3, "MIN": 60, "H": 3600, "D": 86400}
# A 14-bit converter saved as 16 bits counts in fours, and those with fewer bits in more.
_LEAST_PADDING = 4
# Enough pixels that they cannot all share a step by chance.
_SAMPLE_SIDE = 32


def _first(
    rows: Iterable[str], cards: Keywords, read: Callable[[str], float | None]
) -> list[float]:
    """Return the positive values of the first row of keywords that has any."""
    for row in rows:
        if values := [value for value in map(read, cards.like(row)) if value and value > 0]:
            return values
    return []


def gain(cards: Keywords, data: Array | None = None) -> float | None:
    """
    Return the electrons per count. Of several amplifiers', the lowest is the cautious one.

    Any ``data`` are looked at for the padding that puts ``EGAIN`` at another bit depth.
    """

    def read(key: str) -> float | None:
        value = cards.number(key)
        if not value or _is_setting(cards, key, value):
            return None
        if key == "EGAIN" and _for_another_depth(cards, data):
            return None
        return 1 / value if re.search(_COUNT + _PER + _ELECTRON, cards.comment(key)) else value

    return min(_first(conventions.GAIN_KEYS, cards, read), default=None)


def _is_setting(cards: Keywords, key: str, value: float) -> bool:
    """Tell whether a gain is what the camera was told, and not what was measured."""
    comment = cards.comment(key)
    if re.search(conventions.GAIN_COMMANDED, comment):
        return True
    if re.search(_ELECTRON, f"{cards.text(key)} {comment}"):
        return False
    beside = conventions.GAIN_SETTING_BESIDE.get(key)
    # A CMOS camera's settings are whole numbers, but HST's include 1.5.
    settable = key != "GAIN" or value.is_integer()
    return bool(
        re.search(conventions.GAIN_SETTING, comment) or (settable and beside and cards.like(beside))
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


def readnoise(cards: Keywords, electrons_per_count: float | None) -> float | None:
    """Return the read noise of the noisiest amplifier, in electrons."""

    def read(key: str) -> float | None:
        value, comment = cards.number(key), cards.comment(key)
        if value and re.search(_COUNT, comment) and not re.search(_ELECTRON, comment):
            return electrons_per_count and value * electrons_per_count
        return value

    return max(_first(conventions.READNOISE_KEYS, cards, read), default=None)


def saturation(cards: Keywords) -> float | None:
    """Return the level, in counts, at which the first amplifier saturates."""
    return min(_first(conventions.SATURATION_KEYS, cards, cards.number), default=None)


def exposure_time(cards: Keywords) -> float | None:
    """Return the exposure time in seconds, from whatever unit its comment or TIMEUNIT names."""

    def read(key: str) -> float | None:
        named = re.search(r"[\[(](\w+)[\])]|\bIN (\w+)", cards.comment(key))
        # TIMEUNIT belongs to the standard's time keywords, and EXPTIME is in seconds beside it.
        default = cards.text("TIMEUNIT") if key in ("XPOSURE", "EXPOSURE", "LIVETIME") else ""
        unit = named[1] or named[2] if named else default
        return (cards.number(key) or 0) * _SECONDS.get(unit, 1)

    return min(_first(conventions.EXPOSURE_KEYS, cards, read), default=None)
