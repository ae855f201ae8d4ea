"""The figures that are drawn from the theory, or from stored results."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.markers import MarkerStyle
from scipy import special

import crrhoads
from crrhoads import theory
from crrhoads._detect import extended
from crrhoads._detect.options import Options
from crrhoads._detect.pipeline import prepare_planes
from crrhoads._measure.frame import Camera, Frame

XI_LABEL = r"Seeing $\xi$ (Gaussian $\sigma$, pixels)"
Y_LABEL = r"Threshold over noise, $y = k/(g\sigma)$"
XI = np.linspace(0.4, 4, 400)
Y = np.linspace(0.001, 1.999, 400)[:, None]


def _contours(y: np.ndarray, values: np.ndarray, levels: list[float], label: str) -> Axes:
    axes = plt.subplots(figsize=(7, 5))[1]
    lines = axes.contour(XI, y.ravel(), values, sorted(levels), colors="k", linewidths=1)
    # Each label goes on the part of its line that is furthest from the plot's edges.
    places = []
    for path in lines.get_paths():
        share = (path.vertices - [XI[0], y.min()]) / [np.ptp(XI), np.ptp(y)]
        places.append(
            path.vertices[
                np.minimum(np.prod(share * (1 - share), axis=1), share[:, 0] ** 4 * 40).argmax()
            ]
        )
    axes.clabel(lines, fmt="%g", fontsize=8, manual=places, inline_spacing=1)
    axes.set(xlabel=XI_LABEL, ylabel=label)
    return axes


def _shade_invalid(axes: Axes) -> None:
    axes.contourf(XI, Y.ravel(), ~theory.is_valid(XI, Y), [0.5, 1.5], colors="0.88", zorder=0)


def figure_1() -> None:
    """Draw the efficiency against seeing and alpha."""
    alpha = np.linspace(0, 0.5, 400)[:, None]
    # The closed form has no meaning, and no real value, deep inside the hatched region.
    with np.errstate(invalid="ignore"):
        efficiency = theory.efficiency(XI, alpha)
    levels = [0.98, 0.95, 0.90, 0.85, 0.80, 0.75, 0.667, 0.50, 0.25, 0]
    axes = _contours(alpha, efficiency, levels, r"Weight of the delta function, $\alpha$")
    axes.fill_between(XI, 1 / (2 * np.pi * XI**2), facecolor="none", hatch="xx", linewidth=0)
    axes.set(xlim=(XI[0], XI[-1]), ylim=(0, 0.5))


def figure_2() -> None:
    """Draw the optimal beta against seeing and threshold."""
    levels = [0.20, 0.15, 0.10, 0.05, 0.025, 0.01]
    beta = np.where(theory.is_valid(XI, Y), theory.optimal_beta(XI, Y), np.nan)
    axes = _contours(Y, beta, levels, Y_LABEL)
    _shade_invalid(axes)
    asymptotes = np.interp(levels, theory.optimal_beta(1e6, Y.ravel()), Y.ravel())
    for size in (20, 80):
        # Only the left half of each circle is inside the axes.
        axes.scatter([XI[-1]] * 6, asymptotes, size, "none", MarkerStyle("o"), edgecolors="k")
    axes.set(xlim=(XI[0], XI[-1]), ylim=(0, 2))


def figure_3() -> None:
    """Draw the efficiency at the optimal beta."""
    levels = [0.98, 0.97, 0.96, 0.94, 0.92, 0.90, 0.87, 0.84, 0.80, 0.75, 0.68, 0.60, 0.50]
    efficiency = theory.efficiency(XI, 0.5 - theory.optimal_beta(XI, Y))
    _shade_invalid(
        _contours(Y, np.where(theory.is_valid(XI, Y), efficiency, np.nan), levels, Y_LABEL)
    )


def false_alarms() -> None:
    """Draw the stored false-alarm rates of star centres and of blank sky."""
    table = Table.read(Path(__file__).parent / "results" / "paper-false-alarms.csv")
    axes = plt.subplots(figsize=(7, 4))[1]
    for group in table.group_by("y").groups:
        rate, error = (
            1e3 * n / group["tested"] for n in (group["flagged"], np.sqrt(group["flagged"]))
        )
        stars, y = group["peak"] > 0, group["y"][0]
        line = axes.errorbar(
            group["peak"][stars],
            rate[stars],
            error[stars],
            marker="o",
            capsize=2,
            label=f"Star centres, y = {y}",
        )[0]
        axes.axhline(rate[~stars][0], color=line.get_color(), ls="--", label=f"Blank sky, y = {y}")
    axes.axhline(1e3 * theory.false_alarm_probability(3), color="k", ls=":", label="Gaussian noise")
    axes.set(
        xscale="log", xlabel="Peak of the star over the sky noise", ylabel="Flagged per thousand"
    )
    axes.legend()


def trade_off() -> None:
    """Plot the hits found against the stars harmed, as the thresholds vary."""
    table = Table.read(Path(__file__).with_name("results") / "accuracy-trade-off.csv")
    panels = plt.subplots(1, 2, figsize=(10, 4), sharey=True)[1]
    for axes, field in zip(panels, ("Sparse", "Crowded"), strict=True):
        for tool, colour in (("crrhoads", "C0"), ("L.A.Cosmic", "C1")):
            rows = table[(table["field"] == field) & (table["tool"] == tool)]
            harmed, found = (100 * np.array(rows[name]) for name in ("harmed", "found"))
            order = np.lexsort((found, harmed))
            best = order[found[order] == np.maximum.accumulate(found[order])]
            axes.plot(harmed, found, ".", color=colour)
            axes.plot(harmed[best], found[best], color=colour, label=tool)
            default = (rows["sigclip"] == 4.5) & (rows["objlim"].filled(5) == 5)
            axes.plot(harmed[default], found[default], "o", ms=10, mfc="none", color=colour)
        axes.set_xscale("symlog", linthresh=0.1)
        axes.set(title=field, xlabel="Stars harmed (%)", xlim=(-0.02, 130))
    panels[0].set_ylabel("Hit pixels found (%)")
    panels[0].legend(loc="lower right")


def stages() -> None:
    """Draw what each step of the default method makes of a few stars and hits."""
    made = crrhoads.simulate((300, 300), fwhm=2.2, stars=3000, hits=3000, on_stars=0.3, seed=3)
    frame, shown = made.ccd.data, np.s_[100:150, 100:150]
    (model,) = prepare_planes(Frame(frame), Camera(gain=1), Options())
    judged = extended.judge_pixels(model, Options.sigclip)[0]
    nominated, chance = np.full((2, *frame.shape), np.nan)
    nominated[judged.y[judged.nominated], judged.x[judged.nominated]] = 1
    chance[judged.y, judged.x] = special.expit(judged.odds)
    panels = {
        "The frame": (frame, None),
        "Nominated by the filter": (frame, nominated / 2),
        "Light (blue) or hit (red)": (frame, chance),
        "Judged and filled": (crrhoads.cosmicray_rhoads(frame, gain=1)[0], None),
    }
    row = plt.subplots(1, 4, figsize=(10, 2.8))[1]
    for axes, (title, (image, marks)) in zip(row, panels.items(), strict=True):
        axes.imshow(image[shown], "gray", norm="log", vmin=250, vmax=2000)
        if marks is not None:
            colours = "coolwarm" if marks is chance else "Wistia"
            axes.imshow(marks[shown], colours, vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
