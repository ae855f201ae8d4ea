"""Cleaning one exposure: `cosmicray_rhoads`, `detect_cosmics` and `repair`."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.nddata import CCDData

from .. import _checks as checks
from .._detect.additions import with_additions
from .._detect.fills import fill_pixels
from .arguments import PSFBETA, parse_request
from .output import as_float, package, repaired
from .reporting import requested_keywords

# Pipelines pass astroscrappy's defaults when they know no better, so these count as unset.
_ASTROSCRAPPY_DEFAULTS = {
    "readnoise": 6.5,
    "satlevel": 65536.0,
    "niter": 4,
    "cleantype": "meanmask",
}
# L.A.Cosmic's sigfrac applies to its Laplacian. Here, one up to this would flag plain noise.
_LEAST_SIGFRAC = 0.5


class _Default(float):
    """A default value, which is told apart from the same value when that is passed."""


_UNSET_FWHM = _Default(2.5)


def cosmicray_rhoads(
    ccd: CCDData | np.ndarray,
    sigclip: float = 4.5,
    sigfrac: float | None = None,
    objlim: float | None = None,
    gain: float | u.Quantity | None = None,
    readnoise: float | u.Quantity | None = None,
    satlevel: float | u.Quantity | None = None,
    pssl: float = 0.0,
    niter: int | None = None,
    sepmed: bool | None = None,
    cleantype: str | None = None,
    fsmode: str | None = None,
    psfmodel: str = "gauss",
    psffwhm: float | None = None,
    psfsize: int | None = None,
    psfk: np.ndarray | None = None,
    psfbeta: float = PSFBETA,
    verbose: bool = False,
    gain_apply: bool = True,
    inbkg: np.ndarray | None = None,
    invar: np.ndarray | None = None,
    *,
    method: str = "extended",
    kind: str | None = None,
    protect: Any = None,
    defects: np.ndarray | None = None,
    grow: int = 0,
    kernel_scale: float = 0.9,
    false_alarms: float | None = None,
    box_size: int | tuple[int, int] | None = None,
    workers: int | None = None,
    add_keyword: Any = True,
) -> Any:
    """
    Find and repair the cosmic-ray hits in one exposure.

    This takes the arguments of `ccdproc.cosmicray_lacosmic`, in the same order. None of
    them needs to be set: `None` means that the value is worked out from the frame.

    Parameters
    ----------
    ccd : `~astropy.nddata.CCDData` or `numpy.ndarray`
        The frame, or a 1-D spectrum, which is not modified. Masked and non-finite pixels are
        left as they are.
    sigclip : float
        The threshold, in standard deviations: the paper's *k*. Raising it keeps more faint
        sources and finds fewer hits.
    sigfrac : float, optional
        The neighbours of a hit are tested at ``sigfrac * sigclip``. The default is 0.5,
        but 0.8 around a lone pixel, and 1 for ``method="paper"``.
    objlim, sepmed, fsmode, psfsize : optional
        L.A.Cosmic's own. Setting one warns that it has no effect.
    gain : float or `~astropy.units.Quantity`, optional
        Electrons per unit of the data. If unset, it comes from the unit or the header
        when the frame's noise agrees, and otherwise from a cautious estimate.
    readnoise : float or `~astropy.units.Quantity`, optional
        In electrons. The total noise is measured, so this only refines the false-alarm rate.
    satlevel : float or `~astropy.units.Quantity`, optional
        In electrons. Stars that reach it, and their bleed trails, are never flagged. The
        network also knows them by their flat tops, so this is seldom needed.
    pssl : float
        A sky level that was subtracted earlier. Deprecated, as in ccdproc.
    niter : int, optional
        The most iterations. If unset, they go on until nothing new is flagged, up to 10,
        or 30 for ``method="paper"``. With 0, nothing is flagged.
    cleantype : str, optional
        What replaces a hit. If unset, the method's own fill: a model of the light
        beneath, or the sky for ``method="paper"``. ``"background"`` is the sky, and
        ``"none"`` only flags. ``"median"`` is the median of the 5x5 pixels around;
        ``"medmask"``, ``"meanmask"`` and ``"idw"`` are the median, the mean and the
        inverse-distance mean of those of them that are not hits.
    psfmodel : str
        With ``"gauss"`` the stars' wings are as the frame shows them. With ``"moffat"`` they are
        those of ``psfbeta``. ``"gaussx"`` and ``"gaussy"`` warn that they have no effect.
    psffwhm : float, optional
        The stars' FWHM in pixels, along their minor axis. If unset, it is measured. A frame
        with no stars gets that of the camera that its header names, or else 1.1 (2.5 for
        ``method="paper"``). Too large a value puts stars at risk.
    psfk : `numpy.ndarray` or `~astropy.modeling.Model`, optional
        An image of a star, or a photutils PSF model, gridded or not. Its width and its
        wings are used, where it is sharpest.
    psfbeta : float
        The Moffat index for ``psfmodel="moffat"``.
    verbose : bool
        Log a line about what was found.
    gain_apply : bool
        If ``gain`` is given, return the data and the uncertainty in electrons.
    inbkg, invar : `numpy.ndarray`, optional
        The background and the variance of each pixel, in the units of the data. If unset,
        they are measured, the background by `photutils.background.Background2D`. ``inbkg``
        may be your own ``Background2D``, and may be off by a constant.
    method : {"extended", "paper"}
        ``"paper"`` is the algorithm as published. In ``"extended"`` its filter nominates
        pixels, and a trained network confirms and fills them.
    kind : {"image", "spectrum", "dark", "extracted"}, optional
        What the frame holds. A ``"dark"`` has no light, as in a dark or a bias. If unset, it
        comes from the header, and then from the pixels. With ``"extracted"`` each row is a
        spectrum of its own; see :doc:`/extracted`.
    protect : array, aperture, region, `~astropy.coordinates.SkyCoord`, path or list, optional
        The pixels that must never be flagged or changed, such as those of a target: a boolean
        image, a photutils aperture, a region of the ``regions`` package, the path of a DS9 file,
        sky coordinates, which protect a radius of 6 pixels, or a list of those. Unlike masked
        pixels, they still count as light. A hit on them stays, and is listed in
        `Detection.doubtful`.
    defects : `numpy.ndarray`, optional
        Non-zero at known defects, such as `find_defects` gives. They are filled, even if they are
        NaN, unless they are masked or protected. They play no part in measuring the frame, and
        are not hits, but they are in a `~astropy.nddata.CCDData`'s mask.
    grow : int
        Also flag and fill the pixels within this many steps of a hit, diagonals included.
    kernel_scale : float
        Scales the width of the filter. A narrower one passes fewer pixels of stars.
    false_alarms : float, optional
        Set ``sigclip`` so that this many sky pixels are expected to be flagged.
    box_size : int or (int, int), optional
        The size of the boxes in which the sky and its noise are measured. The default is
        64 pixels, or 128 if both sides of the frame are 2,000 or more.
    workers : int, optional
        The number of threads; by default one for each core that the process may use. It
        never changes the result.
    add_keyword : bool, str, `ccdproc.Keyword` or dict
        What to add to the header, as in ccdproc. `True` records what was used and found.

    Returns
    -------
    `~astropy.nddata.CCDData`
        For a `~astropy.nddata.CCDData`: a repaired copy. Its mask includes the hits, and
        its uncertainty, which is created if there was none, is the error of the fill at
        each replaced pixel.
    cleaned, crmask : `numpy.ndarray`
        For an array: a repaired copy, and the hits.

    Warns
    -----
    LightLossWarning
        If real light may have been removed.
    CosmicRayWarning
        If events that may be real light were left in, the frame was resampled, or an
        argument has no effect.

    See Also
    --------
    detect : The evidence for each hit.
    cosmicray_joint : Several exposures of one field at once.
    repair : Fill pixels of your own choosing.

    Examples
    --------
    >>> import crrhoads
    >>> exposure = crrhoads.simulate(seed=1)
    >>> cleaned = crrhoads.cosmicray_rhoads(exposure.ccd)
    >>> bool(cleaned.mask[exposure.hits > 10 * exposure.noise].mean() > 0.95)
    True
    """
    settings = dict(locals())
    for name in ("ccd", "verbose", "gain_apply", "add_keyword"):
        del settings[name]
    request = parse_request(ccd, **settings)
    keywords = requested_keywords(add_keyword) if isinstance(ccd, CCDData) else {}
    outcome = request.run(verbose=verbose)
    return package(ccd, request, outcome, gain_apply, keywords)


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
    psffwhm: float = _UNSET_FWHM,
    psfsize: int = 7,
    psfk: np.ndarray | None = None,
    psfbeta: float = PSFBETA,
    verbose: bool = False,
    *,
    protect: Any = None,
    **options: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """
    Find and repair cosmic-ray hits, with the call of ``astroscrappy.detect_cosmics``.

    The method is that of `cosmicray_rhoads`. An argument that has astroscrappy's default
    value counts as unset, even if it is passed, and is worked out from the frame. But a
    ``psffwhm`` that is passed is used even if it is 2.5.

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
        Any others of `detect`, such as ``kind``, ``defects`` and ``grow``.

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
    given = {name: value for name, value in locals().items() if name in _ASTROSCRAPPY_DEFAULTS}
    options |= {
        name: value for name, value in given.items() if value != _ASTROSCRAPPY_DEFAULTS[name]
    }
    if psffwhm is not _UNSET_FWHM:
        options["psffwhm"] = psffwhm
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
    outcome = request.run(verbose=verbose)
    return outcome.mask(), repaired(request, outcome)[0].astype(np.float32, copy=False)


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
    without = replace(frame, data=as_float(frame.data), defects=None)
    without.data[y, x] = np.nan
    # With no iterations the frame is measured, and nothing in it is flagged.
    measured = replace(request, frame=without, options=replace(request.options, niter=0)).search()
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
    outcome = with_additions(outcome, request.options.grow)
    result = package(ccd, request, outcome, gain_apply=False, keywords={})
    return result if isinstance(ccd, CCDData) else result[0]
