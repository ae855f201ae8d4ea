"""The results in the docs are the code's own."""

import pytest

from benchmarks import spectra
from benchmarks.tables import load


def test_a_stored_row_is_current():
    stored, now = load("spectra")[0], next(spectra.compare("Long slit"))
    assert float(now["Found"][:-1]) == pytest.approx(float(stored["Found"][:-1]), abs=0.5)
    assert int(now["Wrong"]) == pytest.approx(int(stored["Wrong"]), rel=0.2)
    assert now["Harmed"] == stored["Harmed"]


def test_fills_follow_faint_and_bright_sky_lines_within_their_stated_error():
    for row in spectra.fills_along_lines():
        height, bias, _, ratio = map(float, row.values())
        # The network alone fills a line of 2 sigma 1.2 sigma too low, which is 3 times its error.
        assert abs(bias) < 0.4 + 0.012 * height
        assert (0.7 if height else 0.3) < ratio < 1.3


def test_fills_on_curved_orders_keep_to_their_stated_error():
    # About 1% are beyond 4 sigma. If the orders are taken for straight lines, 10% are.
    assert float(spectra.fills("Echelle")["Beyond 4"][:-1]) < 1.5
