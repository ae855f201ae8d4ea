"""Cleaning one file. This is what runs on a worker, which is sent paths and settings only."""

import hashlib
from collections import ChainMap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from .._api import record
from .._api.camera import parse_camera
from .._api.detection import as_detection
from .._api.request import Request
from .._arrays import Array
from .._method.cautions import cautions
from .._method.options import Frame, Options
from .._method.run import Outcome, replacements, run
from .._plots import pictures
from . import disk, layout
from .hdu import Hdu
from .plane import Plane, image_shape, packed, stored_shape
from .summary import Row, printable

FORMAT = 1


@dataclass(frozen=True)
class Settings:
    """Everything that is the same for each file of a batch."""

    options: Options
    # The gain, read noise and saturation level as given; what they mean depends on each file.
    camera: dict[str, Any]
    extensions: tuple[int | str, ...]
    overwrite: bool
    plot: bool
    max_bytes: float

    def fingerprint(self) -> str:
        """Return a digest of all that can change the output."""
        camera = sorted((key, str(value)) for key, value in self.camera.items())
        decisive = record.VERSION, replace(self.options, workers=1), camera, self.extensions
        return hashlib.sha256(repr(decisive).encode()).hexdigest()[:32]


def clean_file(source: Path, target: Path, settings: Settings) -> list[Row]:
    """Clean a file unless that is already done. Any failure is returned as a row."""
    try:
        contents = disk.read(source, settings.max_bytes)
        images = layout.find_images(contents.hdus, settings.extensions)
        stamp = {"CRINPUT": _digest(contents), "CRSETUP": settings.fingerprint()}
        if target.exists() and not settings.overwrite:
            rows = _already_done(source, target, stamp, len(contents.hdus), settings)
            if not settings.plot or all(picture_path(target, r.extension).exists() for r in rows):
                return rows
        masks = [_clean_image(contents.hdus, image, target, settings) for image in images]
        for mask in masks:
            mask.set("EXTVER", 1 + sum(layout.name_of(hdu) == "CRMASK" for hdu in contents.hdus))
            mask.set("CRINPUT", stamp["CRINPUT"], "Digest of the input file")
            mask.set("CRSETUP", stamp["CRSETUP"], "Digest of the settings")
            contents.hdus.append(mask)
        _finish(contents.hdus, images)
        disk.write(target, contents)
        return [Row.from_mask(source, mask, "cleaned") for mask in masks]
    except Exception as error:  # One bad file must not end the night's batch.
        return [Row.failure(source, error)]


def picture_path(target: Path, number: int) -> Path:
    """Return where the picture of one of a file's images goes."""
    return target.with_name(f"{target.name}.{number}.png")


def _digest(contents: disk.FitsFile) -> str:
    digest = hashlib.sha256(contents.tail)
    for hdu in contents.hdus:
        digest.update(hdu.header_bytes())
        digest.update(hdu.data)
    return digest.hexdigest()[:32]


def _already_done(
    source: Path, target: Path, stamp: dict[str, str], inputs: int, settings: Settings
) -> list[Row]:
    try:
        hdus = disk.read(target, 2 * settings.max_bytes).hdus
    except ValueError:
        hdus = []
    masks = [hdu for hdu in hdus[inputs:] if "CRSETUP" in hdu]
    if not masks or len(masks) != len(layout.find_images(hdus, settings.extensions)):
        reason = "is not a finished output of these settings"
    elif masks[0]["CRINPUT"] != stamp["CRINPUT"]:
        reason = "was made from a different input"
    elif masks[0]["CRSETUP"] != stamp["CRSETUP"]:
        reason = "was made with other settings, or by another version"
    else:
        return [Row.from_mask(source, mask, "already done") for mask in masks]
    raise ValueError(f"{target} exists and {reason}; use overwrite (--overwrite) to replace it")


def _clean_image(hdus: list[Hdu], image: layout.Image, target: Path, settings: Settings) -> Hdu:
    """Repair an image and its planes in place, and return its CRMASK."""
    hdu, options = hdus[image.number], settings.options
    header: Any = ChainMap(hdu, hdus[0])  # type: ignore[arg-type]
    science, region, unit = Plane(hdu), layout.exposed_region(hdu), layout.unit_of(header)
    masks = [(Plane(mask), *layout.mask_bits(mask, header)) for mask in image.masks]
    bad = [_bits(plane.values()[region]) & bits != 0 for plane, bits, _ in masks]
    frame = Frame(science.values()[region], np.logical_or.reduce(bad) if bad else None)
    camera = parse_camera(unit, header, **settings.camera)[0]
    outcome = run(frame, camera, options, keep_residual=settings.plot)

    y, x = outcome.y + region[0].start, outcome.x + region[1].start
    if options.cleantype != "none":
        fill, error = replacements(outcome, options.cleantype)
        science.put(y, x, fill)
        for errors, power in image.errors:
            Plane(errors).put(y, x, error**power)
    for plane, _, hit in masks:
        plane.put(y, x, _bits(plane.values()[y, x]) | hit)
    if settings.plot:
        detection = as_detection(Request(frame, camera, options, unit, None), outcome)
        with disk.atomically(picture_path(target, image.number)) as file:
            pictures.save(
                detection,
                file,
                f"{printable(target.name)} [{image.number}]: ",
                (region[0].start, region[1].start),
            )

    crmask = np.zeros(image_shape(hdu), np.uint8)
    crmask[y, x] = 1
    result = _extension("CRMASK", crmask, like=hdu)
    result.set("CRFORMAT", FORMAT, "Version of this output format")
    result.set("CRSCIHDU", image.number, "HDU that these hits are in, counted from 0")
    notes = [*cautions(outcome, options), *_notes(hdus, hdu, outcome)]
    for key, card in record.cards(outcome, options).items():
        hdu.set(key, *card)
        result.set(key, *card)
    result.set("CRWARN", " ".join(notes))
    return result


def _notes(hdus: list[Hdu], hdu: Hdu, outcome: Outcome) -> Iterator[str]:
    """Yield a note of anything that a user could wrongly take to have been searched."""
    share = outcome.survey.usable_pixels / np.prod(image_shape(hdu))
    if share < 0.8:
        yield (
            f"Only {share:.0%} of the image was searched. Check DATASEC and TRIMSEC, any NaN, "
            "and that mask planes hold 0 at good pixels."
        )
    if "CRRHOADS" in hdu:
        yield "The image had been cleaned before; the earlier hits are in the earlier CRMASK."
    for number, other in enumerate(hdus):
        if len(image_shape(other)) > 2 and layout.is_science(other):
            yield f"HDU {number} is a cube and was not cleaned."


def _bits(values: Array) -> Array:
    return np.nan_to_num(values, nan=1).astype(np.int64)


def _extension(name: str, mask: Array, like: Hdu) -> Hdu:
    mask = mask.reshape(stored_shape(like))
    hdu = packed(mask) if like.is_compressed else disk.from_astropy(fits.ImageHDU(mask))
    hdu.set("EXTNAME", name)
    return hdu


def _finish(hdus: list[Hdu], images: list[layout.Image]) -> None:
    # CCDData.read would return a repaired pixel's small uncertainty with no mask to explain it.
    if images[0].number == 0 and not images[0].masks and any("UTYPE" in hdu for hdu in hdus):
        hits = Plane(hdus[-len(images)]).values().astype(np.uint8)
        hdus.append(_extension("MASK", hits, like=hdus[0]))
    if hdus[0].get("EXTEND") is not True:
        hdus[0].set("EXTEND", True, place=3 + len(hdus[0].axes()))
