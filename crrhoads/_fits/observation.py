"""Telling from their headers whether two images are exposures of the same thing."""

import hashlib
import math
import re
from dataclasses import dataclass

from astropy import units as u
from astropy.coordinates import Angle, angular_separation

from .._api import conventions
from .._api.frametype import frame_type, implied_kind
from .._api.keywords import Keywords
from . import labels
from .astrometry import celestial_wcs, pixel_size, quietly
from .job import Job
from .layout import Image

# Without a WCS the field's size is unknown. Nods and dithers are seldom larger. [deg]
_LARGEST_OFFSET = 5 / 60
# An encoder comes back to within a few steps of some thousands.
_SETTING_SHARE, _SETTING_STEP = 1e-3, 0.01
_NOT_IN_USE = "OPEN|CLEAR|NONE|.*OUT"


@dataclass(frozen=True)
class Observation:
    """What decides which images one may be cleaned with."""

    number: int
    # Why it is to be cleaned by itself, if it is.
    apart: str
    target: str
    # The cards that must be the same, and those that must be nearly so.
    setup: tuple[tuple[str, str], ...]
    settings: tuple[tuple[str, float], ...]
    # The right ascension and declination, and how far off another may point. [deg]
    pointing: tuple[float, float, float] | None
    # Images that share any of these are of one exposure, and so may share their hits.
    marks: frozenset[str]
    # What the cards that give its start say, in a form that sorts by time. It may be empty.
    start: tuple[tuple[str, float, str], ...]

    def repeats(self, other: "Observation") -> bool:
        """Tell whether another image is a different exposure of this field, with this set-up."""
        if (self.target, self.setup) != (other.target, other.setup) or self.marks & other.marks:
            return False
        mine, theirs = dict(self.settings), dict(other.settings)
        if mine.keys() != theirs.keys() or not all(
            math.isclose(mine[key], theirs[key], rel_tol=_SETTING_SHARE, abs_tol=_SETTING_STEP)
            for key in mine
        ):
            return False
        if self.pointing is None or other.pointing is None:
            return True
        angles = map(math.radians, (*self.pointing[:2], *other.pointing[:2]))
        return (
            math.degrees(angular_separation(*angles)) < (self.pointing[2] + other.pointing[2]) / 2
        )

    def describe(self) -> str:
        """Return the field and the main cards of the set-up, in words."""
        shown = [
            f"{key}={value}"
            for key, value in self.setup
            if re.fullmatch(conventions.SETUP_SHOWN, key) and not re.fullmatch(_NOT_IN_USE, value)
        ]
        unnamed = "one field" if self.pointing else "a field that no card names"
        return (self.target or unnamed) + f" ({', '.join(shown)})" * bool(shown)


def observations(job: Job) -> list[Observation]:
    """Describe each of a file's images."""
    detectors = [(image, _detector(image)) for image in job.images]
    return [
        _observation(job, image, [other for other, its in detectors if its == own])
        for image, own in detectors
    ]


def _observation(job: Job, image: Image, alike: list[Image]) -> Observation:
    """Describe an image, which is among those of its file that are ``alike`` in detector."""
    header = labels.inherited(image.science.hdu, job.contents.hdus[0])
    cards, what = Keywords(header), frame_type(header)
    kind = job.settings.options.kind or implied_kind(header)
    apart = ""
    if image.science.shape[0] > 1:
        apart = "it is a cube"
    elif kind == "dark" or what not in (None, "object"):
        apart = "it is a calibration frame"
    setup = _stated(cards, conventions.SETUP_KEYS) | _detector(image)
    setup |= {"unit": str(labels.unit_of(header)), "kind": kind or ""}
    settings = {}
    slit = _stated(cards, conventions.SLIT_KEYS) if kind == "spectrum" else {}
    for key, text in (_stated(cards, conventions.GRATING_KEYS) | slit).items():
        if (number := cards.number(key)) is None:
            setup[key] = text
        else:
            settings[key] = number
    pixels = hashlib.sha256(image.science.hdu.data.data).hexdigest()
    return Observation(
        number=image.number,
        apart=apart,
        target=next(filter(None, map(cards.text, conventions.TARGET_KEYS)), ""),
        setup=tuple(sorted(setup.items())),
        settings=tuple(settings.items()),
        pointing=_pointing(job, image, cards),
        marks=frozenset({pixels, *_moments(job, image, alike, cards)}),
        start=tuple(
            (key, cards.number(key) or 0, text) for key, text in sorted(_starts(cards).items())
        ),
    )


def _stated(cards: Keywords, pattern: str) -> dict[str, str]:
    return {key: text for key in cards.like(pattern) if key and (text := cards.text(key))}


def _detector(image: Image) -> dict[str, str]:
    hdu = image.science.hdu
    name = "" if labels.name_of(hdu) in ("PRIMARY", "SCI") else labels.name_of(hdu)
    return _stated(Keywords(hdu), conventions.DETECTOR_KEYS) | {"name": name}


def _moments(job: Job, image: Image, alike: list[Image], cards: Keywords) -> list[str]:
    """Return the marks of an exposure: its start, and its file unless that holds several."""
    starts = {repr(_starts(Keywords(other.science.hdu))) for other in alike}
    counted = any(cards.number(key) == len(alike) for key in conventions.REPEAT_KEYS)
    if len(alike) > 1 and (counted or len(starts) == len(alike)):
        own = _starts(Keywords(image.science.hdu))
        return [repr(own)] if own and len(starts) == len(alike) else []
    return [job.digest] + [repr(_starts(cards))] * bool(_starts(cards))


def _starts(cards: Keywords) -> dict[str, str]:
    """Return the cards that give the start, unless they give only its day."""
    stated = _stated(cards, conventions.START_KEYS)
    return stated if any(re.search(r":|\.0*[1-9]", text) for text in stated.values()) else {}


def _pointing(job: Job, image: Image, cards: Keywords) -> tuple[float, float, float] | None:
    height, width = image.science.shape[1:]
    with quietly():
        if wcs := celestial_wcs(job.contents, image):
            centre = wcs.pixel_to_world(width / 2, height / 2).icrs
            return centre.ra.deg, centre.dec.deg, pixel_size(wcs) * min(height, width)
        for ra, dec in conventions.POINTING_KEYS:
            unit = u.hourangle if re.search(r"[: H]", cards.text(ra)) else u.deg
            try:
                place = Angle(cards.text(ra), unit).deg, Angle(cards.text(dec), u.deg).deg
            except (ValueError, u.UnitsError):
                continue
            return *place, _LARGEST_OFFSET
    return None
