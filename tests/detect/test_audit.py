"""The audit, shown masks that are known to be right or wrong."""

import numpy as np
import pytest
from helpers import SIGMA, SKY, blank, observe, star_grid
from scipy import ndimage

import crrhoads
from crrhoads._detect import extended
from crrhoads._detect.results import Caution, DoubtfulEvents, HitPixels, PlaneResult


@pytest.fixture
def audit(monkeypatch):
    """Return a function that cleans a frame as if the method had flagged some mask."""

    def detect(frame, mask, fill=SKY, **options):
        def find(model, k):
            (y, x), residual = np.nonzero(mask), model.exposure.residual
            light = (np.broadcast_to(fill, mask.shape)[mask] - SKY) / residual.scale
            hits = HitPixels(y, x, light, 0 * light + 1, 0 * light + 9)
            return PlaneResult(model, hits, DoubtfulEvents.none(), 1)

        monkeypatch.setattr(extended, "find", find)
        return crrhoads.detect(frame, **options)

    return detect


@pytest.mark.parametrize("scene", [{}, {"stars": 8000}, {"kind": "spectrum"}, {"hits": 8000}])
def test_the_true_hits_pass(audit, scene):
    shares = []
    for seed in range(3):
        made = crrhoads.simulate(**{"hits": 1500, "sky": SKY, "seed": seed} | scene)
        mask = made.hits > 2 * made.noise
        shares.append(np.sum(audit(made.ccd.data, mask, made.truth).crmask != mask) / mask.sum())
    # A few tracks that lie along a line, or along the slit's end, are taken for pieces of it.
    assert max(shares) <= 0.03 * ("kind" in scene)
    assert np.mean(shares) < 0.013


def shaved(peaks, loss):
    light, y, x = star_grid(3.5, peaks, border=100)
    mask = np.zeros(light.shape, bool)
    mask[y, x] = True
    frame = observe(light)
    return frame, mask, frame - loss(light), set(zip(x.tolist(), y.tolist(), strict=True))


def test_flags_that_favour_stars_are_warned_of_with_their_places(audit):
    frame, mask, fill, places = shaved(np.geomspace(3e3, 3e4, 16), lambda light: 500)
    with pytest.warns(crrhoads.LightLossWarning, match="16 events lie on sources") as caught:
        # Users aim their own trials at stars, so coincidence alone withdraws nothing.
        np.testing.assert_array_equal(audit(frame, mask, fill).crmask, mask)
    assert sum(f"({x}, {y})" in str(caught[0].message) for x, y in places) == 5


def test_flags_that_grow_with_the_stars_are_withdrawn(audit):
    frame, mask, fill, places = shaved(np.geomspace(3e3, 3e4, 32), lambda light: light / 5)
    with pytest.warns(crrhoads.CosmicRayWarning, match="32 events were left in") as caught:
        found = audit(frame, mask, fill)
    assert not found.crmask.any()
    assert set(found.doubtful.iterrows("x", "y")) == places
    assert [one.category for one in caught] == [crrhoads.CosmicRayWarning]


@pytest.mark.parametrize(("count", "kept"), [(24, False), (160, True)])
def test_whole_sources_of_one_shape_are_noticed(audit, count, kept):
    light = star_grid(2.5, np.geomspace(1500, 9000, count))[0]
    with pytest.warns(crrhoads.CosmicRayWarning, match="repeat in shape" if kept else "one shape"):
        assert audit(observe(light), light > 2 * SIGMA).crmask.any() != kept


def test_a_piece_of_a_line_is_put_back_and_a_track_across_it_is_not(audit):
    y, x = np.indices((300, 200))
    line = 3000 * 0.5 ** (x - 60 - 0.04 * y) ** 2
    track = 2000 * 0.5 ** ((x + y - 300) ** 2 / 2) * (abs(x - 70) < 30)
    piece, hit = (line > 100) & (abs(y - 80) < 40), track > 100
    found = audit(observe(line) + track, piece | hit, SKY + line * ~piece)
    np.testing.assert_array_equal(found.crmask, hit)
    with pytest.warns(crrhoads.LightLossWarning, match="pieces of lines"):
        assert not audit(observe(line), line > 100).crmask.any()


@pytest.mark.filterwarnings("ignore::crrhoads.LightLossWarning")
def test_pieces_of_sharp_tilted_lines_are_put_back_though_their_brightness_ripples():
    made = crrhoads.simulate((500, 1500), kind="spectrum", sky=100, fwhm=2.2, stars=200, seed=0)
    mask = crrhoads.detect(made.ccd.data, gain=1).crmask
    # The network takes whole stretches of these lines for tracks. 142 pixels are not put back.
    assert mask[~ndimage.maximum_filter(made.hits > made.noise / 2, 3)].sum() < 160


def test_a_track_is_not_put_back_for_a_line_that_it_only_points_at(audit):
    y, x = np.indices((300, 200))
    lines = 2000 * 0.5 ** ((x % 12 - 6) ** 2 / 8) * (y > 22)
    track = 2000 * 0.5 ** ((x - 3 * y - 60) ** 2 / 20) * (abs(y - 8) < 5)
    found = audit(observe(lines) + track, track > 100, kind="spectrum")
    np.testing.assert_array_equal(found.crmask, track > 100)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_piece_of_a_warm_column_is_put_back_and_hits_like_it_are_not(audit, turn):
    y, x = np.indices((400, 200))
    column, piece = 600.0 * (x == 60) * (y > 100), (x == 60) & (y > 100) & (y < 130)
    across, along = (x + y == 300) & (abs(x - 70) < 30), (x == 120) & (abs(y - 80) < 35)
    charge = 2000 * (across | along) + 3000 * (x == 150) * (y > 20) * np.exp((20 - y) / 130)
    hit = charge > 100
    found = audit(turn(observe(column) + charge), turn(piece | hit), turn(SKY + column * ~piece))
    np.testing.assert_array_equal(found.crmask, turn(hit))


def test_a_dark_is_not_audited(audit):
    light = star_grid(2.5, np.geomspace(1500, 9000, 160))[0]
    assert audit(observe(light), light > 2 * SIGMA, kind="dark").crmask.any()


def test_the_bright_halves_of_dipoles_are_noticed(audit):
    frame, mask = blank((300, 300)), np.zeros((300, 300), bool)
    mask[20::50, 20::50] = True
    frame += 1000 * (mask - 1.0 * np.roll(mask, 2, 0))
    with pytest.warns(crrhoads.LightLossWarning, match="36 events lie beside dips"):
        audit(frame, mask)


def test_flags_confined_to_bright_light_are_noticed(audit):
    light, mask = np.zeros((400, 400)), np.zeros((400, 400), bool)
    light[:, 190:215], mask[10::20, 202] = 3000, True
    with pytest.warns(crrhoads.LightLossWarning, match="20 events lie on bright light"):
        audit(observe(light) + 2000 * mask, mask, SKY + light, kind="image")


def test_places_in_one_colour_of_a_mosaic_are_given_in_the_frame():
    assert "(21, 6)" in str(Caution("", ((3, 10),)).moved(2, 0, 1))
