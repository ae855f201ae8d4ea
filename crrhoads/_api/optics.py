"""What a header says of the optics: a colour mosaic, or a camera whose stars are well known."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._measure.frame import Camera
from .keywords import Keywords

# The FWHM in pixels, before the pixels blur it, at the wavelength at which the camera is sharpest.
# A pattern is matched against TELESCOP, INSTRUME and DETECTOR, joined by slashes.
CAMERAS = {
    # WFC3 Instrument Handbook, tables 6.7 (1.67 at 600 nm) and 7.5 (0.97 at 800 nm).
    r".*/wfc3/uvis": 1.6,
    r".*/wfc3/ir": 0.95,
    # ACS Instrument Handbook, section 5.6: 0.10" on pixels of 0.05", and 0.060" on 0.027".
    r".*/acs/wfc.*": 1.8,
    r".*/acs/hrc": 1.8,
    # WFPC2 Instrument Handbook, chapter 5: on the wide-field chips the core is under a pixel.
    r".*/wfpc2/.*": 1.0,
    # JWST User Documentation: F070W (0.94), F277W (1.46), NIRISS F090W (0.6) and F560W (1.88).
    r"jwst/nircam/nrc[ab](long|5)": 1.3,
    r"jwst/nircam/.*": 0.9,
    r"jwst/niriss/.*": 0.6,
    r"jwst/miri/.*": 1.7,
    # IRAC Instrument Handbook, table 2.1: 1.44" in the middle of channels 1 and 2, on 1.22".
    r"spitzer/irac/.*": 1.0,
    # Kepler and TESS Instrument Handbooks: about half of a centred star's light is in one pixel.
    r"kepler/.*": 0.9,
    r"tess/.*": 0.9,
}


def with_optics(camera: Camera, header: Mapping[str, Any]) -> Camera:
    """Return the camera with what the header says of its optics."""
    cards = Keywords(header)
    name = "/".join(cards.text(key).lower() for key in ("TELESCOP", "INSTRUME", "DETECTOR"))
    fwhm = next((fwhm for pattern, fwhm in CAMERAS.items() if re.fullmatch(pattern, name)), None)
    patterns = (cards.text(key).lower() for key in ("BAYERPAT", "COLORTYP"))
    mosaic = any(re.fullmatch("[rgbcmy]{4}", pattern) for pattern in patterns)
    return replace(camera, fwhm=fwhm, mosaic=mosaic)
