"""Turning the user's settings into `Options`."""

import os
from typing import Any

import numpy as np
from astropy import units as u

from .. import _checks as checks
from .._method.options import KINDS, Options
from .._method.run import CLEANTYPES, METHODS
from .._parts.psf import NO_WINGS, Psf
from .._parts.shapes import fit_moffat
from .._parts.squares import Squares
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
    psf, wings = _parse_psf(psfmodel, psffwhm, psfk, psfbeta)
    return Options(
        method=checks.choice("method", method, METHODS),
        kind=None if kind is None else checks.choice("kind", kind, KINDS),
        sigclip=checks.number("sigclip", sigclip),
        sigfrac=None if sigfrac is None else checks.number("sigfrac", sigfrac),
        false_alarms=None if false_alarms is None else checks.number("false_alarms", false_alarms),
        niter=None if niter is None else checks.count("niter", niter),
        cleantype=None if cleantype is None else checks.choice("cleantype", cleantype, CLEANTYPES),
        psf=psf,
        wings=wings,
        kernel_scale=checks.number("kernel_scale", kernel_scale, above=0.1, most=2),
        box_size=None if box_size is None else _parse_box(box_size),
        workers=_cores() if workers is None else checks.count("workers", workers),
    )


def _cores() -> int:
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Beyond this, threads only queue for the interpreter's lock.
    return min(available or 1, 4)


def _parse_box(box_size: Any) -> tuple[int, int]:
    sides = list(box_size) if np.ndim(box_size) == 1 else [box_size] * 2
    if len(sides) != 2:
        raise ValueError(f"box_size must be one number or (rows, columns), not {box_size!r}.")
    return checks.count("box_size", sides[0], 8), checks.count("box_size", sides[1], 8)


def _parse_psf(model: Any, fwhm: Any, kernel: Any, beta: Any) -> tuple[Psf | None, float | None]:
    model = checks.choice("psfmodel", model, ("gauss", "moffat", "gaussx", "gaussy"))
    beta = checks.number("psfbeta", beta)
    if model in ("gaussx", "gaussy"):
        warn(f"psfmodel={model!r} has no effect; for a spectrum give inbkg and psffwhm.")
    if beta != PSFBETA and model != "moffat":
        warn("psfbeta has no effect unless psfmodel='moffat'.")
    if kernel is not None:
        if fwhm is not None or model == "moffat":
            warn("psffwhm and psfmodel have no effect when psfk is given.")
        psf = _fit_kernel(checks.image("psfk", kernel))
        return psf, psf.wings
    wings = float(np.clip(1 / beta, NO_WINGS, 1)) if model == "moffat" else None
    if fwhm is None:
        return None, wings
    fwhm = checks.number("psffwhm", fwhm, above=0.5, unit=u.pixel, most=100)
    return Psf.circular(fwhm, wings or NO_WINGS), wings


def _fit_kernel(kernel: np.ndarray) -> Psf:
    if not (np.isfinite(kernel).all() and kernel.max() > 0):
        raise ValueError("psfk must be a finite image of a star, with a positive peak.")
    radius = max(kernel.shape)
    y, x = np.unravel_index(kernel.argmax(), kernel.shape)
    squares = Squares(radius)
    # Scaled to a bright star, whose shape and not its noise decides the fit.
    padded = np.pad(1e4 * (kernel / kernel.max()), radius, constant_values=np.nan)
    square = padded[y : y + squares.side, x : x + squares.side].reshape(1, -1).astype(np.float32)
    half_width = np.sqrt(np.sum(square > 5e3, axis=1) / np.pi)
    with np.errstate(all="ignore"):
        minor, major, angle, wings = fit_moffat(
            square, squares, square[:, squares.centre], half_width, 0.0
        )[0, 2:6]
    if not minor > 0.85:
        raise ValueError("psfk does not look like a star; give psffwhm instead.")
    return Psf(float(minor), float(major), float(angle), float(wings))
