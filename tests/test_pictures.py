from dataclasses import replace

import numpy as np
import pytest

import crrhoads
from crrhoads._detect.results import DoubtfulEvents
from crrhoads._plots import shrunk
from tests.fits.files import sky


def test_the_likeliest_misses_are_shown_first():
    found = crrhoads.detect(sky(), psffwhm=3)
    doubts = DoubtfulEvents(
        np.array([0, 50]), np.array([70, 111]), np.ones(2), np.array([0.1, 0.4])
    )
    found = replace(found, _outcome=replace(found._outcome, doubtful=doubts))
    panels = crrhoads.plot_detection(found).subfigs[1].subfigs
    (misses,) = (panel for panel in panels if panel.get_suptitle() == "Likeliest misses")
    shown = [(axes.get_title(), axes.texts[0].get_text()) for axes in misses.axes if axes.images]
    assert shown == [("x=111, y=50", "40%"), ("x=70, y=0", "10%")]


@pytest.mark.parametrize("shape", [(90, 700), (700, 90)])
def test_a_long_frame_gets_the_width_of_the_page(shape):
    figure = crrhoads.plot_detection(crrhoads.detect(sky(hits=np.zeros(shape, bool)), psffwhm=3))
    figure.draw_without_rendering()
    for axes in figure.subfigs[0].axes:
        assert axes.bbox.width > 0.85 * figure.bbox.width
        assert axes.get_xlim() == (-0.5, 699.5)


def test_shrinking_keeps_the_brightest_of_each_block():
    image = np.random.default_rng(0).random((7, 11))
    image[0, 0] = np.nan
    blocks = [[np.nanmax(image[y : y + 3, x : x + 3]) for x in (0, 3, 6, 9)] for y in (0, 3, 6)]
    np.testing.assert_array_equal(shrunk(image, 3), blocks)
