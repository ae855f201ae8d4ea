"""The image in an HDU: its physical values, and writing single pixels back as they are stored."""

import io
import re

import numpy as np
from astropy.io import fits

from .._arrays import Array
from . import disk
from .hdu import Hdu, keyword

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# The cards that say how a tile-compressed image is packed, and those that give its form.
_PACKING = re.compile(
    r"XTENSION|BITPIX|NAXIS\d*|PCOUNT|GCOUNT|TFIELDS|THEAP|T(TYPE|FORM|SCAL|ZERO|UNIT)\d+"
    r"|Z(CMPTYPE|TILE\d+|NAME\d+|VAL\d+|QUANTIZ|DITHER0|SCALE|ZERO|MASKCMP|HECKSUM|DATASUM)"
)
_FORM = re.compile(r"ZIMAGE|ZBITPIX|ZNAXIS\d*|ZBLANK")


def stored_shape(hdu: Hdu) -> tuple[int, ...]:
    """Return the shape of an HDU's image, which is empty if it has none."""
    if not hdu.is_compressed and hdu.get("XTENSION", "IMAGE") not in ("IMAGE", "IUEIMAGE"):
        return ()
    shape = tuple(hdu.axes("Z" if hdu.is_compressed else "")[::-1])
    return shape if all(shape) else ()


def image_shape(hdu: Hdu) -> tuple[int, ...]:
    """Return the shape without any axes of length 1."""
    return tuple(length for length in stored_shape(hdu) if length > 1)


class Plane:
    """A two-dimensional image that can be edited in its HDU."""

    def __init__(self, hdu: Hdu):
        self._hdu = hdu
        if hdu.is_compressed:
            stored = _unpack(hdu)
        else:
            count = int(np.prod(stored_shape(hdu)))
            stored = np.frombuffer(hdu.data, _TYPES[hdu["BITPIX"]], count)
        self._stored = stored.reshape(image_shape(hdu))
        self._scale, self._zero = self._number("BSCALE", 1.0), self._number("BZERO", 0.0)
        blank = hdu.get("BLANK", hdu.get("ZBLANK"))
        self._blank = blank if stored.dtype.kind != "f" and isinstance(blank, int) else None

    def _number(self, key: str, default: float) -> float:
        value = self._hdu.get(key)
        try:
            return default if value is None else float(value)
        except ValueError:
            raise ValueError(f"damaged header: {key} is {value!r}, not a number") from None

    def values(self) -> Array:
        """Return a copy of the physical values, with NaN for BLANK."""
        exact = self._scale == 1 and self._zero in (0, -128, 32768)
        values = self._stored.astype(np.result_type(self._stored.dtype, "f4" if exact else "f8"))
        if (self._scale, self._zero) != (1, 0):
            values *= self._scale
            values += self._zero
        if self._blank is not None:
            values[self._stored == self._blank] = np.nan
        return values

    def put(self, y: Array, x: Array, values: Array) -> None:
        """Set some pixels to the nearest values that the HDU can store."""
        stored = (values - self._zero) / self._scale
        if self._stored.dtype.kind != "f":
            limits = np.iinfo(self._stored.dtype)
            stored = np.rint(stored).clip(limits.min, limits.max)
            if self._blank is not None:
                stored[stored == self._blank] += 1 if self._blank < limits.max else -1
        self._stored[y, x] = stored
        if self._hdu.is_compressed and len(y):
            _repack(self._hdu, self._stored.reshape(stored_shape(self._hdu)))


def _unpack(hdu: Hdu) -> Array:
    cards = [c for c in hdu.cards if _PACKING.fullmatch(keyword(c)) or _FORM.fullmatch(keyword(c))]
    primary = fits.PrimaryHDU().header.tostring().encode("ascii")
    stream = io.BytesIO(primary + Hdu(cards).header_bytes() + hdu.data)
    with fits.open(stream, do_not_scale_image_data=True) as unpacked:
        return np.array(unpacked[1].data)


def packed(stored: Array) -> Hdu:
    """Compress an image without loss. Quantising floats again would move every pixel."""
    integers = stored.dtype.kind != "f" and stored.dtype.itemsize <= 4
    kind = "RICE_1" if integers else "GZIP_2"
    return disk.from_astropy(fits.CompImageHDU(stored, compression_type=kind, quantize_level=0))


def _repack(hdu: Hdu, stored: Array) -> None:
    fresh = packed(stored)
    # ZBLANK stood for NaN among quantised floats, which are now stored as they are.
    stale = {"ZBLANK"} if stored.dtype.kind == "f" else set()
    hdu.cards = [card for card in fresh.cards if _PACKING.fullmatch(keyword(card))] + [
        card
        for card in hdu.cards
        if not _PACKING.fullmatch(keyword(card)) and keyword(card) not in stale
    ]
    hdu.data = fresh.data
