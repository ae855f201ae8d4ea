"""
Telling which HDUs are science images, and which error and mask planes go with each.

The headers decide where they can. An image that nothing labels is judged by its pixels.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._api.header import Keywords
from .._arrays import Array
from . import conventions
from .conventions import Role, exposed_region, inherited, name_of, role_of, version_of, words_of
from .hdu import Hdu
from .images import StoredImage, frames_shape, stored_shape

# In a ramp a hit stays in every later read, and a star may pass for a hit in only some of them.
_RAMP = (
    "these are the reads of an infrared ramp, which cannot be cleaned one by one. Clean the "
    "image that is fitted to them: HST's _flt or _cal file, or JWST's _rate or _cal."
)

# Enough rows to reach every part of a frame, and few enough to cost no time.
_ROWS = 32
# An image has noise if this share of its pixels are higher or lower than both neighbours. The share
# is 2/3 in noise, 1/5 if noise of half a count is rounded, and next to nothing in a smooth model.
_LEAST_EXTREMA = 0.05
# Where nothing is flagged a mask holds 0, 1 or a few low bits; a saturated frame holds far more.
_HIGHEST_UNFLAGGED = 64
# One image is derived from another if they rise and fall together at this share of their pixels.
# With independent noise the share is 0.5, or up to 0.9 if both show one bright spectrum or flat.
_SAME_STEPS = 0.98
# A ramp is judged by this share of its pixels, the brightest. Their light grows by the same
# step at each read, to within this factor, even if some of them saturate.
_BRIGHTEST, _EVEN_STEPS = 0.005, 3
# Two frames could be a short exposure and a long one, and three the colours of one picture.
_LEAST_READS = 4


@dataclass
class ScienceImage:
    """A science image or cube, with the error and mask planes that describe it."""

    # The place of its HDU in the file, counted from 0.
    number: int
    science: StoredImage
    primary: Hdu
    planes: list[tuple[Role, StoredImage]] = field(default_factory=list)

    @property
    def hdu(self) -> Hdu:
        """The HDU that holds the science pixels."""
        return self.science.hdu

    @property
    def frames(self) -> int:
        """The number of frames, which is 1 unless this is a cube."""
        return self.science.shape[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """The rows and columns of a whole frame, with any overscan."""
        return self.science.shape[1:]

    @cached_property
    def header(self) -> Hdu:
        """Its own cards, and behind them those of the primary header."""
        return inherited(self.hdu, self.primary)

    @cached_property
    def coordinates(self) -> Hdu:
        """The cards that place its pixels: its own, and the primary header's if it inherits."""
        inherits = self.hdu.get("INHERIT", self.primary.get("INHERIT")) is True
        # Parts of two different WCSs would make nonsense.
        wanted = r"[LDA]T[MV]\w+" if "CRVAL1" in self.hdu else ".+"
        return inherited(self.hdu, Hdu(self.primary.select(wanted))) if inherits else self.hdu

    @cached_property
    def exposed(self) -> tuple[slice, slice]:
        """The rows and columns that were exposed to light. Only these are searched."""
        return exposed_region(self.hdu, self.primary, self.shape)

    @cached_property
    def stated_deviation(self) -> Array | None:
        """The standard deviation in all of its frames, if it has an error plane."""
        for role, plane in self.planes:
            if isinstance(role.value, int) and (values := plane.values(())).any():
                with np.errstate(all="ignore"):
                    return np.broadcast_to(values ** (1 / role.value), self.science.shape)
        return None

    @property
    def exposed_shape(self) -> tuple[int, ...]:
        """The shape of the exposed region."""
        return tuple(side.stop - side.start for side in self.exposed)

    @property
    def origin(self) -> tuple[int, int]:
        """The row and column at which the exposed region starts."""
        return self.exposed[0].start, self.exposed[1].start

    def tag(self, index: int) -> str:
        """Return the DS9 tag that confines a region to one of its frames."""
        return f"HDU {self.number}" + f" frame {index}" * (self.frames > 1)


def find_images(
    hdus: list[Hdu], chosen: Sequence[int | str] = (), *, spectra: bool = False
) -> tuple[list[ScienceImage], list[str]]:
    """
    Return a file's science images, and a note on any image whose role is in doubt.

    If some are ``chosen``, by number or by name, those are returned instead, with no notes.
    With ``spectra``, a 1-D array counts as an image of one row.
    """
    planes = {n: StoredImage(hdu) for n, hdu in enumerate(hdus) if frames_shape(hdu)}
    hint = "; for 1-D spectra, set kind to extracted" * bool(planes)
    if not (planes := {n: plane for n, plane in planes.items() if spectra or plane.shape[1] > 1}):
        raise ValueError(f"no 2-D image in the file{hint}")
    roles = {n: role_of(hdus[n], hdus[0]) for n in planes}
    science, doubts = _find_science(planes, roles)
    wanted = sorted({n for choice in chosen for n in _choose(planes, choice)}) or science
    if _is_ramp([planes[n] for n in wanted], hdus):
        raise ValueError(_RAMP)
    if not wanted:
        reasons = dict.fromkeys(planes, "it is labelled as another kind of plane") | doubts
        listed = " ".join(_left_alone(planes, reasons))
        raise ValueError(f"no science image. {listed} Choose one with ext (--ext).")

    images = {n: ScienceImage(n, planes[n], hdus[0]) for n in sorted({*science, *wanted})}
    labels = {n: (name_of(hdus[n]), version_of(hdus[n])) for n in planes}
    for number, role in roles.items():
        if role is None or role in (Role.SCIENCE, Role.OTHER) or number in images:
            continue
        namesakes = [n for n in planes if labels[n] == labels[number]]
        if (
            owner := _image_of_plane(planes, number, namesakes, set(images), set(doubts))
        ) in images:
            images[owner].planes.append((role, planes[number]))
    notes = [*_left_alone(planes, doubts), "If any is science, choose it with ext (--ext)."]
    return [images[n] for n in wanted], notes if doubts and not chosen else []


def _is_ramp(wanted: list[StoredImage], hdus: list[Hdu]) -> bool:
    """Tell whether a file's headers say that some of its images are the reads of a ramp."""
    key, primary = conventions.READ_NUMBER_KEY, Keywords(hdus[0])
    reads = {hdu[key] for hdu in hdus if key in hdu and name_of(hdu) == "SCI"}
    axes = [stored_shape(plane.hdu) for plane in wanted]
    grouped = any(len(shape) == 4 and shape[1] == primary.number("NGROUPS") for shape in axes)
    return len(reads) > 1 or grouped or primary.matches(conventions.RAMP_MODELS)


def _left_alone(planes: dict[int, StoredImage], reasons: dict[int, str]) -> Iterator[str]:
    """Yield a sentence for each reason why images are not cleaned, naming their HDUs."""
    for reason in dict.fromkeys(reasons.values()):
        numbers = sorted(n for n in reasons if reasons[n] == reason)
        listed = ", ".join(f"{n} {name_of(planes[n].hdu)}".strip() for n in numbers)
        yield f"Left alone, as {reason}: HDU {listed}."


def _find_science(
    planes: dict[int, StoredImage], roles: dict[int, Role | None]
) -> tuple[list[int], dict[int, str]]:
    """Return the HDU numbers of the science images, and why each doubtful image is not one."""
    doubts = {}
    for number, plane in planes.items():
        if roles[number] not in (None, Role.SCIENCE):
            continue
        if plane.shape[0] > 1 and Keywords(plane.hdu).matches(conventions.SPECTRAL_CUBE):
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
    stems = {n: _name_stem(planes[n].hdu) for n in unlabelled}
    science = noisy[:1]
    for number in (n for n in unlabelled if n not in noisy[:1]):
        name = name_of(planes[number].hdu)
        numbered = any(word.isdigit() for word in words_of(planes[number].hdu))
        siblings = [n for n in science if stems[n] == stems[number] and name_of(planes[n].hdu)]
        same_shape = [n for n in science if planes[n].shape == planes[number].shape]
        unrelated = stems[number] and not siblings
        if name and siblings and (numbered or name == name_of(planes[siblings[0]].hdu)):
            science.append(number)  # One detector of a mosaic, even if it is dead.
        elif number not in noisy:
            doubts[number] = "it has no noise"
        elif same_shape and unrelated and (name_of(planes[same_shape[0]].hdu) or not numbered):
            doubts[number] = "nothing says what it holds"
        elif any(_is_derived(rows[number], rows[n]) for n in same_shape):
            doubts[number] = "it was worked out from another image"
        else:
            science.append(number)
    return sorted(science), doubts


def _name_stem(hdu: Hdu) -> list[str]:
    """Return the words of an HDU's name, less those that only tell one detector from another."""
    return [w for w in words_of(hdu) if not re.fullmatch(rf"\d+|{conventions.DETECTOR_WORDS}", w)]


def _choose(planes: dict[int, StoredImage], choice: int | str) -> list[int]:
    """Return the numbers of the HDUs that one value of ``ext`` means."""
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


def _image_of_plane(
    planes: dict[int, StoredImage],
    number: int,
    namesakes: list[int],
    science: set[int],
    doubtful: set[int],
) -> int | None:
    """
    Return the HDU number of the image that an error or mask plane describes, if any fits it.

    Planes that are ``namesakes``, with one name and version, go with the images in order. Otherwise
    the evidence is, strongest first: a card that names the other HDU, their names, their versions,
    and which image comes last before the plane. A ``doubtful`` image never wins by its position.
    """
    plane = planes[number].hdu
    # One mask may serve every frame of a cube.
    fitting = [
        n
        for n in sorted(science | doubtful)
        if planes[number].shape in (planes[n].shape, (1, *planes[n].shape[1:]))
    ]
    owners = [n for n in fitting if n in science]
    if len(namesakes) == len(owners) > 1:
        return owners[namesakes.index(number)]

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
    """Tell whether a card of one HDU names another as its image or its plane."""
    names = {str(hdu.get(key) or "").strip().upper() for key in conventions.POINTER_KEYS}
    return name_of(other) in names - {""}


def _sample_rows(plane: StoredImage) -> Array:
    """Return evenly spaced rows of a plane's first frame."""
    return plane.values(np.s_[0, :: plane.shape[1] // _ROWS + 1])


def _steps(rows: Array) -> Array:
    """Return 1, 0 or -1 as each pixel is higher than, equal to or lower than the one before."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.nan_to_num(np.sign(np.diff(rows)))


def _has_noise(rows: Array) -> bool:
    """Tell whether values scatter from pixel to pixel, wherever there are any."""
    steps = _steps(rows)
    extrema = np.count_nonzero(steps[:, 1:] * steps[:, :-1] < 0)
    return bool(extrema > _LEAST_EXTREMA * np.count_nonzero(np.nan_to_num(rows)))


def _is_derived(rows: Array, other: Array) -> bool:
    """Tell whether one image was computed from another's pixels, as an error or a weight is."""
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
    """Return the value of the unflagged pixels if ``values`` could be a mask, or else None."""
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
