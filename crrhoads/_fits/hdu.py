"""
One header and its data, kept as the bytes that the telescope wrote.

astropy.io.fits mends odd cards, replaces accented text and rescales data as it writes.
Editing the bytes instead leaves all that was not cleaned exactly as it was.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.io import fits

BLOCK, CARD = 2880, 80
END = b"END".ljust(CARD)
_VALUE = re.compile(rb"(.{1,8}?) *= *(?:'((?:[^']|'')*)'|([^/]*))", re.DOTALL)
_PUNCTUATION = b":;<=>?@[\\]^_`"


def keyword(card: bytes) -> str:
    """Return a card's keyword."""
    return card[:8].partition(b"=")[0].decode("latin-1").strip().upper()


def _value(card: bytes) -> Any:
    match = _VALUE.match(card)
    if not match:
        return None
    if match[2] is not None:
        return match[2].replace(b"''", b"'").decode("latin-1").rstrip()
    text = match[3].decode("latin-1").strip()
    for kind in (int, float):
        try:
            return kind(text.upper().replace("D", "E"))
        except ValueError:
            continue
    return {"T": True, "F": False, "": None}.get(text, text)


@dataclass(eq=False)
class Hdu(Mapping[str, Any]):
    """A mapping of keywords to values, with the cards and the padded data behind it."""

    cards: list[bytes]
    data: bytearray = field(default_factory=bytearray)

    def __getitem__(self, key: str) -> Any:
        for place, card in enumerate(self.cards):
            if keyword(card) == key:
                value = _value(card)
                for following in self.cards[place + 1 :]:
                    if not (following.startswith(b"CONTINUE") and str(value).endswith("&")):
                        break
                    value = value[:-1] + str(_value(b"CONTINUE=" + following[8:]))
                return value
        raise KeyError(key)

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(map(keyword, self.cards)))

    def __len__(self) -> int:
        return len(set(map(keyword, self.cards)))

    def set(self, key: str, value: Any, comment: str = "", place: int | None = None) -> None:
        """Replace a one-line card, or else add the card, by default at the end."""
        image = fits.Card(key, value, comment).image.encode("ascii")
        lines = [image[start : start + CARD] for start in range(0, len(image), CARD)]
        keys = [keyword(card) for card in self.cards]
        if key in keys:
            place = keys.index(key)
            del self.cards[place]
        place = len(self.cards) if place is None else place
        self.cards[place:place] = lines

    @property
    def is_compressed(self) -> bool:
        """Whether this is a tile-compressed image."""
        return self.get("ZIMAGE") is True

    def axes(self, prefix: str = "") -> list[int]:
        """Return the lengths of the axes in FITS order; the prefix Z gives a compressed image's."""
        count = self.whole(f"{prefix}NAXIS")
        return [self.whole(f"{prefix}NAXIS{axis + 1}") for axis in range(min(count, 999))]

    def whole(self, key: str, default: int | None = None) -> int:
        """Return the value of a card that must be a count."""
        value = self.get(key, default)
        if not isinstance(value, int) or value < 0:
            raise ValueError(f"damaged header: {key} is {value!r}, not a count")
        return value

    def data_size(self) -> int:
        """Return the number of bytes of data that the header claims, without padding."""
        bits, axes = self.get("BITPIX"), self.axes()
        if bits not in (8, 16, 32, 64, -32, -64):
            raise ValueError(f"damaged header: BITPIX is {bits!r}")
        if not axes:
            return 0
        values = math.prod(axes[1:] if self.get("GROUPS") is True else axes)
        return abs(int(bits)) // 8 * self.whole("GCOUNT", 1) * (self.whole("PCOUNT", 0) + values)

    def header_bytes(self) -> bytes:
        """Return the header as it is written."""
        text = b"".join([*self.cards, END])
        return text + b" " * (-len(text) % BLOCK)

    def renew_checksums(self) -> None:
        """Set DATASUM and CHECKSUM. They carry no date, so equal runs write equal bytes."""
        datasum = _ones_complement_sum(self.data)
        self.set("CHECKSUM", "0" * 16, "HDU checksum")
        self.set("DATASUM", str(datasum), "data unit checksum")
        total = _ones_complement_sum(self.header_bytes(), datasum)
        self.set("CHECKSUM", _as_text(total ^ 0xFFFFFFFF), "HDU checksum")


def _ones_complement_sum(data: bytes | bytearray, start: int = 0) -> int:
    total = start + int(np.frombuffer(data, ">u4").sum(dtype=np.uint64))
    return total and (total - 1) % 0xFFFFFFFF + 1


def _as_text(value: int) -> str:
    """Spread a 32-bit value over 16 letters and digits, as appendix J of the FITS standard says."""
    columns = []
    for byte in value.to_bytes(4, "big"):
        parts = [byte // 4 + ord("0")] * 4
        parts[0] += byte % 4
        for first in (0, 2):
            while parts[first] in _PUNCTUATION or parts[first + 1] in _PUNCTUATION:
                parts[first], parts[first + 1] = parts[first] + 1, parts[first + 1] - 1
        columns.append(parts)
    text = "".join(chr(column[row]) for row in range(4) for column in columns)
    return text[-1] + text[:-1]
