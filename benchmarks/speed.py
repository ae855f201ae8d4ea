"""Speed and memory beside L.A.Cosmic. Run ``python -m benchmarks.speed``."""

import multiprocessing
import os
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import ccdproc
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData

import crrhoads
from crrhoads._api import clean
from crrhoads._method import judge, run, seeds, sky

from .tables import save

USUAL, ROUNDS, MEMORY_CAP = (2048, 4096), 3, 6 << 30
FRAMES: dict[str, dict[str, Any]] = {
    "2048 × 4096": {"shape": USUAL},
    "Crowded": {"shape": USUAL, "stars": 8000},
    "Ten times the hits": {"shape": USUAL, "hits": 6000},
    "512 × 512": {"shape": (512, 512)},
}
STAGES = {
    "Sky and noise": [(run, "find_sky"), (sky.Sky, "residual")],
    "Gain and seeing": [(run, "survey_frame")],
    "Filters": [(seeds.Filters, "scan"), (seeds.Filters, "scan_near")],
    "Fits": [(judge.Judge, "__call__")],
    "Output": [(clean, "_repair")],
}
Row = dict[str, Any]


def alone(job: Callable[..., Any], threads: int, *arguments: Any) -> Any:
    """Run a job in a fresh process. The libraries read their thread counts as they load."""
    limits = dict.fromkeys(
        ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(threads)
    )
    # The peer's OpenMP hangs in a forked process.
    context = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, limits), ProcessPoolExecutor(1, context, _prepare) as pool:
        return pool.submit(job, *arguments).result()


def _prepare() -> None:
    warnings.simplefilter("ignore", crrhoads.CosmicRayWarning)
    if sys.platform == "linux":
        import resource

        hard = resource.getrlimit(resource.RLIMIT_AS)[1]
        resource.setrlimit(
            resource.RLIMIT_AS, (MEMORY_CAP if hard < 0 else min(MEMORY_CAP, hard), hard)
        )


def race(*jobs: Callable[[], Any], rounds: int = ROUNDS) -> np.ndarray:
    """Run the jobs in turn, several times over, and return the median seconds of each."""
    times = np.zeros((rounds, len(jobs)))
    for index in np.ndindex(times.shape):
        start = time.perf_counter()
        jobs[index[1]]()
        times[index] = time.perf_counter() - start
    return np.median(times, axis=0)


def ours(frame: np.ndarray, workers: int = 1) -> Callable[[], Any]:
    """Return a job that cleans a frame with everything automatic."""
    return partial(crrhoads.cosmicray_rhoads, frame, workers=workers)


def against_the_peer(path: Path, threads: int) -> np.ndarray:
    """Return the seconds that we, the peer and a plain copy take."""
    frame = np.load(path)
    return race(ours(frame, threads), partial(ccdproc.cosmicray_lacosmic, frame), frame.copy)


def extra_memory(frame: np.ndarray) -> str:
    """Return the peak beyond the input and the results, in float32 frames."""
    tracemalloc.start()
    results = ours(frame)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{(peak - sum(array.nbytes for array in results)) / frame.nbytes:.2f}"


def stages(path: Path) -> Row:
    """Return each stage's share of the time."""
    job, spent = ours(np.load(path)), Counter()
    job()

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **keywords: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments, **keywords)
            spent[name] += time.perf_counter() - start
            return result

        return wrapper

    for name, places in STAGES.items():
        for owner, attribute in places:
            setattr(owner, attribute, timed(name, getattr(owner, attribute)))
    total = race(job, rounds=1)[0]
    spent["Other"] = total - spent.total()
    return {name: f"{spent[name] / total:.0%}" for name in [*STAGES, "Other"]}


def extreme(path: Path, name: str) -> Row:
    """Return a hard frame's time per pixel over that of the usual frame, and its memory."""
    usual, rng = np.load(path), np.random.default_rng(0)
    frame = np.tile(usual, (5, 3))[:9216, :9216].copy() if name == "9216 × 9216" else usual.copy()
    if name == "10% of pixels hit":
        frame += (rng.random(USUAL) < 0.1) * rng.uniform(200, 5000, USUAL)
    elif name == "Giant blob":
        frame[500:1500, 1000:2500] += rng.uniform(10_000, 30_000, (1000, 1500))
    elif name == "Half NaN":
        frame[:, :2048] = np.nan
    hard, plain = race(ours(frame), ours(usual))
    ratio = hard / frame.size / (plain / usual.size)
    return {"Frame": name, "Time per pixel": f"{ratio:.2f}", "Extra memory": extra_memory(frame)}


def night(path: Path) -> Row:
    """Return how much sooner twelve files are done than by a loop over the peer."""
    frame, raw, out = np.load(path), path.parent / "raw", path.parent / "out"
    raw.mkdir()
    for number in range(12):
        fits.writeto(raw / f"{number}.fits", np.roll(frame, 100 * number, 1))

    def loop() -> None:
        for file in raw.iterdir():
            cleaned = ccdproc.cosmicray_lacosmic(CCDData.read(file, unit="adu"))
            cleaned.write(out / file.name, overwrite=True)

    batch = partial(crrhoads.clean_files, raw, out, overwrite=True, progress=False)
    mine, theirs = race(batch, loop, rounds=1)
    return {"Speed-up": f"{theirs / mine:.0f}×", "Seconds": f"{mine:.1f} / {theirs:.0f}"}


def comparisons(paths: dict[str, Path], cores: int) -> Iterator[Row]:
    """Yield the ratios for each frame."""
    for name, path in paths.items():
        one, every = (alone(against_the_peer, threads, path, threads) for threads in (1, cores))
        yield {
            "Frame": name,
            "One thread": f"{one[1] / one[0]:.1f}×",
            "All cores": f"{every[1] / every[0]:.1f}×",
            "Seconds, one thread": f"{one[0]:.2g} / {one[1]:.3g}",
            "Copies of the frame": f"{one[0] / one[2]:.0f}",
        }


def main() -> None:
    """Rewrite every stored result."""
    cores = os.cpu_count() or 1
    with tempfile.TemporaryDirectory() as scratch:
        paths = {name: Path(scratch, f"{number}.npy") for number, name in enumerate(FRAMES)}
        for name, path in paths.items():
            np.save(path, crrhoads.simulate(**FRAMES[name]).ccd.data)
        usual = paths["2048 × 4096"]
        save("speed", comparisons(paths, cores))
        save("speed-stages", ({"Frame": name, **alone(stages, 1, paths[name])} for name in paths))
        names = ("2048 × 4096", "9216 × 9216", "10% of pixels hit", "Giant blob", "Half NaN")
        save("speed-extremes", (alone(extreme, 1, usual, name) for name in names))
        save("speed-night", [alone(night, cores, usual)])


if __name__ == "__main__":
    main()
