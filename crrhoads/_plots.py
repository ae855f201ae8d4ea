"""Pictures of a detection. Matplotlib is optional, so it is imported only when one is drawn."""

import base64
import html
import io
from collections.abc import Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, BinaryIO, Protocol

import numpy as np
from astropy.table import Row, Table
from numpy.typing import ArrayLike
from scipy import special

from ._arrays import Array
from ._detect.outcome import Outcome
from ._detect.repair import replacements

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

SIZE = (13, 9.5)
_ZOOMS, _ZOOM_RADIUS = 4, 11
# About as many pixels as a panel has on the page, when three are side by side or stacked.
_MOST_PIXELS, _MOST_PIXELS_STACKED = 900, 1400
# Stacked panels are larger than those side by side once a frame is this many times as long as wide.
_LONG = 2.8
# Beyond this they are stretched to fill the page, which makes them at most twice too wide.
_VERY_LONG = 4.5
# A hit is on a source if the light beneath it is this many times the sky's noise.
ON_SOURCE = 3


class Drawable(Protocol):
    """The parts of a `~crrhoads.Detection` that a picture shows."""

    @property
    def crmask(self) -> Array: ...
    @property
    def significance(self) -> Array: ...
    @property
    def sigclip(self) -> float: ...
    @property
    def events(self) -> Table: ...
    @property
    def doubtful(self) -> Table: ...
    @property
    def _outcome(self) -> Outcome: ...
    @property
    def _summary(self) -> str: ...


def has_matplotlib() -> bool:
    """Tell whether pictures can be drawn."""
    return find_spec("matplotlib") is not None


def require_matplotlib() -> None:
    """Fail early, and helpfully, if they cannot."""
    if not has_matplotlib():
        raise ImportError("Pictures need matplotlib; install it with: pip install matplotlib")


def figure_or_new(figure: "Figure | None", size: tuple[float, float]) -> "Figure":
    """Return ``figure``, or a new one that pyplot can show."""
    require_matplotlib()
    if figure is not None:
        return figure
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def stretch(image: Array, sky: float, noise: float, top: float = 300) -> Array:
    """Return grey levels from 0 to 1 that show both the sky's noise and light ``top`` times it."""
    scaled = np.arcsinh(np.nan_to_num((image - sky) / noise / 2, posinf=0, neginf=0))
    return ((scaled + 1.2) / (np.arcsinh(top / 2) + 1.2)).clip(0, 1)


def levels(image: Array, noise: float) -> tuple[float, float, float]:
    """Return the ``sky``, ``noise`` and ``top`` with which `stretch` suits part of a frame."""
    finite = image[np.isfinite(image)]
    # The lower quartile is still sky beside a bright source.
    sky, peak = np.percentile(finite, [25, 100]) if finite.size else (0, 0)
    return float(sky), noise, max(float(peak - sky) / noise, 10)


def draw(
    figure: "Figure", detection: Drawable, title: str = "", origin: tuple[int, int] = (0, 0)
) -> None:
    """Draw a detection in a frame whose first pixel is at ``origin`` in a larger image."""
    outcome, options = detection._outcome, detection._outcome.search.options
    sky = outcome.search.exposure.residual.sky
    before = outcome.frame.data
    after = before.astype(np.result_type(before.dtype, np.float32))
    if options.cleantype != "none":
        after[outcome.y, outcome.x] = replacements(outcome, options.cleantype)[0]
    figure.suptitle(f"{title}{detection._summary}\n", parse_math=False)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[1, 1.1]).flat

    noise = sky.typical_noise or 1.0
    _overview(top, detection, after, noise, origin)

    *panels, misses, histogram = bottom.subfigures(1, 4, width_ratios=[1, 1, 1, 1.9])
    events, doubtful = detection.events, detection.doubtful
    lit = events[events["light"] > ON_SOURCE]
    choices = {
        "Brightest hits": events[np.argsort(-events["charge"])],
        "Hits on sources": lit[np.argsort(-lit["light"])],
    }
    for panel, (name, chosen) in zip(panels, choices.items(), strict=True):
        for pair, event in zip(_grid(panel, name, len(chosen)), chosen, strict=False):
            box = _zoom(pair, (before, after), event, noise, origin)
            pair[0].plot(*np.nonzero(detection.crmask[box])[::-1], ".", color="red", markersize=1.5)
            pair[1].set_title("repaired", fontsize="small", pad=2)
    cells = _grid(misses, "Likeliest misses", len(doubtful)).ravel()
    for axes, event in zip(cells, doubtful, strict=False):
        box = _zoom([axes], [after], event, noise, origin)
        _ring(axes, event["x"] - box[1].start, event["y"] - box[0].start, 24)
        chance = f"{event['chance']:.0%}"
        axes.text(0, 0, chance, color="gold", backgroundcolor="k", size="small", va="bottom")
    _histogram(histogram.subplots(), detection)


def _overview(
    figure: "SubFigure", detection: Drawable, after: Array, noise: float, origin: tuple[int, int]
) -> None:
    """Draw the whole frame three times. A long one is stacked, and turned if it is upright."""
    outcome, shape = detection._outcome, after.shape
    ratio = max(shape) / min(shape)
    stacked, turned = ratio > _LONG, shape[0] > _LONG * shape[1]
    step = -(-max(shape) // (_MOST_PIXELS_STACKED if stacked else _MOST_PIXELS))
    small = shrunk(after, step)
    level = levels(small, noise)[0]
    panels = {
        "Frame": stretch(shrunk(outcome.frame.data, step), level, noise),
        "Hits": shrunk(detection.crmask, step),
        "Result": stretch(small, level, noise),
    }
    across, up = (0, 1) if turned else (1, 0)
    extent = [origin[axis] + end - 0.5 for axis in (across, up) for end in (0, shape[axis])]
    style = {"origin": "lower", "extent": extent, "aspect": "auto" if ratio > _VERY_LONG else 1}
    grid = figure.subplots(*((3, 1) if stacked else (1, 3)), sharex=True, sharey=True)
    for axes, (name, image) in zip(grid, panels.items(), strict=True):
        axes.imshow(image.T if turned else image, "gray", vmin=0, vmax=1, **style)
        (axes.set_ylabel if stacked else axes.set_title)(name)
    if turned:
        grid[-1].set_xlabel("y (the frame is on its side)")
    misses = detection.doubtful[: 2 * _ZOOMS]
    places = misses["y"] + origin[0], misses["x"] + origin[1]
    _ring(grid[-1], places[across], places[up], 8)


def _ring(axes: "Axes", x: ArrayLike, y: ArrayLike, size: float) -> None:
    axes.plot(x, y, "o", scalex=False, scaley=False, c="gold", fillstyle="none", mew=0.7, ms=size)


def shrunk(image: Array, step: int) -> Array:
    """Keep the brightest pixel of each block, so that no hit drops out of sight."""
    for _ in range(2):
        result = image[::step].copy()
        for start in range(1, step):
            part = image[start::step]
            np.fmax(result[: len(part)], part, out=result[: len(part)])
        image = result.T
    return image


def _grid(panel: "SubFigure", name: str, count: int) -> Array:
    panel.suptitle(name if count else f"{name}: none")
    grid: Array = panel.subplots(_ZOOMS, 2)
    for axes in grid.ravel():
        axes.set_axis_off()
    return grid


def _zoom(
    row: Sequence["Axes"],
    images: Sequence[Array],
    event: Row,
    noise: float,
    origin: tuple[int, int],
) -> tuple[slice, ...]:
    """Draw the same box about an event from each of some images, and return the box."""
    y, x = round(float(event["y"])), round(float(event["x"]))
    box = tuple(slice(max(at - _ZOOM_RADIUS, 0), at + _ZOOM_RADIUS + 1) for at in (y, x))
    grey = levels(images[0][box], noise)
    for axes, image in zip(row, images, strict=True):
        axes.imshow(stretch(image[box], *grey), "gray", vmin=0, vmax=1, origin="lower")
    row[0].set_title(f"x={x + origin[1]}, y={y + origin[0]}", fontsize="small", pad=2)
    return box


def _histogram(axes: "Axes", detection: Drawable) -> None:
    edges = np.arange(-8, 2 * detection.sigclip + 3.1, 0.25)
    significance = detection.significance
    rest = significance[(significance != 0) & ~detection.crmask]
    hits = np.minimum(significance[detection.crmask], edges[-1])
    axes.stairs(np.histogram(rest, edges)[0], edges, fill=True, color="0.75", label="Not flagged")
    axes.stairs(
        np.histogram(hits, edges)[0], edges, color="red", label="Flagged (last bin: all above)"
    )
    centres, expected = (edges[1:] + edges[:-1]) / 2, len(rest) * np.diff(special.ndtr(edges))
    axes.plot(centres, expected, "k", linewidth=1, label="Predicted for noise")
    axes.axvline(detection.sigclip, color="k", linestyle=":", label="Threshold")
    axes.set_ylim(0.5, 30 * max(len(rest), 10))
    axes.set(yscale="log", xlabel="Significance (sources fall to the left)", ylabel="Pixels")
    axes.legend(fontsize="small", loc="upper left", ncols=2)


def save(
    detection: Drawable,
    file: BinaryIO,
    title: str = "",
    origin: tuple[int, int] = (0, 0),
    dpi: int = 110,
) -> None:
    """Write the picture as PNG, without pyplot, which needs a screen or the main thread."""
    from matplotlib.figure import Figure

    figure = Figure(SIZE, layout="constrained")
    draw(figure, detection, title, origin)
    figure.savefig(file, format="png", dpi=dpi)


def as_html(detection: Drawable) -> str:
    """Return a summary, the picture and the brightest hits, for a notebook."""
    parts = [f"<p><b>Cosmic rays:</b> {html.escape(detection._summary)}</p>"]
    if has_matplotlib():
        stream = io.BytesIO()
        save(detection, stream, dpi=72)
        image = base64.b64encode(stream.getvalue()).decode("ascii")
        parts.append(
            f'<img alt="The frame, its hits and the result" src="data:image/png;base64,{image}">'
        )
    brightest = detection.events[np.argsort(-detection.events["charge"])[:5]]
    table = "\n".join(brightest.pformat(max_width=-1, html=True))
    return "\n".join([*parts, f"<p>The brightest:</p>{table}" if len(brightest) else ""])
