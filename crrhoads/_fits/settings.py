"""What is the same for every file of a batch. It is checked once, and sent to each worker."""

import hashlib
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from astropy import units as u

from .. import _checks as checks
from .. import _plots as plots
from .._api.arguments import parse_options
from .._api.camera import parse_camera
from .._api.reporting import VERSION
from .._arrays import Array
from .._detect.options import Options
from . import disk, ds9
from .conventions import name_of, version_of
from .ds9 import RegionFile
from .hdu import Hdu
from .images import StoredImage, frames_shape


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
                _Map.of(StoredImage(hdu).values(0), number, (name_of(hdu), version_of(hdu)))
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


@dataclass(frozen=True)
class Settings:
    """The arguments of `clean_files` that concern a single file."""

    options: Options
    # The gain, read noise and saturation level as given; what they mean depends on each file.
    camera: dict[str, float | u.Quantity | None]
    extensions: tuple[str, ...] = ()
    bad_pixels: BadPixels | None = None
    # The regions in which nothing is flagged, in any image.
    protect: RegionFile | None = None
    joint: bool = False
    # The directory of region files.
    edits: Path | None = None
    overwrite: bool = False
    plot: bool = False
    catalog: bool = False
    max_bytes: float = np.inf

    def fingerprint(self) -> str:
        """Return a digest of all that can change the output, apart from each file's own edits."""
        camera = sorted((key, str(value)) for key, value in self.camera.items())
        options = replace(self.options, workers=1)
        files = self.extensions, self.bad_pixels, self.joint, self.protect and self.protect.digest
        decisive = repr((VERSION, options, camera, *files))
        return hashlib.sha256(decisive.encode()).hexdigest()[:32]


def parse_settings(
    options: Mapping[str, Any],
    *,
    ext: Any = None,
    mask: Any = None,
    protect: Any = None,
    joint: bool = False,
    transients: bool = True,
    edits: Any = None,
    overwrite: bool = False,
    plot: bool = False,
    catalog: bool = False,
    max_gigabytes: float = 4.0,
) -> Settings:
    """Check the detection ``options``, and the arguments about files."""
    options = dict(options)
    camera = {key: options.pop(key, None) for key in ("gain", "readnoise", "satlevel")}
    parse_camera(None, {}, **camera)
    max_bytes = 1e9 * checks.number("max_gigabytes", max_gigabytes)
    bad_pixels = None
    if isinstance(mask, str | os.PathLike):
        bad_pixels = BadPixels.from_file(Path(mask).expanduser(), max_bytes)
    elif mask is not None:
        bad_pixels = BadPixels.from_array(mask)
    if joint and options.get("method") == "paper":
        raise ValueError("method='paper' cleans one exposure at a time; omit it, or omit joint.")
    if not (transients or joint):
        raise ValueError("Transients are told from hits only by joint cleaning; ask for that too.")
    if plot:
        plots.require_matplotlib()
    if edits is not None:
        if not isinstance(edits, str | os.PathLike):
            raise TypeError("edits must be the path of a directory of region files.")
        ds9.require_regions()
    return Settings(
        options=replace(parse_options(**options), transients=bool(transients)),
        camera={key: _plain(value) for key, value in camera.items()},
        extensions=_extensions(ext),
        bad_pixels=bad_pixels,
        protect=None if protect is None else _protected(protect),
        joint=bool(joint),
        edits=None if edits is None else Path(edits).expanduser().absolute(),
        overwrite=overwrite,
        plot=plot,
        catalog=catalog,
        max_bytes=max_bytes,
    )


def _protected(path: Any) -> RegionFile:
    if not isinstance(path, str | os.PathLike):
        raise TypeError("protect must be the path of a DS9 region file.")
    ds9.require_regions()
    if not (path := Path(path).expanduser()).exists():
        raise ValueError(f"The regions to protect, {path}, do not exist.")
    regions = RegionFile.read(path)
    if all(shape.excluded for shape in regions.shapes):
        raise ValueError(
            f"{path} has no region to protect. One that is excluded, as by a minus sign, only "
            "cuts a hole in the others."
        )
    return regions


def _plain(value: Any) -> Any:
    """Make 2 and 2.0 the same setting."""
    return float(value) if np.isscalar(value) else value  # type: ignore[arg-type]


def _extensions(ext: Any) -> tuple[str, ...]:
    if isinstance(ext, tuple) and [type(part) for part in ext] == [str, int]:
        ext = "{},{}".format(*ext)
    choices = [] if ext is None else [ext] if np.isscalar(ext) else ext
    return tuple(sorted(str(choice).upper() for choice in choices))
