"""Where an image's pixels are on the sky."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from .._regions.celestial import has_sky, quietly
from .conventions import name_of
from .disk import FitsFile
from .hdu import EMPTY_PRIMARY, Hdu
from .images import stored_shape
from .layout import ScienceImage

# The cards that give the size of a pixel. Without one, astropy would take it for a degree.
_SCALE = r"CDELT[12]|(CD|PC)[12]_[12]"
# The first two axes, with the distortions of SIP, TPV, IRAF and HST.
AXES_CARDS = (
    rf"{_SCALE}|C(TYPE|UNIT|RVAL|RPIX|ROTA)[12]|PC00[12]00[12]|(LON|LAT)POLE"
    r"|[AB]P?_(ORDER|\d+_\d+)|P[VS][12]_\d+|WAT[12]_\d+|(CP|D2IM)(DIS|ERR)[12]|(DP|D2IM)[12]|AXISCORR"
)
# The extensions that hold HST's tables of distortion.
_TABLES = ("WCSDVARR", "D2IMARR")


def wcs_of(contents: FitsFile, image: ScienceImage, origin: tuple[int, int] = (0, 0)) -> WCS | None:
    """Return an image's WCS, for pixels counted from ``origin``, or None if it has no good one."""
    hdu, shape = image.coordinates, image.shape
    if not (hdu.get("CTYPE1") and hdu.select(_SCALE) and stored_shape(image.hdu)[-2:] == shape):
        return None
    try:
        cards = Hdu(hdu.select(AXES_CARDS)).with_plain_numbers()
        tables = [h.with_plain_numbers() for h in contents.hdus if name_of(h) in _TABLES]
        for key, older in (("RADESYS", "RADECSYS"), ("EQUINOX", "EPOCH")):
            if value := image.header.get(key) or image.header.get(older):
                cards.set(key, value)
        for axis, shift in zip("21", origin, strict=True):
            for part, key in [(cards, "CRPIX"), *((table, "CRVAL") for table in tables)]:
                if shift:
                    part.set(key + axis, part.get(key + axis, 0) - shift)
        blocks = [EMPTY_PRIMARY]
        blocks += [table.header_bytes() + table.data.tobytes() for table in tables]
        with quietly():
            header = fits.Header.fromstring(cards.header_bytes())
            wcs = WCS(header, fits.HDUList.fromstring(b"".join(blocks)))
            corner = wcs.all_pix2world([shape[::-1]], 0)
            usable = np.isfinite(corner).all() and np.linalg.matrix_rank(_rows_scaled(wcs)) == 2
    except Exception:  # wcslib and astropy have many errors for a WCS that makes no sense.
        return None
    return wcs if usable else None


def _rows_scaled(wcs: WCS) -> np.ndarray:
    """Return a WCS's matrix with each row scaled to 1, as a spectrum's units differ greatly."""
    matrix = wcs.pixel_scale_matrix
    return matrix / abs(matrix).max(1, keepdims=True)


def celestial_wcs(contents: FitsFile, image: ScienceImage) -> WCS | None:
    """Return an image's WCS, if it gives positions on the sky."""
    wcs = wcs_of(contents, image)
    return wcs if has_sky(wcs) else None
