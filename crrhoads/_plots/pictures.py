"""Pictures of a detection. Matplotlib is optional, so it is imported only when one is drawn."""

import base64
import html
import io
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
from scipy import special

from .._api import record
from .._arrays import Array
from .._detect.repair import replacements

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._api.detection import Detection

_SIZE = (13, 9.5)
_ZOOMS, _ZOOM_RADIUS = 4, 11
_MOST_PIXELS = 900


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


def plot_detection(detection: "Detection", figure: "Figure | None" = None) -> "Figure":
    """
    Draw what was found in a frame, to check by eye that it is right.

    The top row has the frame, the hits and the result. Below are the brightest hits and
    the hits on the brightest light, each before and after repair, and the histogram of
    `Detection.significance`, whose right side should follow the prediction for noise.

    Parameters
    ----------
    detection : Detection
        The result of `detect`.
    figure : `matplotlib.figure.Figure`, optional
        An empty figure to draw on. By default pyplot makes one.

    Returns
    -------
    `matplotlib.figure.Figure`
    """
    if not hasattr(detection, "_outcome"):
        raise TypeError("plot_detection takes the result of crrhoads.detect(ccd).")
    figure = figure_or_new(figure, _SIZE)
    _draw(figure, detection, "", (0, 0))
    return figure


def _draw(figure: Any, detection: "Detection", title: str, origin: tuple[int, int]) -> None:
    """Draw a detection in a frame whose first pixel is at ``origin`` in a larger image."""
    outcome, options = detection._outcome, detection._request.options
    sky = outcome.search.exposure.residual.sky
    before = outcome.frame.data
    after = before.astype(np.result_type(before.dtype, np.float32))
    if options.cleantype != "none":
        after[outcome.y, outcome.x] = replacements(outcome, options.cleantype)[0]
    figure.suptitle(f"{title}{record.describe(record.cards(outcome, options))}\n", parse_math=False)
    top, bottom = figure.subfigures(2, 1, height_ratios=[1, 1.1])

    level, noise = float(np.median(sky.level.values)), sky.typical_noise
    step = -(-max(before.shape) // _MOST_PIXELS)
    panels = {
        "Frame": stretch(_shrunk(before, step), level, noise),
        "Hits": _shrunk(detection.crmask, step),
        "Result": stretch(_shrunk(after, step), level, noise),
    }
    extent = [origin[axis] + end - 0.5 for axis in (1, 0) for end in (0, before.shape[axis])]
    for axes, (name, image) in zip(top.subplots(1, 3, sharey=True), panels.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1, origin="lower", extent=extent)
        axes.set_title(name)

    brightest, on_stars, histogram = bottom.subfigures(1, 3, width_ratios=[1, 1, 1.5])
    events = detection.events
    lit = events[events["light"] > 3]
    for panel, name, chosen in (
        (brightest, "Brightest hits", events[np.argsort(-events["charge"])]),
        (on_stars, "Hits on stars and galaxies", lit[np.argsort(-lit["light"])]),
    ):
        panel.suptitle(name if len(chosen) else f"{name}: none")
        grid = panel.subplots(_ZOOMS, 2)
        for axes in grid.ravel():
            axes.set_axis_off()
        for pair, event in zip(grid, chosen, strict=False):
            y, x = round(event["y"]), round(event["x"])
            _zoom(pair, before, after, detection.crmask, y, x, noise)
            pair[0].set_title(f"x={x + origin[1]}, y={y + origin[0]}", fontsize="small", pad=2)
    _histogram(histogram.subplots(), detection)


def _shrunk(image: Array, step: int) -> Array:
    """Keep the brightest pixel of each block, so that no hit drops out of sight."""
    for axis in (0, 1):
        image = np.fmax.reduceat(image, np.arange(0, image.shape[axis], step), axis)
    return image


def _zoom(
    pair: Any, before: Array, after: Array, mask: Array, y: int, x: int, noise: float
) -> None:
    box = tuple(slice(max(at - _ZOOM_RADIUS, 0), at + _ZOOM_RADIUS + 1) for at in (y, x))
    level = float(np.percentile(after[box][np.isfinite(after[box])], 20))
    top = max((float(np.nanmax(before[box])) - level) / noise, 10)
    for axes, image in zip(pair, (before, after), strict=True):
        axes.imshow(stretch(image[box], level, noise, top), "gray", vmin=0, vmax=1, origin="lower")
    pair[0].plot(*np.nonzero(mask[box])[::-1], ".", color="red", markersize=1.5)
    pair[1].set_title("repaired", fontsize="small", pad=2)


def _histogram(axes: Any, detection: "Detection") -> None:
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
    detection: "Detection",
    file: BinaryIO,
    title: str = "",
    origin: tuple[int, int] = (0, 0),
    dpi: int = 110,
) -> None:
    """Write the picture as PNG, without pyplot, which needs a screen or the main thread."""
    from matplotlib.figure import Figure

    figure = Figure(_SIZE, layout="constrained")
    _draw(figure, detection, title, origin)
    figure.savefig(file, format="png", dpi=dpi)


def as_html(detection: "Detection") -> str:
    """Return a summary, the picture and the brightest hits, for a notebook."""
    cards = record.cards(detection._outcome, detection._request.options)
    parts = [f"<p><b>Cosmic rays:</b> {html.escape(record.describe(cards))}</p>"]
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
