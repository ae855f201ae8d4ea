"""``crrhoads demo``: simulate a frame, clean it, and show what happened."""

import struct
import zlib
from pathlib import Path

import numpy as np

from . import _plots as plots
from ._api.clean import cosmicray_rhoads
from ._api.detection import as_picture, detect
from ._arrays import Array
from ._fits.disk import atomically
from ._simulate.simulation import simulate


def demo(directory: Path) -> str:
    """Save a picture in ``directory``, and return a report."""
    fwhm = 3.5
    exposure = simulate(fwhm=fwhm, hits=1200, seed=2)
    found, cleaned = detect(exposure.ccd), cosmicray_rhoads(exposure.ccd)
    path = directory / "crrhoads-demo.png"
    with atomically(path) as file:
        if plots.has_matplotlib():
            file.write(plots.as_png(as_picture(found)))
        else:
            level, noise = float(np.median(found.background)), float(np.median(found.noise))
            before, after = (plots.stretch(c.data, level, noise) for c in (exposure.ccd, cleaned))
            file.write(_png(np.hstack([before, found.crmask, after])[::-1]))

    strong = exposure.hits > 5 * exposure.noise
    y, x = (np.round(exposure.stars[axis]).astype(int) for axis in "yx")
    clear = exposure.hits[y, x] < 0.1 * exposure.noise[y, x]
    height, width = strong.shape
    return (
        f"Simulated a {width} x {height} frame with {len(y)} stars of FWHM {fwhm} pixels.\n"
        f"Measured a FWHM of {found.fwhm:.2f} pixels, and found {len(found.events)} hits "
        f"in {found.crmask.sum()} pixels.\n"
        f"Flagged {found.crmask[strong].mean():.1%} of the pixels that were hit by over 5 sigma.\n"
        f"Flagged the centres of {found.crmask[y, x][clear].sum()} of the {clear.sum()} stars "
        "that were not hit there.\n"
        f"Saved the frame, the hits and the result in {path}"
    )


def _png(grey: Array) -> bytes:
    """Return an image with levels from 0 to 1 as PNG, so that the demo needs no matplotlib."""
    rows = np.pad((255 * grey).astype(np.uint8), ((0, 0), (1, 0)))
    header = struct.pack(">IIBBBBB", grey.shape[1], grey.shape[0], 8, 0, 0, 0, 0)
    chunks = (b"IHDR" + header, b"IDAT" + zlib.compress(rows.tobytes()), b"IEND")
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )
