"""The sky level, from photutils."""

import os
import threading
import warnings

import numpy as np
from astropy.stats import SigmaClip
from photutils.background import Background2D, MeanBackground
from scipy import ndimage

from .._arrays import Array
from .mesh import Boxes, Mesh

# Background2D edits the process's warning filters, so two threads must not be in it at once.
_lock = threading.Lock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def measure_background(samples: Array, boxes: Boxes) -> Mesh:
    """Return the sky from a grid of ``samples`` of the boxes, in which bad pixels are NaN."""
    good = np.isfinite(samples)
    if not good.any():
        return Mesh(np.zeros((1, 1)), boxes.shape)
    # Background2D may work in float32, so it is given values of order one.
    some = samples[good][:: good.sum() // 4096 + 1]
    offset = np.median(some)
    scale = np.percentile(abs(some - offset), 75) or 1.0
    scaled = np.where(good, (samples - offset) / scale, 0).clip(-1e15, 1e15)
    with _lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mesh = Background2D(
            scaled,
            (samples.shape[0] // boxes.counts[0], samples.shape[1] // boxes.counts[1]),
            mask=~good,
            exclude_percentile=100,
            filter_size=1,
            sigma_clip=SigmaClip(sigma=3, maxiters=5),
            # The filter is linear, so it is the mean of the sky that must come out as zero.
            bkg_estimator=MeanBackground(sigma_clip=None),
        ).background_mesh
    return Mesh(_without_stars(mesh.astype(float)) * scale + offset, boxes.shape, extrapolate=True)


def _without_stars(mesh: Array) -> Array:
    # Background2D's own median filter would flatten a gradient in the outermost boxes.
    padded = np.pad(mesh, 1, mode="reflect", reflect_type="odd")
    return ndimage.median_filter(padded, 3)[1:-1, 1:-1]
