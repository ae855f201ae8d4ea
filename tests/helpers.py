"""Frames for tests."""

import os
from pathlib import Path

import numpy as np
import pytest

from crrhoads._simulate import scenery

SKY = 400.0
SIGMA = np.sqrt(SKY + 25)
FRAMES = Path(os.environ.get("CRRHOADS_FRAMES", Path(__file__).parents[2] / "shared" / "frames"))
needs_frames = pytest.mark.skipif(not FRAMES.is_dir(), reason="the real frames are not here")
allow_sharp = pytest.mark.filterwarnings("ignore:The .* undersampled")
# Where many hits are aimed at sources, the verdict expects to have taken some of their light.
aimed_hits = pytest.mark.filterwarnings("ignore::crrhoads.LightLossWarning")


def observe(light, sky=SKY, seed=0, readnoise=5):
    rng = np.random.default_rng(seed)
    return rng.poisson(light + sky) + rng.normal(0, readnoise, light.shape)


def blank(shape=(120, 130), **options):
    return observe(np.zeros(shape), **options)


def star_grid(fwhm, peaks, wings=0.001, columns=8, border=0, seed=0):
    """Return the light of well-separated stars, one for each peak, and their nearest pixels."""
    rng, step = np.random.default_rng(seed), int(6 * fwhm) + 10
    light = np.zeros((step * -(-len(peaks) // columns) + 2 * border, step * columns))
    y, x = step // 2 + step * np.array(np.divmod(np.arange(len(peaks)), columns))
    y += border
    for place in zip(y, x, peaks, strict=True):
        stamp = scenery.star(fwhm, wings, 1, *rng.uniform(-0.5, 0.5, 2), step + border // 2)
        scenery.add_stamp(light, place[2] * stamp, *place[:2])
    return light, y, x


def box_sums(image, y, x, radius):
    return np.array(
        [
            image[j - radius : j + radius + 1, i - radius : i + radius + 1].sum()
            for j, i in zip(y, x, strict=True)
        ]
    )


def differing(mask, reference):
    """The pixels on which two masks disagree, as a share of the reference."""
    return (mask != reference).sum() / reference.sum()
