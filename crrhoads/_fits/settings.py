"""What is the same for every file of a batch. It is checked once, and sent to each worker."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u

from .. import _checks as checks
from .._api import record
from .._api.camera import parse_camera
from .._api.options import parse_options
from .._detect.options import Options
from .._plots import pictures
from . import ds9
from .badpixels import BadPixels
from .ds9 import RegionFile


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
        decisive = repr((record.VERSION, options, camera, *files))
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
        pictures.require_matplotlib()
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
