"""What the keys and the mouse do in a review."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Array
from .._batch.summary import reason
from .edited import EditedFrame, Event, disc
from .panels import View
from .session import Session

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.backend_bases import KeyEvent, MouseEvent
    from matplotlib.figure import Figure

KEYS = {
    "→  ←": "next event, or back",
    "a": "accept it as a hit",
    "v": "veto it, as real light",
    "b": "blink before and after",
    "p  e": "paint or erase, by mouse",
    "m": "mouse pans and picks",
    "[  ]": "smaller or larger brush",
    "u": "undo",
    "+  -": "zoom, as the wheel does",
    "f": "the full frame",
    ",  .": "harder or softer stretch",
    "o": "outlines on or off",
    "↓  ↑": "next image, or back",
    "s": "save edits and output",
    "q": "quit; edits are kept",
}
# The radii that cover 1, 9, 21, 69 and 225 pixels.
_BRUSHES = (0.5, 1.5, 2.5, 4.5, 8.5)
# The factors by which one key zooms and changes the stretch, and the limit of the stretch.
_ZOOM, _STRETCH, _MOST_STRETCH = 1.5, 2.0, 256.0
# How far a click may move, and how far from it an event may be picked. [screen pixels]
_CLICK, _PICK = 4, 30
_POINTS_PER_INCH = 72


class Window:
    """A figure in which a session is reviewed."""

    def __init__(self, session: Session, figure: "Figure"):
        self.session, self.view = session, View(figure, KEYS)
        self._tool, self._brush = "move", 0
        self._waiting: deque[str] = deque()
        # Where the mouse was pressed on the screen, and where in the frame it has been since.
        self._pressed: Array | None = None
        self._path: list[Array] = []
        self._brushing = False
        self._actions = self._bind()
        canvas = figure.canvas
        if canvas.manager is not None and canvas.manager.key_press_handler_id is not None:
            canvas.mpl_disconnect(canvas.manager.key_press_handler_id)
        handlers: dict[Any, Callable[[Any], None]] = {
            "key_press_event": self._on_key,
            "button_press_event": self._on_press,
            "motion_notify_event": self._on_motion,
            "button_release_event": self._on_release,
            "scroll_event": self._on_scroll,
            "resize_event": self._on_resize,
        }
        for name, handler in handlers.items():
            # Matplotlib holds a method only weakly, and nothing else may hold this window.
            canvas.mpl_connect(name, partial(handler))
        self._do(self._start)

    def _bind(self) -> dict[str, Callable[[], str | None]]:
        """Return what each key does. An action may return a message to show."""
        view = self.view
        actions: dict[str, Callable[[], str | None]] = {
            "right n": partial(self._step, 1),
            "left": partial(self._step, -1),
            "a": partial(self._judge, EditedFrame.paint),
            "v": partial(self._judge, EditedFrame.erase),
            "b": lambda: setattr(view, "before", not view.before),
            "p": partial(setattr, self, "_tool", "paint"),
            "e": partial(setattr, self, "_tool", "erase"),
            "m escape": partial(setattr, self, "_tool", "move"),
            "[": partial(self._resize_brush, -1),
            "]": partial(self._resize_brush, 1),
            "u ctrl+z": self._undo,
            "+ =": partial(view.zoom, _ZOOM),
            "-": partial(view.zoom, 1 / _ZOOM),
            "f": view.show_all,
            ",": partial(self._stretch, 1 / _STRETCH),
            ".": partial(self._stretch, _STRETCH),
            "o": lambda: setattr(view, "outlined", not view.outlined),
            "down": partial(self._turn, 1),
            "up": partial(self._turn, -1),
            "s ctrl+s": self._save,
        }
        return {key: action for keys, action in actions.items() for key in keys.split()}

    @property
    def _edited(self) -> EditedFrame:
        return self.session.edited

    @property
    def event(self) -> Event | None:
        """The event that the keys act on."""
        return self._edited.events[self._at] if self._edited.events else None

    def _do(self, action: Callable[[], str | None]) -> None:
        """Do an action, and then redraw, showing its message or its error."""
        try:
            self._show(action() or "")
        except Exception as error:  # A window has no caller to raise to, and must stay usable.
            self._show(reason(error), alarm=True)

    def _show(self, message: str, *, alarm: bool = False) -> None:
        tool = self._tool + f" {2 * _BRUSHES[self._brush]:.0f} wide" * (self._tool != "move")
        state = ["BEFORE" if self.view.before else "after", f"mouse: {tool}"]
        state += ["UNSAVED"] * self.session.unsaved
        self.view.set_text(
            self.session.title, "   ".join(state), self._describe(), message, alarm=alarm
        )
        self.view.draw()

    def _describe(self) -> str:
        if (event := self.event) is None:
            return "No hit was found here, and nothing is doubtful."
        worth, (y, x) = (
            sum(e.doubt > 0 for e in self._edited.events),
            self._edited.exposure.image.origin,
        )
        place = f"{self._at + 1} of {worth} that deserve a look"
        if not event.doubt:
            place = f"{self._at + 1 - worth} of {len(self._edited.events) - worth} plain hits"
        repaired = self._edited.is_repaired(self._pixels)
        now = "partly " * (not repaired.all()) + "repaired" if repaired.any() else "as it was"
        return f"{place}, at x={event.x + x:.0f}, y={event.y + y:.0f}: {event.text}. Now {now}."

    def _start(self) -> str:
        self.view.open(self._edited)
        self._select(0)
        skipped = [f"Passed over {name}: {why}." for name, why in self.session.problems.items()]
        resumed = ["The unsaved edits of an earlier review are here."] * self.session.unsaved
        return " ".join(resumed + skipped[-1:])

    def _select(self, at: int) -> None:
        self._at, self._pixels = at, np.zeros(0, np.intp)
        if self.event is not None:
            self._pixels = self._edited.pixels_of(self.event)
            sides = np.ptp(np.divmod(self._pixels, self._edited.before.shape[1]), axis=1)
            self.view.point_at(self.event, float(np.hypot(*sides)))

    def _step(self, step: int) -> str | None:
        if not 0 <= self._at + step < len(self._edited.events):
            return f"There is no {'later' if step > 0 else 'earlier'} event in this image."
        self._select(self._at + step)
        return None

    def _judge(self, edit: Callable[[EditedFrame, Array], bool]) -> str | None:
        """Accept or veto the current event. If that changes nothing, go on to the next one."""
        if self.event is None:
            return None
        # The verdict must not fall on an event that the user has moved away from.
        if not self.view.main.viewLim.contains(*self._on_axes(self.event.y, self.event.x)[::-1]):
            self._select(self._at)
            return "This is the current event. Press the key again to judge it."
        return "Press it again to go on." if self._edit(edit, self._pixels) else self._step(1)

    def _on_axes(self, y: float, x: float) -> Array:
        return np.array([y, x]) + self._edited.exposure.image.origin

    def _edit(self, edit: Callable[[EditedFrame, Array], bool], pixels: Array) -> bool:
        if changed := edit(self._edited, pixels):
            self.view.before = False
            self.session.record()
        if edit is EditedFrame.paint and self._edited.is_excluded(pixels):
            raise ValueError("A region that you wrote in the edits file excludes pixels here.")
        return changed

    def _undo(self) -> str | None:
        if (pixels := self._edited.undo()) is None:
            return "There is nothing to undo in this image."
        middle = np.mean(np.divmod(pixels, self._edited.before.shape[1]), axis=1)
        if not self.view.main.viewLim.contains(*self._on_axes(*middle)[::-1]):
            self.view.look(middle, self.view.height)
        self.session.record()
        return "Undone."

    def _resize_brush(self, step: int) -> None:
        self._brush = int(np.clip(self._brush + step, 0, len(_BRUSHES) - 1))

    def _stretch(self, factor: float) -> None:
        softness = np.clip(self.view.softness * factor, 1 / _MOST_STRETCH, _MOST_STRETCH)
        self.view.softness = float(softness)

    def _announce(self, message: str) -> None:
        """Show a message now, before slow work."""
        self._show(message)
        self.view.figure.canvas.draw()
        self.view.figure.canvas.flush_events()

    def _turn(self, step: int) -> str:
        self._announce("Searching...")
        if self.session.turn(step):
            return self._start()
        return f"There is no {'later' if step > 0 else 'earlier'} image that can be opened."

    def _save(self) -> str:
        self._announce("Saving...")
        return self.session.save()

    def _quit(self) -> None:
        from matplotlib import pyplot

        pyplot.close(self.view.figure)

    def _on_key(self, event: "KeyEvent") -> None:
        """Act on keys in order. One can arrive while the window redraws for another."""
        if event.key is None or event.key not in (*self._actions, "q") or self._pressed is not None:
            return
        self._waiting.append(event.key)
        if len(self._waiting) > 1:
            return
        try:
            while self._waiting and self._waiting[0] != "q":
                self._do(self._actions[self._waiting[0]])
                self._waiting.popleft()
            if self._waiting:
                self._quit()
        finally:
            self._waiting.clear()

    def _under(self, event: "MouseEvent", axes: "Axes | None" = None) -> Array:
        """Return the point of the frame under the mouse, even if that has left the axes."""
        x, y = (axes or self.view.main).transData.inverted().transform((event.x, event.y))
        return self.view.in_frame(y, x)

    def _on_press(self, event: "MouseEvent") -> None:
        if self._waiting:
            return
        if event.inaxes is self.view.overview:
            centre = self._under(event, self.view.overview)
            self._do(partial(self.view.look, centre, self.view.height))
        elif event.inaxes is self.view.main:
            self._pressed, self._path = np.array([event.y, event.x]), [self._under(event)]
            self._brushing = self._tool != "move" and event.button == 1

    def _on_motion(self, event: "MouseEvent") -> None:
        if self._pressed is None:
            return
        view = self.view
        if self._brushing:
            self._path.append(self._under(event))
            width = 2 * _BRUSHES[self._brush] / view.scale * _POINTS_PER_INCH / view.figure.dpi
            y, x = np.transpose([self._on_axes(*point) for point in self._path])
            view.stroke.set(data=(x, y), linewidth=max(width, 1))
            view.figure.canvas.draw_idle()
        else:
            view.look(view.centre + self._path[0] - self._under(event), view.height)
            view.draw()

    def _on_release(self, event: "MouseEvent") -> None:
        if self._pressed is None:
            return
        self._on_motion(event)
        moved, self._pressed = np.hypot(*(self._pressed - [event.y, event.x])), None
        if self._brushing:
            self._do(self._apply_stroke)
        elif moved < _CLICK:
            self._do(self._pick)

    def _apply_stroke(self) -> None:
        self.view.stroke.set_data([], [])
        legs = zip(self._path, self._path[1:], strict=False)
        points = np.concatenate([np.linspace(a, b, int(2 * abs(b - a).max()) + 2) for a, b in legs])
        pixels = disc(points[:, 0], points[:, 1], _BRUSHES[self._brush], self._edited.before.shape)
        self._edit(EditedFrame.paint if self._tool == "paint" else EditedFrame.erase, pixels)

    def _pick(self) -> None:
        y, x = self._path[0]
        distances = [np.hypot(event.y - y, event.x - x) for event in self._edited.events]
        if min(distances, default=np.inf) < _PICK * self.view.scale:
            self._select(int(np.argmin(distances)))

    def _on_resize(self, _: object) -> None:
        # The text stays, since a window is resized as it opens, before any message is read.
        self.view.zoom(1)
        self.view.draw()

    def _on_scroll(self, event: "MouseEvent") -> None:
        if event.inaxes is self.view.main and self._pressed is None and not self._waiting:
            factor = _ZOOM if event.step > 0 else 1 / _ZOOM
            self._do(partial(self.view.zoom, factor, self._under(event)))
