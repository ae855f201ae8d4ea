"""Putting repairs into a file's images and planes, and recording them in CRMASK extensions."""

import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from .._api.conventions import Role
from .._api.record import Cards
from .._arrays import Array
from . import disk, labels, rubin, tiles
from .hdu import BLOCK, CARD, Hdu
from .layout import Image
from .plane import as_frames, stored_shape
from .reading import Exposure, has_weight

FORMAT = 2
# A cube's header has the sums of these, and of the other cards its frames' middle values.
_SUMMED = ("CRNHITS", "CRNPIX", "CRNDOUBT", "CRFALSE", "CRNADDED", "CRNKEPT")


@dataclass(frozen=True)
class Repair:
    """The hits of one exposure, in the coordinates of its request's frame."""

    y: Array
    x: Array
    # What replaces each, and its standard deviation; None if they are only to be flagged.
    replacements: tuple[Array, Array] | None
    cards: Cards
    warnings: tuple[str, ...] = ()


def repair_image(image: Image, repairs: Iterable[tuple[Exposure, Repair]]) -> Hdu:
    """Repair an image and its planes in place, a frame at a time, and return its CRMASK."""
    hdu, shape = image.science.hdu, stored_shape(image.science.hdu)
    size = math.prod(shape)
    padded = np.zeros(size + -size % BLOCK, np.uint8)
    hits = as_frames(padded[:size].reshape(shape))
    found, warnings = [], []
    for exposure, repair in repairs:
        where = exposure.index, repair.y + exposure.origin[0], repair.x + exposure.origin[1]
        _put(exposure, where, repair)
        hits[where] = 1
        found.append(repair.cards)
        warnings.append([*repair.warnings, *exposure.notes])
    for plane in (image.science, *(plane for _, plane in image.planes)):
        plane.close()

    mask = _extension("CRMASK", padded, like=hdu)
    mask.set("CRFORMAT", FORMAT, "Version of this output format")
    mask.set("CRSCIHDU", image.number, "HDU that these hits are in, counted from 0")
    mask.set("CRFRAMES", len(found), "Frames in that HDU, each cleaned alone")
    mask.set("CRFRTYPE", exposure.frame_type or "", "Type of frame, as its header says")
    for key, card in _combined(found).items():
        hdu.set(key, *card)
        mask.set(key, *card)
    # That was the checksum of the header as it was before it was packed.
    hdu.remove("ZHECKSUM")
    add_warnings(mask, _of_all_frames(warnings))
    return mask


def _put(exposure: Exposure, where: tuple[int, Array, Array], repair: Repair) -> None:
    image = exposure.image
    if repair.replacements:
        image.science.put(where, repair.replacements[0])
    for role, plane in image.planes:
        # A plane that a cube's frames share cannot tell of a hit in one of them.
        if plane.shape != image.science.shape:
            continue
        if role is Role.MASK:
            flags = labels.flags_of(plane.hdu, exposure.header)
            plane.set_flags(
                where, flags.hit if repair.replacements else flags.unrepaired or flags.hit
            )
        elif isinstance(role.value, int) and repair.replacements:
            # A pixel that was unusable may be filled, and it must not gain weight by that.
            usable = has_weight(role, plane.values(where))
            if (bad := exposure.request.frame.mask) is not None:
                usable &= ~bad[repair.y, repair.x]
            errors = repair.replacements[1][usable] ** float(role.value)
            plane.put((where[0], where[1][usable], where[2][usable]), errors)


def _combined(found: list[Cards]) -> Cards:
    def one(key: str) -> Any:
        values = [cards[key][0] for cards in found if key in cards]
        if key in _SUMMED:
            return round(sum(values), 12)
        return (statistics.mode if isinstance(values[0], str) else statistics.median_low)(values)

    return {key: (one(key), comment) for key, (_, comment) in found[0].items()}


def _of_all_frames(warnings: list[list[str]]) -> list[str]:
    """Return an image's warnings. Those of a cube differ only in their figures, so one is told."""
    if len(warnings) == 1:
        return warnings[0]
    alike: dict[str, list[tuple[int, str]]] = {}
    for index, texts in enumerate(warnings):
        for text in texts:
            alike.setdefault("".join(filter(str.isalpha, text)), []).append((index, text))
    return [
        f"In {len(cases)} of {len(warnings)} frames, first in frame {cases[0][0]}: {cases[0][1]}"
        for cases in alike.values()
    ]


def add_warnings(mask: Hdu, warnings: Iterable[str]) -> None:
    """Add to the warnings that a CRMASK records."""
    text = " ".join([mask.get("CRWARN") or "", *warnings]).strip()
    mask.set("CRWARN", text.encode("ascii", "backslashreplace").decode())


def _extension(name: str, padded: Array, like: Hdu) -> Hdu:
    """Return bytes as an 8-bit image, with the shape and the compression of another."""
    shape = stored_shape(like)
    pixels = padded[: math.prod(shape)].reshape(shape)
    if like.is_compressed:
        hdu = tiles.pack(pixels)
    else:
        text = fits.ImageHDU(pixels).header.tostring(endcard=False, padding=False).encode("ascii")
        hdu = Hdu((text[start : start + CARD] for start in range(0, len(text), CARD)), padded)
    hdu.set("EXTNAME", name)
    return hdu


def save(
    contents: disk.FitsFile, first: Image, masks: list[Hdu], stamp: Cards, target: Path
) -> None:
    """Append the CRMASKs to a repaired file, of which ``first`` is an image, and write it."""
    hdus = contents.hdus
    earlier = sum(labels.name_of(hdu) == "CRMASK" for hdu in hdus)
    hdus += masks
    # CCDData.read would return a repaired pixel's small uncertainty with no mask to explain it.
    from_ccdproc = any(
        "UTYPE" in plane.hdu or labels.name_of(plane.hdu) == "UNCERT" for _, plane in first.planes
    )
    if from_ccdproc and all(labels.name_of(hdu) != "MASK" for hdu in hdus):
        hdus.append(Hdu(masks[0].cards, masks[0].data))
        hdus[-1].remove("CR.*|LONGSTRN")
        hdus[-1].set("EXTNAME", "MASK")
    for version, mask in enumerate(masks, earlier + 1):
        mask.set("EXTVER", version)
        mask.set("CRNHDUS", len(hdus), "HDUs in this file as it was written")
        for key, card in stamp.items():
            mask.set(key, *card)
    if hdus[0].get("EXTEND") is not True:
        hdus[0].set("EXTEND", True, place=3 + len(hdus[0].axes()))
    if rubin.is_indexed(hdus[0]):
        rubin.renew_offsets(hdus)
    disk.write(target, contents)
