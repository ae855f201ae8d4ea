"""A user's corrections to one file: pixels to repair, and pixels to leave as they were."""

import codecs
import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy import spatial

from .._arrays import Array
from .._detect.outcome import Outcome
from .._detect.repair import fill_pixels
from . import ds9
from .disk import FitsFile
from .ds9 import Shape
from .layout import Image
from .reading import Exposure
from .sky import celestial_wcs

SUFFIX, UNSAVED_SUFFIX = ".reg", ".unsaved.reg"
_SCOPE = re.compile(r"HDU *(\d+)(?:,? *frame *(\d+))?", re.IGNORECASE)
# A hit this near a pixel could enter the fit that fills it, if it were not hidden. [pixels]
REACH = 32
_NO_PIXELS = np.zeros(0, np.intp)


def scope_tag(image: Image, index: int) -> str:
    """Return the tag that confines a region to one frame of one image."""
    return f"HDU {image.number}" + f" frame {index}" * (image.science.shape[0] > 1)


def scopes(shape: Shape) -> list[tuple[int, int | None]]:
    """Return the HDUs, and any frames of them, that a region is confined to."""
    matches = filter(None, map(_SCOPE.fullmatch, shape.tags))
    return [(int(match[1]), int(match[2]) if match[2] else None) for match in matches]


def read_text(path: Path) -> str:
    """Return a region file's text, which is empty if there is no file. Odd bytes are kept."""
    if not path.exists() and not path.is_symlink():
        return ""
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return raw.decode("utf-16", "replace") if wide else raw.decode("utf-8-sig", "surrogateescape")


@dataclass(frozen=True)
class Changes:
    """The edits of one frame, as sorted flat indices. A pixel that is in both is kept."""

    added: Array
    kept: Array

    def within(self, exposure: Exposure) -> "Changes":
        """Turn the indices of a whole frame into those of its searched part."""
        top, left = exposure.origin
        whole, part = exposure.image.science.shape[1:], exposure.request.frame.data.shape
        return self._moved(whole, part, -top, -left)

    def beyond(self, exposure: Exposure) -> "Changes":
        """Do the reverse of `within`."""
        whole, part = exposure.image.science.shape[1:], exposure.request.frame.data.shape
        return self._moved(part, whole, *exposure.origin)

    def _moved(self, old: tuple[int, ...], new: tuple[int, ...], up: int, right: int) -> "Changes":
        def move(index: Array) -> Array:
            y, x = index // old[1] + up, index % old[1] + right
            return (y * new[1] + x)[(y >= 0) & (y < new[0]) & (x >= 0) & (x < new[1])]

        return Changes(move(self.added), move(self.kept))


@dataclass(frozen=True)
class Edits:
    """The regions of a file, and the images that they are for."""

    path: Path
    shapes: tuple[Shape, ...]
    contents: FitsFile

    @classmethod
    def read(cls, path: Path, contents: FitsFile) -> Self:
        """Read a region file, if it is there."""
        try:
            return cls(path, tuple(ds9.parse(read_text(path))), contents)
        except (ValueError, OSError) as error:
            raise ValueError(f"the edits {path} cannot be read: {error}") from None

    @cached_property
    def digest(self) -> str:
        """A digest of all that can change the output, which is empty if there are no regions."""
        decisive = sorted({repr((s.text, s.excluded, scopes(s))) for s in self.shapes})
        return hashlib.sha256(repr(decisive).encode()).hexdigest()[:32] if decisive else ""

    def place(self, images: Sequence[Image]) -> "Placed":
        """Find the pixels of every region, or raise ValueError if any cannot be placed."""
        on_sky = any(shape.on_sky for shape in self.shapes)
        systems = {i.number: celestial_wcs(self.contents, i) if on_sky else None for i in images}
        pixels: dict[tuple[int, int], Array] = {}
        notes: dict[str, int] = {}
        for order, shape in enumerate(self.shapes):
            numbers = {number for number, _ in scopes(shape)}
            meant = [image for image in images if image.number in numbers or not numbers]
            try:
                if shape.on_sky and meant and not any(systems[image.number] for image in meant):
                    raise ValueError("it is on the sky, and the image has no celestial WCS")
                found = {
                    i.number: shape.pixels(i.science.hdu, i.science.shape[1:], systems[i.number])
                    for i in meant
                }
            except (ValueError, ArithmeticError) as error:
                raise ValueError(
                    f"line {shape.line} of the edits {self.path} cannot be placed: {error}"
                ) from None
            pixels |= {(order, number): index for number, index in found.items() if len(index)}
            if not any(map(len, found.values())):
                notes.setdefault("covers no pixel of any image that was cleaned", shape.line)
            elif not (numbers or shape.on_sky) and sum(i.science.shape[0] for i in images) > 1:
                tag = scope_tag(images[0], 0)
                notes.setdefault(f"applies to every frame, having no tag={{{tag}}}", shape.line)
        told = [f"Line {line} of {self.path.name} {text}." for text, line in notes.items()]
        return Placed(self.shapes, pixels, told)


@dataclass(frozen=True)
class Placed:
    """Regions, with their pixels by each one's place in the list and each image's in the file."""

    shapes: tuple[Shape, ...]
    pixels: dict[tuple[int, int], Array]
    notes: list[str]

    def changes(self, number: int, index: int, only: Callable[[Shape], bool] = bool) -> Changes:
        """Return what the regions, or ``only`` some, ask of a frame of the image in an HDU."""
        parts = [_NO_PIXELS], [_NO_PIXELS]
        for order, shape in enumerate(self.shapes):
            meant = {(number, None), (number, index)} & set(scopes(shape) or [(number, None)])
            if meant and only(shape):
                parts[shape.excluded].append(self.pixels.get((order, number), _NO_PIXELS))
        return Changes(*(np.unique(np.concatenate(part)) for part in parts))


def fill_beside(outcome: Outcome, index: Array, hidden: Array) -> tuple[Array, Array]:
    """Return the fill and its error at sorted flat indices, making no use of ``hidden`` pixels."""
    width = outcome.frame.data.shape[1]
    if not len(index):
        return np.zeros(0), np.zeros(0)
    # Whole rows are ruled out first, which is far quicker.
    margin = (REACH + 1) * width
    hidden = hidden[(hidden > index[0] - margin) & (hidden < index[-1] + margin)]
    tree = spatial.KDTree(np.transpose(np.divmod(index, width)))
    others = np.transpose(np.divmod(hidden, width))
    near = np.isfinite(tree.query(others, p=np.inf, distance_upper_bound=REACH)[0])
    unknown = np.union1d(index, hidden[near])
    fill, error = fill_pixels(outcome, *np.divmod(unknown, width))
    wanted = np.searchsorted(unknown, index)
    return fill[wanted], error[wanted]


def corrected(outcome: Outcome, changes: Changes) -> Outcome:
    """Return an outcome as the user would have it. No pixel outside the edits changes."""
    if not len(changes.added) and not len(changes.kept):
        return outcome
    data, doubtful = outcome.frame.data, outcome.doubtful
    found = outcome.y * data.shape[1] + outcome.x
    stays = ~np.isin(found, changes.kept)
    added = np.setdiff1d(changes.added, np.concatenate([found, changes.kept]))
    fill, error = fill_beside(outcome, added, found[stays])
    # A blank frame has no model, and a fill with no error would get an infinite weight.
    added, fill, error = (array[error > 0] for array in (added, fill, error))
    values = data[np.divmod(added, data.shape[1])]
    new = {"values": np.where(np.isfinite(values), values, fill), "fill": fill, "error": error}
    new["significance"] = np.zeros(len(added))
    new["y"], new["x"] = np.divmod(added, data.shape[1])
    if outcome.hot is not None:
        new["hot"] = np.zeros(len(added), bool)
    order = np.argsort(np.concatenate([found[stays], added]))
    joined: dict[str, Any] = {
        key: np.concatenate([getattr(outcome, key)[stays], new[key]])[order] for key in new
    }
    settled = np.concatenate([changes.added, changes.kept])
    open_still = ~np.isin(doubtful.y * data.shape[1] + doubtful.x, settled)
    return replace(outcome, **joined, doubtful=doubtful[open_still])
