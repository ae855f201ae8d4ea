"""Cleaning one file, from reading its input to writing its output."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from .. import _plots as plots
from .._api.detection import as_detection
from .._api.reporting import Cards, header_cards
from .._batch.summary import Row
from .._detect.cautions import cautions
from .._detect.outcome import Outcome
from .._detect.repair import replacements
from .._detect.run import run
from . import catalog, disk, edits, reading, writing
from .astrometry import celestial_wcs
from .disk import atomically, printable
from .ds9 import RegionFile
from .edits import PixelEdits
from .footprints import Footprints, place, protection, scope_tag
from .hdu import Hdu
from .layout import ScienceImage, find_images
from .reading import FileExposure, exposures
from .settings import Settings
from .writing import FORMAT, Repair

_NOTHING_SEARCHED = (
    "nothing could be searched: the pixels are too few, have no noise, or are all masked, NaN, "
    "saturated or without weight"
)


@dataclass(frozen=True)
class Task:
    """An input and its output. Paths are absolute, since workers may start elsewhere."""

    source: Path
    target: Path
    # The output's path within the output directory, by which the summary knows the file.
    name: str


def search(exposure: FileExposure) -> Outcome:
    """Find the hits in a frame by itself."""
    request = exposure.request
    return run(request.frame, request.camera, request.options)


@dataclass
class OpenFile:
    """A file that has been read. Its contents are repaired in memory, an image at a time."""

    task: Task
    settings: Settings
    contents: disk.FitsFile
    digest: str
    # A digest of the files that it is cleaned with, if any.
    group_digest: str = ""
    _masks: dict[int, Hdu] = field(default_factory=dict)
    _listings: dict[tuple[int, int], catalog.Listing] = field(default_factory=dict)
    # Whether any frame so far could be searched.
    _searched: bool = False

    @classmethod
    def open(cls, task: Task, settings: Settings) -> Self:
        """Read a task's input."""
        contents = disk.read(task.source, settings.max_bytes)
        return cls(task, settings, contents, reading.digest(contents))

    @cached_property
    def _layout(self) -> tuple[list[ScienceImage], list[str]]:
        return find_images(self.contents.hdus, self.settings.extensions)

    @property
    def images(self) -> list[ScienceImage]:
        """The images that are to be cleaned."""
        return self._layout[0]

    @cached_property
    def edits(self) -> RegionFile:
        """The user's corrections, which may be none."""
        if self.settings.edits is None:
            return RegionFile(Path())
        return RegionFile.read(self.settings.edits / (self.task.name + edits.SUFFIX))

    @cached_property
    def placed(self) -> Footprints:
        """The pixels of those corrections."""
        return place(self.edits, self.contents, self.images)

    def _stamp(self) -> Cards:
        return stamp(self.digest, self.settings, self.edits.digest, self.group_digest)

    def done(self) -> list[Row] | None:
        """Return the rows of a finished output, or None. Raise if another file is in its place."""
        settings, target, stamp = self.settings, self.task.target, self._stamp()
        if settings.overwrite or not target.exists():
            return None
        # A wrong extension is told first, since overwriting would not help.
        if settings.extensions and not self.images:
            return None
        masks = finished_masks(self.contents, target, stamp, settings)
        wanted = list(catalog.paths(target)) if settings.catalog else []
        for mask in masks if settings.plot else []:
            number, frames = mask["CRSCIHDU"], mask["CRFRAMES"]
            wanted += [_picture_path(target, number, index, frames) for index in range(frames)]
        if not masks or not all(path.exists() for path in wanted):
            return None
        return [Row.from_mask(self.task.name, mask, "already done") for mask in masks]

    def repair(self, image: ScienceImage, found: Iterable[tuple[FileExposure, Outcome]]) -> None:
        """Repair an image, given what was found in each of its frames."""
        repairs = ((exposure, self._as_repair(exposure, outcome)) for exposure, outcome in found)
        self._masks[image.number] = writing.repair_image(image, repairs)

    def finish(self, find: Callable[[FileExposure], Outcome] = search) -> list[Row]:
        """Clean the images that are left, and write the output."""
        notes = [*self.contents.doubts(), *self._layout[1], *self.placed.notes]
        if self.settings.protect:
            notes += protection(self.settings.protect, self.contents, self.images).notes
        for image in self.images:
            if image.number not in self._masks:
                frames = exposures(self.contents, image, self.settings)
                self.repair(image, ((exposure, find(exposure)) for exposure in frames))
        if not self._searched:
            raise ValueError(_NOTHING_SEARCHED)
        masks = [self._masks[image.number] for image in self.images]
        writing.add_warnings(masks[0], notes)
        if self._listings:
            catalog.save([self._listings[key] for key in sorted(self._listings)], self.task.target)
        writing.save(self.contents, self.images[0], masks, self._stamp(), self.task.target)
        return [Row.from_mask(self.task.name, mask, "cleaned") for mask in masks]

    def _as_repair(self, exposure: FileExposure, found: Outcome) -> Repair:
        options = exposure.request.options
        indices = self.placed.indices(exposure.image.number, exposure.index)
        changes = PixelEdits(*indices).within(exposure)
        outcome = edits.corrected(found, changes)
        cards = header_cards(outcome, options)
        if self.edits.digest:
            kept = int(np.isin(found.y * found.frame.data.shape[1] + found.x, changes.kept).sum())
            cards |= {
                "CREDITS": (self.edits.digest, "Digest of the edits"),
                "CRNADDED": (len(outcome.y) - len(found.y) + kept, "Pixels that edits flagged"),
                "CRNKEPT": (kept, "Flagged pixels that edits left as they were"),
            }
        self._show(exposure, outcome)
        fills = None if options.cleantype == "none" else replacements(outcome, options.cleantype)
        warnings = tuple(map(str, cautions(found, options)))
        measured = [one.exposure for one in found.searches if one.possible]
        if any(plane.usable > len(plane.saturated) for plane in measured):
            self._searched = True
        else:
            warnings += (f"In this frame {_NOTHING_SEARCHED}.",)
        return Repair(outcome.y, outcome.x, fills, cards, warnings)

    def _show(self, exposure: FileExposure, outcome: Outcome) -> None:
        """List and draw a frame if that is asked, or if an earlier run's would go stale."""
        image, index, target = exposure.image, exposure.index, self.task.target
        if self.settings.catalog or catalog.paths(target)[0].exists():
            wcs = celestial_wcs(self.contents, image)
            self._listings[image.number, index] = catalog.listing(exposure, outcome, wcs)
        path = _picture_path(target, image.number, index, image.science.shape[0])
        if self.settings.plot or (path.exists() and plots.has_matplotlib()):
            title = f"{printable(target.name)} [{scope_tag(image, index)}]: "
            with atomically(path) as file:
                plots.save(as_detection(exposure.request, outcome), file, title, exposure.origin)


def _picture_path(target: Path, number: int, index: int, frames: int) -> Path:
    frame = f".{index}" if frames > 1 else ""
    return target.with_name(f"{target.name}.{number}{frame}.png")


def stamp(digest: str, settings: Settings, edits: str, group_digest: str) -> Cards:
    """Return the cards that tie an output to all that it was made from."""
    cards = {
        "CRINPUT": (digest, "Digest of the input file"),
        "CRSETUP": (settings.fingerprint(), "Digest of the settings"),
        "CREDITS": (edits, "Digest of the edits"),
        "CRGROUP": (group_digest, "Digest of its group of files"),
    }
    return {key: card for key, card in cards.items() if card[0]}


def masks_of(hdus: list[Hdu]) -> list[Hdu]:
    """Return the CRMASKs among HDUs of this or any earlier format, with the cards of this one."""
    masks = [Hdu(hdu.cards, hdu.data) for hdu in hdus if "CRFORMAT" in hdu and "CRSCIHDU" in hdu]
    for mask in masks:
        if mask.whole("CRFORMAT") > FORMAT:
            raise ValueError(f"is of format {mask['CRFORMAT']}, which needs a later crrhoads")
        if mask["CRFORMAT"] == 1:
            # It took every image for a single, direct one, and did not read the type of frame.
            for key, value in {"CRFRAMES": 1, "CRKIND": "image", "CRFRTYPE": ""}.items():
                mask.set(key, value)
    return masks


def finished_masks(
    source: disk.FitsFile, target: Path, wanted: Cards, settings: Settings
) -> list[Hdu]:
    """
    Return the CRMASKs of an output that has the ``wanted`` stamp.

    Return none if only its edits or its group have changed, and otherwise raise ValueError.
    """
    try:
        # The masks take at most as much room again as the images.
        masks = _checked(source, _read(target, 3 * settings.max_bytes), wanted)
        if "CREDITS" in masks[0] and settings.edits is None:
            raise ValueError("has edits in it, whose directory was not given as edits (--edits)")
    except ValueError as error:
        raise ValueError(
            f"{target} exists and {error}; use overwrite (--overwrite) to replace it"
        ) from None
    current = (masks[0].get(key) == wanted.get(key, [None])[0] for key in ("CREDITS", "CRGROUP"))
    return masks if all(current) else []


def _read(target: Path, limit: float) -> disk.FitsFile:
    try:
        return disk.read(target, limit)
    except ValueError as error:
        raise ValueError(f"is not a finished output ({error})") from None


def _checked(source: disk.FitsFile, output: disk.FitsFile, wanted: Cards) -> list[Hdu]:
    hdus = output.hdus
    masks = masks_of(hdus[len(source.hdus) :])
    if not masks:
        raise ValueError("is not a finished output of this input")
    if masks[0].get("CRINPUT") != wanted["CRINPUT"][0]:
        raise ValueError("was made from a different input")
    if masks[0].get("CRSETUP") != wanted["CRSETUP"][0]:
        raise ValueError("was made with other settings, or by another version")
    # An HDU is written to fail its checksums just as it did in the input, and no otherwise.
    expected = [hdu.checksum_errors for hdu in source.hdus]
    expected += [(0, 0)] * (len(hdus) - len(expected))
    whole = masks[0].get("CRNHDUS") == len(hdus) and output.tail == source.tail
    summed = all(hdu.get("CHECKSUM") for hdu in hdus)
    if not (whole and summed and expected == [hdu.checksum_errors for hdu in hdus]):
        raise ValueError("has been damaged or edited since it was written")
    return masks
