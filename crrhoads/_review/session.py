"""
The files of a review: going from frame to frame, and keeping the edits on the disk.

A review's edits share a file with any regions that the user wrote, and are known by a tag, which
DS9 preserves. Until they are saved they are kept in a file of their own, which nothing else reads.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from .._arrays import Array
from .._batch.grouping import FileSet, Members
from .._batch.night import open_unit, search_group
from .._batch.summary import reason
from .._detect.outcome import Outcome
from .._fits import edits
from .._fits.cleaning import OpenFile, search
from .._fits.disk import atomically, printable
from .._fits.ds9 import RegionFile, Shape, read_text
from .._fits.edits import PixelEdits
from .._fits.footprints import place, scope_tag
from .._fits.reading import FileExposure, exposures
from .._fits.settings import Settings
from .edited import EditedFrame

_TAG = "review"
_HEADING = "# Region file format: DS9"


class EditFile:
    """The edits of one file. ``own`` are the review's, by HDU and frame, in whole images."""

    def __init__(self, job: OpenFile):
        self._job, self.path = job, job.edits.path
        self.draft = self.path.with_name(job.task.source.name + edits.UNSAVED_SUFFIX)
        self._images = {image.number: image for image in job.images}
        self._lines = read_text(self.path).splitlines()
        self._saved = self._own_in(job.edits)
        drafted = self.draft.exists()
        self.own = self._own_in(RegionFile.read(self.draft)) if drafted else self._saved

    @property
    def unsaved(self) -> bool:
        """Whether the edits differ from those in the edits file."""
        return list(self._regions(self.own)) != list(self._regions(self._saved))

    def written(self, number: int, index: int) -> PixelEdits:
        """Return what the user's own regions ask of a frame."""
        placed, lines = self._job.placed, self._lines
        return PixelEdits(*placed.indices(number, index, lambda s: not self._is_own(s, lines)))

    def record(self, number: int, index: int, changes: PixelEdits) -> None:
        """Take a frame's edits, and put them where closing the window cannot lose them."""
        self.own = self.own | {(number, index): changes}
        if self.unsaved:
            with atomically(self.draft) as file:
                file.write("\n".join([_HEADING, "image", *self._regions(self.own), ""]).encode())
        else:
            self.draft.unlink(missing_ok=True)

    def save(self) -> None:
        """Write the edits file. It is read afresh, as the user may have added to it meanwhile."""
        shapes = RegionFile.read(self.path).shapes
        lines = read_text(self.path).splitlines() or [_HEADING]
        replaced = {shape.line for shape in shapes if self._is_own(shape, lines)}
        lines = [line for number, line in enumerate(lines, 1) if number not in replaced]
        regions = list(self._regions(self.own))
        if any(
            re.match(r"(?i)\s*global\b.*include\s*=\s*(0|false|no|off)", line) for line in lines
        ):
            regions = [line + " include=1" * (line[0] != "-") for line in regions]
        text = "\n".join([*lines, *["image"] * (lines[-1:] != ["image"]), *regions, ""])
        with atomically(self.path) as file:
            file.write(text.encode("utf-8", "surrogateescape"))
        self._saved = self.own
        self.draft.unlink(missing_ok=True)

    def _is_own(self, shape: Shape, lines: list[str]) -> bool:
        """Tell whether a region is the review's to rewrite, with nothing else on its line."""
        known = len(shape.scopes) == 1 and shape.scopes[0][0] in self._images
        return _TAG in shape.tags and known and ";" not in lines[shape.line - 1]

    def _own_in(self, found: RegionFile) -> dict[tuple[int, int], PixelEdits]:
        lines = read_text(found.path).splitlines()
        placed = place(found, self._job.contents, self._job.images)
        return {
            (number, index): PixelEdits(
                *placed.indices(number, index, lambda s: self._is_own(s, lines))
            )
            for number, image in self._images.items()
            for index in range(image.science.shape[0])
        }

    def _regions(self, own: dict[tuple[int, int], PixelEdits]) -> Iterator[str]:
        for (number, index), changes in sorted(own.items()):
            image = self._images[number]
            tags = f"tag={{{_TAG}}} tag={{{scope_tag(image, index)}}}"
            for sign, pixels in (("", changes.added), ("-", changes.kept)):
                for box in _boxes(pixels, image.science.shape[2]):
                    yield f"{sign}{box} # {tags}"


def _boxes(index: Array, width: int) -> Iterator[str]:
    """Yield DS9 boxes that cover just some pixels: their runs, stacked where they are alike."""
    y, x = np.divmod(index, width)
    opens = (np.diff(index, prepend=-2) != 1) | (x == 0)
    spans: dict[tuple[int, int], list[list[int]]] = {}
    for row, left, right in zip(y[opens], x[opens], x[np.roll(opens, -1)], strict=True):
        stacks = spans.setdefault((left, right), [])
        if stacks and stacks[-1][1] == row - 1:
            stacks[-1][1] = row
        else:
            stacks.append([row, row])
    for (left, right), stacks in spans.items():
        for low, high in stacks:
            centre = f"{(left + right) / 2 + 1:.1f},{(low + high) / 2 + 1:.1f}"
            yield f"box({centre},{right - left + 1},{high - low + 1},0)"


class _File:
    """A file as it was read, with its edits and the others of its unit."""

    def __init__(self, unit: FileSet, place: int, settings: Settings):
        self._unit, self._place, self._jobs = unit, place, open_unit(unit, settings)
        self.job = self._jobs[place]
        # An output that could not be replaced is better told of before the work than after.
        self.job.done()
        self.edit_file = EditFile(self.job)
        self.frames = [(i, index) for i in self.job.images for index in range(i.science.shape[0])]

    def find(self, exposure: FileExposure) -> Outcome:
        """Find the hits in one of the file's frames, as ``clean`` would."""
        member = self._place, exposure.image.number
        group: Members = next((group for group in self._unit.groups if member in group), ())
        if not group:
            return search(exposure)
        return search_group(self._jobs, group, (member,))[0][1]

    def edited(self, frame: int) -> EditedFrame:
        """Search a frame, and apply its edits."""
        image, index = self.frames[frame]
        exposure = next(islice(exposures(self.job.contents, image, self.job.settings), index, None))
        both = self.edit_file.written(image.number, index), self.edit_file.own[image.number, index]
        return EditedFrame(exposure, self.find(exposure), *(c.within(exposure) for c in both))


class Session:
    """A review of some files, of which one frame is open. Files that fail are passed over."""

    edited: EditedFrame
    # The open file and its name, its place among the files, and the open frame's place in it.
    _file: _File
    _name: str
    _at: int
    _frame: int

    def __init__(self, units: Sequence[FileSet], settings: Settings):
        self._files = [(unit, place) for unit in units for place in range(len(unit.tasks))]
        self._settings = settings
        # By file name: why it could not be opened or saved, and what became of its edits.
        self.problems: dict[str, str] = {}
        self.results: dict[str, str] = {}
        if not self._open(range(len(self._files)), 0):
            raise ValueError(" ".join(f"{name}: {why}." for name, why in self.problems.items()))

    @property
    def title(self) -> str:
        """The names of the open file and frame, and their places among the rest."""
        exposure, frames = self.edited.exposure, len(self._file.frames)
        title = self._name + f" [{scope_tag(exposure.image, exposure.index)}]" * (frames > 1)
        return title + f", file {self._at + 1} of {len(self._files)}" * (len(self._files) > 1)

    @property
    def unsaved(self) -> bool:
        """Whether the open file has edits that are not in its output."""
        return self._file.edit_file.unsaved

    def turn(self, step: int) -> bool:
        """Open the next frame, or with a ``step`` of -1 the one before, if there is one."""
        if 0 <= self._frame + step < len(self._file.frames):
            self.edited, self._frame = self._file.edited(self._frame + step), self._frame + step
            return True
        end = len(self._files) if step > 0 else -1
        return self._open(range(self._at + step, end, step), min(step, 0))

    def _open(self, places: range, frame: int) -> bool:
        for at in places:
            unit, place = self._files[at]
            name = printable(unit.tasks[place].name)
            try:
                file = _File(unit, place, self._settings)
                self.edited = file.edited(frame)
            except Exception as error:  # One bad file must not end the review.
                self.problems[name] = reason(error)
                continue
            self._file, self._name, self._at = file, name, at
            self._frame = frame % len(file.frames)
            self._note()
            return True
        return False

    def record(self) -> None:
        """Keep the open frame's edits safe."""
        exposure = self.edited.exposure
        changes = self.edited.own.beyond(exposure)
        self._file.edit_file.record(exposure.image.number, exposure.index, changes)
        self._note()

    def _note(self) -> None:
        if self.unsaved:
            draft = printable(str(self._file.edit_file.draft))
            self.results[self._name] = f"unsaved edits are kept in {draft} for the next review"
        elif self.results.get(self._name, "").startswith("unsaved"):
            del self.results[self._name]

    def save(self) -> str:
        """Write the edits file, and from that the output, just as ``clean --edits`` does."""
        file, shown = self._file, self.edited.exposure

        def find(exposure: FileExposure) -> Outcome:
            same = (exposure.image.number, exposure.index) == (shown.image.number, shown.index)
            return self.edited.outcome if same else file.find(exposure)

        try:
            file.edit_file.save()
            self._note()
            job = replace(
                OpenFile.open(file.job.task, self._settings), group_digest=file.job.group_digest
            )
            if job.digest != file.job.digest:
                raise ValueError("the input has changed since it was opened; review it again")
            if not job.done():
                job.finish(find)
        except Exception as error:
            self.problems[self._name] = f"not saved: {reason(error)}"
            raise
        self.problems.pop(self._name, None)
        self.results[self._name] = printable(f"saved {job.task.target} and {file.edit_file.path}")
        return f"Saved {self._name} and its edits."
