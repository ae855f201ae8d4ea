"""
Joint cleaning beside single frames and the drizzle rule. Run ``python -m benchmarks.joint``.

It needs stcal.
"""

import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from astropy.nddata import CCDData
from scipy import ndimage

import crrhoads

from .tables import save

SEEDS, SKY, CAMERA, REACH = (0, 1, 2), 200.0, {"gain": 1, "readnoise": 5}, 16
# The FWHM of each exposure.
STACKS = {
    "Two, FWHM 3 and 3": (3.0, 3.0),
    "Two, FWHM 2.2 and 4": (2.2, 4.0),
    "Three, FWHM 2 to 5": (2.0, 2.8, 5.0),
    "Two, FWHM 1.3": (1.3,) * 2,
    "Four, FWHM 1.3": (1.3,) * 4,
}
Row = dict[str, Any]
Results = list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Exposure:
    """A simulated frame, its dither, and its stars' rows and columns."""

    made: crrhoads.Simulation
    dither: np.ndarray
    stars: np.ndarray
    # Which of them are over 20 sigma high and within the frame, and which vary or move.
    bright: np.ndarray
    changing: np.ndarray


def draw(side: int, places: np.ndarray, fluxes: np.ndarray, fwhm: float) -> np.ndarray:
    """Return Moffat stars with a beta of 3, each pixel the mean of nine points."""
    light, width = np.zeros((side + 4 * REACH,) * 2), 2 * REACH + 1
    steps = (np.arange(3 * width) + 0.5) / 3 - width / 2
    for place, flux in zip(places, fluxes, strict=True):
        top, left = np.floor(place).astype(int) + REACH
        if min(top, left) >= 0 and max(top, left) + width <= len(light):
            squared = (steps[:, None] - place[0] % 1) ** 2 + (steps - place[1] % 1) ** 2
            star = ((1 + 1.04 * squared / fwhm**2) ** -3).reshape(width, 3, width, 3).sum((1, 3))
            light[top : top + width, left : left + width] += flux * star / star.sum()
    return light[2 * REACH : -2 * REACH, 2 * REACH : -2 * REACH]


def observe(
    fwhms: Sequence[float], seed: int, side: int = 800, stars: int = 2000, hits: int = 3000
) -> list[Exposure]:
    """Return dithered exposures. Of the stars, 4% each vary, move, or show in one exposure."""
    rng, count = np.random.default_rng(seed), stars * side**2 // 10**6
    places, kind = rng.uniform(0, side, (count, 2)), rng.integers(25, size=count)
    fluxes = 600 * 300 ** (rng.random(count) ** 2) * min(fwhms) ** 2 / 2
    drift, moment = rng.normal(0, 3, (count, 2)), rng.integers(len(fwhms), size=count)
    exposures = []
    for number, fwhm in enumerate(fwhms):
        dither = rng.uniform(-10, 10, 2)
        now = places + dither + number * drift * (kind == 0)[:, None]
        flux = fluxes * np.where(kind == 1, rng.uniform(0.4, 1.6, count), 1)
        flux *= (kind != 2) | (moment == number)
        light = SKY + draw(side, now, flux, fwhm)
        made = crrhoads.simulate(
            light.shape, sky=light, stars=0, hits=hits, seed=99 * seed + number
        )
        inside = (abs(now - side / 2) < side / 2 - 8).all(1)
        bright = inside & (flux / (1.7 * fwhm**2 + 0.8) > 20 * np.sqrt(SKY + 25))
        exposures.append(Exposure(made, dither, now.round().astype(int), bright, kind < 3))
    return exposures


def jointly(exposures: list[Exposure]) -> Results:
    """Clean bare arrays, which have to be registered by their stars."""
    return crrhoads.cosmicray_joint([one.made.ccd.data for one in exposures], **CAMERA)


def singly(exposures: list[Exposure]) -> Results:
    """Clean each alone."""
    return [crrhoads.cosmicray_rhoads(one.made.ccd.data, **CAMERA) for one in exposures]


def drizzle_rule(exposures: list[Exposure]) -> Results:
    """Compare each with the median of all, or the minimum of two, at the true dithers."""
    from stcal.outlier_detection.utils import flag_resampled_crs

    results = []
    for one in exposures:
        aligned = [
            ndimage.shift(other.made.ccd.data, one.dither - other.dither, order=1, cval=np.nan)
            for other in exposures
        ]
        model = (np.nanmin if len(aligned) == 2 else np.nanmedian)(aligned, axis=0)
        data, error = one.made.ccd.data, np.sqrt(model.clip(0) + 25)
        mask = flag_resampled_crs(data, error, model, 5.0, 4.0, 1.2, 0.7, 0.0)
        results.append((np.where(mask, model, data), mask))
    return results


def measure(exposure: Exposure, cleaned: np.ndarray, mask: np.ndarray) -> Row:
    """Return the raw counts of one result."""
    made = exposure.made
    hits, error = made.hits / made.noise, cleaned - (made.ccd.data - made.hits)
    touched, at = ndimage.maximum_filter(hits > 0.5, 3), tuple(exposure.stars[exposure.bright].T)
    change, light = (ndimage.uniform_filter(image, 7)[at] for image in (error, made.truth - SKY))
    unhit, harmed = ~ndimage.maximum_filter(touched, 7)[at], abs(change) > 0.02 * light
    changing = exposure.changing[exposure.bright]
    return {
        "Found": mask[hits > 5],
        "False": mask[~touched].sum(),
        "Wrong": np.sum(abs(error) > 5 * made.noise),
        "Steady stars harmed": harmed[unhit & ~changing],
        "Changing stars harmed": harmed[unhit & changing],
    }


def accuracy() -> Iterator[Row]:
    """Yield a row for each stack and method."""
    methods = {"Joint": jointly, "Single frames": singly, "Drizzle rule": drizzle_rule}
    for name, fwhms in STACKS.items():
        stacks = [observe(fwhms, seed) for seed in SEEDS]
        for method, clean in methods.items():
            runs = [
                measure(one, *result)
                for stack in stacks
                for one, result in zip(stack, clean(stack), strict=True)
            ]
            row = {"Exposures": name if method == "Joint" else "", "Method": method}
            for key in runs[0]:
                form = ".0f" if key in ("False", "Wrong") else ".1%"
                row[key] = format(np.hstack([run[key] for run in runs]).mean(), form)
            yield row


def seconds(job: Callable[[], Any]) -> float:
    """Return the processor time of a job."""
    start = time.process_time()
    job()
    return time.process_time() - start


def peak(job: Callable[[], Any]) -> int:
    """Return the most bytes that a job holds at once, its results included."""
    tracemalloc.start()
    job()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def cost() -> Iterator[Row]:
    """Yield the time and memory of joint cleaning, on one thread."""

    def each(ccds: list[CCDData]) -> list[CCDData]:
        return [crrhoads.cosmicray_rhoads(ccd, workers=1) for ccd in ccds]

    every = [one.made.ccd for one in observe((2.5, 3.5, 3, 4) * 4, 0, 2048, 500, 600)]
    crrhoads.cosmicray_joint(every[:2])
    for count in (2, 4, 16):
        ccds = every[:count]
        jobs = partial(crrhoads.cosmicray_joint, ccds, workers=1), partial(each, ccds)
        joint, single = np.min([[*map(seconds, jobs)] for _ in range(max(8 // count, 1))], axis=0)
        yield {
            "Exposures": count,
            "Seconds for each": f"{joint / count:.2f}",
            "Time over single frames": f"{joint / single:.1f}",
            "Peak memory, in frames": " / ".join(
                f"{peak(job) / ccds[0].data.nbytes:.0f}" for job in jobs
            ),
        }


def main(*names: str) -> None:
    """Rewrite the stored results that are named, or both."""
    warnings.filterwarnings("ignore", ".*The stars are .*undersampled")
    tables = {"joint": accuracy, "joint-cost": cost}
    for name in names or tables:
        save(name, tables[name]())


if __name__ == "__main__":
    main(*sys.argv[1:])
