"""
Reading a DS9 region file, strictly.

The regions package gives each shape its geometry. It is shown one at a time, because it skips
what it cannot read and has no physical coordinates, and an edit must not be lost unnoticed.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

import numpy as np
from astropy.wcs import WCS

from .._arrays import Array
from .hdu import Hdu
from .sky import pixel_size, quietly

_PIXEL_SYSTEMS = ("image", "physical")
_SYSTEMS = (*_PIXEL_SYSTEMS, "icrs", "fk5", "j2000", "fk4", "b1950", "galactic", "ecliptic")
_SHAPES = ("circle", "ellipse", "box", "polygon", "annulus", "line", "point")
_STATEMENT = re.compile(
    r"(?P<sign>[+-]?)\s*(?P<word>[a-z]\w*)\s*(\((?P<inner>[^()#]*)\)|(?P<bare>[^()#|]*))"
    r"[\s|]*(#(?P<properties>.*))?",
    re.IGNORECASE,
)
_TEXT = r"""\{[^}]*\}|"[^"]*"|'[^']*'"""
# A line is sampled this often, so as to skip no pixel. [per pixel]
_LINE_SAMPLES = 4


@dataclass(frozen=True)
class Shape:
    """One region of a file."""

    line: int
    # Its coordinate system and geometry, without the properties that only style it.
    text: str
    excluded: bool
    tags: tuple[str, ...]
    region: Any = field(repr=False)

    @property
    def on_sky(self) -> bool:
        """Whether it takes a WCS to place it."""
        return not self.text.startswith(_PIXEL_SYSTEMS)

    def pixels(self, hdu: Hdu, shape: tuple[int, ...], wcs: WCS | None) -> Array:
        """Return the flat indices of an image's pixels whose centres are inside."""
        region = _in_pixels(self.region, wcs) if self.on_sky else self.region
        if region is None:
            return np.zeros(0, np.intp)
        scale, shift = np.ones(2), np.zeros(2)
        if self.text.startswith("physical"):
            # IRAF's image = LTM physical + LTV, for coordinates that are here counted from 0.
            scale = np.array([float(hdu.get(f"LTM{n}_{n}") or 1) for n in (1, 2)])
            shift = np.array([float(hdu.get(f"LTV{n}") or 0) for n in (1, 2)]) + scale - 1
        x, y = _covered(region, scale, shift, np.array(shape[::-1]))
        inside = (x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0])
        return np.unique(y[inside].astype(np.intp) * shape[1] + x[inside].astype(np.intp))


def require_regions() -> None:
    """Fail early, and helpfully, if region files cannot be read."""
    if find_spec("regions") is None:
        raise ImportError("Edits need the regions package; install it with: pip install regions")


def parse(text: str) -> Iterator[Shape]:
    """Yield the regions of a file, or raise ValueError with the number of a bad line."""
    # That is what DS9 takes until it is told otherwise.
    system, excluding = "physical", False
    for number, line in enumerate(text.splitlines(), 1):
        for statement in map(str.strip, re.findall(r"(?:\{[^}]*\}|[^;])+", line)):
            lowered = statement.lower()
            if lowered.startswith("#"):
                break
            if lowered.startswith("global"):
                excluding = _excludes(lowered, excluding)
            elif lowered.partition("#")[0].strip() in _SYSTEMS:
                system = lowered.partition("#")[0].strip()
            elif lowered and not re.match(r"text\b", lowered):
                try:
                    yield from _shapes(number, statement, system, excluding)
                except ValueError as error:
                    raise ValueError(f"line {number}, {statement[:40]!r}, {error}") from None


def _excludes(properties: str, default: bool) -> bool:
    stated = re.search(r"\binclude\s*=\s*(\w+)", re.sub(_TEXT, "", properties.lower()))
    return stated[1] in ("0", "false") if stated else default


def _shapes(number: int, statement: str, system: str, excluding: bool) -> Iterator[Shape]:
    from regions import Regions

    match = _STATEMENT.fullmatch(statement)
    if not match or (word := match["word"].lower()) not in _SHAPES:
        raise ValueError(f"is none of {', '.join(_SHAPES + _SYSTEMS)}")
    numbers = (match["inner"] or match["bare"] or "").replace(",", " ").split()
    # The angle may be left out.
    numbers += ["0"] * (word in ("box", "ellipse") and len(numbers) == 4)
    geometry, properties = f"{word}({','.join(numbers)})", match["properties"] or ""
    counts = {"point": [2], "circle": [3], "line": [4], "polygon": range(6, len(numbers) + 1, 2)}
    if len(numbers) not in counts.get(word, [len(numbers)]) or re.search("(?i)nan|inf", geometry):
        raise ValueError(f"has not the numbers that a {word} takes")
    try:
        with quietly():
            known = "image" if system == "physical" else system
            regions = list(Regions.parse(f"{known}\n{geometry}", format="ds9"))
    except Exception:  # Each shape fails in its own way.
        regions = []
    if not regions:
        raise ValueError(f"is no {word} in {system} coordinates")
    tags = tuple(tag[1:-1].strip() for tag in re.findall(rf"\btag\s*=\s*({_TEXT})", properties))
    excluded = match["sign"] == "-" or _excludes(properties, excluding)
    for region in regions:
        yield Shape(number, f"{system};{geometry}", excluded, tags, region)


def _anchor(region: Any) -> Any:
    """Return a position that belongs to a region."""
    if hasattr(region, "vertices"):
        return region.vertices[0]
    return region.start if hasattr(region, "start") else region.center


def _in_pixels(region: Any, wcs: WCS | None) -> Any:
    if wcs is None:
        return None
    with quietly():
        # Far from the image a distortion has no inverse, and may seem to put a region anywhere.
        there = _anchor(region)
        back = wcs.pixel_to_world(*wcs.world_to_pixel(there))
        return region.to_pixel(wcs) if back.separation(there).deg < pixel_size(wcs) else None


def _covered(region: Any, scale: Array, shift: Array, size: Array) -> Array:
    """Return the columns and rows in a region, at ``scale`` times its coordinates and ``shift``."""
    from regions import PixCoord

    if hasattr(region, "start"):
        ends = np.array([region.start.xy, region.end.xy]) * scale + shift
        length = min(np.ptp(ends, axis=0).max(), size.sum())
        return np.rint(np.linspace(ends[0], ends[1], int(_LINE_SAMPLES * length) + 2)).T
    box = region.bounding_box
    corners = np.array([[box.ixmin - 1, box.iymin - 1], [box.ixmax, box.iymax]], float)
    low, high = np.sort(corners * scale + shift, axis=0).clip(0, size - 1).round().astype(int)
    x, y = np.arange(low[0], high[0] + 1), np.arange(low[1], high[1] + 1)
    grid = np.meshgrid((x - shift[0]) / scale[0], (y - shift[1]) / scale[1])
    rows, columns = np.nonzero(region.contains(PixCoord(*grid)))
    if len(rows) or max(box.shape) > 2:
        return np.array([x[columns], y[rows]])
    # A point, or a region that lies between the centres, means the pixel that it is in.
    return np.rint(np.array(_anchor(region).xy) * scale + shift)[:, None]
