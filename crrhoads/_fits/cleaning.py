"""Cleaning one file, from reading its input to writing its output."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from .. import _plots as plots
from .._api.detection import as_detection, as_picture
from .._api.reporting import Cards, header_cards
from .._detect.cautions import cautions
from .._detect.fills import replaced_pixels
from .._detect.results import FrameResult
from .._regions.ds9 import RegionFile, Shape
from . import catalog, disk, edits, writing
from .astrometry import celestial_wcs
from .disk import printable
from .edits import PixelEdits
from .footprints import Footprints, place, place_protected
from .hdu import Hdu
from .layout import ScienceImage, find_images
from .reading import FileExposure, read_exposure, with_whole_hits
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


@dataclass
class OpenFile:
    """An input that has been read. It is repaired in memory, an image at a time, and then saved."""

    task: Task
    settings: Settings
    contents: disk.FitsFile
    # Hashes of the input as it was read, and of any files that it is cleaned with.
    digest: str
    group_digest: str
    # The output that was there when the input was opened; see `_version_of`.
    _earlier: tuple[int, int] | None = None
    # The CRMASK of each image that has been repaired, followed by any map of its filled defects.
    _masks: dict[int, list[Hdu]] = field(default_factory=dict)
    # The picture and the catalog of each frame.
    _pictures: dict[Path, bytes] = field(default_factory=dict)
    _catalogs: dict[tuple[int, int], catalog.FrameCatalog] = field(default_factory=dict)
    # Whether any frame so far could be searched.
    _searched: bool = False

    @classmethod
    def open(cls, task: Task, settings: Settings, group_digest: str = "") -> Self:
        """Read a task's input."""
        earlier, contents = _version_of(task.target), disk.read(task.source, settings.max_bytes)
        return cls(task, settings, contents, contents.digest(), group_digest, earlier)

    @cached_property
    def _layout(self) -> tuple[list[ScienceImage], list[str]]:
        spectra = self.settings.options.kind == "extracted"
        return find_images(self.contents.hdus, self.settings.extensions, spectra=spectra)

    @property
    def images(self) -> list[ScienceImage]:
        """The images that are to be cleaned."""
        return self._layout[0]

    def image(self, number: int) -> ScienceImage:
        """Return the one of `images` that is in an HDU."""
        return next(image for image in self.images if image.number == number)

    def exposure(
        self, image: ScienceImage, index: int = 0, *, drifted: bool = False
    ) -> FileExposure:
        """
        Read one frame of an image.

        If it has ``drifted``, regions in pixels protect it only if they name its HDU.
        """

        def applies(shape: Shape) -> bool:
            return not drifted or bool(shape.on_sky or shape.scopes or shape.tile)

        protected = self._protected.mask(image, index, applies) if self._protected else None
        return read_exposure(image, index, self.settings, protected)

    @cached_property
    def _protected(self) -> Footprints | None:
        regions = self.settings.protect
        return place_protected(regions, self.contents, self.images) if regions else None

    @cached_property
    def edits(self) -> RegionFile:
        """The user's corrections, which may be none."""
        if self.settings.edits is None:
            return RegionFile(Path())
        return RegionFile.read(self.settings.edits / (self.task.name + edits.SUFFIX))

    @cached_property
    def edited_pixels(self) -> Footprints:
        """The pixels of those corrections."""
        return place(self.edits, self.contents, self.images)

    def _stamp(self) -> Cards:
        """Return the cards that tie an output to all that it was made from."""
        cards: Cards = {
            "CRINPUT": (self.digest, "Digest of the input file"),
            "CRSETUP": (self.settings.fingerprint(), "Digest of the settings"),
            "CREDITS": (self.edits.digest, "Digest of the edits"),
            "CRGROUP": (self.group_digest, "Digest of its group of files"),
        }
        return {key: card for key, card in cards.items() if card[0]}

    def already_done(self) -> list[Hdu]:
        """
        Return the CRMASKs of the output if it is up to date, and otherwise an empty list.

        Raise ValueError if some other file is in its place, which is then not overwritten.
        """
        settings, target, stamp = self.settings, self.task.target, self._stamp()
        if settings.overwrite or not target.exists():
            return []
        # A wrong ext raises here, ahead of any advice to overwrite, which would not help.
        if settings.extensions and not self.images:
            return []
        masks = _finished_masks(self.contents, target, stamp, settings)
        wanted = list(catalog.paths(target)) if settings.catalog else []
        for mask in masks if settings.plot else []:
            number, frames = mask["CRSCIHDU"], mask["CRFRAMES"]
            wanted += [_picture_path(target, number, index, frames) for index in range(frames)]
        return masks if all(path.exists() for path in wanted) else []

    def repair(
        self, image: ScienceImage, found: Iterable[tuple[FileExposure, FrameResult]]
    ) -> None:
        """Repair an image, given what was found in each of its frames."""
        repairs = ((exposure, self._as_repair(exposure, outcome)) for exposure, outcome in found)
        self._masks[image.number] = writing.repair_image(image, repairs)

    def finish(self, find: Callable[[FileExposure], FrameResult] | None = None) -> list[Hdu]:
        """
        Clean the images that are not yet repaired, write the output, and return its CRMASKs.

        Each frame is searched by itself, unless ``find`` is given to do that.
        """
        notes = [*self.contents.signs_of_damage(), *self._layout[1], *self.edited_pixels.notes]
        notes += self._protected.notes if self._protected else []
        find = find or (lambda exposure: exposure.request.search())
        for image in self.images:
            if image.number not in self._masks:
                frames = (self.exposure(image, index) for index in range(image.frames))
                self.repair(image, ((exposure, find(exposure)) for exposure in frames))
        if not self._searched:
            raise ValueError(_NOTHING_SEARCHED)
        masks = [self._masks[image.number][0] for image in self.images]
        writing.add_warnings(masks[0], notes)
        target, beside = self.task.target, self._pictures
        if self._catalogs:
            beside |= catalog.as_files(
                [self._catalogs[key] for key in sorted(self._catalogs)], target
            )
        defects = [hdu for image in self.images for hdu in self._masks[image.number][1:]]
        writing.append_masks(self.contents, self.images[0], masks, defects, self._stamp())
        disk.write(target, self.contents, beside, self._check_no_other_run)
        return masks

    def _check_no_other_run(self) -> None:
        """Raise ValueError if another input has been cleaned into our output since we began."""
        if _version_of(target := self.task.target) in (None, self._earlier):
            return
        masks = masks_of(disk.read(target, 3 * self.settings.max_bytes).hdus)
        if self.digest not in (mask.get("CRINPUT") for mask in masks):
            raise ValueError(
                f"another run has just written {target} from a different input; "
                "clean them into separate directories"
            )

    def _as_repair(self, exposure: FileExposure, found: FrameResult) -> Repair:
        """Apply the user's edits to what was found in a frame, and return what is to be written."""
        options, found = exposure.request.options, with_whole_hits(exposure, found)
        changes = PixelEdits(*self.edited_pixels.indices(exposure.image.number, exposure.index))
        outcome = edits.corrected(found, changes)
        cards = header_cards(outcome, options)
        if self.edits.digest:
            kept = int(np.isin(found.flat_index(), changes.kept).sum())
            cards |= {
                "CREDITS": (self.edits.digest, "Digest of the edits"),
                "CRNADDED": (len(outcome.y) - len(found.y) + kept, "Pixels that edits flagged"),
                "CRNKEPT": (kept, "Flagged pixels that edits left as they were"),
            }
        self._list_and_draw(exposure, outcome)
        warnings = tuple(map(str, cautions(found, options)))
        measured = [one.exposure for one in found.models if one.searchable]
        if any(plane.usable > len(plane.saturated) for plane in measured):
            self._searched = True
        else:
            warnings += (f"In this frame {_NOTHING_SEARCHED}.",)
        return Repair(outcome, replaced_pixels(outcome, options.cleantype), cards, warnings)

    def _list_and_draw(self, exposure: FileExposure, outcome: FrameResult) -> None:
        """Catalog and draw a frame if that is asked for, or if an earlier run's would go stale."""
        image, index, target = exposure.image, exposure.index, self.task.target
        if self.settings.catalog or catalog.paths(target)[0].exists():
            wcs = celestial_wcs(self.contents, image)
            self._catalogs[image.number, index] = catalog.list_events(exposure, outcome, wcs)
        path = _picture_path(target, image.number, index, image.frames)
        if self.settings.plot or (path.exists() and plots.has_matplotlib()):
            title = f"{printable(target.name)} [{image.tag(index)}]: "
            picture = as_picture(as_detection(exposure.request, outcome), title, image.origin)
            self._pictures[path] = plots.as_png(picture)


def _version_of(path: Path) -> tuple[int, int] | None:
    """Return what changes whenever a file is replaced, or None if there is no file."""
    status = path.stat() if path.exists() else None
    return status and (status.st_ino, status.st_mtime_ns)


def _picture_path(target: Path, number: int, index: int, frames: int) -> Path:
    frame = f".{index}" if frames > 1 else ""
    return target.with_name(f"{target.name}.{number}{frame}.png")


def masks_of(hdus: list[Hdu]) -> list[Hdu]:
    """Return the CRMASKs among some HDUs, or raise ValueError if their format is too new."""
    masks = [hdu for hdu in hdus if "CRFORMAT" in hdu and "CRSCIHDU" in hdu]
    for mask in masks:
        if mask.count("CRFORMAT") > FORMAT:
            raise ValueError(f"is of format {mask['CRFORMAT']}, which needs a later crrhoads")
    return masks


def _finished_masks(
    source: disk.FitsFile, target: Path, wanted: Cards, settings: Settings
) -> list[Hdu]:
    """
    Return the CRMASKs of an output whose cards match the ``wanted`` ones.

    If only its edits or its group differ, it may be redone, and the list is empty. Any other
    difference raises ValueError.
    """
    try:
        # The masks take at most as much room again as the images.
        masks = _read_masks(source, target, wanted, 3 * settings.max_bytes)
        if "CREDITS" in masks[0] and settings.edits is None:
            raise ValueError("has edits in it, whose directory was not given as edits (--edits)")
    except ValueError as error:
        raise ValueError(
            f"{target} exists and {error}; use overwrite (--overwrite) to replace it"
        ) from None
    current = (masks[0].get(key) == wanted.get(key, [None])[0] for key in ("CREDITS", "CRGROUP"))
    return masks if all(current) else []


def _read_masks(source: disk.FitsFile, target: Path, wanted: Cards, limit: float) -> list[Hdu]:
    """Return the CRMASKs of an intact output of this input and these settings, or raise."""
    try:
        output = disk.read(target, limit)
    except ValueError as error:
        raise ValueError(f"is not a finished output ({error})") from None
    hdus = output.hdus
    masks = masks_of(hdus[len(source.hdus) :])
    if not masks:
        raise ValueError("is not a finished output of this input")
    if masks[0].get("CRINPUT") != wanted["CRINPUT"][0]:
        raise ValueError("was made from a different input")
    if masks[0].get("CRSETUP") != wanted["CRSETUP"][0]:
        raise ValueError("was made with other settings, or by another version")
    # An HDU is written to fail its checksums just as it did in the input, and in no other way.
    expected = [hdu.checksum_errors for hdu in source.hdus]
    expected += [(0, 0)] * (len(hdus) - len(expected))
    whole = masks[0].get("CRNHDUS") == len(hdus) and output.tail == source.tail
    summed = all(hdu.get("CHECKSUM") for hdu in hdus)
    if not (whole and summed and expected == [hdu.checksum_errors for hdu in hdus]):
        raise ValueError("has been damaged or edited since it was written")
    return masks
