"""
One header and its data, kept as the bytes that the telescope wrote, and their checksums.

astropy.io.fits mends odd cards, replaces accented text and rescales data as it writes, and can sum
only headers that it has rewritten. Editing the bytes instead leaves all that was not cleaned
exactly as it was. astropy still parses and formats each card.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import takewhile
from typing import Any

import numpy as np
from astropy.io import fits

from .._api.header import normalise
from .._arrays import Array

# The sizes that the FITS standard fixes. [bytes]
BLOCK, CARD = 2880, 80
# What must come before an extension for astropy to read it.
EMPTY_PRIMARY = fits.PrimaryHDU().header.tostring().encode("ascii")
# The type that HST's DQ arrays have when they are written in full.
CONSTANT_TYPE = np.dtype(">i2")
_KEYWORD = re.compile(rb"(HIERARCH [^=]+|[^= ]{1,8}) *=", re.IGNORECASE)
_UNPRINTABLE = re.compile(r"[^ -~]")
# The cards that we or astropy's WCS read as numbers, and that some programs write in quotes.
_NUMERIC = re.compile(
    r"Z?BLANK|BSCALE|BZERO|EXTVER|NEXTEND|PIXVALUE|NPIX[12]|SDQFLAGS|QUALMASK|MP_\w+|MSKM\d+"
    r"|C(DELT|RVAL|RPIX|ROTA)\d|(CD|PC|PV|[LDA]TM)\d+_\d+|PC\d{6}|[LDA]TV\d|(LON|LAT)POLE"
    r"|[AB]P?_(ORDER|\d+_\d+)|EQUINOX|EPOCH|AXISCORR|(CP|D2IM)ERR\d"
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([DE][+-]?\d+)?", re.IGNORECASE)
# The limit of the FITS standard.
_MOST_AXES = 999
# Enough for the names and sizes in a file with a thousand extensions.
_CARDS_REMEMBERED = 4096

# Checksums are in ones' complement, which is arithmetic modulo this.
_MODULUS = 0xFFFFFFFF
# The characters that CHECKSUM may not hold.
_PUNCTUATION = b":;<=>?@[\\]^_`"


def keyword(card: bytes) -> str:
    """Return a card's keyword, which is empty if the card has no value."""
    match = _KEYWORD.match(card)
    return normalise(match[1].decode("latin-1")) if match else ""


@lru_cache(_CARDS_REMEMBERED)
def _parse(*lines: bytes) -> tuple[Any, str]:
    """Return the value and the comment of a card and its continuations."""
    first, *rest = (_UNPRINTABLE.sub(" ", line.decode("latin-1")) for line in lines)
    text = first.partition("=")[2].strip()
    # Under a regular keyword, astropy has no cause to warn of an irregular one.
    image = f"VALUE   = {text}"[:CARD].ljust(CARD) + "".join(rest)
    try:
        card = fits.Card.fromstring(image)
        value = card.rawvalue
        return None if isinstance(value, fits.card.Undefined) else value, card.comment
    except (fits.VerifyError, ValueError):
        value, _, comment = text.partition("/")
        return value.strip("' "), comment.strip()


class Hdu(Mapping[str, Any]):
    """A mapping of keywords to values, with the cards and the padded data behind it."""

    def __init__(self, cards: Iterable[bytes], data: Array | None = None):
        self._set_cards(list(cards))
        self.data = np.zeros(0, np.uint8) if data is None else data
        # By how much DATASUM and CHECKSUM were wrong when the HDU was read.
        self.checksum_errors = (0, 0)

    def _set_cards(self, cards: list[bytes]) -> None:
        self.cards = cards
        self._keys = [keyword(card) for card in cards]

    def _span(self, key: str) -> slice:
        """Return the lines of the first card with a keyword."""
        if not key or key not in self._keys:
            raise KeyError(key)
        start = self._keys.index(key)
        continued = takewhile(lambda card: card.startswith(b"CONTINUE "), self.cards[start + 1 :])
        return slice(start, start + 1 + len(list(continued)))

    def __getitem__(self, key: str) -> Any:
        value = _parse(*self.cards[self._span(key)])[0]
        if isinstance(value, str) and _NUMERIC.fullmatch(key) and _NUMBER.fullmatch(value.strip()):
            whole = value.strip().lstrip("+-").isdecimal()
            return int(value) if whole else float(value.upper().replace("D", "E"))
        return value

    def __iter__(self) -> Iterator[str]:
        return filter(None, dict.fromkeys(self._keys))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    @property
    def comments(self) -> "_Comments":
        """The cards' comments by keyword, as in an astropy Header."""
        return _Comments(self)

    def set(self, key: str, value: Any, comment: str = "", place: int | None = None) -> None:
        """Replace a card, or else add it, by default at the end."""
        image = fits.Card(key, value, comment).image.encode("ascii")
        lines = [image[start : start + CARD] for start in range(0, len(image), CARD)]
        if len(lines) > 1 and "LONGSTRN" not in self:
            self.set("LONGSTRN", "OGIP 1.0", "Long strings go on in CONTINUE cards")
        place = len(self.cards) if place is None else place
        span = self._span(key) if key in self._keys else slice(place, place)
        self.cards[span], self._keys[span] = lines, map(keyword, lines)

    def with_plain_numbers(self) -> "Hdu":
        """Return a copy for wcslib, which misreads numbers in quotes or with a D exponent."""
        cards = []
        for key, card in zip(self._keys, self.cards, strict=True):
            if _NUMERIC.fullmatch(key) and type(self[key]) in (int, float):
                # Written out by astropy, a number could lose its last digits.
                card = f"{key:8}= {self[key]!r:>20}".upper().ljust(CARD).encode("ascii")
            cards.append(card)
        return Hdu(cards, self.data)

    def select(self, pattern: str) -> list[bytes]:
        """Return the cards whose keywords match a regular expression in full."""
        matches = re.compile(pattern).fullmatch
        return [card for key, card in zip(self._keys, self.cards, strict=True) if matches(key)]

    def remove(self, pattern: str, first: Iterable[bytes] = ()) -> None:
        """Take out the cards that `select` returns, and put any ``first`` ones at the top."""
        for key in filter(re.compile(pattern).fullmatch, self._keys.copy()):
            span = self._span(key)
            del self.cards[span], self._keys[span]
        self._set_cards([*first, *self.cards])

    @property
    def is_compressed(self) -> bool:
        """Whether this is a tile-compressed image."""
        return self.get("ZIMAGE") is True

    @property
    def constant_shape(self) -> tuple[int, ...]:
        """The shape of an HST DQ array that is stored as its one value, PIXVALUE, or else ()."""
        if self.get("EXTNAME") != "DQ" or type(self.get("PIXVALUE")) is not int or self.axes():
            return ()
        return self.count("NPIX2", 0), self.count("NPIX1", 0)

    def count(self, key: str, default: int | None = None) -> int:
        """Return the value of a card that must be a whole number of 0 or more."""
        value = self.get(key, default)
        if type(value) is not int or value < 0:
            raise ValueError(f"damaged header: {key} is {value!r}, not a count")
        return value

    def axes(self, prefix: str = "") -> list[int]:
        """Return the lengths of the axes in FITS order; the prefix Z gives a compressed image's."""
        count = min(self.count(f"{prefix}NAXIS"), _MOST_AXES)
        return [self.count(f"{prefix}NAXIS{axis + 1}") for axis in range(count)]

    def bitpix(self, prefix: str = "") -> int:
        """Return the code of the data's type; the prefix Z gives a compressed image's."""
        bits = self.get(f"{prefix}BITPIX")
        if bits not in (8, 16, 32, 64, -32, -64):
            raise ValueError(f"damaged header: {prefix}BITPIX is {bits!r}")
        return int(bits)

    def data_size(self) -> int:
        """Return the number of bytes of data that the header claims, without padding."""
        width, axes = abs(self.bitpix()) // 8, self.axes()
        if not axes:
            return 0
        values = math.prod(axes[1:] if self.get("GROUPS") is True else axes)
        return width * self.count("GCOUNT", 1) * (self.count("PCOUNT", 0) + values)

    def unpacked_size(self) -> int:
        """Return the bytes in a compressed or constant image once it is unpacked, or else 0."""
        if self.constant_shape:
            return CONSTANT_TYPE.itemsize * math.prod(self.constant_shape)
        return abs(self.bitpix("Z")) // 8 * math.prod(self.axes("Z")) if self.is_compressed else 0

    def header_bytes(self) -> bytes:
        """Return the header as it is written."""
        text = b"".join([*self.cards, b"END"])
        return text + b" " * (-len(text) % BLOCK)


class _Comments:
    """Looks up a card's comment, so that only the cards that are asked for are parsed."""

    def __init__(self, hdu: Hdu):
        self._hdu = hdu

    def __getitem__(self, key: str) -> str:
        return _parse(*self._hdu.cards[self._hdu._span(key)])[1]


def _word_sum(data: bytes | Array) -> int:
    """Return the sum of some bytes as 32-bit words."""
    return int(np.frombuffer(data, ">u4").sum(dtype=np.uint64))


def checksum_errors(hdu: Hdu, header: bytes) -> tuple[int, int]:
    """Return by how much DATASUM and CHECKSUM are wrong, which is 0 for a missing or blank one."""
    stated, whole = (str(hdu.get(key) or "").strip() for key in ("DATASUM", "CHECKSUM"))
    if not stated and not whole:
        return 0, 0
    total = _word_sum(hdu.data)
    return (
        (int(stated) - total) % _MODULUS if stated.isdecimal() else 0,
        (_word_sum(header) + total) % _MODULUS if whole else 0,
    )


def renew_checksums(hdu: Hdu) -> None:
    """
    Set DATASUM and CHECKSUM. They carry no date, so equal runs write equal bytes.

    An HDU that was read with a wrong sum gets one that is wrong by as much, so that damage to the
    input is not hidden.
    """
    total, (data_error, error) = _word_sum(hdu.data), hdu.checksum_errors
    stated = total + data_error
    hdu.set("CHECKSUM", "0" * 16, "HDU checksum")
    # Only data that are all zeros sum to 0; any other multiple of the modulus is all ones.
    hdu.set("DATASUM", str(stated and (stated - 1) % _MODULUS + 1), "data unit checksum")
    shortfall = (error - total - _word_sum(hdu.header_bytes())) % _MODULUS
    hdu.set("CHECKSUM", _checksum_text(shortfall), "HDU checksum")


def _checksum_text(value: int) -> str:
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
