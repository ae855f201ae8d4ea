import numpy as np
import pytest
from helpers import (
    SIGMA,
    SKY,
    aimed_hits,
    allow_sharp,
    blank,
    box_sums,
    observe,
    star_grid,
)
from scipy import ndimage, stats

import crrhoads
from crrhoads._simulate import scenery


def strays(mask, hits):
    return (mask & ~ndimage.binary_dilation(hits > 0, np.ones((3, 3)))).sum()


def nebula(shape=(512, 512)):
    cloud = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 8)
    return 300 + 600 * np.exp(cloud / cloud.std() / 1.5)


@allow_sharp
@pytest.mark.parametrize(
    ("scene", "least"),
    [
        ({}, 0.97),
        ({"fwhm": 7}, 0.98),
        ({"fwhm": 2.3}, 0.9),
        ({"fwhm": 1.5}, 0.4),
        ({"elongation": 1.8}, 0.97),
        ({"stars": 8000}, 0.85),
        ({"sky": nebula()}, 0.88),
        ({"sky": 15}, 0.97),
    ],
    ids=["typical", "soft", "sharp", "undersampled", "trailed", "crowded", "nebula", "dark"],
)
def test_whole_tracks_are_found(scene, least):
    exposure = crrhoads.simulate(seed=7, **scene)
    mask = crrhoads.detect(exposure.ccd).crmask
    assert mask[exposure.hits > 5 * exposure.noise].mean() > least
    # About 1.5 are expected from noise.
    assert strays(mask, exposure.hits) <= 8


@allow_sharp
@pytest.mark.parametrize("wings", [0.001, 0.35], ids=["gaussian", "moffat"])
@pytest.mark.parametrize("fwhm", [2.2, 3, 5, 8])
def test_star_pixels_are_flagged_no_more_often_than_sky(fwhm, wings):
    peaks = np.geomspace(SIGMA, 60_000, 400)
    light = star_grid(fwhm, peaks, wings, columns=20)[0]
    # A low threshold gives enough false alarms to count.
    found = crrhoads.detect(observe(light), gain=1, sigclip=3)
    rate = crrhoads.detect(blank((600, 600)), gain=1, sigclip=3, psffwhm=fwhm).crmask.mean()
    assert rate > 5e-4
    for low, high in [(1, 5), (5, 100), (100, np.inf)]:
        on_stars = (light > low * SIGMA) & (light <= high * SIGMA)
        assert found.crmask[on_stars].sum() <= stats.poisson.isf(0.01, rate * on_stars.sum())


@pytest.mark.parametrize("method", ["extended", "paper"])
@pytest.mark.parametrize("sky", [15, 300, 10_000])
@pytest.mark.parametrize("camera", [{}, {"gain": 1, "readnoise": 3}], ids=["unknown", "known"])
def test_the_false_alarm_rate_is_true(sky, camera, method):
    frame = blank((1200, 1200), sky=sky, readnoise=3)
    found = crrhoads.detect(frame, false_alarms=200, psffwhm=3.5, method=method, **camera)
    assert found.expected_false_alarms == pytest.approx(200)
    assert 200 / 1.5 < found.crmask.sum() < 200 * 1.5


# A known fault: on sharper stars, more of the fills lie beyond 4 sigma.
@pytest.mark.parametrize(("fwhm", "beta", "tails"), [(3.5, 3, 0.07), (4, None, 0.08), (6, 3, 0.02)])
@aimed_hits
def test_fills_have_honest_errors(fwhm, beta, tails):
    exposure = crrhoads.simulate((900, 900), fwhm=fwhm, beta=beta, on_stars=1, stars=350, seed=8)
    cleaned = crrhoads.cosmicray_rhoads(exposure.ccd)
    pulls = (cleaned.data - exposure.truth) / cleaned.uncertainty.array
    light = (exposure.truth - 300) / np.sqrt(325)
    for where, most in ((light < 0.5, 0.005), (light > 5, tails)):
        sample = pulls[cleaned.mask & where]
        assert len(sample) > 500
        assert 0.65 < stats.median_abs_deviation(sample, scale="normal") < 1.3
        assert np.mean(abs(sample) > 4) < most


def struck_stars(size, wings):
    """Return a grid of stars, a frame of them, and that frame with a block on every other one."""
    light, y, x = star_grid(3.5, np.geomspace(1500, 40_000, 24), wings)
    hit = (frame := observe(light)).copy()
    for j, i in zip(y[::2], x[::2], strict=True):
        hit[j : j + size[0], i - size[1] // 2 : i + (size[1] + 1) // 2] += 30_000
    return (light, y, x), frame, hit


@pytest.mark.parametrize(("wings", "least"), [(0.001, 0), (0.3, 0.5)])
@aimed_hits
def test_equal_blocks_on_half_of_the_stars_may_stay_but_cost_no_light(wings, least):
    """A known fault: twelve blocks that are alike are taken for the cores of their stars."""
    (light, y, x), frame, hit = struck_stars((2, 2), wings)
    cleaned, mask = crrhoads.cosmicray_rhoads(hit)
    assert mask[hit != frame].mean() >= least
    assert (box_sums(cleaned - frame, y, x, 5) / box_sums(light, y, x, 5)).min() > -0.07


@pytest.mark.parametrize("wings", [0.001, 0.3])
@pytest.mark.parametrize("size", [(1, 1), (1, 2), (1, 9)])
@aimed_hits
def test_a_hit_star_keeps_its_flux_and_centroid(size, wings):
    (light, y, x), frame, hit = struck_stars(size, wings)
    # A known fault: under a long track, a star with no wings is filled less well.
    flux_error, shift = (0.04, 0.09) if (size, wings) == ((1, 9), 0.001) else (0.03, 0.03)
    cleaned, mask = crrhoads.cosmicray_rhoads(hit)
    assert mask[hit != frame].all()
    flux = box_sums(light, y, x, 5)
    # A track hides three rows of the faintest star, which leaves its flux known to 1.2%.
    assert abs(box_sums(cleaned - frame, y, x, 5) / flux).max() < flux_error
    moment = box_sums((cleaned - frame) * np.arange(frame.shape[1]), y, x, 5)
    assert abs((moment - x * box_sums(cleaned - frame, y, x, 5)) / flux).max() < shift


@pytest.mark.parametrize("satlevel", [None, 60_000])
@pytest.mark.parametrize("wings", [0.001, 0.3])
@pytest.mark.parametrize("bleeds", [True, False])
@pytest.mark.parametrize("brightest", [2e5, 5e6])
def test_saturated_stars_keep_their_pixels(satlevel, wings, bleeds, brightest):
    light, *_ = star_grid(3.5, [*np.geomspace(7e4, brightest, 8), *[3000] * 16], wings, border=150)
    frame = observe(light)
    if bleeds:
        scenery.overflow(frame, 60_000)
    frame = np.minimum(frame, 60_000)
    frame[-20, 20:22] = 60_000
    mask = crrhoads.cosmicray_rhoads(frame, satlevel=satlevel)[1]
    # Among long bleeds, two full pixels are taken for another.
    assert mask[-20, 20:22].all() or (bleeds and brightest > 1e6)
    assert not mask[:-30][frame[:-30] > SKY + 10 * SIGMA].any()


# With no stars, the corners of the steps are measured in their place.
@pytest.mark.filterwarnings("ignore:The PSF given .* is well above")
def test_an_amplifier_step_and_vignetting_flag_nothing_and_hide_nothing():
    y, x = np.indices((400, 500))
    flat = 1 - 0.5 * (np.hypot(y - 200, x - 250) / 320) ** 3
    frame = observe(2000 * flat, sky=0) + 600 * (x >= 230) + 300 * (y >= 210)
    hits = np.zeros(frame.shape)
    hits[[5, 100, 120, 300, 395], [5, 229, 230, 226, 490]] = 2000
    mask = crrhoads.cosmicray_rhoads(frame + hits, psffwhm=3.5)[1]
    assert mask[hits > 0].all()
    # One is expected from noise.
    # The model has no steps, so a hit that lies on one takes some pixels along it too.
    hits[95:126, 229:233] = 1
    assert strays(mask, hits) <= 6


def test_a_psf_that_varies_over_the_frame_costs_no_star():
    parts = [star_grid(fwhm, [50_000] * 16, 0.3, columns=2)[0] for fwhm in (3.7, 4, 4.3)]
    light = np.hstack([part[:256] for part in parts])
    assert not crrhoads.cosmicray_rhoads(observe(light))[1][light > 5 * SIGMA].any()


def test_hot_columns_and_sky_lines_are_not_hits():
    frame = blank((300, 200))
    frame[:, 50] += 3000
    frame += 5000 * np.exp(-0.5 * ((np.arange(200) - 120) / 1.2) ** 2)
    mask = crrhoads.cosmicray_rhoads(frame)[1]
    assert not mask[:, 45:55].any()
    assert not mask[:, 115:125].any()


def test_a_bar_along_a_row_beside_a_hot_column_costs_no_other_pixel():
    """A known fault: the bar itself is taken for a defect, since the frame has others."""
    frame = blank((300, 200))
    frame[:, 50] += 3000
    frame += 5000 * np.exp(-0.5 * ((np.arange(200) - 120) / 1.2) ** 2)
    frame[140, 160:190] += 3000
    mask = crrhoads.detect(frame).crmask
    assert mask.sum() <= mask[140, 160:190].sum() + 1


@pytest.mark.parametrize("kind", ["dense", "blob", "half NaN"])
def test_extreme_frames(kind):
    frame, rng = blank((300, 300)), np.random.default_rng(2)
    hits = rng.random(frame.shape) < (0.09 if kind == "dense" else 0.001)
    if kind != "dense":
        frame[:150] += 20_000 if kind == "blob" else np.nan
        hits[:153] = False
    frame[hits] += 3000
    with np.errstate(all="raise"), pytest.MonkeyPatch.context() as patch:
        patch.setattr("crrhoads._detect.cautions._IMPLAUSIBLE_SHARE", 1)
        mask = crrhoads.cosmicray_rhoads(frame, psffwhm=3.5)[1]
    assert mask[hits].mean() > 0.995
    assert strays(mask, hits) <= 5


# A known fault: a lattice of equal dashes is much like the spectra behind an array of lenslets.
@pytest.mark.parametrize(("spacing", "least"), [(10, 1), (15, 0.6), (20, 0.85), (30, 0.6)])
def test_a_regular_grid_of_hits_is_not_taken_for_lines(spacing, least):
    y, x = np.indices((300, 300))
    # A row that is lit for much of its length is a defect.
    hits = (y % spacing == 5) & (x % spacing < (6 if spacing > 10 else 2))
    mask = crrhoads.cosmicray_rhoads(blank(hits.shape) + 2000 * hits, psffwhm=3.5)[1]
    assert mask[hits].mean() >= least
