"""
The image in an HDU: reading its physical values, and changing single pixels as they are stored.

astropy compresses and decompresses tiled images, and is shown only the cards that it needs.
"""

import io
import math
import re
from functools import cached_property

import numpy as np
from astropy.io import fits
from numpy.typing import DTypeLike

from .._arrays import Array
from . import disk
from .hdu import BLOCK, CONSTANT_TYPE, EMPTY_PRIMARY, Hdu

# The type of the stored values, by BITPIX.
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# A cube whose first FITS axis is no longer than this holds colours pixel by pixel, as RGBA does.
_MOST_COLOURS = 4

# Whatever picks pixels from an array of (frame, row, column).
Index = int | tuple[int | slice | Array, ...]

# The cards that say how an image is packed, and those that give its form.
_PACKING = (
    r"XTENSION|BITPIX|NAXIS\d*|PCOUNT|GCOUNT|TFIELDS|THEAP|T(TYPE|FORM|SCAL|ZERO|UNIT)\d+"
    r"|Z(CMPTYPE|TILE\d+|NAME\d+|VAL\d+|QUANTIZ|DITHER0|SCALE|ZERO|MASKCMP)"
)
_FORM = r"ZIMAGE|ZBITPIX|ZNAXIS\d*|ZBLANK"
# The checksums of the image as it was before it was packed.
_OLD_SUMS = "ZHECKSUM|ZDATASUM"


def stored_shape(hdu: Hdu) -> tuple[int, ...]:
    """Return the shape of an HDU's image, which is empty if it has none."""
    if not hdu.is_compressed and hdu.get("XTENSION", "IMAGE") not in ("IMAGE", "IUEIMAGE"):
        return ()
    shape = hdu.constant_shape or tuple(hdu.axes("Z" if hdu.is_compressed else "")[::-1])
    return shape if all(shape) else ()


def as_frames(stored: Array) -> Array:
    """Return a view of an image or a cube whose axes are frame, row and column."""
    array = np.atleast_2d(stored.squeeze())
    if _is_interleaved(array.shape):
        return np.moveaxis(array, -1, 0)
    return array.reshape(-1, *array.shape[-2:])


def _is_interleaved(shape: tuple[int, ...]) -> bool:
    """Tell whether a cube holds colours pixel by pixel, and not frame by frame."""
    return len(shape) == 3 and shape[2] <= _MOST_COLOURS < min(shape[:2])


def frames_shape(hdu: Hdu) -> tuple[int, ...]:
    """Return the shape that `as_frames` gives, which is empty if there is no image."""
    shape = tuple(length for length in stored_shape(hdu) if length > 1)
    shape = (1, *shape) if len(shape) == 1 else shape
    if _is_interleaved(shape):
        return shape[2], *shape[:2]
    return (math.prod(shape[:-2]), *shape[-2:]) if len(shape) >= 2 else ()


class StoredImage:
    """An image or a cube that can be edited in its HDU. Indices are (frame, row, column)."""

    def __init__(self, hdu: Hdu):
        self.hdu, self.shape = hdu, frames_shape(hdu)
        self._edited = False

    @cached_property
    def _whole(self) -> Array:
        """The stored values, in the HDU's own shape. Unless compressed, they are a view of it."""
        if self.hdu.is_compressed:
            stored = _decompress(self.hdu)
            # This codec holds no negative number, so fpack stores unsigned ones with no offset.
            unshifted = self.hdu.get("ZCMPTYPE") == "PLIO_1" and self._scaling == (1, 2**15)
            return stored ^ np.int16(-(2**15)) if unshifted and stored.itemsize == 2 else stored
        if self.hdu.constant_shape:
            return np.full(self.hdu.constant_shape, np.int64(self.hdu["PIXVALUE"]), CONSTANT_TYPE)
        shape, dtype = stored_shape(self.hdu), np.dtype(_TYPES[self.hdu.bitpix()])
        if self.hdu.data_size() != math.prod(shape) * dtype.itemsize:
            raise ValueError("damaged header: an image must have PCOUNT = 0 and GCOUNT = 1")
        return np.frombuffer(self.hdu.data, dtype, math.prod(shape)).reshape(shape)

    @property
    def _stored(self) -> Array:
        return as_frames(self._whole)

    @cached_property
    def _scaling(self) -> tuple[float, float]:
        """BSCALE and BZERO."""
        numbers = []
        for key, default in (("BSCALE", 1.0), ("BZERO", 0.0)):
            value = self.hdu.get(key)
            try:
                numbers.append(default if value is None else float(value))
            except (ValueError, TypeError):
                numbers.append(math.nan)
            if not math.isfinite(numbers[-1]) or numbers[0] == 0:
                raise ValueError(f"damaged header: {key} is {value!r}, not a usable number")
        return numbers[0], numbers[1]

    @cached_property
    def _integers(self) -> np.dtype | None:
        """The type of the physical values, if FITS stores them exactly as integers."""
        dtype = self._whole.dtype.newbyteorder("=")
        if dtype.kind == "f":
            return None
        # By an offset of half their range, unsigned integers are stored as signed, and back.
        other = np.dtype(f"{'u' if dtype.kind == 'i' else 'i'}{dtype.itemsize}")
        offset = np.iinfo(other).min - np.iinfo(dtype).min
        return {(1.0, 0.0): dtype, (1.0, float(offset)): other}.get(self._scaling)

    def _offset(self, integers: Array, dtype: DTypeLike) -> Array:
        """Turn stored integers into physical ones, or back, exactly, by flipping the top bit."""
        native = np.dtype(dtype).newbyteorder("=")
        top = np.iinfo(f"i{native.itemsize}").min if self._scaling[1] else 0
        return integers.astype(native) ^ np.array(top).astype(native)

    @cached_property
    def _blanks(self) -> list[int]:
        """The stored integers that mark a missing pixel. Compressed tiles may have their own."""
        if self._whole.dtype.kind == "f":
            return []
        # No pixel can hold a value beyond its type, and numpy 2.0 crashes on comparing with one.
        limits, stated = np.iinfo(self._whole.dtype), map(self.hdu.get, ("ZBLANK", "BLANK"))
        return [
            blank for blank in stated if type(blank) is int and limits.min <= blank <= limits.max
        ]

    def values(self, index: Index) -> Array:
        """Return a copy of some physical values as floats, with NaN for BLANK."""
        stored = self._stored[index]
        if self._integers is not None:
            values = self._offset(stored, self._integers).astype(np.result_type(stored, "f4"))
        elif self._scaling == (1, 0):
            values = stored.astype(stored.dtype.newbyteorder("="))
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                values = stored.astype(float) * self._scaling[0] + self._scaling[1]
        for blank in self._blanks:
            values[stored == blank] = np.nan
        return values

    def put(self, index: Index, values: Array) -> None:
        """Set some pixels to the nearest values that the HDU can store."""
        dtype = self._whole.dtype
        if self._integers is not None:
            stored = self._offset(_nearest(values, self._integers), dtype)
        else:
            stored = (values - self._scaling[1]) / self._scaling[0]
            stored = stored if dtype.kind == "f" else _nearest(stored, dtype)
        for blank in self._blanks:
            # A repaired pixel must not read as missing, so it moves by one step.
            stored = np.where(stored == blank, stored ^ 1, stored)
        self._store(index, stored)

    def flags(self, index: Index) -> Array:
        """Return some pixels of a mask as unsigned integers. Every bit of a NaN is set."""
        if self._integers is not None:
            integers = self._offset(self._stored[index], self._integers)
            return integers.view(f"u{integers.itemsize}")
        values = np.nan_to_num(self.values(index), nan=-1)
        # A fraction, as in a mask that was binned, counts as set.
        return _nearest(np.where(values > 0, np.ceil(values), values), np.int64).view(np.uint64)

    def set_flags(self, index: Index, bits: int) -> None:
        """Set bits of a mask. If its type is too narrow for them, set the lowest instead."""
        flags = self.flags(index)
        flags |= flags.dtype.type(bits if bits <= np.iinfo(flags.dtype).max else 1)
        if self._integers is None:
            self.put(index, flags.astype(float))
        else:
            self._store(index, self._offset(flags.view(self._integers), self._whole.dtype))

    def _store(self, index: Index, stored: Array) -> None:
        with np.errstate(over="ignore"):
            self._stored[index] = stored
        self._edited |= stored.size > 0

    def close(self) -> None:
        """Put any edits of a compressed or constant image in its HDU, and let go of the pixels."""
        if self._edited and self.hdu.is_compressed:
            _recompress(self.hdu, self._whole)
        elif self._edited and self.hdu.constant_shape:
            _write_in_full(self.hdu, self._whole)
        self._edited = False
        vars(self).pop("_whole", None)


def _write_in_full(hdu: Hdu, stored: Array) -> None:
    """Turn a constant array into an ordinary image."""
    hdu.remove("NPIX[12]|PIXVALUE")
    hdu.set("BITPIX", 8 * stored.itemsize)
    hdu.set("NAXIS", 2)
    # The axes follow XTENSION, BITPIX and NAXIS.
    hdu.set("NAXIS1", stored.shape[1], place=3)
    hdu.set("NAXIS2", stored.shape[0], place=4)
    hdu.data = np.pad(stored.ravel().view(np.uint8), (0, -stored.nbytes % BLOCK))


def _nearest(values: Array, dtype: DTypeLike) -> Array:
    """Return the nearest integers that a type can hold."""
    limits = np.iinfo(dtype)
    # The greatest 64-bit integers round up, as floats, to one that does not fit.
    top = float(limits.max)
    top = top if top == limits.max else math.nextafter(top, 0)
    return np.rint(np.asarray(values, float)).clip(limits.min, top).astype(dtype)


def _decompress(hdu: Hdu) -> Array:
    """Return the values that a compressed image stores, before any scaling."""
    axes = hdu.axes("Z")
    sides = [hdu.count(f"ZTILE{n + 1}", 1 if n else axes[0]) for n in range(len(axes))]
    tiles = math.prod(-(-length // max(side, 1)) for length, side in zip(axes, sides, strict=True))
    if not all(sides) or tiles != hdu.count("NAXIS2"):
        raise ValueError(
            f"damaged header: ZNAXISn and ZTILEn call for {tiles:,} compressed tiles "
            f"of {sides} pixels, and there are {hdu['NAXIS2']:,}"
        )
    # astropy loops over TFIELDS before it looks at a single column.
    if hdu.count("TFIELDS") != len(hdu.select(r"TFORM\d+")):
        raise ValueError(f"damaged header: TFIELDS is {hdu['TFIELDS']}, unlike the TFORMn cards")
    header = Hdu(hdu.select(f"{_PACKING}|{_FORM}")).header_bytes()
    stream = io.BytesIO(b"".join([EMPTY_PRIMARY, header, hdu.data.data]))
    try:
        with fits.open(stream, do_not_scale_image_data=True) as unpacked:
            return np.array(unpacked[1].data).reshape(axes[::-1])
    except MemoryError:
        raise
    except Exception as error:  # Each codec fails in its own way.
        reason = re.sub(r"\s+", " ", f"{type(error).__name__}: {error}")
        raise ValueError(f"damaged: a compressed image cannot be unpacked ({reason})") from None


def compress(stored: Array) -> Hdu:
    """Compress an image without loss. Quantising floats again would move every pixel."""
    integers = stored.dtype.kind != "f" and stored.dtype.itemsize <= 4
    codec = "RICE_1" if integers else "GZIP_2"
    image = fits.CompImageHDU(stored, compression_type=codec, quantize_level=0)
    return disk.from_astropy(fits.HDUList([fits.PrimaryHDU(), image]))


def _recompress(hdu: Hdu, stored: Array) -> None:
    """Replace a compressed image's values, and keep the cards that describe them."""
    fresh = compress(stored)
    # ZBLANK stood for NaN among quantised floats, which are now stored as they are.
    blank = "|ZBLANK" if stored.dtype.kind == "f" else ""
    hdu.remove(f"{_PACKING}|{_OLD_SUMS}{blank}", first=fresh.select(_PACKING))
    hdu.data = fresh.data
