"""Putting repairs into a file's images and planes, and recording them in CRMASK extensions."""

import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from .._api.header import frame_type
from .._api.reporting import Cards
from .._arrays import Array
from . import disk
from .conventions import Role, flags_of, lists_offsets, name_of
from .hdu import BLOCK, CARD, Hdu, renew_checksums
from .images import as_frames, compress, stored_shape
from .layout import ScienceImage
from .reading import FileExposure, has_weight

# The version of the output's layout, which CRFORMAT records.
FORMAT = 2
# A cube's header has the sum of each of these cards over its frames, and the median of any other.
_SUMMED = ("CRNHITS", "CRNPIX", "CRNDOUBT", "CRFALSE", "CRNADDED", "CRNKEPT")

# In Rubin's indexed files, the primary header has cards PREFIXADDR and PREFIXSIZE for these HDUs.
_PREFIXES = {"JSON": "JSON", "INDEX": "INDX"}


@dataclass(frozen=True)
class Repair:
    """What is to be written for one frame. Its ``y`` and ``x`` count from the exposed region."""

    y: Array
    x: Array
    # What replaces each, and its standard deviation; None if they are only to be flagged.
    replacements: tuple[Array, Array] | None
    cards: Cards
    warnings: tuple[str, ...] = ()


def repair_image(image: ScienceImage, repairs: Iterable[tuple[FileExposure, Repair]]) -> Hdu:
    """Repair an image and its planes in place, a frame at a time, and return its CRMASK."""
    hdu, shape = image.hdu, stored_shape(image.hdu)
    size = math.prod(shape)
    padded = np.zeros(size + -size % BLOCK, np.uint8)
    hits = as_frames(padded[:size].reshape(shape))
    found, warnings = [], []
    for exposure, repair in repairs:
        where = exposure.index, repair.y + image.origin[0], repair.x + image.origin[1]
        _apply(exposure, where, repair)
        hits[where] = 1
        found.append(repair.cards)
        warnings.append([*repair.warnings, *exposure.request.notes])
    for plane in (image.science, *(plane for _, plane in image.planes)):
        plane.close()

    mask = _mask_extension(padded, like=hdu)
    mask.set("CRFORMAT", FORMAT, "Version of this output format")
    mask.set("CRSCIHDU", image.number, "HDU that these hits are in, counted from 0")
    mask.set("CRFRAMES", len(found), "Frames in that HDU, each cleaned alone")
    mask.set("CRFRTYPE", frame_type(image.header) or "", "Type of frame, as its header says")
    for key, card in _merged_cards(found).items():
        hdu.set(key, *card)
        mask.set(key, *card)
    # That was the checksum of the header as it was before it was packed.
    hdu.remove("ZHECKSUM")
    add_warnings(mask, _merged_warnings(warnings))
    return mask


def _apply(exposure: FileExposure, where: tuple[int, Array, Array], repair: Repair) -> None:
    """Put a frame's repairs into its image, its error planes and its masks."""
    image = exposure.image
    if repair.replacements:
        image.science.put(where, repair.replacements[0])
    for role, plane in image.planes:
        # A plane that a cube's frames share cannot tell of a hit in one of them.
        if plane.shape != image.science.shape:
            continue
        if role is Role.MASK:
            flags = flags_of(plane.hdu, image.header)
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


def _merged_cards(found: list[Cards]) -> Cards:
    """Return one set of cards for all the frames of an image."""

    def one(key: str) -> Any:
        values: list[Any] = [cards[key][0] for cards in found if key in cards]
        if key in _SUMMED:
            return round(sum(values), 12)
        return (statistics.mode if isinstance(values[0], str) else statistics.median_low)(values)

    return {key: (one(key), comment) for key, (_, comment) in found[0].items()}


def _merged_warnings(warnings: list[list[str]]) -> list[str]:
    """Return an image's warnings. Of those that differ only in their figures, the first is kept."""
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


def _mask_extension(padded: Array, like: Hdu) -> Hdu:
    """Return the CRMASK for some padded bytes, with the shape and compression of another HDU."""
    shape = stored_shape(like)
    pixels = padded[: math.prod(shape)].reshape(shape)
    if like.is_compressed:
        hdu = compress(pixels)
    else:
        text = fits.ImageHDU(pixels).header.tostring(endcard=False, padding=False).encode("ascii")
        hdu = Hdu((text[start : start + CARD] for start in range(0, len(text), CARD)), padded)
    hdu.set("EXTNAME", "CRMASK")
    return hdu


def save(
    contents: disk.FitsFile, first: ScienceImage, masks: list[Hdu], stamp: Cards, target: Path
) -> None:
    """Append the CRMASKs to a repaired file, and write it. ``first`` is its first science image."""
    hdus = contents.hdus
    earlier = sum(name_of(hdu) == "CRMASK" for hdu in hdus)
    hdus += masks
    # CCDData.read would return a repaired pixel's small uncertainty with no mask to explain it.
    from_ccdproc = any(
        "UTYPE" in plane.hdu or name_of(plane.hdu) == "UNCERT" for _, plane in first.planes
    )
    if from_ccdproc and all(name_of(hdu) != "MASK" for hdu in hdus):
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
    if lists_offsets(hdus[0]):
        _renew_offsets(hdus)
    disk.write(target, contents)


def _renew_offsets(hdus: list[Hdu]) -> None:
    """Update the byte offsets that a Rubin file lists, since its reader seeks to them."""
    primary = hdus[0]
    # The checksums' cards take room too.
    for hdu in hdus:
        renew_checksums(hdu)
    sizes = np.array([(len(hdu.header_bytes()), len(hdu.data)) for hdu in hdus])
    starts = sizes.cumsum().reshape(-1, 2) - sizes
    for number, hdu in enumerate(hdus):
        prefix = _PREFIXES.get(hdu.get("EXTNAME", ""))
        for key, value in (("ADDR", starts[number, 0]), ("SIZE", sizes[number].sum())):
            if prefix and prefix + key in primary:
                primary.set(prefix + key, int(value), primary.comments[prefix + key])
        if prefix == "INDX":
            _renew_index(hdu, starts[:number], sizes[:number, 1])


def _renew_index(index: Hdu, starts: np.ndarray, data_sizes: np.ndarray) -> None:
    """Fill in the table that has a row for each HDU before it."""
    columns = fits.BinTableHDU.fromstring(index.header_bytes() + index.data.tobytes()).columns
    if index.count("NAXIS2") != len(starts):
        raise ValueError("damaged: the INDEX extension does not list the HDUs before it")
    rows = np.frombuffer(index.data, columns.dtype.newbyteorder(">"), len(starts))
    rows["HDRADDR"], rows["DATADDR"], rows["DATSIZE"] = *starts.T, data_sizes
