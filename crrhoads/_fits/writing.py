"""Putting repairs into a file's images and planes, and recording them in CRMASK extensions."""

import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.io import fits

from .._api.header import frame_type
from .._api.reporting import Cards
from .._arrays import Array
from .._detect.results import FrameResult, HitPixels
from . import disk
from .conventions import Role, flags_of, lists_offsets, name_of
from .hdu import BLOCK, CARD, Hdu, renew_checksums
from .images import StoredImage, as_frames, compress, stored_shape
from .layout import ScienceImage
from .reading import FileExposure, has_weight

# The version of the output's layout, which CRFORMAT records.
FORMAT = 2
# The name of the extension that marks the known defects which were filled in an image.
DEFECTS = "CRFILLED"
# A cube's header has the sum of each of these cards over its frames, and the median of any other.
_SUMMED = ("CRNHITS", "CRNPIX", "CRNDOUBT", "CRFALSE", "CRNADDED", "CRNKEPT", "CRNDEFCT")

# In Rubin's indexed files, the primary header has cards PREFIXADDR and PREFIXSIZE for these HDUs.
_PREFIXES = {"JSON": "JSON", "INDEX": "INDX"}


@dataclass(frozen=True)
class Repair:
    """What is to be written for one frame. Pixels count from the exposed region."""

    outcome: FrameResult
    # The hits and defects that get new values. There are none if hits are only to be flagged.
    replaced: HitPixels
    cards: Cards
    warnings: tuple[str, ...] = ()


def repair_image(image: ScienceImage, repairs: Iterable[tuple[FileExposure, Repair]]) -> list[Hdu]:
    """
    Repair an image and its planes in place, a frame at a time.

    Return its CRMASK, and then the map of its known defects if any were given.
    """
    hdu, shape = image.hdu, stored_shape(image.hdu)
    size = math.prod(shape)
    hits, defects = np.zeros((2, size + -size % BLOCK), np.uint8)
    found, warnings = [], []
    for exposure, repair in repairs:
        _apply(exposure, repair)
        for marks, pixels in (hits, repair.outcome), (defects, repair.outcome.defects):
            as_frames(marks[:size].reshape(shape))[_in_image(exposure, pixels.y, pixels.x)] = 1
        found.append(repair.cards)
        warnings.append([*repair.warnings, *exposure.request.notes])
    for plane in (image.science, *(plane for _, plane in image.planes)):
        plane.close()

    mask = _mask_extension(hits, like=hdu)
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
    if "CRNDEFCT" not in mask:
        return [mask]
    filled = _mask_extension(defects, like=hdu)
    filled.set("EXTNAME", DEFECTS)
    filled.set("CRSCIHDU", image.number, "HDU that these defects are in, counted from 0")
    return [mask, filled]


def _in_image(exposure: FileExposure, y: Array, x: Array) -> tuple[int, Array, Array]:
    """Return the index in the whole image of some pixels of a frame's exposed region."""
    return exposure.index, y + exposure.image.origin[0], x + exposure.image.origin[1]


def _apply(exposure: FileExposure, repair: Repair) -> None:
    """Put a frame's repairs into its image, its error planes and its masks."""
    image, new, hits = exposure.image, repair.replaced, repair.outcome
    image.science.put(_in_image(exposure, new.y, new.x), new.fill)
    # A plane that a cube's frames share cannot tell of a hit in one of them.
    planes = [(role, plane) for role, plane in image.planes if plane.shape == image.science.shape]
    if (bad := hits.frame.mask) is not None:
        # A pixel that was unusable may be filled, and it must not gain weight by that.
        known = False if hits.frame.defects is None else hits.frame.defects[new.y, new.x]
        # A pipeline's flags may not mark a defect, so its fill must not outweigh real pixels.
        least = known * hits.sky_at(new.y, new.x)[1]
        new = replace(new, error=np.maximum(new.error, least))[~bad[new.y, new.x] | known]
    where = _in_image(exposure, new.y, new.x)
    total = sum(plane.values(where) for role, plane in planes if role is Role.VARIANCE_PART)
    for role, plane in planes:
        if role is Role.MASK:
            flags = flags_of(plane.hdu, image.header)
            bits = flags.hit if len(repair.replaced) else flags.unrepaired or flags.hit
            plane.set_flags(_in_image(exposure, hits.y, hits.x), bits)
            if flags.hit == 1:
                # A plain mask has one meaning. A pipeline's flags are not ours to give to defects.
                plane.set_flags(_in_image(exposure, hits.defects.y, hits.defects.x), 1)
        elif role is Role.VARIANCE_PART:
            # The parts keep their proportions, and still add up to the whole.
            values = plane.values(where)
            plane.put(
                where, values * np.divide(new.error**2, total, np.ones(len(new)), where=total > 0)
            )
        elif isinstance(role.value, int):
            usable = new[has_weight(role, plane.values(where))]
            plane.put(_in_image(exposure, usable.y, usable.x), usable.error ** float(role.value))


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


def append_masks(
    contents: disk.FitsFile, first: ScienceImage, masks: list[Hdu], defects: list[Hdu], stamp: Cards
) -> None:
    """Append the CRMASKs and maps of defects to a file, whose first science image is ``first``."""
    hdus = contents.hdus
    earlier = sum(name_of(hdu) == "CRMASK" for hdu in hdus)
    hdus += masks
    for version, hdu in enumerate(defects, sum(name_of(hdu) == DEFECTS for hdu in hdus) + 1):
        hdu.set("EXTVER", version)
        hdus.append(hdu)
    # CCDData.read would return a repaired pixel's small uncertainty with no mask to explain it.
    from_ccdproc = any(
        "UTYPE" in plane.hdu or name_of(plane.hdu) == "UNCERT" for _, plane in first.planes
    )
    if from_ccdproc and all(name_of(hdu) != "MASK" for hdu in hdus):
        hdus.append(Hdu(masks[0].cards, masks[0].data.copy()))
        if defects:
            plain = StoredImage(hdus[-1])
            plain.set_flags(np.nonzero(StoredImage(defects[0]).values(())), 1)
            plain.close()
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
