"""
Telling which HDUs are science images, and which error and mask planes go with each.

The headers decide where they can. An image that nothing labels is judged by its pixels.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._api.header import Keywords
from .._arrays import Array
from . import conventions
from .conventions import Role, name_of, role_of, version_of, words_of
from .hdu import Hdu
from .images import StoredImage, frames_shape, stored_shape

# A hit stays in every later read, and a star may pass for one in some reads and not in others.
_RAMP = (
    "these are the reads of an infrared ramp, which cannot be cleaned one by one. Clean the "
    "image that is fitted to them: HST's _flt or _cal file, or JWST's _rate or _cal."
)

# Enough rows to reach every part of a frame, and few enough to cost no time.
_ROWS = 32
# In noise, two pixels in three are higher or lower than both neighbours. Rounding noise of
# half a count to integers leaves a fifth, and a model has only its own few peaks.
_LEAST_TURNS = 0.05
# Where nothing is flagged a mask holds 0, 1 or a few low bits; a saturated frame holds far more.
_HIGHEST_UNFLAGGED = 64
# Independent noise steps the same way at half the pixels, and a shared bright spectrum or
# flat field at up to nine in ten. Only a function of the same pixels does so at nearly all.
_SAME_STEPS = 0.98
# A ramp is judged by this share of its pixels, the brightest. Their light grows by the same
# step at each read, to within this factor, even if some of them saturate.
_BRIGHTEST, _EVEN_STEPS = 0.005, 3
# Two frames could be a short exposure and a long one, and three the colours of one picture.
_LEAST_READS = 4


@dataclass
class ScienceImage:
    """A science image or cube, by its place in the file, and the planes that describe it."""

    number: int
    science: StoredImage
    planes: list[tuple[Role, StoredImage]] = field(default_factory=list)


def find_images(
    hdus: list[Hdu], chosen: Sequence[int | str] = ()
) -> tuple[list[ScienceImage], list[str]]:
    """Return the science images, or the ``chosen`` ones, and notes on any that were in doubt."""
    planes = {n: StoredImage(hdu) for n, hdu in enumerate(hdus) if frames_shape(hdu)}
    if not planes:
        raise ValueError("no 2-D image in the file")
    roles = {n: role_of(hdus[n], hdus[0]) for n in planes}
    science, doubts = _sort_out(planes, roles)
    wanted = sorted({n for choice in chosen for n in _choose(planes, choice)}) or science
    if _is_ramp([planes[n] for n in wanted], hdus):
        raise ValueError(_RAMP)
    if not wanted:
        reasons = dict.fromkeys(planes, "it is labelled as another kind of plane") | doubts
        listed = " ".join(_left_alone(planes, reasons))
        raise ValueError(f"no science image. {listed} Choose one with ext (--ext).")

    images = {n: ScienceImage(n, planes[n]) for n in sorted({*science, *wanted})}
    labels = {n: (name_of(hdus[n]), version_of(hdus[n])) for n in planes}
    for number, role in roles.items():
        if role is None or role in (Role.SCIENCE, Role.OTHER) or number in images:
            continue
        twins = [n for n in planes if labels[n] == labels[number]]
        if (owner := _owner(planes, number, twins, set(images), set(doubts))) in images:
            images[owner].planes.append((role, planes[number]))
    notes = [*_left_alone(planes, doubts), "If any is science, choose it with ext (--ext)."]
    return [images[n] for n in wanted], notes if doubts and not chosen else []


def _is_ramp(wanted: list[StoredImage], hdus: list[Hdu]) -> bool:
    """Tell whether a file's headers say that some of its images are the reads of a ramp."""
    key, primary = conventions.READ_NUMBER_KEY, Keywords(hdus[0])
    reads = {hdu[key] for hdu in hdus if key in hdu and name_of(hdu) == "SCI"}
    axes = [stored_shape(plane.hdu) for plane in wanted]
    grouped = any(len(shape) == 4 and shape[1] == primary.number("NGROUPS") for shape in axes)
    return len(reads) > 1 or grouped or primary.say(conventions.RAMP_MODELS)


def _left_alone(planes: dict[int, StoredImage], reasons: dict[int, str]) -> Iterator[str]:
    for reason in dict.fromkeys(reasons.values()):
        numbers = sorted(n for n in reasons if reasons[n] == reason)
        listed = ", ".join(f"{n} {name_of(planes[n].hdu)}".strip() for n in numbers)
        yield f"Left alone, as {reason}: HDU {listed}."


def _sort_out(
    planes: dict[int, StoredImage], roles: dict[int, Role | None]
) -> tuple[list[int], dict[int, str]]:
    """Return the science images, and why each other image that is not labelled is not one."""
    doubts = {}
    for number, plane in planes.items():
        if roles[number] not in (None, Role.SCIENCE):
            continue
        if plane.shape[0] > 1 and Keywords(plane.hdu).say(conventions.SPECTRAL_CUBE):
            doubts[number] = "it is a cube resampled from spectra"
        elif _accumulates(plane):
            doubts[number] = "it seems to be an infrared ramp, whose fitted image should be cleaned"
        elif _holds_flags(plane):
            doubts[number] = "it holds flags"
    labelled = [n for n in planes if roles[n] is Role.SCIENCE and n not in doubts]
    unlabelled = [n for n in planes if roles[n] is None and n not in doubts]
    if labelled:
        return labelled, doubts | dict.fromkeys(unlabelled, "nothing says what it holds")

    rows = {n: _sample_rows(planes[n]) for n in unlabelled}
    # A blank or saturated frame has no noise either, and is science if nothing else is.
    noisy = [n for n in unlabelled if _has_noise(rows[n])] or unlabelled[:1]
    stems = {n: _stem(planes[n].hdu) for n in unlabelled}
    science = noisy[:1]
    for number in (n for n in unlabelled if n not in noisy[:1]):
        name = name_of(planes[number].hdu)
        numbered = any(word.isdigit() for word in words_of(planes[number].hdu))
        kin = [n for n in science if stems[n] == stems[number] and name_of(planes[n].hdu)]
        alike = [n for n in science if planes[n].shape == planes[number].shape]
        strange = stems[number] and not kin
        if name and kin and (numbered or name == name_of(planes[kin[0]].hdu)):
            science.append(number)  # One detector of a mosaic, even if it is dead.
        elif number not in noisy:
            doubts[number] = "it has no noise"
        elif alike and strange and (name_of(planes[alike[0]].hdu) or not numbered):
            doubts[number] = "nothing says what it holds"
        elif any(_is_derived(rows[number], rows[n]) for n in alike):
            doubts[number] = "it was worked out from another image"
        else:
            science.append(number)
    return sorted(science), doubts


def _stem(hdu: Hdu) -> list[str]:
    """Return the words of a name, without those that only tell one detector from another."""
    return [w for w in words_of(hdu) if not re.fullmatch(rf"\d+|{conventions.DETECTOR_WORDS}", w)]


def _choose(planes: dict[int, StoredImage], choice: int | str) -> list[int]:
    text = str(choice).upper().replace(", ", ",").strip()
    names = {n: name_of(plane.hdu) or "PRIMARY" * (n == 0) for n, plane in planes.items()}
    found = [
        n
        for n, name in names.items()
        if text in (str(n), name, f"{name},{version_of(planes[n].hdu)}")
    ]
    if not found:
        listed = ", ".join(f"{n} {name}".strip() for n, name in names.items())
        raise ValueError(f"no 2-D image in extension {choice!r}; the file has: {listed}")
    return found


def _owner(
    planes: dict[int, StoredImage],
    number: int,
    twins: list[int],
    science: set[int],
    doubtful: set[int],
) -> int | None:
    """
    Match a plane to an image by pointer, name and version, and then as the nearest before it.

    Planes that are ``twins``, with one name and version, go with the images in order.
    An image in doubt keeps a plane that is plainly its own, and takes none by its position.
    """
    plane = planes[number].hdu
    # One mask may serve every frame of a cube.
    fitting = [
        n
        for n in sorted(science | doubtful)
        if planes[number].shape in (planes[n].shape, (1, *planes[n].shape[1:]))
    ]
    owners = [n for n in fitting if n in science]
    if len(twins) == len(owners) > 1:
        return owners[twins.index(number)]

    def evidence(n: int) -> tuple[int, ...]:
        image = planes[n].hdu
        numbers = [[int(w) for w in words_of(hdu) if w.isdigit()] for hdu in (image, plane)]
        return (
            _points_to(image, plane) or _points_to(plane, image),
            bool(numbers[1]) and numbers[0] == numbers[1],
            len(set(words_of(image)) & set(words_of(plane))),
            version_of(image) == version_of(plane),
            n in science,
            n < number,
            -abs(n - number),
        )

    return max(fitting, key=evidence, default=None)


def _points_to(hdu: Hdu, other: Hdu) -> bool:
    names = {str(hdu.get(key) or "").strip().upper() for key in conventions.POINTER_KEYS}
    return name_of(other) in names - {""}


def _sample_rows(plane: StoredImage) -> Array:
    """Return evenly spaced rows of a plane's first frame."""
    return plane.values(np.s_[0, :: plane.shape[1] // _ROWS + 1])


def _steps(rows: Array) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.nan_to_num(np.sign(np.diff(rows)))


def _has_noise(rows: Array) -> bool:
    """Tell whether values scatter from pixel to pixel, wherever there are any."""
    steps = _steps(rows)
    turns = np.count_nonzero(steps[:, 1:] * steps[:, :-1] < 0)
    return bool(turns > _LEAST_TURNS * np.count_nonzero(np.nan_to_num(rows)))


def _is_derived(rows: Array, other: Array) -> bool:
    """Tell whether one image is worked out from another's pixels, as its error or weight is."""
    if np.array_equal(rows, other, equal_nan=True):
        return False
    same = _steps(rows) * _steps(other)
    counted = np.count_nonzero(same)
    # Over a few steps, agreement could be chance.
    return bool(counted > _ROWS and abs(same.sum()) > (2 * _SAME_STEPS - 1) * counted)


def _holds_flags(plane: StoredImage) -> bool:
    """Tell whether a plane is whole numbers, most of them one low value, with no noise."""
    rows = _sample_rows(plane)
    if np.isfinite(rows).any() and _unflagged(rows[np.isfinite(rows)]) is None:
        return False
    # A few flags may lie between the rows of the sample.
    frame = np.nan_to_num(plane.values(0), nan=0, posinf=0, neginf=0)
    unflagged = _unflagged(frame)
    if unflagged is None or not (flagged := frame != unflagged).any():
        return False
    # Flags stand alone or in patches of one value. An image amid padding does neither.
    beside = flagged[:, 1:] & flagged[:, :-1] & (frame[:, 1:] != frame[:, :-1])
    return bool(np.count_nonzero(beside) < np.count_nonzero(flagged) / 2)


def _unflagged(values: Array) -> float | None:
    """Return the value that whole numbers would have as a mask where nothing is flagged."""
    middle = float(np.partition(values, values.size // 2, axis=None)[values.size // 2])
    if not 0 <= middle <= _HIGHEST_UNFLAGGED or np.any(values != np.rint(values)):
        return None
    # Noise, however slight, falls on both sides of its level.
    scattered = np.any(values == middle - 1) and np.any(values == middle + 1)
    return None if scattered or np.mean(values == middle) < 0.5 else middle


def _accumulates(plane: StoredImage) -> bool:
    """Tell whether a cube's sources grow steadily from next to nothing, as in a ramp's reads."""
    if plane.shape[0] < _LEAST_READS:
        return False
    skies = np.median(np.nan_to_num(plane.values(np.s_[:, :: plane.shape[1] // 4 + 1])), (1, 2))

    def light(chosen_in: int) -> Array:
        frame = np.nan_to_num(plane.values(chosen_in), nan=-np.inf)
        count = int(_BRIGHTEST * frame.size) + 1
        y, x = np.divmod(np.argpartition(frame, -count, axis=None)[-count:], frame.shape[1])
        return np.nan_to_num(plane.values(np.s_[:, y, x]) - skies[:, None]).mean(1, float)

    with np.errstate(all="ignore"):
        last = light(-1)
        steps = np.diff(last)
        if not (steps.max() < _EVEN_STEPS * steps.min() and last[-1] > 2 * abs(last[0])):
            return False
        # A star that drifts brightens some pixels too, but it leaves others.
        first = light(0)
    return bool(first[-1] >= first[0])
