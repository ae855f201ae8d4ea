"""
Set simulated hits beside real ones: ``python -m training.compare_hits DARK.fits ...``.

Each file is a frame in electrons that holds little but hits.
"""

import sys

import numpy as np
from astropy.io import fits
from scipy import ndimage

from crrhoads._arrays import Array

from .simulator.chance import Dice
from .simulator.hits import SENSORS, tracks

# Pixels count from this many electrons, and events from this peak, which leaves out warm pixels.
_RIM, _PEAK = 50, 300


def describe(charge: Array) -> str:
    """Return the quartiles of the events' charge, area, and share of the charge in one pixel."""
    labels, count = ndimage.label(charge > _RIM, np.ones((3, 3)))
    numbers = np.arange(1, count + 1)
    peak, total = ndimage.maximum(charge, labels, numbers), ndimage.sum(charge, labels, numbers)
    columns = {
        "charge": total,
        "area": np.bincount(labels.ravel())[1:],
        "in the peak": peak / total,
    }
    quartiles = {name: np.percentile(v[peak > _PEAK], [25, 50, 75]) for name, v in columns.items()}
    return "; ".join(f"{name} {a:.3g}, {b:.3g}, {c:.3g}" for name, (a, b, c) in quartiles.items())


def main() -> None:
    """Print a line for each kind of sensor, pooled over 30 of them, and one for each file."""
    dice, shape = Dice(0), (500, 500)
    for sensor in SENSORS:
        frames = [
            tracks(dice, sensor(dice), dice.uniform(0, 500, (80, 2)), shape) for _ in range(30)
        ]
        print(f"{sensor.__name__}: {describe(np.vstack(frames))}")
    for path in sys.argv[1:]:
        frame = np.nan_to_num(fits.getdata(path).astype(float))
        print(f"{path}: {describe(frame - np.median(frame))}")


if __name__ == "__main__":
    main()
