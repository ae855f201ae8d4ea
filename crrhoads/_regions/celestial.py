"""Between an image's pixels and the sky, given its WCS."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from astropy.coordinates import BarycentricMeanEcliptic, BaseCoordinateFrame, SkyCoord
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales, wcs_to_celestial_frame

from .._arrays import Array
from .._locks import warning_filters


@contextmanager
def quietly() -> Iterator[None]:
    """Hide astropy's warnings about a header. A lock is held, since threads share the filters."""
    with warning_filters(), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", module=r"(astropy|erfa|crrhoads\._(fits|regions))\b")
        yield


def frame_of(wcs: object) -> BaseCoordinateFrame | None:
    """Return the sky frame of a two-dimensional WCS, or None if it has none."""
    if not isinstance(wcs, WCS) or not wcs.is_celestial:
        return None
    # astropy takes ecliptic axes for right ascension and declination.
    if wcs.wcs.lngtyp == "ELON":
        return BarycentricMeanEcliptic(equinox=f"J{np.nan_to_num(wcs.wcs.equinox, nan=2000)}")
    try:
        return wcs_to_celestial_frame(wcs) if wcs.wcs.lngtyp in ("RA", "GLON") else None
    except ValueError:
        return None


def has_sky(wcs: object) -> bool:
    """Tell whether something is a WCS that gives places on the sky."""
    return frame_of(wcs) is not None


def longitude_and_latitude(wcs: WCS, x: Array | float, y: Array | float) -> Array:
    """Return where some pixels, counted from 0, are in the image's own sky frame, in degrees."""
    return np.array(wcs.all_pix2world(x, y, 0))[[wcs.wcs.lng, wcs.wcs.lat]]


def to_sky(wcs: WCS, x: Array | float, y: Array | float) -> SkyCoord:
    """Return the places of some pixels, counted from 0."""
    with quietly():
        return SkyCoord(*longitude_and_latitude(wcs, x, y), unit="deg", frame=frame_of(wcs))


def to_pixels(wcs: WCS, places: SkyCoord) -> Array:
    """Return x + iy for each of some places, or NaN where the WCS has no pixel for one."""
    with quietly():
        own = places.reshape(-1).transform_to(frame_of(wcs), merge_attributes=False)
        world = own.spherical.lon.deg, own.spherical.lat.deg
        x, y = wcs.all_world2pix(*world[:: 1 if wcs.wcs.lng == 0 else -1], 0, quiet=True)
        # Far from the image a distortion has no inverse, and may seem to put a point anywhere.
        right = to_sky(wcs, x, y).separation(own).deg < pixel_size(wcs)
    return np.where(right, x + 1j * y, np.nan)


def pixel_size(wcs: WCS) -> float:
    """Return the side of a pixel in degrees."""
    with quietly():
        return float(proj_plane_pixel_scales(wcs).mean())
