"""`cosmicray_joint`: several exposures of one field, cleaned together."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy import log
from astropy.nddata import CCDData

from .._detect.cautions import cautions
from .._detect.outcome import Outcome
from .._joint.run import Member, run_joint
from . import conventions, record
from .clean import package
from .keywords import Keywords
from .request import Request, parse_request
from .warning import warn, warn_of

# These describe a frame and not the method, so each exposure may have its own.
_FOR_EACH = ("gain", "readnoise", "satlevel", "inbkg", "invar", "protect")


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
        ``inbkg``, ``invar`` and ``protect`` may be lists, with an entry for each exposure.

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
    ccds = _exposures(ccds)
    each = _options_for_each(options, len(ccds))
    requests = [parse_request(ccd, **own) for ccd, own in zip(ccds, each, strict=True)]
    with_header = any(isinstance(ccd, CCDData) for ccd in ccds)
    keywords = record.requested_keywords(add_keyword) if with_header else {}
    outcomes: dict[int, Outcome] = {}
    for group in _groups(ccds, requests):
        members = [
            Member(requests[n].frame, requests[n].camera, getattr(ccds[n], "wcs", None))
            for n in group
        ]
        # A header that names no kind yields to one that does.
        settings = max((requests[n].options for n in group), key=lambda own: bool(own.kind))
        settings = replace(settings, transients=bool(transients))
        outcomes.update(zip(group, run_joint(members, settings), strict=True))
    for number, request in enumerate(requests):
        warn_of(cautions(outcomes[number], request.options), f"ccds[{number}]: ")
        if verbose:
            log.info(record.describe(record.cards(outcomes[number], request.options)))
    return [
        package(ccd, requests[n], outcomes[n], gain_apply, keywords) for n, ccd in enumerate(ccds)
    ]


def _exposures(ccds: object) -> list[CCDData | np.ndarray]:
    single = isinstance(ccds, CCDData) or (isinstance(ccds, np.ndarray) and ccds.ndim < 3)
    if single or isinstance(ccds, str) or not isinstance(ccds, Iterable):
        raise TypeError("ccds must be a list of exposures; for one, use cosmicray_rhoads.")
    ccds = list(ccds)
    if len(ccds) < 2:
        raise ValueError("ccds must hold two or more exposures; for one, use cosmicray_rhoads.")
    return ccds


def _options_for_each(options: dict[str, Any], count: int) -> list[dict[str, Any]]:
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
        cards = Keywords(getattr(ccd, "meta", {}))
        own = {
            key: text for key in cards.like(conventions.SETUP_SHOWN) if (text := cards.text(key))
        }
        own |= {"kind": request.options.kind} if request.options.kind else {}
        # No exposure is taken for a dark on another's word, since it would lose its stars.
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
