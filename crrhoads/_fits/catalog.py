"""A file's hits and doubtful events, as a table and as DS9 regions."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy import units as u
from astropy.table import Table, vstack
from astropy.wcs import WCS

from .._api.detection import as_detection
from .._detect.results import FrameResult
from .._regions.celestial import pixel_size, to_sky
from .disk import as_ecsv
from .reading import FileExposure
from .writing import FORMAT

_COLOURS = {"hit": "red", "hot": "magenta", "added": "cyan", "doubtful": "yellow"}
_FIRST_COLUMNS = ("extension", "frame", "status", "x", "y", "ra", "dec")
# A circle is this much larger than its event, so as not to hide it. [pixels]
_CLEARANCE = 2.5


@dataclass(frozen=True)
class FrameCatalog:
    """The events of one frame, as rows and as lines of a region file."""

    table: Table
    regions: list[str]


def paths(target: Path) -> tuple[Path, Path]:
    """Return where an output's table and regions go."""
    return Path(f"{target}.hits.ecsv"), Path(f"{target}.hits.reg")


def list_events(exposure: FileExposure, outcome: FrameResult, wcs: WCS | None) -> FrameCatalog:
    """List a frame's events, in the pixels of its whole image."""
    found = as_detection(exposure.request, outcome)
    hits, doubtful = found.events, found.doubtful
    labels, reach = outcome.labels(), np.zeros(len(hits) + len(doubtful))
    offsets = outcome.x - hits["x"].data[labels], outcome.y - hits["y"].data[labels]
    np.fmax.at(reach, labels, np.hypot(*offsets))

    table = vstack([hits, doubtful])
    # The search gives no significance to pixels that it did not flag.
    status = ["hit" if significance else "added" for significance in hits["significance"]]
    table["status"] = np.array(status + ["doubtful"] * len(doubtful), "U8")
    if outcome.hot is not None:
        struck = np.bincount(labels, ~outcome.hot, len(hits))
        table["status"][np.flatnonzero(struck == 0)] = "hot"
    table["extension"] = np.full(len(table), exposure.image.number)
    table["frame"] = np.full(len(table), exposure.index)
    table["y"] += exposure.image.origin[0]
    table["x"] += exposure.image.origin[1]
    if wcs is not None:
        table["ra"], table["dec"] = np.zeros((2, len(table))) * u.deg
        if len(table):
            place = to_sky(wcs, table["x"].data, table["y"].data).icrs
            table["ra"][:], table["dec"][:] = place.ra.deg, place.dec.deg
    tag = exposure.image.tag(exposure.index)
    return FrameCatalog(table, list(_circles(table, reach + _CLEARANCE, tag, wcs)))


def _circles(table: Table, radii: np.ndarray, tag: str, wcs: WCS | None) -> Iterator[str]:
    """Yield the lines of a region file: on the sky if there is a WCS, and else in pixels."""
    if wcs is None:
        yield "image"
        form, columns = "{:.2f},{:.2f},{:.1f}", (table["x"] + 1, table["y"] + 1, radii)
    else:
        yield "icrs"
        radii = (radii * pixel_size(wcs) * u.deg).to_value(u.arcsec)
        form, columns = '{:.8f},{:.8f},{:.4f}"', (table["ra"], table["dec"], radii)
    for status, *numbers in zip(table["status"], *columns, strict=True):
        if np.isfinite(numbers).all():
            style = f"color={_COLOURS[status]} tag={{{status}}} tag={{{tag}}}"
            yield f"circle({form.format(*numbers)}) # {style}"


def as_files(parts: list[FrameCatalog], target: Path) -> dict[Path, bytes]:
    """Return the table and the regions of all of a file's frames, which go beside its output."""
    tables = [part.table for part in parts]
    if len({table["charge"].unit for table in tables}) > 1:
        for table in tables:
            table["charge"].unit = None
    whole = vstack(tables)
    first = [name for name in _FIRST_COLUMNS if name in whole.colnames]
    whole = whole[first + [name for name in whole.colnames if name not in first]]
    whole.meta["CRFORMAT"] = FORMAT
    lines = ["# Region file format: DS9", *(line for part in parts for line in part.regions), ""]
    texts = as_ecsv(whole).encode(), "\n".join(lines).encode()
    return dict(zip(paths(target), texts, strict=True))
