"""
DATASUM and CHECKSUM, over an HDU's own bytes; astropy sums only headers that it has rewritten.

The sums are in ones' complement, which is arithmetic modulo 2**32 - 1. An HDU that was read
with a wrong sum is written with one that is wrong by as much, so that it still fails.
"""

import numpy as np

from .._arrays import Array
from .hdu import Hdu

_MODULUS = 0xFFFFFFFF
_PUNCTUATION = b":;<=>?@[\\]^_`"


def _sum(data: bytes | Array) -> int:
    return int(np.frombuffer(data, ">u4").sum(dtype=np.uint64))


def errors(hdu: Hdu, header: bytes) -> tuple[int, int]:
    """Return by how much DATASUM and CHECKSUM are wrong. A missing or blank one is not."""
    stated, whole = (str(hdu.get(key) or "").strip() for key in ("DATASUM", "CHECKSUM"))
    if not stated and not whole:
        return 0, 0
    total = _sum(hdu.data)
    return (
        (int(stated) - total) % _MODULUS if stated.isdecimal() else 0,
        (_sum(header) + total) % _MODULUS if whole else 0,
    )


def renew(hdu: Hdu) -> None:
    """Set DATASUM and CHECKSUM. They carry no date, so equal runs write equal bytes."""
    total, (data_error, error) = _sum(hdu.data), hdu.checksum_errors
    stated = total + data_error
    hdu.set("CHECKSUM", "0" * 16, "HDU checksum")
    # Only data that are all zeros sum to 0; any other multiple of the modulus is all ones.
    hdu.set("DATASUM", str(stated and (stated - 1) % _MODULUS + 1), "data unit checksum")
    shortfall = (error - total - _sum(hdu.header_bytes())) % _MODULUS
    hdu.set("CHECKSUM", _as_text(shortfall), "HDU checksum")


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
