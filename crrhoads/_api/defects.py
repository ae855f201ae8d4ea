"""`find_defects`: the hot pixels, cold pixels and bad columns of a detector."""

from collections.abc import Iterable, Iterator

import numpy as np
from astropy.nddata import CCDData

from .. import _checks as checks
from .._arrays import Array
from .._detect.defects import Whitened, find_persistent, whiten
from .._measure.frame import Camera, Frame
from .._measure.mosaic import is_mosaic
from .optics import with_optics
from .request import mask_of
from .warning import warn


def find_defects(ccds: Iterable[CCDData | np.ndarray]) -> np.ndarray:
    """
    Map the defects of a detector, from darks or from science frames.

    A defect is on the same pixels in most of the exposures, and is sharper than any light.
    So the exposures need not be dithered. What could be a star, a line or a trace is left
    out. See :doc:`/defects`.

    Parameters
    ----------
    ccds : iterable of `~astropy.nddata.CCDData` or of `numpy.ndarray`
        Two or more exposures of one shape and of similar length, which have been neither
        cleaned nor aligned. Only seven are held at a time, so a generator may yield any number.
        Masked and non-finite pixels are not judged.

    Returns
    -------
    `numpy.ndarray`
        An 8-bit image that is 0 at good pixels. Elsewhere it is the sum of 1 for a hot pixel,
        2 for a cold pixel, and 4 for a bad column or row.

    Warns
    -----
    CosmicRayWarning
        If an exposure is blank, and so is left out.

    Examples
    --------
    >>> import crrhoads
    >>> darks = [crrhoads.simulate((200, 200), stars=0, seed=n).ccd for n in range(3)]
    >>> for dark in darks:
    ...     dark.data[40, 60] += 500
    >>> defects = crrhoads.find_defects(darks)
    >>> int(defects[40, 60]), int(defects.sum())
    (1, 1)
    """
    single = isinstance(ccds, CCDData) or (isinstance(ccds, np.ndarray) and ccds.ndim < 3)
    if single or isinstance(ccds, str) or not isinstance(ccds, Iterable):
        raise TypeError("ccds must be a list of exposures, or a generator of them.")
    defects = map_defects(_unwrapped(f"ccds[{n}]", ccd) for n, ccd in enumerate(ccds))
    if defects is None:
        raise ValueError("ccds must hold two or more exposures that are not blank.")
    return defects


def _unwrapped(name: str, ccd: CCDData | np.ndarray) -> tuple[str, Frame, Camera]:
    data = checks.image(name, ccd.data if isinstance(ccd, CCDData) else ccd)
    camera = with_optics(Camera(), getattr(ccd, "meta", {}))
    return name, Frame(data, mask_of(ccd, data.shape)), camera


def map_defects(exposures: Iterable[tuple[str, Frame, Camera]]) -> Array | None:
    """Return the defects in some named exposures, or None if fewer than two can be used."""

    def usable() -> Iterator[Whitened]:
        shape = None
        for name, frame, camera in exposures:
            shape = checks.image(name, frame.data, shape).shape
            if whitened := whiten(frame, mosaic=camera.mosaic or is_mosaic(frame)):
                yield whitened
            else:
                warn(f"{name} is blank or fully masked, so it was left out.")

    with np.errstate(all="ignore"):
        return find_persistent(usable())
