"""`detect_cosmics`: the drop-in for astroscrappy's L.A.Cosmic."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy import log

from .. import _checks as checks
from . import record
from .clean import repaired
from .options import PSFBETA
from .request import parse_request

# Pipelines pass astroscrappy's defaults when they know no better, so these count as unset.
_DEFAULTS = {
    "readnoise": 6.5,
    "satlevel": 65536.0,
    "niter": 4,
    "cleantype": "meanmask",
    "psffwhm": 2.5,
}
# L.A.Cosmic's sigfrac applies to its Laplacian. Here, one up to this would flag plain noise.
_LEAST_SIGFRAC = 0.5


def detect_cosmics(
    indat: np.ndarray,
    inmask: np.ndarray | None = None,
    inbkg: np.ndarray | None = None,
    invar: np.ndarray | None = None,
    sigclip: float = 4.5,
    sigfrac: float = 0.3,
    objlim: float = 5.0,
    gain: float = 1.0,
    readnoise: float = 6.5,
    satlevel: float = 65536.0,
    niter: int = 4,
    sepmed: bool = True,
    cleantype: str = "meanmask",
    fsmode: str = "median",
    psfmodel: str = "gauss",
    psffwhm: float = 2.5,
    psfsize: int = 7,
    psfk: np.ndarray | None = None,
    psfbeta: float = PSFBETA,
    verbose: bool = False,
    *,
    protect: np.ndarray | None = None,
    **options: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """
    Find and repair cosmic-ray hits, with the call of ``astroscrappy.detect_cosmics``.

    The method is that of `cosmicray_rhoads`. An argument that has astroscrappy's default
    value counts as unset, even if it is passed, and is worked out from the frame.

    Parameters
    ----------
    indat : `numpy.ndarray`
        The frame in counts, which is not modified.
    inmask : `numpy.ndarray`, optional
        True or non-zero at bad pixels, which are left as they are.
    inbkg, invar : `numpy.ndarray`, optional
        The background in counts, and the variance in counts squared.
    sigclip : float
        The threshold, in standard deviations.
    sigfrac : float
        Above 0.5, the neighbours of a hit are tested at ``sigfrac * sigclip``. A lower
        value counts as unset.
    objlim, sepmed, fsmode, psfsize
        L.A.Cosmic's own. They have no effect, and give no warning.
    gain : float
        Electrons per count. It is never applied to the result. A gain of 1 is believed only
        if the frame's noise agrees.
    readnoise, satlevel : float
        In electrons.
    niter, cleantype, psfmodel, psffwhm, psfk, psfbeta, verbose, protect
        As in `cosmicray_rhoads`. With ``"gaussx"`` or ``"gaussy"``, which describe a line and
        not a star, the PSF is measured.
    **options
        Any others of `detect`, such as ``kind``.

    Returns
    -------
    crmask : `numpy.ndarray`
        True at the hits.
    cleanarr : `numpy.ndarray`
        A repaired copy, in counts, as float32.

    Examples
    --------
    >>> import crrhoads
    >>> exposure = crrhoads.simulate(seed=1)
    >>> crmask, cleanarr = crrhoads.detect_cosmics(exposure.ccd.data, readnoise=5, objlim=5)
    >>> bool(crmask[exposure.hits > 10 * exposure.noise].mean() > 0.9)
    True
    """
    given = {name: value for name, value in locals().items() if name in _DEFAULTS}
    options |= {name: value for name, value in given.items() if value != _DEFAULTS[name]}
    data = checks.image("indat", indat)
    if inmask is not None:
        mask = checks.selection("inmask", inmask, data.shape)
        indat = np.ma.MaskedArray(data, mask | getattr(indat, "mask", False))
    if checks.number("sigfrac", sigfrac, above=None) > _LEAST_SIGFRAC:
        options["sigfrac"] = sigfrac
    # Pipelines take the level from the frame's maximum, which one bad pixel makes NaN.
    if isinstance(satlevel, float | np.floating) and np.isnan(satlevel):
        del options["satlevel"]
    if psfk is not None or psfmodel in ("gaussx", "gaussy"):
        options |= {"psfk": psfk, "psffwhm": None}
    elif psfmodel != "gauss":
        options |= {"psfmodel": psfmodel, "psfbeta": psfbeta}

    request = parse_request(
        indat, inbkg=inbkg, invar=invar, sigclip=sigclip, gain=gain, protect=protect, **options
    )
    if request.camera.gain == 1:
        request = replace(request, camera=replace(request.camera, gain=None, header_gain=1.0))
    outcome = request.run()
    if verbose:
        log.info(record.describe(record.cards(outcome, request.options)))
    cleaned, crmask, _ = repaired(request, outcome)
    return crmask, cleaned.astype(np.float32, copy=False)
