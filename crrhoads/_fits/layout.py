"""Telling which HDUs are science images, which planes go with each, and what their headers mean."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from astropy import units as u

from .._api.uncertainty import POWERS
from .hdu import Hdu
from .plane import image_shape

# Words in an extension's name. An error plane holds this power of the standard deviation.
_ERRORS = {
    **dict.fromkeys(["ERR", "ERROR", "ERRORS", "SIGMA", "STDDEV", "RMS", "UNCERT"], 1),
    **dict.fromkeys(["UNCERTAINTY", "ERRS", "NOISE"], 1),
    **dict.fromkeys(["VAR", "VARIANCE", "STAT"], 2),
    **dict.fromkeys(["IVAR", "INVVAR"], -2),
}
_UTYPES = {form.__name__: power for form, power in POWERS.items()}
_MASKS = {"DQ", "MASK", "BPM", "BADPIX", "BADMASK", "QUAL", "QUALITY"}
_OTHERS = {
    *("CRMASK", "OBJMASK", "FLAGS", "WHT", "WEIGHT", "WEIGHTS", "CON", "CTX", "SAMP", "TIME"),
    *("SKY", "SKYFIT", "BKG", "BACKGROUND", "MODEL", "PSF", "PSFIMAGE", "WAVE", "WAVELENGTH"),
    *(
        "THUMBNAIL",
        "PREVIEW",
        "WCSDVARR",
        "IMARR",
        "EXPMAP",
        "AREA",
        "INVERR",
        "FLAG",
        "WGT",
        "SEGMAP",
    ),
}
_SCIENCE = {"SCI", "SCIENCE"}
_UNITS = {
    r"(adu|count|cnt|ct|dn|data ?number)s?": u.adu,
    r"e-?|(photo-?)?electrons?": u.electron,
}


@dataclass
class Image:
    """A science image, by its place in the file, and the planes that describe it."""

    number: int
    errors: list[tuple[Hdu, int]] = field(default_factory=list)
    masks: list[Hdu] = field(default_factory=list)


def name_of(hdu: Hdu) -> str:
    """Return an HDU's name in capitals, which is empty if it has none."""
    name = str(hdu.get("EXTNAME") or "").strip().upper()
    return "" if name == "COMPRESSED_IMAGE" else name


def _words(hdu: Hdu) -> set[str]:
    return set(re.findall(r"[A-Z]+|\d+", name_of(hdu)))


def is_science(hdu: Hdu) -> bool:
    """Tell whether nothing in an HDU's name marks it as a plane of another image."""
    return _words(hdu).isdisjoint({*_ERRORS, *_MASKS, *_OTHERS})


def find_images(hdus: list[Hdu], chosen: Sequence[int | str] = ()) -> list[Image]:
    """Return the science images, or the ``chosen`` ones."""
    planes = [n for n, hdu in enumerate(hdus) if len(image_shape(hdu)) == 2]
    if not planes:
        cubes = any(len(image_shape(hdu)) > 2 for hdu in hdus)
        raise ValueError("no 2-D image in the file" + "; split its cube into frames" * cubes)
    science = [n for n in planes if is_science(hdus[n])]
    science = [n for n in science if _words(hdus[n]) & _SCIENCE] or science
    wanted = sorted({n for choice in chosen for n in _choose(hdus, planes, choice)}) or science
    if not wanted:
        names = ", ".join(name_of(hdus[n]) for n in planes)
        raise ValueError(f"no science image, only {names}; choose one with ext (--ext)")
    images = {n: Image(n) for n in sorted({*science, *wanted})}
    for number in planes:
        hdu, words = hdus[number], _words(hdus[number])
        if number in images or (owner := _owner(hdus, number, list(images))) is None:
            continue
        # A name such as VAR_POISSON is one part of the variance, not the whole of it.
        if words & _ERRORS.keys() and words.isdisjoint({"POISSON", "RNOISE", "FLAT", *_OTHERS}):
            power = _UTYPES.get(hdu.get("UTYPE", ""), _ERRORS[min(words & _ERRORS.keys())])
            images[owner].errors.append((hdu, power))
        elif words & _MASKS and words.isdisjoint(_OTHERS):
            images[owner].masks.append(hdu)
    return [images[n] for n in wanted]


def _choose(hdus: list[Hdu], planes: list[int], choice: int | str) -> list[int]:
    text = str(choice).upper().replace(", ", ",").strip()
    names = {n: name_of(hdus[n]) or "PRIMARY" * (n == 0) for n in planes}
    found = [
        n
        for n, name in names.items()
        if text in (str(n), name, f"{name},{hdus[n].get('EXTVER', 1)}")
    ]
    if not found:
        listed = ", ".join(f"{n} {name}".strip() for n, name in names.items())
        raise ValueError(f"no 2-D image in extension {choice!r}; the file has: {listed}")
    return found


def _owner(hdus: list[Hdu], number: int, images: list[int]) -> int | None:
    """Match a plane to an image by name, then by version, then as the nearest one before it."""
    plane = hdus[number]
    stem = _words(plane) - {*_ERRORS, *_MASKS}
    return max(
        (n for n in images if image_shape(hdus[n]) == image_shape(plane)),
        key=lambda n: (
            bool(stem) and _words(hdus[n]) - _SCIENCE == stem,
            hdus[n].get("EXTVER") == plane.get("EXTVER"),
            n < number,
            -abs(n - number),
        ),
        default=None,
    )


def mask_bits(mask: Hdu, header: Mapping[str, Any]) -> tuple[int, int]:
    """Return the bits of a mask plane that mean a bad pixel, and the bit that means a hit."""
    if isinstance(mask.get("MP_CR"), int):
        # The Rubin pipelines name their bits, and set others for every detected source.
        return sum(1 << mask[key] for key in ("MP_BAD", "MP_SAT") if key in mask), 1 << mask[
            "MP_CR"
        ]
    if "DQ" not in _words(mask):
        return -1, 1
    return -1, {"HST": 4096, "JWST": 4}.get(str(header.get("TELESCOP")).upper(), 8)


def unit_of(header: Mapping[str, Any]) -> u.UnitBase:
    """Return the unit that BUNIT means. Raw frames often have none, and are in adu."""
    text = str(header.get("BUNIT") or "adu").strip()
    for pattern, unit in _UNITS.items():
        rate = r"(?P<rate> ?(/|per) ?s(ec|econd)?| s-1)?"
        if match := re.fullmatch(f"({pattern})( ?/ ?pix(el)?)?{rate}", text.lower()):
            return unit / u.s if match["rate"] else unit
    unit = u.Unit(text, parse_strict="silent")
    return u.one if isinstance(unit, u.UnrecognizedUnit) else unit


def exposed_region(hdu: Hdu) -> tuple[slice, slice]:
    """Return DATASEC, or else TRIMSEC. One that does not fit is left from before a trim."""
    height, width = image_shape(hdu)
    # ccdproc notes that it has trimmed a frame, but leaves the sections as they were.
    for key in () if "TRIMIM" in hdu else ("DATASEC", "TRIMSEC"):
        match = re.match(r"\[(\d+):(\d+),(\d+):(\d+)", str(hdu.get(key)).replace(" ", ""))
        if match:
            (x1, x2), (y1, y2) = (sorted(map(int, match.group(n, n + 1))) for n in (1, 3))
            if 1 <= x1 < x2 <= width and 1 <= y1 < y2 <= height:
                return slice(y1 - 1, y2), slice(x1 - 1, x2)
    return slice(0, height), slice(0, width)
