"""The simulations and measurements of Rhoads (2000). Run ``python -m benchmarks.paper``."""

import timeit
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma, sigma_clipped_stats

import crrhoads
from crrhoads import theory
from crrhoads._detect.kernel import Kernel

from .tables import save

FWHMS = (2, 2.52, 3.175, 4, 5.04, 6.35, 8)
# Table 1 of the paper, by threshold and number of columns.
PUBLISHED = {
    (3, 1): (0.34, 0.57, 0.74, 0.80, 0.86, 0.90, 0.94),
    (3, 2): (0, 0, 0, 0.40, 0.56, 0.70, 0.80),
    (3, 3): (0, 0, 0, 0, 0.19, 0.39, 0.58),
    (3, 4): (0, 0, 0, 0, 0, 0.12, 0.31),
    (4, 1): (0.22, 0.53, 0.67, 0.76, 0.82, 0.86, 0.90),
    (4, 2): (0, 0, 0, 0.32, 0.49, 0.59, 0.70),
    (4, 3): (0, 0, 0, 0, 0.09, 0.32, 0.38),
    (4, 4): (0, 0, 0, 0, 0, 0.07, 0.25),
    (5, 1): (0.16, 0.52, 0.63, 0.73, 0.81, 0.85, 0.89),
    (5, 2): (0, 0, 0, 0.23, 0.43, 0.50, 0.63),
    (5, 3): (0, 0, 0, 0, 0.06, 0.27, 0.36),
    (5, 4): (0, 0, 0, 0, 0, 0.04, 0.21),
}
Row = dict[str, Any]


def flagged(frame: np.ndarray, fwhm: float, k: float, gain: float = 1, **more: Any) -> np.ndarray:
    """Return the published method's mask, with a kernel exactly as wide as the PSF."""
    options = {"niter": 8, "kernel_scale": 1, "psffwhm": fwhm, "sigclip": k, "gain": gain, **more}
    with warnings.catch_warnings():
        # These frames are meant to be sharp, or full of hits.
        warnings.simplefilter("ignore", crrhoads.CosmicRayWarning)
        return crrhoads.cosmicray_rhoads(frame, method="paper", **options)[1]


def predicted_threshold(fwhm: float, k: float, y: float) -> float:
    """Return the charge, over the sky noise, at which theory finds half of one-pixel hits."""
    xi = fwhm * gaussian_fwhm_to_sigma
    return float(k / theory.efficiency(xi, 0.5 - theory.optimal_beta(xi, y)))


def single_pixel_threshold(fwhm: float, y: float, stars: float = 0) -> float:
    """Return the measured 50% threshold for one-pixel hits, over the predicted one."""
    k, rng = 4.0, np.random.default_rng(0)
    noise = k / y
    peaks = (2 * noise, 300 * noise)
    scene = crrhoads.simulate(
        (2000, 2000), fwhm=fwhm, beta=None, sky=noise**2, stars=stars, peaks=peaks, hits=0
    )
    frame = rng.poisson(scene.truth).astype(float)
    places, ratios = np.s_[8::16, 8::16], np.linspace(0.8, 1.6, 9)
    level = rng.integers(len(ratios), size=frame[places].shape)
    frame[places] += ratios[level] * predicted_threshold(fwhm, k, y) * noise
    found = flagged(frame, fwhm, k)[places]
    return float(np.interp(0.5, [found[level == n].mean() for n in range(len(ratios))], ratios))


def thresholds() -> Iterator[Row]:
    """Yield the first simulation, on blank sky."""
    for fwhm in (2, 3, 4, 6):
        cells = {f"y = {y}": single_pixel_threshold(fwhm, y) for y in (0.03, 0.1, 0.3, 1, 1.8)}
        yield {"FWHM": fwhm, **{key: f"{100 * value:.0f}%" for key, value in cells.items()}}


def thresholds_among_stars() -> Iterator[Row]:
    """Yield its variant in star fields."""
    blank = single_pixel_threshold(3, 0.1)
    for stars in (500, 2000, 5000):
        rise = single_pixel_threshold(3, 0.1, stars) / blank - 1
        yield {"Stars per million pixels": stars, "Rise in the threshold": f"{rise:.0%}"}


def false_alarms(y: float, peak: float, frames: int = 8) -> Row:
    """Count the flagged centres of stars whose peak is ``peak`` times the sky noise."""
    k, fwhm, side, rng = 3.0, 3.0, 2048, np.random.default_rng([int(1e3 * y), int(1e3 * peak)])
    noise, offsets = k / y, np.arange(side) % 16 - 8
    profile = np.exp(-0.5 * (offsets / (fwhm * gaussian_fwhm_to_sigma)) ** 2)
    sky = np.full((side, side), noise**2)
    light = sky + peak * noise * np.outer(profile, profile)
    masks = (
        flagged(rng.poisson(light), fwhm, k, inbkg=sky, invar=sky, niter=1) for _ in range(frames)
    )
    counts = [mask[8::16, 8::16] if peak else mask for mask in masks]
    return {"y": y, "peak": peak, "flagged": int(np.sum(counts)), "tested": int(np.size(counts))}


def column_sensitivity(k: float, columns: int, fwhm: float) -> float:
    """Return a cell of Table 1: the one-pixel threshold over that of adjacent bad columns."""
    noise, gain = 41.0, 3.0
    sky = np.random.default_rng(0).poisson((gain * noise) ** 2, (400, 512)) / gain
    bad = np.broadcast_to((np.arange(512) - 62) % 128 < columns, sky.shape)
    single = noise * predicted_threshold(fwhm, k, k / (gain * noise))

    def half_found(ratio: float) -> bool:
        return bool(flagged(sky + bad * single / ratio, fwhm, k, gain)[bad].mean() >= 0.5)

    low, high = 0.002, 1.2
    if not half_found(low):
        return 0.0
    while high - low > 0.003:
        middle = (low + high) / 2
        low, high = (middle, high) if half_found(middle) else (low, middle)
    return (low + high) / 2


def table_1() -> None:
    """Save Table 1 beside the paper's, and how well they agree."""
    ours = np.array(
        [[column_sensitivity(*key, fwhm) for fwhm in FWHMS] for key in PUBLISHED]
    ).round(2)
    theirs = np.array(list(PUBLISHED.values()))
    rows = []
    for (k, columns), *both in zip(PUBLISHED, ours, theirs, strict=True):
        cells = (f"{a:.2f} ({b:.2f})".replace("0.00", "0") for a, b in zip(*both, strict=True))
        rows.append({"k": k, "Columns": columns, **dict(zip(map(str, FWHMS), cells, strict=True))})
    save("paper-table1", rows)
    gap = abs(ours - theirs)
    agreement = {
        "Cells that agree on zero or not": f"{np.sum((ours == 0) == (theirs == 0))} of {gap.size}",
        "Mean absolute difference": f"{gap.mean():.3f}",
        "The same, without the zeros": f"{gap[theirs > 0].mean():.3f}",
        "Largest difference": f"{gap.max():.2f}",
    }
    save("paper-table1-agreement", [agreement])


def filtered_noise(fwhm: float, stars: float) -> float:
    """Return the clipped noise of the filtered frame, over the closed form's prediction."""
    frame = crrhoads.simulate((1024, 1024), fwhm=fwhm, stars=stars, hits=0).ccd.data.astype(float)
    xi = fwhm * gaussian_fwhm_to_sigma
    _, sky, noise = sigma_clipped_stats(frame)
    kernel = Kernel.solve(xi, 4.5 / noise)
    measured = sigma_clipped_stats(kernel.apply(frame - sky))[2]
    return float(measured / noise / theory.filtered_noise(xi, kernel.alpha))


def noises() -> Iterator[Row]:
    """Yield the noise measurement of section 3."""
    for fwhm in (1.6, 2, 3, 5):
        cells = {f"{stars} stars": f"{filtered_noise(fwhm, stars):.3f}" for stars in (0, 500, 2000)}
        yield {"FWHM": fwhm, **cells}


def scaling() -> Row:
    """Return the time per pixel of eight iterations by frame size, and the power law's index."""
    tile, sides = crrhoads.simulate().ccd.data, np.array([1024, 2048, 4096])
    jobs = (partial(flagged, np.tile(tile, (n // 512,) * 2), 3.15, 4.5, workers=1) for n in sides)
    times = np.array([min(timeit.repeat(job, number=1, repeat=3)) for job in jobs])
    cost = times / sides**2 / (times[0] / sides[0] ** 2)
    index = np.polyfit(np.log(sides**2), np.log(times), 1)[0]
    return {
        **{f"{n} × {n}": f"{c:.2f}" for n, c in zip(sides, cost, strict=True)},
        "Index": f"{index:.2f}",
    }


def main() -> None:
    """Rewrite every stored result."""
    save("paper-threshold", thresholds())
    save("paper-threshold-stars", thresholds_among_stars())
    peaks = (0, 0.3, 1, 3, 10, 30, 100)
    save("paper-false-alarms", (false_alarms(y, peak) for y in (0.03, 0.3) for peak in peaks))
    table_1()
    save("paper-noise", noises())
    save("paper-scaling", [scaling()])


if __name__ == "__main__":
    main()
