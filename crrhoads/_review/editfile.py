"""
Keeping a review's edits on the disk.

They share a file with any regions that the user wrote, and are known by a tag, which DS9
preserves. Until they are saved they are kept in a file of their own, which nothing else reads.
"""

import re
from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from .._fits import edits
from .._fits.drafts import atomically
from .._fits.ds9 import RegionFile, Shape, read_text
from .._fits.edits import Changes
from .._fits.footprints import place, scope_tag
from .._fits.job import Job

_TAG = "review"
_HEADING = "# Region file format: DS9"


class EditFile:
    """The edits of one file. ``own`` are the review's, by HDU and frame, in whole images."""

    def __init__(self, job: Job):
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

    def written(self, number: int, index: int) -> Changes:
        """Return what the user's own regions ask of a frame."""
        placed, lines = self._job.placed, self._lines
        return Changes(*placed.indices(number, index, lambda s: not self._is_own(s, lines)))

    def record(self, number: int, index: int, changes: Changes) -> None:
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

    def _own_in(self, found: RegionFile) -> dict[tuple[int, int], Changes]:
        lines = read_text(found.path).splitlines()
        placed = place(found, self._job.contents, self._job.images)
        return {
            (number, index): Changes(
                *placed.indices(number, index, lambda s: self._is_own(s, lines))
            )
            for number, image in self._images.items()
            for index in range(image.science.shape[0])
        }

    def _regions(self, own: dict[tuple[int, int], Changes]) -> Iterator[str]:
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
