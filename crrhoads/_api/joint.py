"""`cosmicray_joint`: several exposures of one field, cleaned together."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from astropy import log
from astropy.nddata import CCDData

from .._detect.cautions import cautions
from .._joint.run import Member, run_joint
from . import record
from .clean import package
from .request import parse_request
from .warning import warn


def cosmicray_joint(
    ccds: Iterable[CCDData | np.ndarray],
    *,
    verbose: bool = False,
    gain_apply: bool = True,
    add_keyword: Any = True,
    **options: Any,
) -> list[Any]:
    """Find and repair the cosmic-ray hits in several exposures of one field."""
    ccds = list(ccds)
    requests = [parse_request(ccd, **options) for ccd in ccds]
    keywords = record.requested_keywords(add_keyword)
    members = [
        Member(r.frame, r.camera, getattr(ccd, "wcs", None))
        for ccd, r in zip(ccds, requests, strict=True)
    ]
    outcomes = run_joint(members, requests[0].options)
    results = []
    for number, (ccd, request, outcome) in enumerate(zip(ccds, requests, outcomes, strict=True)):
        for caution in cautions(outcome, request.options):
            warn(f"Exposure {number}: {caution}")
        if verbose:
            log.info(record.describe(record.cards(outcome, request.options)))
        results.append(package(ccd, request, outcome, gain_apply, keywords))
    return results
