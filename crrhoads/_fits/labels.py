"""What an HDU's name and cards say that it holds, by the table of conventions."""

import re
from dataclasses import replace

from astropy import units as u

from .._api import conventions
from .._api.conventions import Flags, Role
from .._api.keywords import Keywords
from . import rubin
from .hdu import Hdu

_UNITS = {
    r"(adu|count|cnt|ct|dn|data ?number)s?": u.adu,
    r"e-?|(photo-?)?electrons?": u.electron,
}


def name_of(hdu: Hdu) -> str:
    """Return an HDU's name in capitals, which is empty if it has none."""
    name = str(hdu.get("EXTNAME") or "").strip().upper()
    return "" if name == "COMPRESSED_IMAGE" else name


def version_of(hdu: Hdu) -> int | str:
    """Return EXTVER, which by the FITS standard is 1 if it is missing."""
    version = hdu.get("EXTVER")
    return 1 if version is None else version


def words_of(hdu: Hdu) -> list[str]:
    """Return the words and numbers in an HDU's name."""
    return re.findall(r"[A-Z]+|\d+", name_of(hdu))


def is_named(hdu: Hdu, pattern: str) -> bool:
    """Tell whether any run of the words in an HDU's name matches a regular expression."""
    return bool(re.search(rf"(?<!\S)({pattern})(?!\S)", " ".join(words_of(hdu))))


def inherited(*hdus: Hdu) -> Hdu:
    """Return one header, in which each card comes from the first HDU that has it."""
    return Hdu(card for hdu in hdus for card in hdu.cards)


def role_of(hdu: Hdu, primary: Hdu) -> Role | None:
    """Return what an HDU is labelled as, if anything."""
    # Our own CRMASK is nobody's plane, and nor is a part of Rubin's PSF or background.
    if "CRSCIHDU" in hdu or (rubin.is_indexed(primary) and "/" in name_of(hdu)):
        return Role.OTHER
    cards = hdu.cards
    if not primary.data.size:
        # NOIRLab's masks and weights are files of their own, and say so once, at the top.
        cards = cards + primary.select("PRODTYPE")
    own = Keywords(Hdu(cards))
    roles = [
        *(role for role, patterns in conventions.ROLE_CARDS if own.say(patterns)),
        *(role for role, pattern in conventions.ROLE_NAMES if is_named(hdu, pattern)),
        *(role for role, patterns in conventions.WEAK_ROLE_CARDS if own.say(patterns)),
    ]
    return next(iter(roles), None)


def flags_of(mask: Hdu, header: Hdu) -> Flags:
    """Return what the bits of a mask mean. The ``header`` is that of its image."""
    cards = Keywords(inherited(mask, header))
    if named := rubin.named_bits(Keywords(mask)) or rubin.named_bits(cards):
        hit, bad = (
            sum({bit for name, bit in named.items() if re.fullmatch(pattern, name)})
            for pattern in (conventions.RUBIN_HIT, conventions.RUBIN_BAD)
        )
        return Flags(conventions.ANY_NAME, {}, hit, bad)
    flags = next(f for f in conventions.FLAGS if is_named(mask, f.name) and cards.say(f.cards))
    listed = (cards.value(key) for key in conventions.BAD_BITS_KEYS)
    # A plain mask is true or false, whatever flags the image's header once described.
    bad = next((bits for bits in listed if type(bits) is int and flags.hit > 1), flags.bad)
    return replace(flags, bad=bad)


def unit_of(header: Hdu) -> u.UnitBase:
    """Return the unit that BUNIT means. Raw frames often have none, and are in adu."""
    text = str(header.get("BUNIT") or "").strip()
    if not text:
        cards = Keywords(header)
        return u.electron if all(map(cards.say, conventions.IN_ELECTRONS)) else u.adu
    for pattern, unit in _UNITS.items():
        rate = r"(?P<rate> ?(/|per) ?s(ec|econd)?| s-1)?"
        if match := re.fullmatch(f"({pattern})( ?/ ?pix(el)?)?{rate}", text.lower()):
            return unit / u.s if match["rate"] else unit
    unit = u.Unit(text, parse_strict="silent")
    return u.one if isinstance(unit, u.UnrecognizedUnit) else unit


def exposed_region(hdu: Hdu, primary: Hdu, shape: tuple[int, ...]) -> tuple[slice, slice]:
    """Return DATASEC, or else TRIMSEC. One that does not fit is left from before a trim."""
    height, width = shape
    inherits = hdu.get("INHERIT", primary.get("INHERIT")) is True
    for header in (hdu, primary) if inherits else (hdu,):
        # ccdproc notes that it has trimmed a frame, but leaves the sections as they were.
        if "TRIMIM" in header:
            break
        for key in ("DATASEC", "TRIMSEC"):
            text = str(header.get(key)).replace(" ", "")
            if match := re.match(r"\[(\d+):(\d+),(\d+):(\d+)", text):
                (x1, x2), (y1, y2) = (sorted(map(int, match.group(n, n + 1))) for n in (1, 3))
                if 1 <= x1 < x2 <= width and 1 <= y1 < y2 <= height:
                    return slice(y1 - 1, y2), slice(x1 - 1, x2)
    return slice(0, height), slice(0, width)
