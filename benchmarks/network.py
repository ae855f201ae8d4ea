"""
The default method, on the training's kind of frame but other seeds.

Run ``python -m benchmarks.network``. With ``unseen`` after it, which needs torch, both networks
are trained briefly without some ingredients, and are then shown those.
"""

import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from typing import Any
from unittest import mock

import numpy as np
from scipy import ndimage

import crrhoads
from crrhoads._detect import extended, verdict
from crrhoads._detect.events import Events
from crrhoads._detect.learned import network
from crrhoads._detect.model import FrameModel
from training.simulator.exposure import Simulated, simulate

from .tables import save

# No run of training reaches these seeds.
FIRST_SEED, FRAMES = 10**12, 600
# The kinds of frame that are measured apart, with this many of each, and their ingredients.
KINDS = {
    "Stars, FWHM over 2": ["stars", "seeing"],
    "Stars, FWHM under 2": ["stars", "undersampled"],
    "Coarse, crowded mosaic": ["confusion"],
    "No stars": ["blank_sky"],
    "Lenslet spectra": ["lenslets"],
    "Spectra as rows": ["stacked rows"],
    "Warm camera": ["warm camera"],
    "One colour of a Bayer sensor": ["stars", "thin", "colour mosaic", "Bayer", "one colour"],
    "Infrared array": ["deep wells", "coupled pixels"],
    "EMCCD": ["EMCCD"],
    "Difference image": ["difference image"],
}
OF_EACH_KIND = 50
# These would take the place of an ingredient that is asked for.
RIVALS = "stacked rows", "field curvature"
# What the short run never sees.
UNSEEN = "spot_grid", "fibres", "airy", "fast_lens", "globular", "lenslets"
# A place has lost light from this many sigma, and a frame is wrecked from this many places.
LOST, WRECKED = 10, 5
Row = dict[str, Any]


def frames(count: int, only: Collection[str] = ()) -> Iterator[Simulated]:
    """Yield frames that all have some ingredients."""
    without = [name for name in RIVALS if only and name not in only]
    return (simulate(FIRST_SEED + number, without, only) for number in range(count))


def trial(made: Simulated) -> tuple[float, int, bool]:
    """Clean one frame. Return the share found, the places lost, and whether it warned of a loss."""
    with warnings.catch_warnings(record=True, action="always") as said:
        cleaned, mask = crrhoads.cosmicray_rhoads(np.ma.array(made.data, mask=made.mask), workers=1)
    charge = (made.data - made.unhit) / made.sigma
    strong = (charge > 5) & ~np.ma.getmaskarray(cleaned)
    labels = ndimage.label(mask & ~ndimage.maximum_filter(charge > 0.5, 5), np.ones((3, 3)))[0]
    lost = np.bincount(labels.ravel(), ((made.unhit - cleaned.data) / made.sigma).ravel())[1:]
    alarmed = any(one.category is crrhoads.LightLossWarning for one in said)
    return mask[strong].mean() if strong.sum() >= 20 else np.nan, np.sum(lost > LOST), alarmed


def summary(some: Iterable[Simulated]) -> Row:
    """Return the figures for some frames."""
    found, lost, alarmed = map(np.array, zip(*map(trial, some), strict=True))
    return {
        "Found": f"{np.nanmean(found):.1%}",
        "Harmed": f"{np.mean(lost > 0):.1%}",
        "Wrecked": f"{np.mean(lost >= WRECKED):.1%}",
        "Wrecked in silence": f"{np.mean((lost >= WRECKED) & ~alarmed):.1%}",
        "Warnings that were right": f"{np.sum(alarmed & (lost > 0))} of {alarmed.sum()}",
    }


def compare() -> Iterator[Row]:
    """Yield a row for all kinds of frame together, and then one for each of the `KINDS`."""
    yield {"Frames": f"Any ({FRAMES})"} | summary(frames(FRAMES))
    for kind, only in KINDS.items():
        yield {"Frames": kind} | summary(frames(OF_EACH_KIND, only))


def _by_the_pixels_alone(_: FrameModel, events: Events) -> verdict.Verdicts:
    """Remove an event if its pixels' mean odds are six to one."""
    return verdict.Verdicts(
        events.mean(events.pixels.odds) - np.log(6), *np.zeros((2, len(events)))
    )


def unseen_ingredients() -> Iterator[Row]:
    """Yield how a short run of training fares on frames that are unlike any that it has seen."""
    import torch

    from training.train import train, train_verdict

    def using(module: Any, weights: dict[str, np.ndarray]) -> Any:
        precise = {name: values.astype("f4") for name, values in weights.items()}
        return mock.patch.object(module.trained(), "weights", precise)

    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    pixels = train(steps=1500, frames=1200, without=UNSEEN)
    with using(network, pixels), using(verdict, train_verdict(pixels, 1500, without=UNSEEN)):
        seen = [simulate(FIRST_SEED + number, UNSEEN) for number in range(2 * OF_EACH_KIND)]
        for name in ("nothing", *UNSEEN):
            some = seen if name == "nothing" else list(frames(OF_EACH_KIND, [name]))
            with mock.patch.object(extended, "judge_events", _by_the_pixels_alone):
                alone = summary(some)
            whole = summary(some)
            cells = {key: f"{whole[key]} / {alone[key]}" for key in ("Found", "Harmed", "Wrecked")}
            yield {"New to it": name.replace("_", " ")} | cells


def main() -> None:
    """Rewrite one of the stored results."""
    if sys.argv[1:] == ["unseen"]:
        save("network-unseen", unseen_ingredients())
    else:
        save("network", compare())


if __name__ == "__main__":
    main()
