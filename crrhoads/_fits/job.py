"""One file on its way from input to output."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from .._api import record
from .._api.detection import as_detection
from .._api.record import Cards
from .._detect.cautions import cautions
from .._detect.outcome import Outcome
from .._detect.repair import replacements
from .._detect.run import run
from .._plots import pictures
from . import catalog, disk, edits, reading, resume, writing
from .astrometry import celestial_wcs
from .drafts import atomically
from .ds9 import RegionFile
from .edits import Changes
from .footprints import Placed, place, protection, scope_tag
from .hdu import Hdu
from .layout import Image, find_images
from .plan import Task
from .reading import Exposure, exposures
from .settings import Settings
from .summary import Row, printable
from .writing import Repair

_NOTHING_SEARCHED = (
    "nothing could be searched: the pixels are too few, have no noise, or are all masked, NaN, "
    "saturated or without weight"
)


def search(exposure: Exposure) -> Outcome:
    """Find the hits in a frame by itself."""
    request = exposure.request
    return run(request.frame, request.camera, request.options)


@dataclass
class Job:
    """A file that has been read. Its contents are repaired in memory, an image at a time."""

    task: Task
    settings: Settings
    contents: disk.FitsFile
    digest: str
    # A digest of the files that it is cleaned with, if any.
    company: str = ""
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
    def _layout(self) -> tuple[list[Image], list[str]]:
        return find_images(self.contents.hdus, self.settings.extensions)

    @property
    def images(self) -> list[Image]:
        """The images that are to be cleaned."""
        return self._layout[0]

    @cached_property
    def edits(self) -> RegionFile:
        """The user's corrections, which may be none."""
        if self.settings.edits is None:
            return RegionFile(Path())
        return RegionFile.read(self.settings.edits / (self.task.name + edits.SUFFIX))

    @cached_property
    def placed(self) -> Placed:
        """The pixels of those corrections."""
        return place(self.edits, self.contents, self.images)

    def _stamp(self) -> Cards:
        return resume.stamp(self.digest, self.settings, self.edits.digest, self.company)

    def done(self) -> list[Row] | None:
        """Return the rows of a finished output, or None. Raise if another file is in its place."""
        settings, target, stamp = self.settings, self.task.target, self._stamp()
        if settings.overwrite or not target.exists():
            return None
        # A wrong extension is told first, since overwriting would not help.
        if settings.extensions and not self.images:
            return None
        masks = resume.finished_masks(self.contents, target, stamp, settings)
        wanted = list(catalog.paths(target)) if settings.catalog else []
        for mask in masks if settings.plot else []:
            number, frames = mask["CRSCIHDU"], mask["CRFRAMES"]
            wanted += [_picture_path(target, number, index, frames) for index in range(frames)]
        if not masks or not all(path.exists() for path in wanted):
            return None
        return [Row.from_mask(self.task.name, mask, "already done") for mask in masks]

    def repair(self, image: Image, found: Iterable[tuple[Exposure, Outcome]]) -> None:
        """Repair an image, given what was found in each of its frames."""
        repairs = ((exposure, self._as_repair(exposure, outcome)) for exposure, outcome in found)
        self._masks[image.number] = writing.repair_image(image, repairs)

    def finish(self, find: Callable[[Exposure], Outcome] = search) -> list[Row]:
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

    def _as_repair(self, exposure: Exposure, found: Outcome) -> Repair:
        options = exposure.request.options
        indices = self.placed.indices(exposure.image.number, exposure.index)
        changes = Changes(*indices).within(exposure)
        outcome = edits.corrected(found, changes)
        cards = record.cards(outcome, options)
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

    def _show(self, exposure: Exposure, outcome: Outcome) -> None:
        """List and draw a frame if that is asked, or if an earlier run's would go stale."""
        image, index, target = exposure.image, exposure.index, self.task.target
        if self.settings.catalog or catalog.paths(target)[0].exists():
            wcs = celestial_wcs(self.contents, image)
            self._listings[image.number, index] = catalog.listing(exposure, outcome, wcs)
        path = _picture_path(target, image.number, index, image.science.shape[0])
        if self.settings.plot or (path.exists() and pictures.has_matplotlib()):
            title = f"{printable(target.name)} [{scope_tag(image, index)}]: "
            with atomically(path) as file:
                pictures.save(as_detection(exposure.request, outcome), file, title, exposure.origin)


def _picture_path(target: Path, number: int, index: int, frames: int) -> Path:
    frame = f".{index}" if frames > 1 else ""
    return target.with_name(f"{target.name}.{number}{frame}.png")
