"""One frame under review: its events, its edits, and how it looks with them."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import ndimage

from .._api.detection import as_detection
from .._arrays import Array
from .._detect.additions import REACH, fill_near_hits
from .._detect.fills import replacements
from .._detect.results import FrameResult
from .._fits.edits import PixelEdits, corrected
from .._fits.footprints import flat_indices
from .._fits.reading import FileExposure
from .._plots import ON_SOURCE

# A doubtful event is compact, so its pixels are sought within this radius of its peak. [pixels]
_DOUBTFUL_RADIUS = 2.3
# Beside a pixel that is known to be hit, this much excess is more likely charge than noise.
_DOUBTFUL_SIGMA = 2.0


class Mark(IntEnum):
    """What has become of a pixel."""

    NONE = 0
    KEPT = 1
    FOUND = 2
    ADDED = 3


@dataclass(frozen=True)
class Event:
    """A hit that was repaired, or a doubtful event that was left in."""

    y: float
    x: float
    # The label of a hit's pixels. A doubtful event has none.
    label: int | None
    # How likely it is to have been judged wrongly. It is 0 for a hit on blank sky.
    doubt: float
    text: str


def disc(y: Array, x: Array, radius: float, shape: tuple[int, ...]) -> Array:
    """Return the flat indices of a frame's pixels that are within ``radius`` of some others."""
    side = np.arange(-int(radius), int(radius) + 1)
    down, along = (side[n] for n in np.nonzero(np.hypot(side[:, None], side) <= radius))
    y, x = np.rint(y).astype(np.intp)[:, None] + down, np.rint(x).astype(np.intp)[:, None] + along
    return flat_indices(y, x, shape)


class EditedFrame:
    """
    A frame's pixels before and after repair, and the edits that can be made and undone.

    ``own`` are the review's edits. Those from regions that the user has ``written`` cannot be
    changed from here.
    """

    def __init__(
        self, exposure: FileExposure, outcome: FrameResult, written: PixelEdits, own: PixelEdits
    ):
        self.exposure, self.outcome, self._written, self.own = exposure, outcome, written, own
        self.before = outcome.frame.data
        self.after, self.marks = self.before.copy(), np.zeros(self.before.shape, np.uint8)
        self._found = outcome.y * self.before.shape[1] + outcome.x
        self._labels = outcome.labels()
        self._history: list[PixelEdits] = []
        self.events = self._events()
        self._refresh(own, np.array([0, 0]), np.array(self.before.shape))

    def _events(self) -> list[Event]:
        """Return every event, the most doubtful first, and then the faintest."""
        found, events = as_detection(self.exposure.request, self.outcome), []
        for y, x, charge, chance in found.doubtful.iterrows("y", "x", "charge", "chance"):
            text = f"left in; {chance:.0%} likely to be a hit; charge {charge:.4g}"
            events.append(Event(y, x, None, chance, text))
        rows = found.events.iterrows("y", "x", "charge", "significance", "light")
        for label, (y, x, charge, sigma, light) in sorted(enumerate(rows), key=lambda r: r[1][3]):
            # A model's errors have long tails, so the doubt falls only as 1 / sigma squared.
            doubt = (light > ON_SOURCE) * 0.5 * (found.sigclip / max(sigma, found.sigclip)) ** 2
            text = f"hit on {'a source' if doubt else 'the sky'}; {sigma:.1f} sigma"
            events.append(Event(y, x, label, doubt, f"{text}; charge {charge:.4g}"))
        return sorted(events, key=lambda event: -event.doubt)

    def pixels_of(self, event: Event) -> Array:
        """Return a hit's pixels, or those of a doubtful event that stand above their fill."""
        if event.label is not None:
            return self._found[self._labels == event.label]
        shape = self.before.shape
        near = disc(np.array([event.y]), np.array([event.x]), _DOUBTFUL_RADIUS, shape)
        y, x = np.divmod(near, shape[1])
        fill, error = fill_near_hits(self.outcome, near, self._found)
        noise, peak = np.hypot(error, self.outcome.sky_at(y, x)[1]), (y == event.y) & (x == event.x)
        high = np.zeros((np.ptp(y) + 1, np.ptp(x) + 1), bool)
        at = y - y.min(), x - x.min()
        high[at] = peak | (self.before[y, x] - fill > _DOUBTFUL_SIGMA * noise)
        parts = ndimage.label(high, np.ones((3, 3)))[0][at]
        return near[parts == parts[peak]]

    def is_repaired(self, index: Array) -> Array:
        """Tell which of some pixels are flagged, with the edits so far."""
        return self.marks[np.divmod(index, self.before.shape[1])] >= Mark.FOUND

    def paint(self, index: Array) -> bool:
        """Repair some pixels, and tell whether that changed anything."""
        decided = np.concatenate([self._found, self._written.added, self._written.kept])
        added = np.union1d(self.own.added, np.setdiff1d(index, decided))
        return self._change(PixelEdits(added, np.setdiff1d(self.own.kept, index)))

    def erase(self, index: Array) -> bool:
        """Leave some pixels as they were, and tell whether that changed anything."""
        flagged = np.setdiff1d(np.append(self._found, self._written.added), self._written.kept)
        kept = np.union1d(self.own.kept, np.intersect1d(index, flagged))
        return self._change(PixelEdits(np.setdiff1d(self.own.added, index), kept))

    def is_excluded(self, index: Array) -> bool:
        """Tell whether one of the user's own regions forbids the repair of any of some pixels."""
        return bool(np.isin(index, self._written.kept).any())

    def undo(self) -> Array | None:
        """Take back the last change, if there is one, and return its pixels."""
        if not self._history:
            return None
        changed = self._adopt(self._history[-1])
        self._history.pop()
        return changed

    def _change(self, own: PixelEdits) -> bool:
        """Make new edits in a way that can be undone, and tell whether any pixel changed."""
        earlier = self.own
        if changed := bool(len(self._adopt(own))):
            self._history.append(earlier)
        return changed

    def _adopt(self, own: PixelEdits) -> Array:
        """Replace the review's edits, and return the pixels in which they differ."""
        pairs = (own.added, self.own.added), (own.kept, self.own.kept)
        changed = np.concatenate([np.setxor1d(*pair) for pair in pairs])
        if len(changed):
            places = np.transpose(np.divmod(changed, self.before.shape[1]))
            self._refresh(own, (places.min(0) - REACH).clip(0), places.max(0) + REACH + 1)
        self.own = own
        return changed

    def _refresh(self, own: PixelEdits, low: Array, high: Array) -> None:
        """Redo the repairs between two corners, without filling any edits that are far away."""

        def inside(index: Array, margin: int = 0) -> Array:
            places = np.transpose(np.divmod(index, self.before.shape[1]))
            return np.all((places >= low - margin) & (places < high + margin), axis=1)

        added = np.union1d(own.added, self._written.added)
        kept = np.union1d(own.kept, self._written.kept)
        outcome = corrected(self.outcome, PixelEdits(added[inside(added, REACH)], kept))
        flagged = outcome.y * self.before.shape[1] + outcome.x
        window, shown = tuple(map(slice, low, high)), inside(flagged)
        self.after[window], self.marks[window] = self.before[window], Mark.NONE
        self.marks.flat[kept[inside(kept)]] = Mark.KEPT
        by_hand = ~np.isin(flagged[shown], self._found)
        self.marks.flat[flagged[shown]] = np.where(by_hand, Mark.ADDED, Mark.FOUND)
        if (cleantype := self.exposure.request.options.cleantype) != "none":
            self.after.flat[flagged[shown]] = replacements(outcome, cleantype)[0][shown]
            defects = outcome.defects
            defects = defects[inside(defects.y * self.before.shape[1] + defects.x)]
            self.after[defects.y, defects.x] = defects.fill
