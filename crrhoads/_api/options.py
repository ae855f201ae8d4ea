"""Turning the user's settings into `Options`."""

import os
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import Model

from .. import _checks as checks
from .._detect.options import KINDS, Options
from .._detect.repair import CLEANTYPES
from .._detect.run import METHODS
from .._measure.psf import GivenPsf
from .warning import warn

PSFBETA = 4.765


def parse_options(
    *,
    sigclip: Any = 4.5,
    sigfrac: Any = None,
    niter: Any = None,
    cleantype: Any = None,
    psfmodel: Any = "gauss",
    psffwhm: Any = None,
    psfk: Any = None,
    psfbeta: Any = PSFBETA,
    method: Any = "extended",
    kind: Any = None,
    kernel_scale: Any = 0.9,
    false_alarms: Any = None,
    box_size: Any = None,
    workers: Any = None,
    objlim: Any = None,
    sepmed: Any = None,
    fsmode: Any = None,
    psfsize: Any = None,
    **unknown: Any,
) -> Options:
    """Check the settings that do not depend on the frame."""
    if unknown:
        raise TypeError(
            f"{', '.join(unknown)} is not an option here; check the spelling, or omit it."
        )
    for name, value in {"objlim": objlim, "sepmed": sepmed, "fsmode": fsmode}.items():
        if value is not None:
            warn(f"{name} belongs to L.A.Cosmic and has no effect here; remove it.")
    if psfsize is not None:
        warn("psfsize has no effect, as the kernel's size follows from the FWHM; remove it.")
    if false_alarms is not None and sigclip != 4.5:
        warn("sigclip has no effect when false_alarms is given; remove one of them.")
    psf, psffwhm, psfbeta = _parse_psf(psfmodel, psffwhm, psfk, psfbeta)
    return Options(
        method=checks.choice("method", method, METHODS),
        kind=None if kind is None else checks.choice("kind", kind, KINDS),
        sigclip=checks.number("sigclip", sigclip),
        sigfrac=None if sigfrac is None else checks.number("sigfrac", sigfrac, above=-1e-300),
        false_alarms=None if false_alarms is None else checks.number("false_alarms", false_alarms),
        niter=None if niter is None else checks.count("niter", niter, 0),
        cleantype=None if cleantype is None else checks.choice("cleantype", cleantype, CLEANTYPES),
        psf=psf,
        psffwhm=psffwhm,
        psfbeta=psfbeta,
        kernel_scale=checks.number("kernel_scale", kernel_scale, above=0.1, most=2),
        box_size=None if box_size is None else _parse_box(box_size),
        workers=_cores() if workers is None else checks.count("workers", workers),
    )


def _cores() -> int:
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return available or 1


def _parse_box(box_size: Any) -> tuple[int, int]:
    sides = list(box_size) if np.ndim(box_size) == 1 else [box_size] * 2
    if len(sides) != 2:
        raise ValueError(f"box_size must be one number or (rows, columns), not {box_size!r}.")
    return checks.count("box_size", sides[0], 8), checks.count("box_size", sides[1], 8)


def _parse_psf(
    model: Any, fwhm: Any, kernel: Any, beta: Any
) -> tuple[GivenPsf | None, float | None, float | None]:
    model = checks.choice("psfmodel", model, ("gauss", "moffat", "gaussx", "gaussy"))
    beta = checks.number("psfbeta", beta)
    if model in ("gaussx", "gaussy"):
        warn(f"psfmodel={model!r} has no effect; a spectrum is recognised without it.")
    if beta != PSFBETA and model != "moffat":
        warn("psfbeta has no effect unless psfmodel='moffat'.")
    if kernel is not None:
        if fwhm is not None or model == "moffat":
            warn("psffwhm and psfmodel have no effect when psfk is given.")
        return _parse_star(kernel), None, None
    if fwhm is not None:
        fwhm = checks.number("psffwhm", fwhm, above=0.5, unit=u.pixel, most=100)
    # Under 1, a Moffat profile holds infinite light.
    return None, fwhm, max(beta, 1.0) if model == "moffat" else None


def _parse_star(star: Any) -> GivenPsf:
    if isinstance(star, Model):
        if not {"x_0", "y_0"} <= set(star.param_names):
            raise TypeError("A model given as psfk must have the parameters x_0 and y_0.")
        return GivenPsf(star)
    image = checks.image("psfk", star).astype(float)
    if not (np.isfinite(image).all() and image.max() > 0):
        raise ValueError("psfk must be a finite image of a star, with a positive peak.")
    return GivenPsf(image)
