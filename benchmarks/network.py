"""
The default method, on the training's kind of frame but other seeds.

Run ``python -m benchmarks.network``. With ``audit`` after it, which needs torch, a network is
trained briefly without some subjects, and the audit is shown what it does to them.
"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
from scipy import ndimage

import crrhoads
from crrhoads._detect.learned.network import trained
from training.simulator.exposure import HELD_BACK, Simulated, simulate

from .tables import save

# No run of training reaches these seeds.
FIRST_SEED, FRAMES = 10**12, 300
# What the short run never sees, and for each test the ingredient that it is then shown.
UNSEEN = ("spot_grid", "fibres", "short_slits", "long_slit", "slitless", "difference image")
SHOWN, EACH = ("spot_grid", "fibres", "short_slits", "difference image"), 30
# The kinds of frame that are measured apart, with this many of each, and their ingredients.
KINDS = {
    "Infrared array": ["deep wells", "coupled pixels"],
    "CMOS camera, one colour": ["thin", "colour mosaic", "one colour"],
    "EMCCD": ["EMCCD"],
    "Difference image": ["difference image"],
}
OF_EACH_KIND = 100
# A place has lost light from this many sigma, and a frame is wrecked from this many places.
LOST, WRECKED = 10, 5
Row = dict[str, Any]


def trial(made: Simulated) -> Row:
    """Clean one frame, and return what was found, what was lost and what was said."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        cleaned, mask = crrhoads.cosmicray_rhoads(np.ma.array(made.data, mask=made.mask), workers=1)
    charge = (made.data - made.unhit) / made.sigma
    strong = (charge > 5) & ~np.ma.getmaskarray(cleaned)
    labels = ndimage.label(mask & ~ndimage.maximum_filter(charge > 0.5, 5), np.ones((3, 3)))[0]
    lost = np.bincount(labels.ravel(), ((made.unhit - cleaned.data) / made.sigma).ravel())[1:]
    return {
        "found": mask[strong].mean() if strong.sum() >= 20 else np.nan,
        "lost": np.sum(lost > LOST),
        "alarmed": any(one.category is crrhoads.LightLossWarning for one in said),
    }


def columns(frames: list[Simulated]) -> list[np.ndarray]:
    """Return the share found, the places lost and the alarm, for each of some frames."""
    trials = [trial(made) for made in frames]
    return [np.array([one[key] for one in trials]) for key in trials[0]]


def compare() -> Iterator[Row]:
    """Yield a row for all kinds of frame together, and then one for each of the `KINDS`."""
    yield summary("Any", [simulate(FIRST_SEED + n, HELD_BACK) for n in range(FRAMES)])
    # A field with curvature is never made into a difference image.
    without = (*HELD_BACK, "field curvature")
    for kind, only in KINDS.items():
        yield summary(kind, [simulate(FIRST_SEED + n, without, only) for n in range(OF_EACH_KIND)])


def summary(kind: str, frames: list[Simulated]) -> Row:
    """Return the figures for some frames."""
    found, lost, alarmed = columns(frames)
    return {
        "Frames": f"{kind} ({len(frames)})",
        "Found": f"{np.nanmean(found):.1%}",
        "Harmed": f"{np.mean(lost > 0):.1%}",
        "Wrecked": f"{np.mean(lost >= WRECKED):.1%}",
        "Wrecked in silence": f"{np.mean((lost >= WRECKED) & ~alarmed):.1%}",
        "LightLossWarning": f"{alarmed.mean():.1%}",
    }


def unseen_subjects() -> Iterator[Row]:
    """Yield what the audit makes of frames that are unlike any in a short run of training."""
    import torch

    from training.train import train

    torch.set_num_threads(1)
    weights = train(steps=1200, frames=1000, without=HELD_BACK + UNSEEN)
    with mock.patch.object(trained(), "weights", {k: v.astype("f4") for k, v in weights.items()}):
        for name in SHOWN:
            others = ["field curvature", "spot_grid"] if name == "difference image" else []
            frames = [
                simulate(FIRST_SEED + number, (*HELD_BACK, *others), [name])
                for number in range(EACH)
            ]
            with mock.patch("crrhoads._detect.pipeline.audited", lambda found: found):
                wrecked = columns(frames)[1] >= WRECKED
            _, lost, alarmed = columns(frames)
            yield {
                "Left out": name.replace("_", " "),
                "Frames": EACH,
                "Wrecked with no audit": wrecked.sum(),
                "Of those, saved or warned of": np.sum(wrecked & (alarmed | (lost < WRECKED))),
                "Warnings on unharmed frames": np.sum(alarmed & (lost == 0)),
            }


def main() -> None:
    """Rewrite one of the stored results."""
    if sys.argv[1:] == ["audit"]:
        save("audit", unseen_subjects())
    else:
        save("network", compare())


if __name__ == "__main__":
    main()
