"""The files of a review: going from frame to frame, and saving."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

from .._detect.outcome import Outcome
from .._fits.footprints import scope_tag
from .._fits.grouping import Members, Unit
from .._fits.job import Job, search
from .._fits.reading import Exposure, exposures
from .._fits.settings import Settings
from .._fits.summary import printable, reason
from .._fits.unit import open_unit, search_group
from .edited import EditedFrame
from .editfile import EditFile


class _File:
    """A file as it was read, with its edits and the others of its unit."""

    def __init__(self, unit: Unit, place: int, settings: Settings):
        self._unit, self._place, self._jobs = unit, place, open_unit(unit, settings)
        self.job = self._jobs[place]
        # An output that could not be replaced is better told of before the work than after.
        self.job.done()
        self.edit_file = EditFile(self.job)
        self.frames = [(i, index) for i in self.job.images for index in range(i.science.shape[0])]

    def find(self, exposure: Exposure) -> Outcome:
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

    def __init__(self, units: Sequence[Unit], settings: Settings):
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

        def find(exposure: Exposure) -> Outcome:
            same = (exposure.image.number, exposure.index) == (shown.image.number, shown.index)
            return self.edited.outcome if same else file.find(exposure)

        try:
            file.edit_file.save()
            self._note()
            job = replace(Job.open(file.job.task, self._settings), company=file.job.company)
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
