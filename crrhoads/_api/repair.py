"""`repair`: filling pixels of the user's own choosing."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy.nddata import CCDData

from .. import _checks as checks
from .._detect.repair import fill_pixels
from .._detect.run import run
from .clean import package
from .request import parse_request
from .uncertainty import as_float


def repair(ccd: CCDData | np.ndarray, mask: np.ndarray, **options: Any) -> Any:
    """
    Fill some pixels with the model of the light around them.

    This serves for a hit that was missed, a bad column, or the mask from another program.
    No hits are sought.

    Parameters
    ----------
    ccd : `~astropy.nddata.CCDData` or `numpy.ndarray`
        The frame, which is not modified.
    mask : `numpy.ndarray`
        True at the pixels to fill. Their values are not used, and may be NaN.
    **options
        Those of `detect`. Pixels in ``protect`` are not filled.

    Returns
    -------
    `~astropy.nddata.CCDData` or `numpy.ndarray`
        A repaired copy, in the units of ``ccd``. The mask of a `~astropy.nddata.CCDData`
        includes the filled pixels, and its uncertainty there is the error of the fill.

    Examples
    --------
    >>> import crrhoads
    >>> exposure = crrhoads.simulate(seed=1)
    >>> repaired = crrhoads.repair(exposure.ccd, exposure.hits > 0)
    >>> bool(repaired.mask[exposure.hits > 0].all())
    True
    """
    request = parse_request(ccd, **options)
    frame = request.frame
    chosen = checks.selection("mask", np.asanyarray(mask), frame.data.shape)
    y, x = np.nonzero(chosen if frame.protected is None else chosen & ~frame.protected)
    without = replace(frame, data=as_float(frame.data))
    without.data[y, x] = np.nan
    # With no iterations the frame is measured, and nothing in it is flagged.
    measured = run(without, request.camera, replace(request.options, niter=0))
    fill, error = fill_pixels(measured, y, x)
    values = frame.data[y, x].astype(float)
    outcome = replace(
        measured,
        frame=frame,
        y=y,
        x=x,
        values=values,
        fill=fill,
        error=error,
        significance=0 * fill,
    )
    result = package(ccd, request, outcome, gain_apply=False, keywords={})
    return result if isinstance(ccd, CCDData) else result[0]
