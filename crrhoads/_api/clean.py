"""`cosmicray_rhoads`: the drop-in for ccdproc's L.A.Cosmic."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
from astropy import log
from astropy import units as u
from astropy.nddata import CCDData, StdDevUncertainty, UnknownUncertainty
from astropy.utils.masked import Masked

from .._arrays import Array
from .._detect.outcome import Outcome
from .._detect.repair import replacements
from . import record, uncertainty
from .options import PSFBETA
from .request import Request, parse_request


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
    protect: np.ndarray | None = None,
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
        The frame, which is not modified. Masked and non-finite pixels are left as they are.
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
    kind : {"image", "spectrum", "dark"}, optional
        What the frame holds. A ``"dark"`` has no light, as in a dark or a bias. If unset, it
        comes from the header, and then from the pixels.
    protect : `numpy.ndarray`, optional
        True at pixels that must never be flagged or changed, such as those of a target.
        Unlike masked pixels, they still count as light. A hit on them stays, and is listed
        in `Detection.doubtful`.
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
    keywords = record.requested_keywords(add_keyword) if isinstance(ccd, CCDData) else {}
    outcome = request.run()
    if verbose:
        log.info(record.describe(record.cards(outcome, request.options)))

    return package(ccd, request, outcome, gain_apply, keywords)


def package(
    ccd: CCDData | np.ndarray,
    request: Request,
    outcome: Outcome,
    gain_apply: bool,
    keywords: Mapping[str, Any] | None,
) -> Any:
    """Return the repaired frame in the form in which it came; no ``keywords`` means the record."""
    conversion = request.conversion if gain_apply else None
    factor, unit = (conversion.factor, conversion.unit) if conversion else (1.0, request.unit)
    cleaned, crmask, errors = repaired(request, outcome)
    if isinstance(ccd, CCDData):
        result = _as_ccddata(ccd, request, outcome, cleaned, crmask, errors, factor, unit)
        if keywords is None:
            record.write_cards(result.meta, record.cards(outcome, request.options, factor))
        result.meta.update(keywords or {})
        return result
    if factor != 1:
        cleaned *= factor
    if request.unit is not None:
        cleaned = cleaned << unit
    if isinstance(ccd, np.ma.MaskedArray):
        cleaned = np.ma.MaskedArray(cleaned, ccd.mask.copy(), fill_value=ccd.fill_value)
    elif isinstance(ccd, Masked):
        cleaned = Masked(cleaned, ccd.mask.copy())
    return cleaned, crmask


def repaired(request: Request, outcome: Outcome) -> tuple[Array, Array, Array | None]:
    """Return the repaired data, the hits, and the error of each replaced pixel if any are."""
    cleaned = uncertainty.as_float(request.frame.data, request.options.workers)
    crmask = outcome.mask()
    if request.options.cleantype == "none":
        return cleaned, crmask, None
    cleaned[outcome.y, outcome.x], errors = replacements(outcome, request.options.cleantype)
    return cleaned, crmask, errors


def _as_ccddata(
    ccd: CCDData,
    request: Request,
    outcome: Outcome,
    cleaned: Array,
    mask: Array,
    errors: Array | None,
    factor: float,
    unit: u.UnitBase,
) -> CCDData:
    if ccd.uncertainty is None or isinstance(ccd.uncertainty, UnknownUncertainty):
        form, power = StdDevUncertainty, 1
        spread = uncertainty.estimate(cleaned, outcome)
    else:
        form, power = type(ccd.uncertainty), uncertainty.power_of(ccd.uncertainty)
        spread = uncertainty.copy_in(ccd.uncertainty, ccd.unit, cleaned.shape)
    if errors is not None:
        spread[outcome.y, outcome.x] = errors**power
    if request.frame.mask is not None:
        mask |= request.frame.mask
    if factor != 1:
        cleaned *= factor
        spread *= factor**power
    result = type(ccd)(
        cleaned,
        unit=unit,
        mask=mask,
        uncertainty=form(spread, unit=unit**power, copy=False),
        **{name: deepcopy(getattr(ccd, name)) for name in ("meta", "wcs", "psf", "flags")},
    )
    if unit != ccd.unit and "BUNIT" in result.meta:
        result.meta["BUNIT"] = unit.to_string()
    return result
