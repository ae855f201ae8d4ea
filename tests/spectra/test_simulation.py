"""`simulate` with ``kind="spectrum"``."""

import numpy as np
import pytest
from scipy import signal

import crrhoads

SHAPE = (240, 500)


@pytest.mark.parametrize("slit", [None, 60, 15, 0])
def test_each_layout_is_a_spectrum_with_honest_noise(slit):
    made = crrhoads.simulate(SHAPE, kind="spectrum", slit=slit, seed=1)
    pulls = (made.ccd.data - made.hits - made.truth) / made.noise
    assert pulls.std() == pytest.approx(1, abs=0.01)
    found = crrhoads.detect(made.ccd)
    assert found.kind == "spectrum"
    assert found.crmask[made.hits > 5 * made.noise].mean() > 0.86


@pytest.mark.parametrize(("slit", "count"), [(60, 3), (15, 9), (0, 24)])
def test_slit_sets_how_many_spectra_there_are(slit, count):
    truth = crrhoads.simulate(SHAPE, kind="spectrum", slit=slit, stars=0).truth
    assert np.sum(np.diff((truth[:, 250] > 100).astype(int)) > 0) == count


@pytest.mark.parametrize("fwhm", [2.5, 5.0])
def test_the_lines_have_the_width_asked_for(fwhm):
    row = crrhoads.simulate((100, 3000), kind="spectrum", fwhm=fwhm, stars=0).truth[85]
    widths = signal.peak_widths(row, signal.find_peaks(row, prominence=1000)[0])[0]
    # Blends are wider, and the pixel adds 0.68 in quadrature.
    assert np.median(widths) == pytest.approx(np.hypot(fwhm, 0.68), rel=0.08)


def test_the_catalogue_lists_the_emission_lines():
    made, empty = (crrhoads.simulate(SHAPE, kind="spectrum", stars=n) for n in (300, 0))
    at = tuple(np.rint(made.stars[axis]).astype(int) for axis in "yx")
    assert len(made.stars) > 20
    assert np.all((made.truth - empty.truth)[at] > 0.8 * made.stars["peak"])
    assert np.median(abs(made.truth - empty.truth)) < 1


def test_the_seed_fixes_the_frame():
    a, b, c = (crrhoads.simulate((64, 99), kind="spectrum", seed=n).ccd.data for n in (1, 1, 2))
    assert np.array_equal(a, b)
    assert not np.array_equal(a, c)


@pytest.mark.parametrize(
    ("options", "name"),
    [({"slit": 20}, "slit"), ({"kind": "spectrum", "slit": -1}, "slit"), ({"kind": "arc"}, "kind")],
)
def test_bad_arguments_are_named(options, name):
    with pytest.raises(ValueError, match=name):
        crrhoads.simulate(**options)
