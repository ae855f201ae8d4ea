"""What a header says that a frame is."""

import re
from collections.abc import Mapping
from typing import Any

from . import conventions
from .keywords import Keywords
from .readout import exposure_time

_UNLIT = {"bias", "dark"}
# Controllers give a bias anything up to their shortest exposure. [s]
_LONGEST_BIAS = 1.0


def frame_type(header: Mapping[str, Any]) -> str | None:
    """Return "bias", "dark", "flat", "arc" or "object", or None if the header does not say."""
    cards = Keywords(header)
    stated = {_type_of(cards.text(key)) for key in cards.like(conventions.TYPE_KEYS)}
    # Lick's OBSTYPE is only ever DARK or OBJECT, and observers name their lamps in OBJECT.
    for lamp, names in conventions.LAMP_NAMES.items():
        if lamp in stated or (re.fullmatch(names, cards.text("OBJECT")) and not stated & _UNLIT):
            return lamp
    if "object" in stated:
        return "object"
    if not stated & _UNLIT:
        return None
    return "bias" if "bias" in stated or cards.number("EXPTIME") == 0 else "dark"


def implied_kind(header: Mapping[str, Any]) -> str | None:
    """Return the ``kind`` that a header shows, or None if that is best left to the pixels."""
    cards, what = Keywords(header), frame_type(header)
    if what in _UNLIT:
        return "dark" if _surely_unlit(cards, what) else None
    dispersed, imaged = cards.say(conventions.DISPERSED), cards.say(conventions.IMAGED)
    if dispersed and not imaged and not cards.say(conventions.UNDISPERSED):
        return "spectrum"
    return "image" if imaged and not dispersed and what != "arc" else None


def _type_of(text: str) -> str | None:
    types = conventions.FRAME_TYPES.items()
    return next((name for name, pattern in types if re.fullmatch(pattern, text)), None)


def _surely_unlit(cards: Keywords, what: str | None) -> bool:
    """Tell whether no card hints at light, since a frame taken for a dark loses its stars."""
    targets = (cards.text(key) for key in ("OBJECT", "TARGNAME"))
    return (
        all(re.fullmatch(conventions.NO_TARGET, target) for target in targets)
        and not cards.say(conventions.SHUTTER_OPEN)
        and not (what == "bias" and (exposure_time(cards) or 0) > _LONGEST_BIAS)
    )
