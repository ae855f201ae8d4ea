"""The results in the docs are the code's own."""

import pytest

from benchmarks import spectra
from benchmarks.tables import load


def test_a_stored_row_is_current():
    stored, now = load("spectra")[0], next(spectra.compare("Long slit"))
    assert float(now["Found"][:-1]) == pytest.approx(float(stored["Found"][:-1]), abs=0.5)
    assert int(now["Wrong"]) == pytest.approx(int(stored["Wrong"]), rel=0.2)
    assert now["Harmed"] == stored["Harmed"]
