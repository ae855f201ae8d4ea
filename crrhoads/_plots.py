"""Pictures of a detection. Matplotlib is optional, so it is imported only when one is drawn."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Row, Table
from numpy.typing import ArrayLike
from scipy import special

from ._arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

# The figure's width and height. [inches]
SIZE = (13, 9.5)
# The rows of close-ups, and how far each reaches from its event in pixels.
_ZOOMS, _ZOOM_RADIUS = 4, 11
# About as many pixels as a panel has on the page, when three are side by side or stacked.
_MOST_PIXELS, _MOST_PIXELS_STACKED = 900, 1400
# Stacked panels are larger than those side by side once a frame is this many times as long as wide.
_LONG = 2.8
# The panels of a frame longer than this are stretched to fill the page, by at most a factor of two.
_VERY_LONG = 4.5
# A hit is on a source if the light beneath it is this many times the sky's noise.
ON_SOURCE = 3


@dataclass(frozen=True)
class Picture:
    """What the picture of a detection shows. The arrays have the frame's shape."""

    title: str
    before: Array
    after: Array
    # These five are as in `~crrhoads.Detection`.
    crmask: Array
    significance: Array
    sigclip: float
    events: Table
    doubtful: Table
    # The sky's typical noise, which sets the grey levels.
    noise: float
    # The row and column of the frame's first pixel in a larger image, for the labels.
    origin: tuple[int, int]


def has_matplotlib() -> bool:
    """Tell whether pictures can be drawn."""
    return find_spec("matplotlib") is not None


def require_matplotlib() -> None:
    """Raise an ImportError that says what to install, if matplotlib is missing."""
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
    """Return grey levels from 0 to 1, on an asinh scale from below the sky to ``top`` sigma."""
    scaled = np.arcsinh(np.nan_to_num((image - sky) / noise / 2, posinf=0, neginf=0))
    return ((scaled + 1.2) / (np.arcsinh(top / 2) + 1.2)).clip(0, 1)


def levels(image: Array, noise: float) -> tuple[float, float, float]:
    """Return the ``sky``, ``noise`` and ``top`` with which `stretch` suits part of a frame."""
    finite = image[np.isfinite(image)]
    # The lower quartile is still sky beside a bright source.
    sky, peak = np.percentile(finite, [25, 100]) if finite.size else (0, 0)
    return float(sky), noise, max(float(peak - sky) / noise, 10)


def draw(figure: "Figure", picture: Picture) -> None:
    """Draw the whole frame above, and close-ups and the histogram of significance below."""
    figure.suptitle(f"{picture.title}\n", parse_math=False)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[1, 1.1]).flat
    _overview(top, picture)

    *panels, misses, histogram = bottom.subfigures(1, 4, width_ratios=[1, 1, 1, 1.9])
    events, doubtful = picture.events, picture.doubtful
    lit = events[events["light"] > ON_SOURCE]
    choices = {
        "Brightest hits": events[np.argsort(-events["charge"])],
        "Hits on sources": lit[np.argsort(-lit["light"])],
    }
    for panel, (name, chosen) in zip(panels, choices.items(), strict=True):
        for pair, event in zip(_grid(panel, name, len(chosen)), chosen, strict=False):
            box = _zoom(pair, (picture.before, picture.after), event, picture)
            pair[0].plot(*np.nonzero(picture.crmask[box])[::-1], ".", color="red", markersize=1.5)
            pair[1].set_title("repaired", fontsize="small", pad=2)
    cells = _grid(misses, "Likeliest misses", len(doubtful)).ravel()
    for axes, event in zip(cells, doubtful, strict=False):
        box = _zoom([axes], [picture.after], event, picture)
        _ring(axes, event["x"] - box[1].start, event["y"] - box[0].start, 24)
        chance = f"{event['chance']:.0%}"
        axes.text(0, 0, chance, color="gold", backgroundcolor="k", size="small", va="bottom")
    _histogram(histogram.subplots(), picture)


def _overview(figure: "SubFigure", picture: Picture) -> None:
    """Draw the whole frame three times. A long one is stacked, and turned if it is upright."""
    shape, noise, origin = picture.after.shape, picture.noise, picture.origin
    ratio = max(shape) / min(shape)
    stacked, turned = ratio > _LONG, shape[0] > _LONG * shape[1]
    step = -(-max(shape) // (_MOST_PIXELS_STACKED if stacked else _MOST_PIXELS))
    small = shrunk(picture.after, step)
    level = levels(small, noise)[0]
    panels = {
        "Frame": stretch(shrunk(picture.before, step), level, noise),
        "Hits": shrunk(picture.crmask, step),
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
    misses = picture.doubtful[: 2 * _ZOOMS]
    places = misses["y"] + origin[0], misses["x"] + origin[1]
    _ring(grid[-1], places[across], places[up], 8)


def _ring(axes: "Axes", x: ArrayLike, y: ArrayLike, size: float) -> None:
    axes.plot(x, y, "o", scalex=False, scaley=False, c="gold", fillstyle="none", mew=0.7, ms=size)


def shrunk(image: Array, step: int) -> Array:
    """Shrink an image by ``step``, keeping each block's brightest pixel so that hits still show."""
    for _ in range(2):
        result = image[::step].copy()
        for start in range(1, step):
            part = image[start::step]
            np.fmax(result[: len(part)], part, out=result[: len(part)])
        image = result.T
    return image


def _grid(panel: "SubFigure", name: str, count: int) -> Array:
    """Return empty axes for the close-ups of ``count`` events, under a heading."""
    panel.suptitle(name if count else f"{name}: none")
    grid: Array = panel.subplots(_ZOOMS, 2)
    for axes in grid.ravel():
        axes.set_axis_off()
    return grid


def _zoom(
    row: Sequence["Axes"], images: Sequence[Array], event: Row, picture: Picture
) -> tuple[slice, ...]:
    """Draw the same box about an event from each of some images, and return the box."""
    y, x = round(float(event["y"])), round(float(event["x"]))
    box = tuple(slice(max(at - _ZOOM_RADIUS, 0), at + _ZOOM_RADIUS + 1) for at in (y, x))
    grey = levels(images[0][box], picture.noise)
    for axes, image in zip(row, images, strict=True):
        axes.imshow(stretch(image[box], *grey), "gray", vmin=0, vmax=1, origin="lower")
    row[0].set_title(
        f"x={x + picture.origin[1]}, y={y + picture.origin[0]}", fontsize="small", pad=2
    )
    return box


def _histogram(axes: "Axes", picture: Picture) -> None:
    """Draw the distribution of significance, with the prediction for pure noise."""
    edges = np.arange(-8, 2 * picture.sigclip + 3.1, 0.25)
    significance = picture.significance
    rest = significance[(significance != 0) & ~picture.crmask]
    hits = np.minimum(significance[picture.crmask], edges[-1])
    axes.stairs(np.histogram(rest, edges)[0], edges, fill=True, color="0.75", label="Not flagged")
    axes.stairs(
        np.histogram(hits, edges)[0], edges, color="red", label="Flagged (last bin: all above)"
    )
    centres, expected = (edges[1:] + edges[:-1]) / 2, len(rest) * np.diff(special.ndtr(edges))
    axes.plot(centres, expected, "k", linewidth=1, label="Predicted for noise")
    axes.axvline(picture.sigclip, color="k", linestyle=":", label="Threshold")
    axes.set_ylim(0.5, 30 * max(len(rest), 10))
    axes.set(yscale="log", xlabel="Significance (sources fall to the left)", ylabel="Pixels")
    axes.legend(fontsize="small", loc="upper left", ncols=2)


def as_png(picture: Picture, dpi: int = 110) -> bytes:
    """Return a picture as PNG. This avoids pyplot, which needs a screen or the main thread."""
    from matplotlib.figure import Figure

    figure, stream = Figure(SIZE, layout="constrained"), io.BytesIO()
    draw(figure, picture)
    figure.savefig(stream, format="png", dpi=dpi)
    return stream.getvalue()
