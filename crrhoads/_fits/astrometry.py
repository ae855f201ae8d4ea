"""Where an image's pixels are on the sky."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales, wcs_to_celestial_frame

from .._locks import warning_filters
from .conventions import inherited, name_of
from .disk import FitsFile
from .hdu import Hdu
from .images import stored_shape
from .layout import ScienceImage

_SCALE = r"CDELT[12]|(CD|PC)[12]_[12]"
# The first two axes, with the distortions of SIP, TPV, IRAF and HST.
_AXES = (
    rf"{_SCALE}|C(TYPE|UNIT|RVAL|RPIX|ROTA)[12]|PC00[12]00[12]|(LON|LAT)POLE"
    r"|[AB]P?_(ORDER|\d+_\d+)|P[VS][12]_\d+|WAT[12]_\d+|(CP|D2IM)(DIS|ERR)[12]|(DP|D2IM)[12]"
)
_TABLES = ("WCSDVARR", "D2IMARR")


@contextmanager
def quietly() -> Iterator[None]:
    """Hide astropy's remarks on a header, one thread at a time, as they share their filters."""
    with warning_filters(), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", module=r"(astropy|regions|erfa)\b|" + __name__)
        yield


def wcs_of(contents: FitsFile, image: ScienceImage, origin: tuple[int, int] = (0, 0)) -> WCS | None:
    """Return an image's WCS, for pixels counted from ``origin``, or None if it has no good one."""
    hdu, shape = image.science.hdu, image.science.shape[1:]
    if not (hdu.get("CTYPE1") and hdu.select(_SCALE) and stored_shape(hdu)[-2:] == shape):
        return None
    cards, both = Hdu(hdu.select(_AXES)), inherited(hdu, contents.hdus[0])
    tables = [Hdu(h.cards, h.data) for h in contents.hdus if name_of(h) in _TABLES]
    try:
        for key, older in (("RADESYS", "RADECSYS"), ("EQUINOX", "EPOCH")):
            if value := both.get(key) or both.get(older):
                cards.set(key, value)
        for axis, shift in zip("21", origin, strict=True):
            for part, key in [(cards, "CRPIX"), *((table, "CRVAL") for table in tables)]:
                if shift:
                    part.set(key + axis, part.get(key + axis, 0) - shift)
        blocks = [fits.PrimaryHDU().header.tostring().encode("ascii")]
        blocks += [table.header_bytes() + table.data.tobytes() for table in tables]
        with quietly():
            header = fits.Header.fromstring(cards.header_bytes())
            wcs = WCS(header, fits.HDUList.fromstring(b"".join(blocks)))
            there = wcs.all_pix2world([shape[::-1]], 0)
            usable = np.isfinite(there).all() and np.linalg.matrix_rank(_rows_scaled(wcs)) == 2
    except Exception:  # wcslib and astropy have many errors for a WCS that makes no sense.
        return None
    return wcs if usable else None


def _rows_scaled(wcs: WCS) -> np.ndarray:
    """Return the matrix of a WCS without its axes' units, which differ greatly in a spectrum."""
    matrix = wcs.pixel_scale_matrix
    return matrix / abs(matrix).max(1, keepdims=True)


def celestial_wcs(contents: FitsFile, image: ScienceImage) -> WCS | None:
    """Return an image's WCS, if it gives positions on the sky."""
    wcs = wcs_of(contents, image)
    if wcs is None or not wcs.is_celestial:
        return None
    try:
        wcs_to_celestial_frame(wcs)
    except ValueError:
        return None
    return wcs


def pixel_size(wcs: WCS) -> float:
    """Return the side of a pixel in degrees."""
    with quietly():
        return float(proj_plane_pixel_scales(wcs).mean())
