"""
Joint cleaning beside single frames and the drizzle rule. Run ``python -m benchmarks.joint``.

It needs stcal.
"""

import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from astropy.nddata import CCDData
from scipy import ndimage

import crrhoads
from training.simulator.stacks import Stack, simulate_stack

from .tables import save

# No run of training reaches these seeds.
FIRST_SEED, STACKS = 10**12, 200
# The drizzle rule is given a shift alone, and no detector's defects, which it would be told of.
WITHOUT = "turned", "warm pixels", "aged in orbit", "defects", "no hits", "painted hits"
# A place has lost light from this many sigma.
LOST = 10
Row = dict[str, Any]
Results = list[tuple[np.ndarray, np.ndarray]]


def kind_of(stack: Stack) -> str:
    """Return the name of a stack's rows in the table."""
    sampling = "under" if stack.fwhm < 2 else "over"
    return "Spectra" if stack.kind == "spectrum" else f"Images, FWHM {sampling} 2"


def jointly(stack: Stack) -> Results:
    """Clean bare arrays, which have to be registered by their light."""
    frames = [one.data for one in stack.shots]
    return crrhoads.cosmicray_joint(frames, workers=1, gain=1, readnoise=stack.readnoise)


def singly(stack: Stack) -> Results:
    """Clean each alone."""
    options = {"workers": 1, "gain": 1, "readnoise": stack.readnoise}
    return [crrhoads.cosmicray_rhoads(one.data, **options) for one in stack.shots]


def drizzle_rule(stack: Stack) -> Results:
    """Compare each with the median of all, or the minimum of two, given the true registration."""
    from stcal.outlier_detection.utils import flag_resampled_crs

    results, exposures = [], stack.shots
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
        error = np.sqrt(model.clip(0) + stack.readnoise**2)
        mask = flag_resampled_crs(one.data, error, model, 5.0, 4.0, 1.2, 0.7, 0.0)
        results.append((np.where(mask, model, one.data), mask))
    return results


def measure(stack: Stack, results: Results) -> np.ndarray:
    """Count the pixels that are hit, found and left wrong, and the places that lost light."""
    total = np.zeros(4, int)
    for one, (cleaned, mask) in zip(stack.shots, results, strict=True):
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
    for number in range(STACKS):
        stack = simulate_stack(FIRST_SEED + number, range(2, 9), WITHOUT)
        kinds.append(kind_of(stack))
        figures.append([measure(stack, clean(stack)) for clean in methods.values()])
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
