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
    # WFC3 Instrument Handbook, section 6.6 (1.6 to 2.3) and table 7.5 (0.97 at 800 nm).
    r".*/wfc3/uvis": 1.6,
    r".*/wfc3/ir": 0.95,
    # Estimates, rounded down: about 0.10" on pixels of 0.05", and 0.06" on 0.027".
    r".*/acs/wfc.*": 1.8,
    r".*/acs/hrc": 1.8,
    # An estimate: the wide-field pixels of 0.1" are as wide as the core.
    r".*/wfpc2/.*": 1.0,
    # JWST User Documentation: NIRCam reaches 2 pixels at 2 and 4 microns and NIRISS at 3.8, which
    # are scaled here to the bluest filters. MIRI's F560W has 1.88.
    r"jwst/nircam/nrc[ab](long|5)": 1.3,
    r"jwst/nircam/.*": 0.9,
    r"jwst/niriss/.*": 0.6,
    r"jwst/miri/.*": 1.7,
    # An estimate, rounded down: about 1.4" on pixels of 1.2". A real frame measures 1.08.
    r"spitzer/irac/.*": 1.0,
    # Estimates: about half of a centred star's light is in one pixel. Kepler measures 1.16.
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
