"""The user's own map of bad pixels, for a whole batch."""

import hashlib
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from .._arrays import Array
from . import disk
from .hdu import Hdu
from .labels import name_of, version_of
from .plane import Plane, frames_shape


@dataclass(frozen=True)
class _Map:
    """One image of a mask, at a bit a pixel, since it is sent with every task."""

    number: int
    label: tuple[str, int | str]
    shape: tuple[int, ...]
    digest: str
    bits: bytes = field(repr=False)

    @classmethod
    def of(cls, values: Array, number: int = 0, label: tuple[str, int | str] = ("", 1)) -> Self:
        bits = np.packbits(values != 0).tobytes()
        return cls(number, label, values.shape, hashlib.sha256(bits).hexdigest(), bits)

    def unpacked(self) -> Array:
        flat = np.unpackbits(np.frombuffer(self.bits, np.uint8), count=math.prod(self.shape))
        return flat.reshape(self.shape).view(bool)


@dataclass(frozen=True)
class BadPixels:
    """One map for every image, or one for each extension of a mosaic."""

    maps: tuple[_Map, ...]

    @classmethod
    def from_array(cls, mask: Any) -> Self:
        """Take an array that is non-zero at bad pixels."""
        if not isinstance(mask, np.ndarray) or mask.ndim != 2 or mask.dtype.kind not in "biuf":
            raise TypeError("mask must be the path of a FITS image, or a 2-D array of numbers.")
        return cls((_Map.of(np.asarray(mask)),))

    @classmethod
    def from_file(cls, path: Path, max_bytes: float) -> Self:
        """Read the 2-D images of a file, which are non-zero at bad pixels."""
        try:
            maps = tuple(
                _Map.of(Plane(hdu).values(0), number, (name_of(hdu), version_of(hdu)))
                for number, hdu in enumerate(disk.read(path, max_bytes).hdus)
                if frames_shape(hdu)[:1] == (1,)
            )
        except (ValueError, OSError) as error:
            raise ValueError(f"The mask {path} cannot be read: {error}") from None
        if not maps:
            raise ValueError(f"The mask {path} has no 2-D image.")
        return cls(maps)

    def within(self, region: tuple[slice, slice], hdu: Hdu, number: int) -> Array:
        """Return the bad pixels in an image's exposed region. A map may be of that alone."""
        label = name_of(hdu), version_of(hdu)
        named = [m for m in self.maps if m.label == label and label[0]]
        placed = [m for m in self.maps if m.number == number or len(self.maps) == 1]
        if not (found := named if len(named) == 1 else placed):
            raise ValueError(f"the mask has no image with the name or the place of HDU {number}")
        bad, shape = found[0].unpacked(), frames_shape(hdu)[1:]
        if bad.shape == shape:
            return bad[region]
        if bad.shape != tuple(side.stop - side.start for side in region):
            raise ValueError(f"the mask has the shape {bad.shape}, and HDU {number} has {shape}")
        return bad
