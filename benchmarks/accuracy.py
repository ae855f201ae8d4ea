"""Accuracy beside L.A.Cosmic, on simulated frames. Run ``python -m benchmarks.accuracy``."""

import warnings
from collections.abc import Iterator
from typing import Any

import ccdproc
import numpy as np
from scipy import ndimage, stats

import crrhoads

from .tables import save

SHAPE, SEEDS, CAMERA = (1000, 1000), (0, 1, 2), {"gain": 1, "readnoise": 5, "satlevel": 119_000}
Row = dict[str, Any]


def nebula() -> np.ndarray:
    """Return a sky with structure on scales of 4 and of 30 pixels."""
    rng = np.random.default_rng(0)
    fine, coarse = (ndimage.gaussian_filter(rng.normal(size=SHAPE), size) for size in (4, 30))
    return 300 + 800 * np.exp(0.15 * fine / fine.std() + 0.8 * coarse / coarse.std())


SCENES: dict[str, dict[str, Any]] = {
    "Typical": {},
    "Gaussian stars": {"beta": None},
    "FWHM 7": {"fwhm": 7, "stars": 300},
    "Trailed": {"elongation": 1.8},
    "Crowded": {"stars": 6000},
    "Every star hit": {"on_stars": 1, "hits": 0},
    "Saturated": {"peaks": (60, 2e6)},
    "Nebula": {"sky": nebula()},
    "Sky of 15 e⁻": {"sky": 15},
    "Sky of 10,000 e⁻": {"sky": 10_000},
    "FWHM 2.2": {"fwhm": 2.2},
    "FWHM 1.5": {"fwhm": 1.5},
    "FWHM 1.1": {"fwhm": 1.1},
}
# Undersampled fields with as many hits as a long exposure in orbit.
FIELDS: dict[str, dict[str, Any]] = {
    name: {"fwhm": 1.5, "sky": 60, "hits": 4000, "stars": stars}
    for name, stars in (("Sparse", 500), ("Crowded", 6000))
}


def measure(
    exposure: crrhoads.Simulation, fwhm: float, cleaned: np.ndarray, mask: np.ndarray
) -> Row:
    """Return the raw counts and errors of one result."""
    hits = exposure.hits / exposure.noise
    touched = ndimage.maximum_filter(hits > 0.5, 3)
    error = cleaned - (exposure.ccd.data - exposure.hits)
    stars = exposure.stars[exposure.stars["peak"] > 20 * np.median(exposure.noise)]
    at, side = tuple(np.round(stars[axis]).astype(int) for axis in "yx"), 2 * int(np.ceil(fwhm)) + 1
    light = exposure.truth - ndimage.minimum_filter(exposure.truth, 4 * side)
    flux_error = abs(
        ndimage.uniform_filter(error, side)[at] / ndimage.uniform_filter(light, side)[at]
    )
    was_hit = ndimage.maximum_filter(touched, side)[at]
    return {
        "found": mask[hits > 5],
        "false": mask[~touched].sum(),
        "wrong": np.sum(abs(error) > 5 * exposure.noise),
        "harmed": np.sum(flux_error[~was_hit] > 0.02),
        "unhit": np.sum(~was_hit),
        "flux": flux_error[was_hit],
    }


def compare(name: str) -> Row:
    """Return a scene's figures, each as ours and then the peer's."""
    scene, results = SCENES[name], {crrhoads.cosmicray_rhoads: [], ccdproc.cosmicray_lacosmic: []}
    for seed in SEEDS:
        exposure = crrhoads.simulate(SHAPE, seed=seed, **scene)
        for clean, runs in results.items():
            runs.append(
                measure(exposure, scene.get("fwhm", 3.5), *clean(exposure.ccd.data, **CAMERA))
            )

    def both(key: str, summary: Any, form: str) -> str:
        values = (summary(np.hstack([run[key] for run in runs])) for runs in results.values())
        return " / ".join(format(value, form) for value in values)

    return {
        "Scene": name,
        "Found": both("found", np.mean, ".1%"),
        "False": both("false", np.mean, ".0f"),
        "Wrong": both("wrong", np.mean, ".0f"),
        "Harmed": both("harmed", np.mean, ".1f"),
        "Flux error": both("flux", lambda errors: np.percentile(errors, 90), ".1%"),
    }


def trade_off() -> Iterator[Row]:
    """Yield the hits found and the stars harmed at each threshold, and the peer's at each pair."""
    runs = [("crrhoads", {"sigclip": k}) for k in (3, 3.5, 4, 4.5, 5.5, 7, 10)]
    runs += [
        ("L.A.Cosmic", {"sigclip": k, "objlim": objlim})
        for k in (3.5, 4.5, 7)
        for objlim in (2, 5, 8, 12, 20, 40)
    ]
    for name, scene in FIELDS.items():
        exposures = [crrhoads.simulate((700, 700), seed=seed, **scene) for seed in SEEDS]
        for tool, options in runs:
            clean = crrhoads.cosmicray_rhoads if tool == "crrhoads" else ccdproc.cosmicray_lacosmic
            rows = [measure(e, 1.5, *clean(e.ccd.data, **CAMERA, **options)) for e in exposures]
            yield {
                "field": name,
                "tool": tool,
                "sigclip": options["sigclip"],
                "objlim": options.get("objlim", ""),
                "found": f"{np.hstack([row['found'] for row in rows]).mean():.4f}",
                "harmed": f"{sum(r['harmed'] for r in rows) / sum(r['unhit'] for r in rows):.4f}",
            }


def fills() -> Iterator[Row]:
    """Yield how the errors of fills compare with their stated uncertainties."""
    scenes = {
        f"FWHM {fwhm}, every star hit": {"fwhm": fwhm, "on_stars": 1} for fwhm in (2.5, 3.5, 6)
    }
    for name, scene in {**scenes, **{key: SCENES[key] for key in ("Typical", "Crowded")}}.items():
        pulls, light = [], []
        for seed in SEEDS:
            exposure = crrhoads.simulate(SHAPE, seed=seed, **scene)
            result = crrhoads.cosmicray_rhoads(exposure.ccd)
            pulls.append(((result.data - exposure.truth) / result.uncertainty.array)[result.mask])
            light.append((exposure.truth[result.mask] - 300) / np.sqrt(325))
        row = {"Scene": name}
        for place, where in (("sky", np.hstack(light) < 0.5), ("stars", np.hstack(light) > 5)):
            sample = np.hstack(pulls)[where]
            row[f"Spread on {place}"] = f"{stats.median_abs_deviation(sample, scale='normal'):.2f}"
            row[f"Beyond 4 on {place}"] = f"{np.mean(abs(sample) > 4):.1%}"
        yield row


def false_alarms() -> Iterator[Row]:
    """Yield the pixels flagged in pure noise, and the number expected."""
    for sky in (15, 100, 1000, 10_000):
        frame = crrhoads.simulate((5000, 5000), sky=sky, stars=0, hits=0, seed=sky).ccd
        row: Row = {"Sky (e⁻)": sky}
        for name, options in {
            "Defaults": {},
            "sigclip=4, psffwhm=3": {"sigclip": 4, "psffwhm": 3},
            "false_alarms=300, psffwhm=5": {"false_alarms": 300, "psffwhm": 5},
        }.items():
            found = crrhoads.detect(frame, **options)
            row[name] = f"{found.crmask.sum()} / {found.expected_false_alarms:.0f}"
        yield row


def among_stars() -> Iterator[Row]:
    """Yield the false alarms on light of each brightness, over the number stated for sky."""
    edges = (-1, 0.5, 5, 50, np.inf)
    for fwhm in (2.2, 3.5, 7):
        counts = np.zeros((2, len(edges) - 1))
        for seed in SEEDS:
            made = crrhoads.simulate((2000, 2000), fwhm=fwhm, stars=3000, hits=0, seed=seed)
            found = crrhoads.detect(made.ccd, sigclip=3.5)
            light = (made.truth - 300) / np.sqrt(325)
            counts[0] += np.histogram(light[found.crmask], edges)[0]
            counts[1] += np.histogram(light, edges)[0] * found.expected_false_alarms / light.size
        names = ("Under 0.5σ", "0.5 to 5σ", "5 to 50σ", "Over 50σ")
        cells = (f"{flagged:.0f} / {expected:.0f}" for flagged, expected in counts.T)
        yield {"FWHM": fwhm, **dict(zip(names, cells, strict=True))}


def main() -> None:
    """Rewrite every stored result."""
    warnings.simplefilter("ignore", crrhoads.CosmicRayWarning)
    save("accuracy", map(compare, SCENES))
    save("accuracy-trade-off", trade_off())
    save("accuracy-among-stars", among_stars())
    save("accuracy-fills", fills())
    save("accuracy-false-alarms", false_alarms())


if __name__ == "__main__":
    main()
