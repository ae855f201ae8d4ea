"""Accuracy on simulated spectra, beside L.A.Cosmic. Run ``python -m benchmarks.spectra``."""

import warnings
from collections.abc import Iterator
from typing import Any

import astroscrappy
import numpy as np
from astropy.nddata import CCDData
from scipy import ndimage, stats

import crrhoads

from .tables import save

SHAPE, SEEDS, CAMERA = (500, 1500), (0, 1, 2), {"gain": 1, "readnoise": 5, "satlevel": 119_000}
SPECTRUM: dict[str, Any] = {"kind": "spectrum", "sky": 100, "fwhm": 3.0, "stars": 200}
SCENES: dict[str, dict[str, Any]] = {
    "Long slit": {},
    "Long slit, FWHM 2.2": {"fwhm": 2.2},
    "Long slit, bright sky": {"sky": 1500},
    "Slit mask": {"slit": 60},
    "Echelle": {"slit": 15},
    "Fibres": {"slit": 0},
}
Row = dict[str, Any]


def _ours(frame: np.ndarray, sky: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    return crrhoads.cosmicray_rhoads(frame, inbkg=sky, **CAMERA)


def _peer(frame: np.ndarray, sky: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    return astroscrappy.detect_cosmics(frame, inbkg=sky, **CAMERA)[::-1]


# Each cleaner, and whether it is given the sky.
CLEANERS = {
    "crrhoads": (_ours, False),
    "crrhoads, given the sky": (_ours, True),
    "astroscrappy": (_peer, False),
    "astroscrappy, given the sky": (_peer, True),
}


def expose(name: str, seed: int) -> tuple[crrhoads.Simulation, np.ndarray]:
    """Return an exposure, and all of its light but the emission lines, with no noise."""
    scene = SPECTRUM | SCENES[name] | {"seed": seed}
    sky = crrhoads.simulate(SHAPE, **scene | {"stars": 0, "hits": 0}).truth
    return crrhoads.simulate(SHAPE, **scene), sky.astype(np.float32)


def measure(
    exposure: crrhoads.Simulation, sky: np.ndarray, cleaned: np.ndarray, mask: np.ndarray
) -> Row:
    """Return the raw counts of one result."""
    hits = exposure.hits / exposure.noise
    touched = ndimage.maximum_filter(hits > 0.5, 3)
    error = cleaned - (exposure.ccd.data - exposure.hits)
    at = tuple(np.round(exposure.stars[axis]).astype(int) for axis in "yx")
    change, flux = (ndimage.uniform_filter(image, 7)[at] for image in (error, exposure.truth - sky))
    counted = ~ndimage.maximum_filter(touched, 7)[at]
    counted &= exposure.stars["peak"] > 10 * exposure.noise[at]
    return {
        "found": mask[hits > 5],
        "false": mask[~touched].sum(),
        "wrong": np.sum(abs(error) > 5 * exposure.noise),
        "harmed": abs(change / flux)[counted] > 0.02,
    }


def compare(name: str) -> Iterator[Row]:
    """Yield a scene's figures for each cleaner."""
    exposures = [expose(name, seed) for seed in SEEDS]
    for label, (clean, told) in CLEANERS.items():
        runs = [measure(e, sky, *clean(e.ccd.data, sky if told else None)) for e, sky in exposures]
        found, false, wrong, harmed = (np.hstack([run[key] for run in runs]) for key in runs[0])
        yield {
            "Scene": name,
            "Cleaner": label,
            "Found": f"{found.mean():.1%}",
            "False": f"{false.mean():.0f}",
            "Wrong": f"{wrong.mean():.0f}",
            "Harmed": f"{harmed.sum()} of {len(harmed)}",
        }


def fills(name: str) -> Row:
    """Return how the errors of the fills on lines and traces compare with their uncertainties."""
    pulls = []
    for seed in SEEDS:
        exposure = expose(name, seed)[0]
        result, truth = crrhoads.cosmicray_rhoads(exposure.ccd), exposure.truth
        lit = result.mask & (truth > 3 * (SPECTRUM | SCENES[name])["sky"])
        pulls.append((result.data - truth)[lit] / result.uncertainty.array[lit])
    sample = np.hstack(pulls)
    return {
        "Scene": name,
        "Median": f"{np.median(sample):+.2f}",
        "Spread": f"{stats.median_abs_deviation(sample, scale='normal'):.2f}",
        "Beyond 4": f"{np.mean(abs(sample) > 4):.1%}",
    }


def fills_along_lines() -> Iterator[Row]:
    """Yield the errors of fills on tilted sky lines, under patches 7 to 11 pixels wide."""
    (y, x), sky, rng = np.indices((400, 800)), 200, np.random.default_rng(0)
    noise, distance = np.sqrt(sky + 25), (x + 0.02 * y) % 40 - 20
    profile = 0.5 ** (2 * distance / 3) ** 2
    for height in (0, 1, 2, 4, 10, 100):
        truth, hidden = sky + height * noise * profile, np.zeros(y.shape, bool)
        for row, column in np.mgrid[30:380:45, 20:780:40].reshape(2, -1).T:
            middle = row + rng.integers(-5, 6), column - 0.02 * row + rng.uniform(-2, 2)
            hidden |= np.hypot(y - middle[0], x - middle[1]) < rng.uniform(3.5, 5.5)
        ccd = CCDData(rng.poisson(truth) + rng.normal(0, 5, y.shape), unit="electron")
        result, on_line = crrhoads.repair(ccd, hidden, kind="spectrum"), hidden & (profile > 0.5)
        errors = (result.data - truth)[on_line]
        pulls = errors / result.uncertainty.array[on_line]
        yield {
            "Line's height, in sky sigma": height,
            "Mean error": f"{errors.mean() / noise:+.2f}",
            "R.m.s. error": f"{np.sqrt(np.mean(errors**2)) / noise:.2f}",
            "Over the stated error": f"{np.sqrt(np.mean(pulls**2)):.2f}",
        }


def main() -> None:
    """Rewrite every stored result."""
    warnings.simplefilter("ignore", crrhoads.CosmicRayWarning)
    save("spectra", (row for name in SCENES for row in compare(name)))
    save("spectra-fills", map(fills, SCENES))
    save("spectra-lines", fills_along_lines())


if __name__ == "__main__":
    main()
