"""Stars recur on the sky and hits do not, which can correct the PSF of a field with few stars."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._detect.models import choose_model
from .._detect.search import Search
from .._measure.frame import Camera
from .matching import RADIUS, pair_up
from .register import Partner, inside
from .view import View


def _refuted(view: View, partners: Sequence[Partner]) -> Array:
    """Tell which objects of the census lie in other exposures, and show in none of them."""
    objects = view.plane.search.exposure.objects
    covered, seen = np.zeros((2, len(objects)), bool)
    for other, registration in partners:
        places = registration(objects.x + 1j * objects.y)
        covered |= inside(places, other.plane.shape, -2)
        # Peaks are known only to the pixel, and the registration may rest on headers alone.
        seen[pair_up(places, other.peaks, 2 * RADIUS)[0]] = True
    return covered & ~seen


def with_true_stars(
    views: Sequence[View], partners: Sequence[Sequence[Partner]], camera: Camera
) -> list[Search] | None:
    """Return new searches if the PSF rests on objects that do not recur, and otherwise None."""
    searches, changed = [view.plane.search for view in views], False
    for number, (search, some) in enumerate(zip(searches, partners, strict=True)):
        exposure = search.exposure
        if search.model.kind != "image" or search.model.psf.source != "measured":
            continue
        refuted = _refuted(views[number], some)
        # The PSF is taken from the narrowest objects, so only those that are as narrow count.
        narrow = exposure.real * (exposure.objects.minor < 1.25 * search.model.psf.sharpest.minor)
        if narrow @ refuted > narrow @ ~refuted:
            exposure = replace(exposure, real=exposure.real * ~refuted)
            options = replace(search.options, kind="image")
            searches[number] = Search(exposure, choose_model(exposure, camera, options), options)
            changed = True
    return searches if changed else None
