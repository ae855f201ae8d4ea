"""Drawing a frame under review. Only what is in sight is drawn, so a large one costs no more."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Array
from .._plots import levels, shrunk, stretch
from .edited import EditedFrame, Event, Mark

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The window's width and height. [inches]
SIZE = (11.0, 7.2)
# Where the panels are, as shares of the figure: left, bottom, width and height.
_MAIN, _OVERVIEW = (0.05, 0.125, 0.68, 0.82), (0.75, 0.725, 0.235, 0.22)
_PAIR = (0.75, 0.1, 0.115, 0.16), (0.87, 0.1, 0.115, 0.16)
_OUTLINES = {
    Mark.FOUND: ("red", "found"),
    Mark.ADDED: ("deepskyblue", "added"),
    Mark.KEPT: ("limegreen", "kept"),
}
# A window and an overview have about this many screen pixels a side.
_MOST_CELLS, _OVERVIEW_CELLS = 700, 250
# The height of the view about an event, and the least that zooming allows. [pixels]
_CLOSE, _CLOSEST = 48.0, 8.0
# The ring around an event leaves its pixels in plain sight. [pixels]
_RING = 7.0
# The characters that fit across the window.
_MESSAGE_WIDTH = 135


class View:
    """The panels of the window, and what they are looking at."""

    def __init__(self, figure: "Figure", keys: dict[str, str]):
        self.figure = figure
        self.main, self.overview = figure.add_axes(_MAIN), figure.add_axes(_OVERVIEW)
        self.before, self.outlined, self.softness = False, True, 1.0
        pair = [figure.add_axes(place, xticks=[], yticks=[]) for place in _PAIR]
        self._image, self._thumbnail, *self._pair = (
            axes.imshow([[0]], "gray", vmin=0, vmax=1, origin="lower", interpolation="nearest")
            for axes in (self.main, self.overview, *pair)
        )
        for axes, name in zip(pair, ("event before", "after"), strict=True):
            axes.set_title(name, fontsize=9, pad=2)
        self.main.set(aspect="auto", autoscale_on=False)
        self.main.ticklabel_format(useOffset=False)
        self.overview.set(xticks=[], yticks=[], autoscale_on=False)
        self._outlines = {
            mark: self.main.plot([], [], color=colour, linewidth=1, label=label)[0]
            for mark, (colour, label) in _OUTLINES.items()
        }
        self._ring = self.main.plot([], [], "--", color="gold", linewidth=1)[0]
        self.stroke = self.main.plot([], [], color="orange", alpha=0.6, solid_capstyle="round")[0]
        self._box = self.overview.plot([], [], color="gold", linewidth=1)[0]
        figure.legend(loc=(_OVERVIEW[0], 0.675), ncols=3, frameon=False, fontsize=9, handlelength=1)
        for row, (key, meaning) in zip(
            np.linspace(0.655, 0.305, len(keys)), keys.items(), strict=True
        ):
            figure.text(_OVERVIEW[0], row, key, fontsize=9, weight="bold")
            figure.text(_OVERVIEW[0] + 0.05, row, meaning, fontsize=9)
        self._title = figure.text(_MAIN[0], 0.96, "", parse_math=False, weight="bold")
        self._state = figure.text(sum(_OVERVIEW[::2]), 0.96, "", ha="right")
        self._event = figure.text(_MAIN[0], 0.065, "")
        self._message = figure.text(_MAIN[0], 0.05, "", parse_math=False, va="top", fontsize=9)

    def open(self, edited: EditedFrame) -> None:
        """Show a frame, whole."""
        self._edited, self._origin = edited, np.array(edited.exposure.image.origin)
        shape = np.array(edited.before.shape)
        small = shrunk(edited.after, -(-shape.max() // _OVERVIEW_CELLS))
        self._noise = edited.outcome.model.exposure.residual.sky.typical_noise or 1.0
        self._thumbnail.set_data(stretch(small, *levels(small, self._noise)))
        self._thumbnail.set_extent(extent := self._extent(0 * shape, shape))
        self.overview.axis(extent)
        self.point_at(None)
        self.show_all()

    def _extent(self, low: Array, high: Array) -> tuple[float, float, float, float]:
        """Return matplotlib's extent for the pixels between two corners of the exposed region."""
        (bottom, left), (top, right) = low + self._origin - 0.5, high + self._origin - 0.5
        return left, right, bottom, top

    def in_frame(self, y: float, x: float) -> Array:
        """Return where a point on the axes is in the searched part of the frame."""
        return np.array([y, x]) - self._origin

    @property
    def scale(self) -> float:
        """The number of the frame's pixels in one pixel of the screen."""
        return self.height / self.main.bbox.height

    def _fitting_height(self) -> float:
        (height, width), box = self._edited.before.shape, self.main.bbox
        return max(height, width * box.height / box.width, _CLOSEST)

    def show_all(self) -> None:
        """Look at the whole frame."""
        self.look((np.array(self._edited.before.shape) - 1) / 2, self._fitting_height())

    def point_at(self, event: Event | None, size: float = 0) -> None:
        """Ring an event, of ``size`` pixels across, and look closely at it."""
        self._ring.set_data([], [])
        self._cutout: tuple[slice, ...] = np.s_[:1, :1]
        if event is not None:
            turn, radius = np.linspace(0, 2 * np.pi), _RING + size / 2
            y, x = np.array([event.y, event.x]) + self._origin
            self._ring.set_data(x + radius * np.cos(turn), y + radius * np.sin(turn))
            self.look(np.array([event.y, event.x]), max(_CLOSE, 3 * radius))
            spans = ((at - radius, at + radius + 1) for at in (event.y, event.x))
            self._cutout = tuple(slice(max(round(low), 0), round(high)) for low, high in spans)

    def zoom(self, factor: float, about: Array | None = None) -> None:
        """Magnify the view, keeping one point where it is."""
        height = float(np.clip(self.height / factor, _CLOSEST, max(self._fitting_height(), _CLOSE)))
        about = self.centre if about is None else about
        self.look(about + (self.centre - about) * height / self.height, height)

    def look(self, centre: Array, height: float) -> None:
        """Move the view, and suit the grey levels to what is then in it."""
        shape, box = np.array(self._edited.before.shape), self.main.bbox
        self.centre, self.height = centre.clip(0, shape - 1), height
        half = np.array([1, box.width / box.height]) * height / 2
        left, right, bottom, top = limits = self._extent(
            self.centre - half + 0.5, self.centre + half + 0.5
        )
        self.main.axis(limits)
        self._box.set_data([left, right, right, left, left], [bottom, bottom, top, top, bottom])
        self._low = (self.centre - half).clip(0).astype(int)
        self._high = np.minimum(self.centre + half + 2, shape).astype(int)
        self._step = -(-(self._high - self._low).max() // _MOST_CELLS)
        self._levels = levels(self._in_sight(self._edited.after), self._noise)

    def _in_sight(self, image: Array) -> Array:
        return shrunk(image[tuple(map(slice, self._low, self._high))], self._step)

    def draw(self) -> None:
        """Bring the picture up to date."""
        pixels = self._in_sight(self._edited.before if self.before else self._edited.after)
        level, noise, top = self._levels
        self._image.set_data(stretch(pixels, level, noise * self.softness, top))
        ends = self._low + self._step * np.array(pixels.shape)
        self._image.set_extent(extent := self._extent(self._low, ends))
        cutouts = self._edited.before[self._cutout], self._edited.after[self._cutout]
        # The peak of a hit would leave the light beneath it too dark to judge.
        level, noise, top = levels(cutouts[1], self._noise)
        for image, cutout in zip(self._pair, cutouts, strict=True):
            image.set_data(stretch(cutout, level, noise * self.softness, 2 * top))
        marks = self._in_sight(self._edited.marks)
        for mark, line in self._outlines.items():
            y, x = _edges((marks == mark) & self.outlined) * self._step
            line.set_data(x + extent[0], y + extent[2])
        self.figure.canvas.draw_idle()

    def set_text(self, title: str, state: str, event: str, message: str, *, alarm: bool) -> None:
        """Set the window's lines of text."""
        self._title.set_text(title)
        self._state.set_text(state)
        self._event.set_text(event)
        self._message.set(text=textwrap.fill(message, _MESSAGE_WIDTH), color="r" if alarm else "k")


def _edges(mask: Array) -> Array:
    """Return the rows and columns of a line along the border of a mask, broken by NaN."""
    padded, pieces = np.pad(mask, 1), []
    crossings = padded[1:, 1:-1] != padded[:-1, 1:-1], padded[1:-1, 1:] != padded[1:-1, :-1]
    for crossing, along in zip(crossings, ([0, 1], [1, 0]), strict=True):
        starts = np.argwhere(crossing)
        pieces.append(np.stack([starts, starts + along, starts * np.nan], 1).reshape(-1, 2))
    return np.concatenate(pieces).T
