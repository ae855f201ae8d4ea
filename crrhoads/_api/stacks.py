"""What takes several exposures: `cosmicray_joint` and `find_defects`."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.nddata import CCDData

from .. import _checks as checks
from .._arrays import Array
from .._detect.defects import Whitened, find_persistent, whiten
from .._detect.results import FrameResult
from .._joint.series import JointInput, run_joint, with_pixels
from .._measure.frame import Camera, Frame
from .._measure.patterns import is_mosaic
from .._regions.celestial import has_sky, to_pixels, to_sky
from . import instruments
from .arguments import Request, mask_of, parse_request
from .camera import with_optics
from .header import Keywords
from .output import package
from .protection import is_on_sky, places_in, protected_pixels, warn_if_empty
from .reporting import report, requested_keywords, warn

# These describe a frame and not the method, so each exposure may have its own.
_FOR_EACH = ("gain", "readnoise", "satlevel", "inbkg", "invar", "protect", "defects")


def cosmicray_joint(
    ccds: Iterable[CCDData | np.ndarray],
    *,
    transients: bool = True,
    verbose: bool = False,
    gain_apply: bool = True,
    add_keyword: Any = True,
    **options: Any,
) -> list[Any]:
    """
    Find and repair the cosmic-ray hits in several exposures of one field.

    Each is tested and repaired on its own pixels, against the light that the others predict
    for it. They need not be registered, nor share their seeing, depth or size; see :doc:`/joint`.

    Parameters
    ----------
    ccds : sequence of `~astropy.nddata.CCDData` or of `numpy.ndarray`
        Two or more exposures, which are not modified. A WCS is used if there is one. Each is
        compared with those nearest to it in the sequence, so keep a night in its order.
    transients : bool
        Keep what shows in one exposure only, if it has the shape of that exposure's stars. With
        `False` it is removed too, whatever its shape, as suits a deep stack.
    verbose, gain_apply, add_keyword
        As in `cosmicray_rhoads`.
    **options
        Those of `detect`, apart from ``method="paper"``. ``gain``, ``readnoise``, ``satlevel``,
        ``inbkg``, ``invar`` and ``defects`` may be lists, with an entry for each exposure, and so
        may ``protect`` if it is given as images. Apertures and regions to protect are placed in
        the first exposure, and follow the sky from there into the others.

    Returns
    -------
    list
        For each exposure, what `cosmicray_rhoads` would return. In a header, ``CRJOINT`` counts
        the other exposures that were used, and ``CRNHOT`` the hot pixels among those repaired.
        ``CRREGXX`` to ``CRREGY0`` give its registration with the first exposure.

    Warns
    -----
    CosmicRayWarning
        If an exposure cannot be registered, and so is cleaned alone; if it is given twice; or if
        the headers name different filters or instruments, which are then cleaned apart.

    Examples
    --------
    >>> import crrhoads
    >>> sky = crrhoads.simulate(hits=0).truth
    >>> pair = [crrhoads.simulate((500, 500), sky=sky[n:, n:][:500, :500], stars=0, seed=n).ccd
    ...         for n in (1, 7)]
    >>> [ccd.meta["CRJOINT"] for ccd in crrhoads.cosmicray_joint(pair)]
    [1, 1]
    """
    if not _is_series(ccds):
        raise TypeError("ccds must be a list of exposures; for one, use cosmicray_rhoads.")
    ccds = list(ccds)
    if len(ccds) < 2:
        raise ValueError("ccds must hold two or more exposures; for one, use cosmicray_rhoads.")
    if any(isinstance(ccd, str | os.PathLike) for ccd in ccds):
        raise TypeError("ccds must hold exposures, not paths; use CCDData.read, or clean_files.")
    places = _places_to_follow(options.get("protect"))
    each = _options_for_each(options | ({"protect": None} if places else {}), len(ccds))
    requests = [parse_request(ccd, **own) for ccd, own in zip(ccds, each, strict=True)]
    if places:
        requests = [
            _with_own_places(one, places, ccd) for one, ccd in zip(requests, ccds, strict=True)
        ]
    with_header = any(isinstance(ccd, CCDData) for ccd in ccds)
    keywords = requested_keywords(add_keyword) if with_header else {}
    outcomes: dict[int, FrameResult] = {}
    for group in _groups(ccds, requests):
        members = [
            JointInput(requests[n].frame, requests[n].camera, getattr(ccds[n], "wcs", None))
            for n in group
        ]
        # A header that names no kind yields to one that does.
        settings = max((requests[n].options for n in group), key=lambda own: bool(own.kind))
        settings = replace(settings, transients=bool(transients))
        followed = _followed(places, ccds[0], ccds[group[0]]) if places else None
        outcomes.update(zip(group, run_joint(members, settings, followed=followed), strict=True))
    for number, request in enumerate(requests):
        report(outcomes[number], request.options, verbose=verbose, prefix=f"ccds[{number}]: ")
    return [
        package(ccd, requests[n], outcomes[n], gain_apply, keywords) for n, ccd in enumerate(ccds)
    ]


def _is_series(ccds: object) -> bool:
    """Tell whether an argument holds exposures, and is not itself one."""
    single = isinstance(ccds, CCDData | str) or (isinstance(ccds, np.ndarray) and ccds.ndim < 3)
    return isinstance(ccds, Iterable) and not single


def _places_to_follow(protect: Any) -> list[Any]:
    """Return the places in ``protect``, or none if it holds only images, which stay put."""
    entries = protect if isinstance(protect, list | tuple) else [protect]
    if all(entry is None or isinstance(entry, np.ndarray) for entry in entries):
        return []
    return list(places_in(protect))


def _pixels_in(ccd: CCDData | np.ndarray, places: list[Any]) -> Array:
    """Return the pixels of an exposure that some places cover."""
    shape = np.shape(ccd) if len(np.shape(ccd)) > 1 else (1, *np.shape(ccd))
    return protected_pixels(places, shape, getattr(ccd, "meta", {}), getattr(ccd, "wcs", None))


def _with_own_places(request: Request, places: list[Any], ccd: CCDData | np.ndarray) -> Request:
    """Protect those of some places that an exposure can find without the others."""
    has_wcs = has_sky(getattr(ccd, "wcs", None))
    own = [one for one in places if isinstance(one, np.ndarray) or (has_wcs and is_on_sky(one))]
    return replace(request, frame=replace(request.frame, protected=_pixels_in(ccd, own)))


def _followed(
    places: list[Any], first: CCDData | np.ndarray, leader: CCDData | np.ndarray
) -> Array:
    """Place what is to be followed in the ``first`` exposure, and carry it to a group's first."""
    pixels = _pixels_in(first, moving := [one for one in places if not isinstance(one, np.ndarray)])
    if leader is first:
        warn_if_empty(moving, pixels)
        return pixels
    (y, x), ours, theirs = (
        np.nonzero(pixels),
        *(getattr(one, "wcs", None) for one in (first, leader)),
    )
    if has_sky(ours) and has_sky(theirs):
        there = to_pixels(theirs, to_sky(ours, x, y))
    else:
        warn("With no WCS, protect stays on the same pixels in the first exposure of each group.")
        there = x + 1j * y
    return with_pixels(_pixels_in(leader, []), there)


def _options_for_each(options: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """Return each exposure's options, taking its own entry from any that are lists."""
    listed = [name for name in _FOR_EACH if isinstance(options.get(name), list | tuple)]
    for name in listed:
        if len(options[name]) != count:
            raise ValueError(f"{name} must be one value, or a list of {count} to go with ccds.")
    return [options | {name: options[name][n] for name in listed} for n in range(count)]


def _groups(ccds: Sequence[CCDData | np.ndarray], requests: Sequence[Request]) -> list[list[int]]:
    """Sort the exposures by what their headers say of the set-up, and warn if that differs."""
    groups: list[tuple[dict[str, str], list[int]]] = []
    differing: set[str] = set()
    for number, (ccd, request) in enumerate(zip(ccds, requests, strict=True)):
        own = Keywords(getattr(ccd, "meta", {})).stated(instruments.SETUP_SHOWN)
        own |= {"kind": request.options.kind} if request.options.kind else {}
        # An exposure that does not say that it is a dark must not join darks, and lose its stars.
        own["being darks"] = str(request.options.kind == "dark")
        for setup, members in groups:
            # A card that one header lacks contradicts nothing.
            conflicts = {key for key in own if setup.get(key, own[key]) != own[key]}
            if not conflicts:
                setup |= own
                members.append(number)
                break
            differing |= conflicts
        else:
            groups.append((own, [number]))
    if len(groups) > 1:
        warn(
            f"The exposures differ in {', '.join(sorted(differing))}, so they were cleaned in the "
            f"groups {', '.join(str(members) for _, members in groups)}. Pass one set-up at a time."
        )
    return [members for _, members in groups]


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
    if not _is_series(ccds):
        raise TypeError("ccds must be a list of exposures, or a generator of them.")
    defects = map_defects(_unwrapped(f"ccds[{n}]", ccd) for n, ccd in enumerate(ccds))
    if defects is None:
        raise ValueError("ccds must hold two or more exposures that are not blank.")
    return defects


def _unwrapped(name: str, ccd: CCDData | np.ndarray) -> tuple[str, Frame, Camera]:
    """Return an exposure as `map_defects` takes it."""
    data = checks.image(name, ccd.data if isinstance(ccd, CCDData) else ccd)
    camera = with_optics(Camera(), getattr(ccd, "meta", {}))
    return name, Frame(data, mask_of(ccd, data.shape)), camera


def map_defects(exposures: Iterable[tuple[str, Frame, Camera]]) -> Array | None:
    """
    Return the map of defects, or None if fewer than two of the exposures can be used.

    Each exposure comes with the name by which messages are to call it.
    """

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
