"""What is the same for every file of a batch. It is checked once, and sent to each worker."""

import hashlib
import math
import os
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

import numpy as np
from astropy import units as u

from .. import _checks as checks
from .. import _plots as plots
from .._api.arguments import parse_options
from .._api.camera import parse_camera, plain_gain
from .._api.protection import read_protected
from .._api.reporting import VERSION
from .._arrays import Array
from .._detect.options import Options
from .._regions.ds9 import RegionFile
from . import disk
from .conventions import name_of, version_of
from .hdu import Hdu
from .images import StoredImage, frames_shape
from .layout import ScienceImage

# The default limit on a file's data. It is about a gigapixel of 32-bit floats. [GB]
MAX_GIGABYTES = 4.0
# The card by which a lone map of defects names the one extension that it was made for.
MADE_FOR = "CRFORHDU"


@dataclass(frozen=True)
class _Map:
    """One image of ``--mask``. It is packed to a bit a pixel, since it is sent with every task."""

    number: int
    label: tuple[str, int | str]
    shape: tuple[int, ...]
    digest: str
    bits: bytes = field(repr=False)
    # The HDU that it was made for, if that was chosen from among others.
    made_for: int | None = None

    @classmethod
    def of(cls, values: Array, number: int = 0, hdu: Hdu | None = None) -> Self:
        bits = np.packbits(values != 0).tobytes()
        label = ("", 1) if hdu is None else (name_of(hdu), version_of(hdu))
        made_for = None if hdu is None else hdu.get(MADE_FOR)
        return cls(number, label, values.shape, hashlib.sha256(bits).hexdigest(), bits, made_for)

    def unpacked(self) -> Array:
        flat = np.unpackbits(np.frombuffer(self.bits, np.uint8), count=math.prod(self.shape))
        return flat.reshape(self.shape).view(bool)


@dataclass(frozen=True)
class BadPixels:
    """The user's bad pixels: one map for all images, or one for each extension of a mosaic."""

    # The argument that gave them.
    name: str
    maps: tuple[_Map, ...]

    @classmethod
    def read(cls, name: str, mask: object, max_bytes: float) -> Self:
        """Take an array, or the 2-D images of a file, that are non-zero at bad pixels."""
        if isinstance(mask, np.ndarray) and mask.ndim in (1, 2) and mask.dtype.kind in "biuf":
            return cls(name, (_Map.of(np.atleast_2d(np.asarray(mask))),))
        if not isinstance(mask, str | os.PathLike):
            raise TypeError(f"{name} must be the path of a FITS image, or a 2-D array of numbers.")
        path = Path(mask).expanduser()
        try:
            maps = tuple(
                _Map.of(StoredImage(hdu).values(0), number, hdu)
                for number, hdu in enumerate(disk.read(path, max_bytes).hdus)
                if frames_shape(hdu)[:1] == (1,)
            )
        except (ValueError, OSError) as error:
            raise ValueError(f"The {name} {path} cannot be read: {error}") from None
        if not maps:
            raise ValueError(f"The {name} {path} has no 2-D image.")
        # A map of one row is for a spectrum, unless it only lies beside real images.
        return cls(name, tuple(one for one in maps if one.shape[0] > 1) or maps)

    def of(self, image: ScienceImage) -> Array:
        """Return the bad pixels in an image's exposed region. A map may cover that alone."""
        label, number = (name_of(image.hdu), version_of(image.hdu)), image.number
        named = [m for m in self.maps if m.label == label and label[0]]
        placed = [m for m in self.maps if m.number == number or len(self.maps) == 1]
        if not (found := named if len(named) == 1 else placed):
            raise ValueError(
                f"the {self.name} has no image with the name or the place of HDU {number}"
            )
        # An image in the primary HDU has been split from its mosaic, and may be that detector's.
        if number and found[0].made_for not in (None, number):
            raise ValueError(
                f"the {self.name} was made for HDU {found[0].made_for} alone, and not for HDU "
                f"{number}; map every extension, or choose that one with ext (--ext)"
            )
        bad, shape = found[0].unpacked(), image.shape
        if bad.shape == shape:
            return bad[image.exposed]
        if bad.shape != image.exposed_shape:
            raise ValueError(
                f"the {self.name} has the shape {bad.shape}, and HDU {number} has {shape}"
            )
        return bad


@dataclass(frozen=True)
class Settings:
    """The arguments of `clean_files` that concern a single file."""

    options: Options
    # The gain, read noise and saturation level as given; what they mean depends on each file.
    camera: dict[str, float | u.Quantity | None]
    extensions: tuple[str, ...] = ()
    bad_pixels: BadPixels | None = None
    defects: BadPixels | None = None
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
        """
        Return a hash of all that can change an output, apart from each file's own edits.

        It is taken over ``repr``, so renaming a class or a field of the settings changes it.
        """
        camera = sorted((key, str(value)) for key, value in self.camera.items())
        options = replace(self.options, workers=1)
        files = self.extensions, self.bad_pixels, self.joint, self.protect and self.protect.digest
        decisive = repr((VERSION, options, camera, *files, self.defects))
        return hashlib.sha256(decisive.encode()).hexdigest()[:32]


def parse_settings(
    *,
    ext: object = None,
    mask: object = None,
    defects: object = None,
    protect: object = None,
    joint: bool = False,
    transients: bool = True,
    edits: object = None,
    overwrite: bool = False,
    plot: bool = False,
    catalog: bool = False,
    max_gigabytes: float = MAX_GIGABYTES,
    **options: Any,
) -> Settings:
    """Check the arguments of `clean_files` that concern each file, with those of `detect`."""
    camera = {key: options.pop(key, None) for key in ("gain", "readnoise", "satlevel")}
    parse_camera(None, {}, **camera)
    max_bytes = 1e9 * checks.number("max_gigabytes", max_gigabytes)
    if joint and options.get("method") == "paper":
        raise ValueError("method='paper' cleans one exposure at a time; omit it, or omit joint.")
    if not (transients or joint):
        raise ValueError("Transients are told from hits only by joint cleaning; ask for that too.")
    if plot:
        plots.require_matplotlib()
    return Settings(
        options=replace(parse_options(**options), transients=bool(transients)),
        camera={key: _comparable(value) for key, value in camera.items()},
        extensions=_extensions(ext),
        bad_pixels=None if mask is None else BadPixels.read("mask", mask, max_bytes),
        defects=None if defects is None else BadPixels.read("map of defects", defects, max_bytes),
        protect=None if protect is None else _read_protected(protect),
        joint=bool(joint),
        edits=None if edits is None else _edits_directory(edits),
        overwrite=overwrite,
        plot=plot,
        catalog=catalog,
        max_bytes=max_bytes,
    )


def _edits_directory(edits: object) -> Path:
    """Check ``edits``."""
    if not isinstance(edits, str | os.PathLike):
        raise TypeError("edits must be the path of a directory of region files.")
    return Path(edits).expanduser().absolute()


def _read_protected(protect: object) -> RegionFile:
    """Read the regions to protect, of which there must be some."""
    if not isinstance(protect, str | os.PathLike):
        raise TypeError("protect must be the path of a DS9 region file.")
    return read_protected(protect)


def _comparable(level: Any) -> float | u.Quantity | None:
    """Return a gain or a level in a form whose text is the same for equal values, as 2 and 2.0."""
    level = plain_gain(level)
    return float(level) if isinstance(level, Real) else level


def _extensions(ext: Any) -> tuple[str, ...]:
    """Return ``ext`` as sorted texts, such as ``("1", "SCI,2")``."""

    def is_pair(choice: object) -> bool:
        """Tell whether this is a name and a version, as astropy takes them."""
        match choice:
            case tuple((str(), Integral())):
                return True
        return False

    choices = [] if ext is None else [ext] if np.isscalar(ext) or is_pair(ext) else ext
    texts = ("{},{}".format(*choice) if is_pair(choice) else str(choice) for choice in choices)
    return tuple(sorted(text.upper() for text in texts))
