"""The results in the docs are the code's own, and say what the docs claim."""

import numpy as np
import pytest

from benchmarks import paper
from benchmarks.tables import load


def table_1():
    return {
        (int(row["k"]), int(row["Columns"])): [float(row[str(f)].split()[0]) for f in paper.FWHMS]
        for row in load("paper-table1")
    }


def test_table_1_reproduces():
    ours, theirs = (
        np.array([table[key] for key in paper.PUBLISHED]) for table in (table_1(), paper.PUBLISHED)
    )
    np.testing.assert_array_equal(ours == 0, theirs == 0)
    assert abs(ours - theirs).mean() <= 0.05


@pytest.mark.parametrize(
    ("k", "columns", "fwhm"), [(3, 1, 4), (4, 2, 3.175), (4, 2, 5.04), (5, 4, 8)]
)
def test_a_sample_of_table_1_is_current(k, columns, fwhm):
    stored = table_1()[k, columns][paper.FWHMS.index(fwhm)]
    # The rounding, and one step of the search.
    assert paper.column_sensitivity(k, columns, fwhm) == pytest.approx(stored, abs=0.008)


def test_a_stored_threshold_is_current():
    row = next(row for row in load("paper-threshold") if row["FWHM"] == "3")
    assert 100 * paper.single_pixel_threshold(3, 0.3) == pytest.approx(
        int(row["y = 0.3"][:-1]), abs=1
    )


def test_a_stored_noise_is_current():
    row = next(row for row in load("paper-noise") if row["FWHM"] == "3")
    assert paper.filtered_noise(3, 500) == pytest.approx(float(row["500 stars"]), abs=0.002)


def test_star_centres_are_flagged_no_more_often_than_sky():
    rows = [{key: float(value) for key, value in row.items()} for row in load("paper-false-alarms")]
    sky = {row["y"]: row["flagged"] / row["tested"] for row in rows if row["peak"] == 0}
    for row in rows:
        expected = sky[row["y"]] * row["tested"]
        assert row["flagged"] < expected + 3 * np.sqrt(expected)
    again = paper.false_alarms(0.3, 0, frames=1)
    # 7,000 counts are good to 1.2%.
    assert again["flagged"] / again["tested"] == pytest.approx(sky[0.3], rel=0.04)
