"""Speed and memory beside L.A.Cosmic. Run ``python -m benchmarks.speed``."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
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
from crrhoads._detect.learned.step import run_round

from .accuracy import nebula
from .tables import save

USUAL, ROUNDS, MEMORY_CAP = (2048, 4096), 3, 6 << 30
# Each is simulated at 1000 × 1000 pixels and mirrored out.
FRAMES: dict[str, dict[str, Any]] = {
    "Typical": {},
    "Crowded": {"stars": 8000},
    "Nebula": {"sky": nebula()},
    "In orbit": {"fwhm": 1.5, "sky": 60, "hits": 6000},
    "Long slit": {"kind": "spectrum", "fwhm": 3, "sky": 100},
}
HARD = ("9216 × 9216", "64 × 131072", "10% of pixels hit", "Giant blob", "Half NaN")
START = "import crrhoads; crrhoads.cosmicray_rhoads(crrhoads.simulate().ccd)"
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
    """Run the jobs in turn, several times over. Return each one's least disturbed seconds."""
    times = np.zeros((rounds, len(jobs)))
    for index in np.ndindex(times.shape):
        start = time.perf_counter()
        jobs[index[1]]()
        times[index] = time.perf_counter() - start
    return times.min(0)


def ours(frame: np.ndarray, workers: int = 1) -> Callable[[], Any]:
    """Return a job that cleans a frame with everything automatic."""
    return partial(crrhoads.cosmicray_rhoads, frame, workers=workers)


def on_numpy_alone(frame: np.ndarray) -> None:
    """Clean a frame as if the C module had not been built."""
    with mock.patch("crrhoads._detect.learned.rounds.quickest_round", run_round):
        ours(frame)()


def against_the_peer(path: Path, threads: int) -> np.ndarray:
    """Return the peer's seconds and ours; and with one thread, ours on two and ours with no C."""
    frame = np.load(path)
    jobs = [partial(ccdproc.cosmicray_lacosmic, frame), ours(frame, threads)]
    others = [ours(frame, 2), partial(on_numpy_alone, frame)] if threads == 1 else []
    return race(*jobs, *others)


def extra_memory(frame: np.ndarray) -> str:
    """Return the peak beyond the input and the results, in float32 frames."""
    tracemalloc.start()
    results = ours(frame)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{(peak - sum(array.nbytes for array in results)) / frame.nbytes:.2f}"


def extreme(path: Path, name: str) -> Row:
    """Return a hard frame's time per pixel over that of the usual frame, and its memory."""
    usual, rng = np.load(path), np.random.default_rng(0)
    frame = np.tile(usual, (5, 3))[:9216, :9216].copy() if name == "9216 × 9216" else usual.copy()
    if name == "64 × 131072":
        frame = np.hstack(np.split(usual, 32))
    elif name == "10% of pixels hit":
        frame += (rng.random(USUAL) < 0.1) * rng.uniform(200, 5000, USUAL)
    elif name == "Giant blob":
        frame[500:1500, 1000:2500] += rng.uniform(10_000, 30_000, (1000, 1500))
    elif name == "Half NaN":
        frame[:, :2048] = np.nan
    hard, plain = race(ours(frame), ours(usual), rounds=2)
    ratio = hard / frame.size / (plain / usual.size)
    return {"Frame": name, "Time per pixel": f"{ratio:.2f}", "Extra memory": extra_memory(frame)}


def night(path: Path) -> Row:
    """Return how much sooner four files are done than by a loop over the peer."""
    frame, raw, out = np.load(path), path.parent / "raw", path.parent / "out"
    raw.mkdir()
    for number in range(4):
        fits.writeto(raw / f"{number}.fits", np.roll(frame, 100 * number, 1))

    def loop() -> None:
        for file in raw.iterdir():
            cleaned = ccdproc.cosmicray_lacosmic(CCDData.read(file, unit="adu"))
            cleaned.write(out / file.name, overwrite=True)

    batch = partial(crrhoads.clean_files, raw, out, overwrite=True, progress=False)
    mine, theirs = race(batch, loop, rounds=1)
    return {"Times as fast as the peer's loop": f"{theirs / mine:.1f}×"}


def start_up() -> Row:
    """Return the time of a new process that cleans 512 × 512 pixels, and that over the peer's."""
    peer = START.replace("crrhoads.cosmicray_rhoads", "import ccdproc; ccdproc.cosmicray_lacosmic")
    jobs = (
        partial(subprocess.run, [sys.executable, "-c", code], check=True) for code in (START, peer)
    )
    mine, theirs = race(*jobs)
    return {"Seconds": f"{mine:.1f}", "Time over the peer's": f"{mine / theirs:.2f}"}


def comparisons(paths: dict[str, Path]) -> Iterator[Row]:
    """Yield the ratios for each frame."""
    for name, path in paths.items():
        peer, one, two, no_c = alone(against_the_peer, 1, path, 1)
        peer_on_two, ours_on_two = alone(against_the_peer, 2, path, 2)
        yield {
            "Frame": name,
            "Times as fast, one thread each": f"{peer / one:.1f}×",
            "The same, with no C": f"{peer / no_c:.1f}×",
            "Two threads each": f"{peer_on_two / ours_on_two:.1f}×",
            "Our gain from two threads": f"{one / two:.2f}×",
            "Extra memory": alone(extra_memory, 1, np.load(path)),
        }


def awkward_frames() -> dict[str, np.ndarray]:
    """Return some small frames, and some in which most of the light is sharp."""
    y, x = np.indices((256, 256))
    comb = 300 + 5000 * 0.5 ** ((y % 8 - 4) ** 2 + (x % 6.3 - 3) ** 2)
    traces = 300 + 5000 * 0.5 ** (y % 5 - 2 - 0.002 * x) ** 2 * ((x + 11 * (y // 5)) % 40 < 32)
    options: dict[str, dict[str, Any]] = {
        "Typical": {},
        "Laser comb": {"sky": comb, "stars": 0},
        "Lenslet spectra": {"sky": traces, "stars": 0},
        "Crowded and undersampled": {"fwhm": 1.3, "stars": 50_000},
    }
    made = {f"{name}, 256 × 256": crrhoads.simulate(y.shape, **o) for name, o in options.items()}
    made["Typical, 64 × 64"] = crrhoads.simulate((64, 64))
    return {name: one.ccd.data for name, one in made.items()}


def small_frames() -> list[Row]:
    """Return the ratio for each of the `awkward_frames`."""
    rows = []
    for name, frame in awkward_frames().items():
        mine, theirs = race(ours(frame), partial(ccdproc.cosmicray_lacosmic, frame), rounds=5)
        rows.append({"Frame": name, "Times as fast, one thread each": f"{theirs / mine:.2g}×"})
    return rows


def main() -> None:
    """Rewrite every stored result."""
    with tempfile.TemporaryDirectory() as scratch:
        paths = {name: Path(scratch, f"{number}.npy") for number, name in enumerate(FRAMES)}
        for name, path in paths.items():
            frame = crrhoads.simulate((1000, 1000), **FRAMES[name]).ccd.data
            np.save(path, np.pad(frame, [(0, side - 1000) for side in USUAL], "symmetric"))
        usual = paths["Typical"]
        save("speed", comparisons(paths))
        save("speed-small", alone(small_frames, 1))
        save("speed-extremes", (alone(extreme, 1, usual, name) for name in HARD))
        save("speed-night", [alone(night, os.cpu_count() or 1, usual)])
        save("speed-start", [start_up()])


if __name__ == "__main__":
    main()
