"""`read`: a cleaned file's image as a CCDData."""

import os
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty

from .._api.clean import repair
from .._arrays import Array
from .._regions.celestial import quietly
from . import disk
from .astrometry import AXES_CARDS, wcs_of
from .cleaning import masks_of
from .conventions import name_of, unit_of
from .hdu import Hdu
from .images import StoredImage
from .layout import ScienceImage, find_images
from .reading import unusable
from .writing import DEFECTS

# The cards that say how an image was stored, and so no longer describe its values.
_STORAGE = (
    r"SIMPLE|XTENSION|EXTEND|Z?(BITPIX|NAXIS\d*|[PG]COUNT|BLANK|DATASUM)|BSCALE|BZERO|CHECKSUM"
    r"|TFIELDS|T(TYPE|FORM)\d+|Z(IMAGE|SIMPLE|TENSION|EXTEND|CMPTYPE|QUANTIZ|(TILE|NAME|VAL|DITHER)\d+)"
)


def read(path: str | os.PathLike[str], hdu: int | str | tuple[str, int] | None = None) -> CCDData:
    """
    Read an image of a file that `clean_files` wrote, with its mask, uncertainty and WCS.

    Parameters
    ----------
    path : path
        The cleaned file.
    hdu : int, str or (str, int), optional
        Which image, as ``1``, ``"SCI"`` or ``("SCI", 2)``. By default, the first that was cleaned.

    Returns
    -------
    `~astropy.nddata.CCDData`
        The whole image, with any overscan. Its mask holds the hits, any defects that were filled,
        and the pixels that the file's own planes flag as unusable. Its uncertainty is a standard
        deviation: the file's own, or else one that is estimated as `cosmicray_rhoads` does. The WCS
        of a cube or of a 1-D spectrum stays in the header. A BUNIT that cannot be parsed gives no
        unit, and stays there too.

    Examples
    --------
    >>> import tempfile
    >>> import crrhoads
    >>> with tempfile.TemporaryDirectory() as night:
    ...     crrhoads.simulate((200, 200)).ccd.write(f"{night}/frame.fits")
    ...     _ = crrhoads.clean_files(night, f"{night}/cleaned", progress=False)
    ...     ccd = crrhoads.read(f"{night}/cleaned/frame.fits")
    >>> int(ccd.mask.sum()) == ccd.meta["CRNPIX"]
    True
    """
    try:
        contents = disk.read(Path(path).expanduser(), np.inf)
        masks = masks_of(contents.hdus)
        if not (cleaned := sorted({mask["CRSCIHDU"] for mask in masks})):
            raise ValueError("it has no CRMASK, so crrhoads did not clean it")
        choice = "{},{}".format(*hdu) if isinstance(hdu, tuple) else str(hdu)
        images = find_images(contents.hdus, cleaned if hdu is None else [choice], spectra=True)[0]
        if not (images := [image for image in images if image.number in cleaned]):
            raise ValueError(f"HDU {hdu!r} was not cleaned; choose one of {cleaned}")
    except ValueError as error:
        raise ValueError(f"{path} cannot be read: {error}") from None
    image, wcs = images[0], wcs_of(contents, images[0])
    data, marks = (
        image.science.values(()),
        masks + [h for h in contents.hdus if name_of(h) == DEFECTS],
    )
    filled = np.any(
        [StoredImage(h).values(()) for h in marks if h.get("CRSCIHDU") == image.number], 0
    )
    bad = np.zeros_like(filled)
    for index in range(image.frames):
        bad[index][image.exposed] = unusable(image, index)
    shape = [length for length in data.shape if length > 1]
    return CCDData(
        data.reshape(shape),
        unit=unit_of(image.header),
        mask=(filled | bad).reshape(shape),
        uncertainty=StdDevUncertainty(_deviation(image, data, filled, bad).reshape(shape)),
        wcs=wcs if len(shape) == 2 else None,
        meta=_header(image, f"{_STORAGE}|{AXES_CARDS}" if wcs and len(shape) == 2 else _STORAGE),
    )


def _deviation(image: ScienceImage, data: Array, filled: Array, bad: Array) -> Array:
    """Return each pixel's standard deviation, from the image's error plane or else its noise."""
    if image.stated_deviation is not None:
        return image.stated_deviation.copy()
    hdu, deviation = image.hdu, np.full(data.shape, np.nan, data.dtype)
    options = {"gain": hdu["CRGAIN"] if hdu["CRGAINOK"] else None, "kind": hdu.get("CRKIND")}
    for index in range(image.frames):
        at = index, *image.exposed
        ccd = repair(CCDData(data[at], unit="adu", mask=bad[at]), filled[at], **options)
        deviation[at] = ccd.uncertainty.array
    return deviation


def _header(image: ScienceImage, unwanted: str) -> fits.Header:
    """Return an image's cards, and those of the primary header that it lacks."""
    headers = []
    for hdu in image.hdu, image.primary:
        (copy := Hdu(hdu.cards)).remove(unwanted)
        with quietly():
            headers.append(
                fits.Header.fromstring(
                    copy.header_bytes().decode("ascii", "replace").replace("\ufffd", "?")
                )
            )
    if image.hdu is not image.primary:
        headers[0].extend(headers[1], unique=True)
    return headers[0]
