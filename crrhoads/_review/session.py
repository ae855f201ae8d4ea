"""
The files of a review: going from frame to frame, and keeping the edits on the disk.

A review's edits share a file with any regions that the user wrote, and are known by a tag, which
DS9 preserves. Until they are saved they are kept in a file of their own, which nothing else reads.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from .._arrays import Array
from .._batch.grouping import FileSet, Members
from .._batch.night import search_group
from .._batch.summary import reason
from .._detect.results import FrameResult
from .._fits import edits
from .._fits.cleaning import OpenFile
from .._fits.disk import printable, write_text
from .._fits.edits import PixelEdits
from .._fits.footprints import place
from .._fits.layout import ScienceImage
from .._fits.reading import FileExposure, with_whole_hits
from .._fits.settings import Settings
from .._regions.ds9 import RegionFile, Shape, read_text
from .edited import EditedFrame

# The tag on the regions that a review wrote.
_TAG = "review"
_HEADING = "# Region file format: DS9"
# A line after which a region is excluded unless it says otherwise.
_EXCLUDES_ALL = re.compile(r"(?i)\s*global\b.*include\s*=\s*(0|false|no|off)")


class EditFile:
    """The edits of one file. ``own`` holds those that a review made, by HDU and frame."""

    def __init__(self, source: OpenFile):
        self._source, self.path = source, source.edits.path
        self.draft = self.path.with_name(source.task.source.name + edits.UNSAVED_SUFFIX)
        self._images = {image.number: image for image in source.images}
        self._lines = read_text(self.path).splitlines()
        self._saved = self._own_in(source.edits)
        drafted = self.draft.exists()
        self.own = self._own_in(RegionFile.read(self.draft)) if drafted else self._saved

    @property
    def unsaved(self) -> bool:
        """Whether the edits differ from those in the edits file."""
        return list(self._regions(self.own)) != list(self._regions(self._saved))

    def written(self, number: int, index: int) -> PixelEdits:
        """Return the edits of a frame that come from regions that the user wrote."""
        placed, lines = self._source.edited_pixels, self._lines
        return PixelEdits(*placed.indices(number, index, lambda s: not self._is_own(s, lines)))

    def record(self, number: int, index: int, changes: PixelEdits) -> None:
        """Take a frame's edits, and write them to the draft so that closing cannot lose them."""
        self.own = self.own | {(number, index): changes}
        if self.unsaved:
            write_text(self.draft, "\n".join([_HEADING, "image", *self._regions(self.own), ""]))
        else:
            self.draft.unlink(missing_ok=True)

    def save(self) -> None:
        """Write the edits file. It is read afresh, as the user may have added to it meanwhile."""
        shapes = RegionFile.read(self.path).shapes
        lines = read_text(self.path).splitlines() or [_HEADING]
        replaced = {shape.line for shape in shapes if self._is_own(shape, lines)}
        lines = [line for number, line in enumerate(lines, 1) if number not in replaced]
        regions = list(self._regions(self.own))
        if any(map(_EXCLUDES_ALL.match, lines)):
            regions = [line + " include=1" * (line[0] != "-") for line in regions]
        text = "\n".join([*lines, *["image"] * (lines[-1:] != ["image"]), *regions, ""])
        write_text(self.path, text)
        self._saved = self.own
        self.draft.unlink(missing_ok=True)

    def _is_own(self, shape: Shape, lines: list[str]) -> bool:
        """Tell whether a region is the review's to rewrite, with nothing else on its line."""
        known = len(shape.scopes) == 1 and shape.scopes[0][0] in self._images
        return _TAG in shape.tags and known and ";" not in lines[shape.line - 1]

    def _own_in(self, found: RegionFile) -> dict[tuple[int, int], PixelEdits]:
        """Return the edits that a review made, of those in a region file."""
        lines = read_text(found.path).splitlines()
        placed = place(found, self._source.contents, self._source.images)
        return {
            (number, index): PixelEdits(
                *placed.indices(number, index, lambda s: self._is_own(s, lines))
            )
            for number, image in self._images.items()
            for index in range(image.frames)
        }

    def _regions(self, own: dict[tuple[int, int], PixelEdits]) -> Iterator[str]:
        """Yield some edits as lines of a region file."""
        for (number, index), changes in sorted(own.items()):
            image = self._images[number]
            tags = f"tag={{{_TAG}}} tag={{{image.tag(index)}}}"
            for sign, pixels in (("", changes.added), ("-", changes.kept)):
                for box in _boxes(pixels, image):
                    yield f"{sign}{box} # {tags}"


def _boxes(index: Array, image: ScienceImage) -> Iterator[str]:
    """Yield DS9 boxes that cover exactly some pixels. Equal runs in adjacent rows share a box."""
    y, x = np.divmod(index, image.exposed_shape[1])
    opens = (np.diff(index, prepend=-2) != 1) | (x == 0)
    # DS9 counts the pixels of the whole image, from 1.
    y, x = y + image.origin[0] + 1, x + image.origin[1] + 1
    spans: dict[tuple[int, int], list[list[int]]] = {}
    for row, left, right in zip(y[opens], x[opens], x[np.roll(opens, -1)], strict=True):
        stacks = spans.setdefault((left, right), [])
        if stacks and stacks[-1][1] == row - 1:
            stacks[-1][1] = row
        else:
            stacks.append([row, row])
    for (left, right), stacks in spans.items():
        for low, high in stacks:
            centre = f"{(left + right) / 2:.1f},{(low + high) / 2:.1f}"
            yield f"box({centre},{right - left + 1},{high - low + 1},0)"


class _ReviewedFile:
    """A file as it was read, with its edits and the files that it is cleaned with."""

    def __init__(self, file_set: FileSet, place: int, settings: Settings):
        self._set, self._place, self._opened = file_set, place, file_set.open(settings)
        self.source = self._opened[place]
        # This raises if the output could not be replaced, before the user has done any work.
        self.source.already_done()
        self.edit_file = EditFile(self.source)
        self.frames = [(i, index) for i in self.source.images for index in range(i.frames)]

    def find(self, exposure: FileExposure) -> FrameResult:
        """Find the hits in one of the file's frames, as ``clean`` would."""
        member = self._place, exposure.image.number
        group: Members = next((group for group in self._set.groups if member in group), ())
        if not group:
            return exposure.request.search()
        return search_group(self._opened, group, (member,))[0][1]

    def edited(self, frame: int) -> EditedFrame:
        """Search a frame, and apply its edits."""
        image, index = self.frames[frame]
        exposure = self.source.exposure(image, index)
        written = self.edit_file.written(image.number, index)
        own = self.edit_file.own[image.number, index]
        return EditedFrame(exposure, with_whole_hits(exposure, self.find(exposure)), written, own)


class Session:
    """A review of some files, of which one frame is open. Files that fail are passed over."""

    edited: EditedFrame
    # The open file, its name, its place among the files, and the open frame's place in it.
    _file: _ReviewedFile
    _name: str
    _at: int
    _frame: int

    def __init__(self, sets: Sequence[FileSet], settings: Settings):
        self._files = [
            (file_set, place) for file_set in sets for place in range(len(file_set.tasks))
        ]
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
        title = self._name + f" [{exposure.image.tag(exposure.index)}]" * (frames > 1)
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
        """Open the first of some files that can be opened, and tell whether any could."""
        for at in places:
            file_set, place = self._files[at]
            name = printable(file_set.tasks[place].name)
            try:
                file = _ReviewedFile(file_set, place, self._settings)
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
        self._file.edit_file.record(exposure.image.number, exposure.index, self.edited.own)
        self._note()

    def _note(self) -> None:
        """Keep `results` in step with whether the open file has unsaved edits."""
        if self.unsaved:
            draft = printable(str(self._file.edit_file.draft))
            self.results[self._name] = f"unsaved edits are kept in {draft} for the next review"
        elif self.results.get(self._name, "").startswith("unsaved"):
            del self.results[self._name]

    def save(self) -> str:
        """Write the edits file, and from that the output, just as ``clean --edits`` does."""
        file, shown = self._file, self.edited.exposure

        def find(exposure: FileExposure) -> FrameResult:
            same = (exposure.image.number, exposure.index) == (shown.image.number, shown.index)
            return self.edited.outcome if same else file.find(exposure)

        try:
            file.edit_file.save()
            self._note()
            source = OpenFile.open(file.source.task, self._settings, file.source.group_digest)
            if source.digest != file.source.digest:
                raise ValueError("the input has changed since it was opened; review it again")
            if not source.already_done():
                source.finish(find)
        except Exception as error:
            self.problems[self._name] = f"not saved: {reason(error)}"
            raise
        self.problems.pop(self._name, None)
        saved = f"saved {source.task.target} and {file.edit_file.path}"
        self.results[self._name] = printable(saved)
        return f"Saved {self._name} and its edits."
