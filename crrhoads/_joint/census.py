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

# Hits reach this FWHM in pixels, and true stars follow their PSF to well within this share.
_WIDEST_HIT, _UNLIKE = 2.4, 0.1
# A FWHM that changes by under this share, about its own error, is not worth another search.
_SAME = 0.05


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


def may_rest_on_hits(search: Search) -> bool:
    """Tell whether a PSF was measured from objects as sharp as hits, or unlike each other."""
    model, psf = search.model, search.model.psf.sharpest
    measured = model.kind == "image" and model.psf.source == "measured"
    return measured and (psf.minor < _WIDEST_HIT or psf.misfit > _UNLIKE)


def with_true_stars(view: View, partners: Sequence[Partner], camera: Camera) -> Search | None:
    """Return a new search if the model changes without the objects that do not recur."""
    search = view.plane.search
    if not (refuted := _refuted(view, partners)).any():
        return None
    exposure = replace(search.exposure, real=search.exposure.real * ~refuted)
    old, new = search.model, choose_model(exposure, camera, search.options)
    same = new.kind == old.kind and abs(new.psf.sharpest.fwhm / old.psf.sharpest.fwhm - 1) < _SAME
    return None if same else Search(exposure, new, search.options)
