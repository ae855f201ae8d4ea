"""
Reading a DS9 region file, as DS9's reference manual defines it.

The regions package is not used for this. It silently skips what it cannot read, and knows neither
physical coordinates nor mixed units.
"""

import codecs
import hashlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from astropy.coordinates import FK4, FK5, ICRS, BarycentricMeanEcliptic, Galactic

PIXEL_SYSTEMS = ("image", "physical", "detector", "amplifier")
# The sky coordinates of the image itself, whichever they are.
OWN_SKY = "wcs"
SKY_FRAMES = {
    "icrs": ICRS(),
    **dict.fromkeys(["fk5", "j2000"], FK5()),
    **dict.fromkeys(["fk4", "b1950"], FK4()),
    "galactic": Galactic(),
    "ecliptic": BarycentricMeanEcliptic(),
}
_SKY_SYSTEMS = (*SKY_FRAMES, OWN_SKY)
# A larger file is refused. This holds about 100,000 shapes with their properties. [bytes]
_LARGEST_FILE = 10**7
# The letters that mark a number as pixels of one system, whichever system is in force.
_PIXEL_UNITS = {"i": "image", "p": "physical"}
# The units of a size on the sky. [deg]
_DEGREES = {"d": 1, "'": 1 / 60, '"': 1 / 3600, "r": math.degrees(1)}
_SHAPES = ("circle", "ellipse", "box", "polygon", "annulus", "line", "point")
# These only annotate an image. DS9 writes them, and the next two, after a "#".
_ANNOTATIONS = ("text", "vector", "ruler", "compass", "projection", "segment")
# A "#" that does not start a comment.
_NO_COMMENT = re.compile(rf"(?i)#\s*(?=-?({'|'.join(_ANNOTATIONS)}|composite)\(|tile \d+\s*(;|$))")
# Text in braces or quotes, in which ";" and "#" mean nothing.
_TEXT = r"""\{[^}]*\}|(?<==)\s*"[^"]*"|(?<==)\s*'[^']*'"""
# A region: its sign, its shape, its numbers with or without brackets, and its properties.
_STATEMENT = re.compile(
    r"(?P<sign>[+-]?)\s*([a-z]+\s+(?=point\b))?(?P<word>[a-z]\w*)\s*"
    r"(\((?P<inner>[^()#]*)\)|(?P<bare>[^()#|]*))[\s|]*(#(?P<properties>.*))?",
    re.IGNORECASE,
)
_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?"
_SEXAGESIMAL = re.compile(r"([+-]?)(\d+)([:hd])(\d+)[:m](\d+\.?\d*)s?")
# What may follow a region's "#" without being a free comment, which runs to the end of its line.
_PROPERTIES = re.compile(
    rf"(\s*(\w+\s*=({_TEXT}|\s*[^\s=]+)(\s+[\d.]+\b)*+|background|source))*+\s*", re.IGNORECASE
)
# The tag that confines a region to one HDU, or to one frame of it.
_SCOPE = re.compile(r"HDU *(\d+)(?:,? *frame *(\d+))?", re.IGNORECASE)


@dataclass(frozen=True)
class Shape:
    """One region of a file. ``word`` is its shape as DS9 writes it, such as "circle"."""

    line: int = 0
    word: str = ""
    # The coordinates of its positions. DS9 takes physical ones until it is told otherwise.
    system: str = "physical"
    positions: tuple[str, ...] = ()
    # Each is a number and its unit, which is a system of pixels or else "degree".
    sizes: tuple[tuple[float, str], ...] = ()
    # A box's or an ellipse's angle in radians, and whether that is measured on the image.
    angle: float = 0.0
    angle_in_pixels: bool = False
    excluded: bool = False
    tags: tuple[str, ...] = ()
    # Which of a mosaic's images its pixels are those of, counted from 1.
    tile: int | None = None

    @property
    def on_sky(self) -> bool:
        """Whether its position is on the sky."""
        return self.system not in PIXEL_SYSTEMS

    @property
    def needs_wcs(self) -> bool:
        """Whether it takes a WCS to place it."""
        return self.on_sky or any(unit == "degree" for _, unit in self.sizes)

    @property
    def scopes(self) -> list[tuple[int, int | None]]:
        """The HDUs, and any frames of them, that its tags confine it to."""
        matches = filter(None, map(_SCOPE.fullmatch, self.tags))
        return [(int(match[1]), int(match[2]) if match[2] else None) for match in matches]

    def degrees(self, *, hours: bool) -> list[tuple[float, float]]:
        """Return its positions on the sky. With ``hours``, a longitude with colons is in those."""
        pairs = zip(self.positions[::2], self.positions[1::2], strict=True)
        return [(_degrees(lon, hours=hours), _degrees(lat)) for lon, lat in pairs]


def _degrees(text: str, *, hours: bool = False) -> float:
    """Return an angle that is written in any of DS9's ways."""
    if match := _SEXAGESIMAL.fullmatch(text):
        sign, whole, mark, minutes, seconds = match.groups()
        size = int(whole) + int(minutes) / 60 + float(seconds) / 3600
        return float(f"{sign}1") * size * (15 if mark == "h" or (mark == ":" and hours) else 1)
    if not (match := re.fullmatch(rf"(?P<size>{_NUMBER})(?P<unit>[dr]?)", text)):
        raise ValueError(f"has {text} for an angle")
    return float(match["size"]) * _DEGREES[match["unit"] or "d"]


@dataclass(frozen=True)
class RegionFile:
    """The regions of a file, and the numbers of its lines that only annotate."""

    path: Path
    shapes: tuple[Shape, ...] = ()
    annotations: tuple[int, ...] = ()

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a file, if it is there, or raise ValueError with the number of a bad line."""
        try:
            found = list(_parse(read_text(path)))
        except (ValueError, OSError) as error:
            raise ValueError(f"the regions {path} cannot be read: {error}") from None
        shapes = tuple(shape for shape in found if shape.word in _SHAPES)
        return cls(path, shapes, tuple(shape.line for shape in found if shape.word in _ANNOTATIONS))

    @property
    def digest(self) -> str:
        """A hash of all that can change an output, which is empty if there are no regions."""
        decisive = sorted({repr((replace(s, line=0, tags=()), s.scopes)) for s in self.shapes})
        return hashlib.sha256(repr(decisive).encode()).hexdigest()[:32] if decisive else ""


def read_text(path: Path) -> str:
    """Return a region file's text, which is empty if there is no file. Odd bytes are kept."""
    if not path.exists() and not path.is_symlink():
        return ""
    with path.open("rb") as file:
        raw = file.read(_LARGEST_FILE + 1)
    if len(raw) > _LARGEST_FILE:
        raise ValueError(f"it is over the limit of {_LARGEST_FILE / 1e6:g} MB for a region file")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return raw.decode("utf-16", "replace") if wide else raw.decode("utf-8-sig", "surrogateescape")


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each statement that is not a comment, with the number of its line."""
    for number, line in enumerate(text.splitlines(), 1):
        for statement in map(str.strip, re.findall(rf"(?:{_TEXT}|[^;])+", line)):
            if hidden := _NO_COMMENT.match(statement):
                statement = statement[hidden.end() :]
            elif statement.startswith("#"):
                break
            if statement:
                yield number, statement
            if not _PROPERTIES.fullmatch(statement.partition("#")[2] * ("global" not in statement)):
                break


def _parse(text: str) -> Iterator[Shape]:
    """Yield the regions and annotations in a file's text."""
    # The defaults that the statements so far have set, and whether we are in an excluded composite.
    defaults, composite_excluded = Shape(), False
    for number, statement in _statements(text):
        command = statement.partition("#")[0].strip().lower()
        if command.startswith("global") and not re.search(r"\bwcs\s*=\s*wcs\w", command):
            defaults = replace(defaults, excluded=_excludes(statement, defaults.excluded))
        elif command in PIXEL_SYSTEMS + _SKY_SYSTEMS:
            if not (command == OWN_SKY and defaults.on_sky):
                defaults = replace(defaults, system=command)
        elif tile := re.fullmatch(r"tile\s+(\d+)", command):
            defaults = replace(defaults, tile=int(tile[1]))
        elif re.match(r"[+-]?composite\b", command):
            composite_excluded = command[0] == "-" or _excludes(statement, False)
        elif (word := re.split(r"[\s(]", command.lstrip("+-"))[0]) in _ANNOTATIONS:
            yield Shape(number, word)
        else:
            excluded = defaults.excluded or composite_excluded
            try:
                yield _shape(statement, replace(defaults, line=number, excluded=excluded))
            except ValueError as error:
                raise ValueError(f"line {number}, {statement[:40]!r}, {error}") from None
        composite_excluded &= "||" in command


def _excludes(properties: str, default: bool) -> bool:
    """Tell whether some properties say ``include=0``, or return ``default`` if they do not say."""
    stated = re.search(r"\binclude\s*=\s*(\w+)", re.sub(_TEXT, "", properties.lower()))
    return stated[1] in ("0", "false", "no", "off") if stated else default


def _shape(statement: str, defaults: Shape) -> Shape:
    """Parse one region, or raise ValueError with the end of a sentence about it."""
    match = _STATEMENT.fullmatch(statement)
    if not match or (word := match["word"].lower()) not in _SHAPES:
        known = ", ".join(_SHAPES + PIXEL_SYSTEMS + _SKY_SYSTEMS)
        raise ValueError(f"is none of those that can be used: {known}")
    # The number of rings in an annulus does not change its area.
    numbers = re.sub(
        r"\bn\s*=\s*\d+|,", " ", (match["inner"] or match["bare"] or "").lower()
    ).split()
    # The positions come first. The sizes follow, so many for each outline, and then any angle.
    count = {"polygon": max(len(numbers) // 2 * 2, 6), "line": 4}.get(word, 2)
    positions, sizes = numbers[:count], numbers[count:]
    each = {"circle": 1, "annulus": 1, "ellipse": 2, "box": 2}.get(word, 0)
    angle = _degrees(sizes.pop()) if each == 2 and len(sizes) % 2 else 0
    outlines = len(sizes) // each if each else 1 + len(sizes)
    allowed = outlines > 1 if word == "annulus" else outlines > 0 if each == 2 else outlines == 1
    if len(positions) < count or not allowed or re.search("nan|inf", "".join(numbers)):
        raise ValueError(f"has not the numbers that a {word} takes")
    lengths = [_size(text, defaults) for text in sizes]
    if outlines > 1:
        inner, outer = lengths[:each], lengths[-each:]
        lengths = inner + outer if all(size for size, _ in inner) else outer
    pairs = zip(lengths, lengths[each:], strict=False)
    if any(size <= 0 for size, _ in lengths) or any(a >= b and a[1] == b[1] for a, b in pairs):
        raise ValueError(f"has sizes that no {word} can have")
    system = _system_of(positions, defaults)
    if each == 2 and defaults.on_sky and system in PIXEL_SYSTEMS:
        raise ValueError("has its position in pixels and its angle on the sky")
    properties = match["properties"] or ""
    tags = re.findall(rf"\btag\s*=\s*({_TEXT})", properties)
    shape = replace(
        defaults,
        word="circle" if len(lengths) == 1 else word,
        system=system,
        positions=tuple(text.rstrip("ip") for text in positions),
        sizes=tuple(lengths),
        angle=math.radians(angle),
        angle_in_pixels=each == 2 and not defaults.on_sky,
        excluded=match["sign"] == "-" or _excludes(properties, defaults.excluded),
        tags=tuple(tag.strip()[1:-1].strip() for tag in tags),
    )
    if shape.on_sky and any(abs(latitude) > 90 for _, latitude in shape.degrees(hours=True)):
        raise ValueError(f"is no {word} in {system} coordinates")
    if not shape.on_sky and not all(re.fullmatch(_NUMBER, text) for text in shape.positions):
        raise ValueError(f"is no {word} in {system} coordinates")
    return shape


def _system_of(positions: list[str], defaults: Shape) -> str:
    """Return the coordinate system of some positions: that of their units, or else the default."""
    celestial = defaults.system if defaults.on_sky else OWN_SKY
    systems = {
        defaults.system if re.fullmatch(_NUMBER, text) else _PIXEL_UNITS.get(text[-1], celestial)
        for text in positions
    }
    if len(systems) > 1:
        raise ValueError("has positions in different coordinates")
    return systems.pop()


def _size(text: str, defaults: Shape) -> tuple[float, str]:
    """Return a size and its unit."""
    if not (match := re.fullmatch(rf"""(?P<size>{_NUMBER})(?P<unit>[ipdr'"]?)""", text)):
        raise ValueError(f"has {text} for a size")
    size, unit = float(match["size"]), match["unit"] or "d" * defaults.on_sky
    if unit in _DEGREES:
        return size * _DEGREES[unit], "degree"
    return size, _PIXEL_UNITS.get(unit, defaults.system)
