import numpy as np
import pytest
from helpers import SIGMA, allow_sharp, blank, observe, star_grid

import crrhoads

both = pytest.mark.parametrize("method", ["extended", "paper"])


@both
@pytest.mark.parametrize("fwhm", [2.5, 4, 6])
def test_hits_at_edges_and_beside_bad_pixels(method, fwhm):
    frame = np.ma.array(blank(), mask=False)
    frame.mask[:, 60], frame.data[:, 60], frame.data[30, 30] = True, 1e6, np.nan
    y, x = [0, 0, -1, -1, 0, 70, -1, 40, 90, 30], [0, -1, 0, -1, 20, 0, 90, 61, 59, 31]
    frame.data[y, x] += 15 * SIGMA
    mask = crrhoads.cosmicray_rhoads(frame, method=method, psffwhm=fwhm)[1]
    assert mask[y, x].all()
    assert mask.sum() <= len(y) + 2


@pytest.mark.parametrize(
    ("where", "least"),
    [
        (np.s_[0, 40:43], 1),
        # A known fault: a longer one may be taken for part of a warm row.
        (np.s_[-1, 40:52], 0.3),
        (np.s_[:2, :2], 1),
        (np.s_[50:52, -2:], 1),
    ],
)
def test_larger_hits_at_edges(where, least):
    frame = blank()
    frame[where] += 50 * SIGMA
    assert crrhoads.cosmicray_rhoads(frame, psffwhm=4)[1][where].mean() >= least


@both
@pytest.mark.parametrize("height", [15, 300])
def test_a_flat_three_by_three_hit(method, height):
    frame = blank()
    frame[50:53, 50:53] += height * SIGMA
    assert crrhoads.cosmicray_rhoads(frame, method=method, psffwhm=6)[1][50:53, 50:53].all()


@pytest.mark.parametrize(("method", "sky"), [("extended", 10), ("extended", 5000), ("paper", 5000)])
@pytest.mark.parametrize("dead", ["pixels", "columns", "rows"])
def test_dead_pixels_flag_nothing_on_sky_or_on_stars(method, sky, dead):
    light, y, x = star_grid(4, np.geomspace(500, 40_000, 16), 0.3, columns=4)
    frame = observe(light, sky)
    before = crrhoads.detect(frame, method=method).crmask
    y, x = np.append(y + np.arange(16) % 3, 3), np.append(x + np.arange(16) % 2, 3)
    frame[{"pixels": (y, x), "columns": np.s_[:, x[::5]], "rows": y[::4]}[dead]] = 0
    cleaned, mask = crrhoads.cosmicray_rhoads(frame, method=method)
    assert not (mask & ~before).any()
    np.testing.assert_array_equal(cleaned[~mask], frame[~mask])


@pytest.mark.parametrize("wings", [0.001, 0.3])
# Further out, the sliver of a Gaussian star that is left in the frame is as sharp as a hit.
@pytest.mark.parametrize("offset", range(-2, 4))
def test_stars_cut_by_the_edge_or_a_mask_are_left_alone(offset, wings):
    light, y, x = star_grid(3.5, np.geomspace(1000, 50_000, 48)[::-1], wings)
    frame = np.ma.array(observe(light), mask=False)
    frame.mask[:, x[3] + offset : x[3] + offset + 2] = True
    window = np.s_[y[0] - offset :, x[0] - offset :]
    assert not crrhoads.cosmicray_rhoads(frame[window])[1][light[window] > 5 * SIGMA].any()


@both
@pytest.mark.parametrize("seed", range(20))
def test_a_dark_frame_gives_exactly_its_thirty_pixels(method, seed):
    rng = np.random.default_rng(seed)
    frame, hits = rng.normal(0, 5.3, (100, 100)), np.zeros((100, 100), bool)
    hits.flat[rng.choice(10_000, 30, replace=False)] = True
    frame[hits] += rng.uniform(100, 2000, 30)
    mask = crrhoads.cosmicray_rhoads(frame, sigclip=5.9, method=method)[1]
    np.testing.assert_array_equal(mask, hits)


@both
@pytest.mark.parametrize(
    "frame",
    [
        np.full((50, 60), 7.0),
        np.zeros((50, 60), np.uint16),
        np.full((50, 60), np.nan),
        np.ma.array(blank(), mask=True),
        np.array([[5.0]]),
        np.eye(3) * 1000,
        blank((1, 500)),
        blank((300, 2)),
    ],
    ids=["constant", "zeros", "NaN", "masked", "1x1", "3x3", "one row", "two columns"],
)
def test_blank_and_tiny_frames_come_back_unchanged(method, frame):
    cleaned, mask = crrhoads.cosmicray_rhoads(frame, method=method)
    assert not mask.any()
    np.testing.assert_array_equal(np.asarray(cleaned), np.asarray(frame))
    found = crrhoads.detect(frame, method=method, false_alarms=1)
    assert (len(found.events), found.expected_false_alarms) == (0, 0)
    assert found.significance.shape == found.noise.shape == frame.shape


@both
def test_a_frame_with_no_noise(method):
    frame = np.full((60, 60), 100.0)
    frame[20, 30] = 900
    cleaned, mask = crrhoads.cosmicray_rhoads(frame, method=method)
    assert np.argwhere(mask).tolist() == [[20, 30]]
    assert cleaned[20, 30] == pytest.approx(
        100, abs=0.08
    )  # The token noise, which is 1e-4 of the range.


@allow_sharp
@both
@pytest.mark.parametrize("shape", [(3, 400), (700, 5), (11, 11), (65, 129)])
def test_odd_shapes(method, shape):
    frame = blank(shape)
    frame[shape[0] // 2, shape[1] // 2] += 2000
    found, middle = crrhoads.detect(frame, method=method), (shape[0] // 2, shape[1] // 2)
    # A known fault: three rows show so little of the frame that the hit may only be listed.
    listed = [(row["y"], row["x"]) for row in found.doubtful if row["chance"] > 0.8]
    assert found.crmask[middle] or (shape[0] == 3 and middle in listed)
    assert found.crmask.sum() <= 2


@pytest.mark.parametrize(
    ("size", "height", "least"),
    [
        ((2, 8), 300, 1),
        # A known fault: the middle of this bar is taken for a trace.
        ((2, 12), 3000, 0.65),
        ((3, 12), 30_000, 1),
        ((5, 5), 30_000, 1),
    ],
)
def test_perfectly_flat_hits_are_not_taken_for_steps_or_saturation(size, height, least):
    frame, where = blank(), np.s_[50 : 50 + size[0], 50 : 50 + size[1]]
    frame[where] += height
    assert crrhoads.cosmicray_rhoads(frame, psffwhm=5)[1][where].mean() >= least


def test_a_flat_bar_along_a_column_is_taken_for_a_bleed_trail_and_the_user_is_warned():
    frame = blank()
    frame[50:80, 50:52] += 30_000
    with pytest.warns(crrhoads.CosmicRayWarning, match="PSF given"):
        cleaned = crrhoads.cosmicray_rhoads(frame, psffwhm=5)[0]
    assert np.count_nonzero(cleaned != frame) <= 1


@both
@pytest.mark.parametrize("scale", [1, 1 / 300])
@pytest.mark.parametrize("noise", [0.2, 0.35, 0.5, 0.8])
def test_noise_finer_than_the_counts_is_not_flagged(method, noise, scale):
    frame = np.round(np.random.default_rng(0).normal(100, noise, (256, 256)))
    frame[40, 50] += 100
    mask = crrhoads.cosmicray_rhoads(frame * scale, method=method)[1]
    assert mask[40, 50]
    assert mask.sum() <= 3


def test_hits_are_found_where_only_stars_rise_over_the_commonest_count():
    light, hits = star_grid(2.4, np.geomspace(150, 15_000, 64), 0.3)[0], np.s_[::24, ::24]
    frame = np.rint(observe(light, sky=110) / 60)
    frame[hits] += 12
    assert crrhoads.cosmicray_rhoads(frame)[1][hits].mean() > 0.95


@pytest.mark.parametrize("sky", [0.02, 0.3])
def test_a_photon_starved_sky_is_not_flagged(sky):
    assert crrhoads.detect(blank((256, 256), sky=sky, readnoise=0)).crmask.sum() <= 5
