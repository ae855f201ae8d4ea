"""
Joint cleaning beside single frames and the drizzle rule. Run ``python -m benchmarks.joint``.

It needs stcal.
"""

import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from astropy.nddata import CCDData
from scipy import ndimage

import crrhoads
from training.simulator import hits, optics, subjects
from training.simulator.chance import Dice
from training.simulator.spectra import SPECTRA

from .tables import save

STACKS, SIDE, READNOISE = 200, 192, 5
# The edge of the simulator's sky, where it wraps around, is cut off.
RIM = 12
# A place has lost light from this many sigma.
LOST = 10
CAMERA = {"gain": 1, "readnoise": READNOISE}
Row = dict[str, Any]
Results = list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Exposure:
    """One frame of a stack, in electrons."""

    data: np.ndarray
    unhit: np.ndarray
    sigma: np.ndarray
    # Its true offset in pixels, its sky level and its throughput.
    dither: np.ndarray
    sky: float
    throughput: float


def random_stack(seed: int) -> tuple[str, list[Exposure]]:
    """Return the kind and the exposures of a stack. The PSF changes, and some stars are new."""
    dice = Dice(
        [seed, *b"stack"], without=("no hits", "hot pixels", "painted hits", "painted cores")
    )
    subject = dice.pick(
        {
            s: share
            for s, share in (subjects.IMAGES | SPECTRA).items()
            if s is not subjects.blank_sky
        }
    )
    blur = (optics.spectrograph if subject in SPECTRA else dice.pick(optics.OPTICS))(dice)
    fwhm, area = optics.measure(optics.normalised(blur(1)))
    sky, fine = dice.scale(20, 3000), (optics.FINE * SIDE,) * 2
    noise = np.sqrt(sky + READNOISE**2)
    steady = subjects.Canvas(np.zeros(fine, "f4"), area, dice.scale(3e3, 6e4) / noise)
    subject(dice, steady)
    dithered, exposures = subject not in SPECTRA and dice.chance(0.7), []
    for _ in range(dice.rng.integers(2, 9)):
        steps = dice.rng.integers(-6 * optics.FINE, 6 * optics.FINE, 2) * dithered
        canvas = subjects.Canvas(np.roll(steady.light, steps, (0, 1)), area, steady.brightest / 10)
        if subject not in SPECTRA and dice.chance(0.3):
            subjects.few_stars(dice, canvas)
        psf, throughput = optics.normalised(blur(dice.scale(1, 1.5))), dice.uniform(0.7, 1)
        sources = throughput * optics.focus(canvas.light, psf)[RIM:-RIM, RIM:-RIM]
        light = sky + noise * sources
        unhit = dice.rng.poisson(light) + dice.normal(READNOISE, light.shape)
        data, sigma = unhit + hits.strike(dice, sources, noise), np.sqrt(light + READNOISE**2)
        exposures.append(Exposure(data, unhit, sigma, steps / optics.FINE, sky, throughput))
    sampling = "under" if fwhm < 2 else "over"
    return "Spectra" if subject in SPECTRA else f"Images, FWHM {sampling} 2", exposures


def jointly(exposures: list[Exposure]) -> Results:
    """Clean bare arrays, which have to be registered by their light."""
    return crrhoads.cosmicray_joint([one.data for one in exposures], workers=1, **CAMERA)


def singly(exposures: list[Exposure]) -> Results:
    """Clean each alone."""
    return [crrhoads.cosmicray_rhoads(one.data, workers=1, **CAMERA) for one in exposures]


def drizzle_rule(exposures: list[Exposure]) -> Results:
    """Compare each with the median of all, or the minimum of two, given the true registration."""
    from stcal.outlier_detection.utils import flag_resampled_crs

    results = []
    for one in exposures:
        aligned = [
            ndimage.shift(
                (other.data - other.sky) / other.throughput,
                one.dither - other.dither,
                order=1,
                cval=np.nan,
            )
            for other in exposures
        ]
        model = (np.nanmin if len(aligned) == 2 else np.nanmedian)(aligned, axis=0)
        model = one.sky + one.throughput * model
        error = np.sqrt(model.clip(0) + READNOISE**2)
        mask = flag_resampled_crs(one.data, error, model, 5.0, 4.0, 1.2, 0.7, 0.0)
        results.append((np.where(mask, model, one.data), mask))
    return results


def measure(exposures: list[Exposure], results: Results) -> np.ndarray:
    """Count the pixels that are hit, found and left wrong, and the places that lost light."""
    total = np.zeros(4, int)
    for one, (cleaned, mask) in zip(exposures, results, strict=True):
        charge, error = (one.data - one.unhit) / one.sigma, (cleaned - one.unhit) / one.sigma
        away = mask & ~ndimage.maximum_filter(charge > 0.5, 5)
        lost = -np.bincount(ndimage.label(away, np.ones((3, 3)))[0].ravel(), error.ravel())[1:]
        total += (
            np.sum(charge > 5),
            mask[charge > 5].sum(),
            np.sum(abs(error) > 5),
            np.sum(lost > LOST),
        )
    return total


def accuracy() -> Iterator[Row]:
    """Yield a row for each kind of stack and each method."""
    methods = {"Single frames": singly, "Joint": jointly, "Drizzle rule": drizzle_rule}
    kinds, figures = [], []
    for kind, exposures in map(random_stack, range(STACKS)):
        kinds.append(kind)
        figures.append([measure(exposures, clean(exposures)) for clean in methods.values()])
    for name in ("All", *sorted(set(kinds))):
        own = np.array(
            [row for row, kind in zip(figures, kinds, strict=True) if name in (kind, "All")]
        )
        for number, method in enumerate(methods):
            hit, found, wrong, harmed = own[:, number].T
            change = np.sign(wrong - own[:, 0, 2])
            yield {
                "Stacks": "" if number else f"{name} ({len(own)})",
                "Method": method,
                "Found": f"{found.sum() / hit.sum():.1%}",
                "Wrong": wrong.sum(),
                "Better": f"{np.mean(change < 0):.0%}" if number else "",
                "Worse": f"{np.mean(change > 0):.0%}" if number else "",
                "Harmed": harmed.sum(),
            }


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

    field, every = crrhoads.simulate((1100, 1100), fwhm=2.5, hits=0).truth, []
    for seed, blur in enumerate((0, 1, 0.7, 1.3) * 4):
        light = ndimage.gaussian_filter(
            ndimage.shift(field, (0.37 * seed, -1.3 * seed), order=1), blur
        )
        every.append(
            crrhoads.simulate((1024, 1024), sky=light[38:-38, 38:-38], stars=0, seed=seed).ccd
        )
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
    warnings.simplefilter("ignore", crrhoads.CosmicRayWarning)
    tables = {"joint": accuracy, "joint-cost": cost}
    for name in names or tables:
        save(name, tables[name]())


if __name__ == "__main__":
    main(*sys.argv[1:])
