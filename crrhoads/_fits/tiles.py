"""Tile-compressed images. astropy packs and unpacks them, and is shown only the cards for that."""

import io
import math
import re

import numpy as np
from astropy.io import fits

from .._arrays import Array
from . import disk
from .hdu import Hdu

# The cards that say how an image is packed, and those that give its form.
_PACKING = (
    r"XTENSION|BITPIX|NAXIS\d*|PCOUNT|GCOUNT|TFIELDS|THEAP|T(TYPE|FORM|SCAL|ZERO|UNIT)\d+"
    r"|Z(CMPTYPE|TILE\d+|NAME\d+|VAL\d+|QUANTIZ|DITHER0|SCALE|ZERO|MASKCMP)"
)
_FORM = r"ZIMAGE|ZBITPIX|ZNAXIS\d*|ZBLANK"
# The checksums of the image as it was before it was packed.
_OLD_SUMS = "ZHECKSUM|ZDATASUM"


def unpack(hdu: Hdu) -> Array:
    """Return the values that a compressed image stores, before any scaling."""
    axes = hdu.axes("Z")
    sides = [hdu.whole(f"ZTILE{n + 1}", 1 if n else axes[0]) for n in range(len(axes))]
    tiles = math.prod(-(-length // max(side, 1)) for length, side in zip(axes, sides, strict=True))
    if not all(sides) or tiles != hdu.whole("NAXIS2"):
        raise ValueError(
            f"damaged header: ZNAXISn and ZTILEn call for {tiles:,} compressed tiles "
            f"of {sides} pixels, and there are {hdu['NAXIS2']:,}"
        )
    # astropy loops over TFIELDS before it looks at a single column.
    if hdu.whole("TFIELDS") != len(hdu.select(r"TFORM\d+")):
        raise ValueError(f"damaged header: TFIELDS is {hdu['TFIELDS']}, unlike the TFORMn cards")
    primary = fits.PrimaryHDU().header.tostring().encode("ascii")
    header = Hdu(hdu.select(f"{_PACKING}|{_FORM}")).header_bytes()
    stream = io.BytesIO(b"".join([primary, header, hdu.data.data]))
    try:
        with fits.open(stream, do_not_scale_image_data=True) as unpacked:
            return np.array(unpacked[1].data).reshape(axes[::-1])
    except MemoryError:
        raise
    except Exception as error:  # Each codec fails in its own way.
        reason = re.sub(r"\s+", " ", f"{type(error).__name__}: {error}")
        raise ValueError(f"damaged: a compressed image cannot be unpacked ({reason})") from None


def pack(stored: Array) -> Hdu:
    """Compress an image without loss. Quantising floats again would move every pixel."""
    integers = stored.dtype.kind != "f" and stored.dtype.itemsize <= 4
    codec = "RICE_1" if integers else "GZIP_2"
    image = fits.CompImageHDU(stored, compression_type=codec, quantize_level=0)
    return disk.from_astropy(fits.HDUList([fits.PrimaryHDU(), image]))


def repack(hdu: Hdu, stored: Array) -> None:
    """Replace a compressed image's values, and keep the cards that describe them."""
    fresh = pack(stored)
    # ZBLANK stood for NaN among quantised floats, which are now stored as they are.
    blank = "|ZBLANK" if stored.dtype.kind == "f" else ""
    hdu.remove(f"{_PACKING}|{_OLD_SUMS}{blank}", first=fresh.select(_PACKING))
    hdu.data = fresh.data
