"""Spectra that have been extracted: one alone, or one to a row."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty
from scipy import ndimage, special

import crrhoads

X = np.arange(1500)


def gaussian(offset, fwhm):
    scale = fwhm / 2.355 * 2**0.5
    return (special.erf((offset + 0.5) / scale) - special.erf((offset - 0.5) / scale)) / 2


PROFILES = {
    "gaussian": gaussian,
    "lorentzian": lambda offset, fwhm: 1 / (1 + 4 * offset**2 / (fwhm**2 + 0.5)) / fwhm,
    "fibre": lambda offset, fwhm: sum(
        gaussian(offset - shift * fwhm, 0.6 * fwhm) for shift in (-0.27, 0, 0.27)
    ),
}


def spectra(fwhm=3.0, profile=gaussian, rows=20, seed=0):
    """Return rows of emission lines up to a million electrons, and deep absorption lines."""
    rng = np.random.default_rng(seed)

    def lines(count, strengths):
        places = rng.uniform(0, len(X), (rows, count, 1))
        return (profile(X - places, fwhm) * strengths(rng.random((rows, count, 1)))).sum(1)

    continuum = np.geomspace(30, 3000, rows)[:, None] * (1 - lines(25, lambda r: 0.6 * fwhm * r))
    return continuum.clip(0) + lines(20, lambda r: 10 ** (2 + 4 * r))


def observe(light, seed=0, share=0.0, width=1):
    rng = np.random.default_rng(100 + seed)
    hits = (rng.random(light.shape) < share) * rng.uniform(3000, 9000, light.shape)
    hits = ndimage.convolve1d(hits, np.linspace(1, 0.5, width))
    return rng.poisson(light) + rng.normal(0, 5, light.shape) + hits, hits


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("fwhm", [1.5, 2, 3, 8])
def test_no_line_loses_light(fwhm, profile):
    light = spectra(fwhm, PROFILES[profile])
    frame = observe(light)[0]
    cleaned, mask = crrhoads.cosmicray_rhoads(frame, kind="extracted")
    assert not np.any(frame - cleaned > 6 * np.sqrt(light + 25))
    assert mask.sum() <= 1


@pytest.mark.parametrize(("width", "least"), [(1, 0.99), (2, 0.95), (3, 0.85)])
def test_hits_on_the_continuum_are_found_and_honestly_filled(width, least):
    light = spectra()
    frame, hits = observe(light, share=0.004, width=width)
    result = crrhoads.cosmicray_rhoads(CCDData(frame, unit="electron"), kind="extracted")
    faint = ndimage.maximum_filter1d(light, 9) < 1000
    assert result.mask[(hits > 0) & faint].mean() > least
    pulls = ((result.data - light) / result.uncertainty.array)[result.mask]
    assert 0.6 < 1.48 * np.median(abs(pulls)) < 1.4
    assert (result.meta["CRKIND"], round(result.meta["CRFWHM"])) == ("extracted", 3)


def test_one_spectrum_comes_back_as_it_came():
    frame, hits = (part[0] for part in observe(spectra(rows=1), share=0.004))
    as_row, mask = (part[0] for part in crrhoads.cosmicray_rhoads(frame[None], kind="extracted"))
    assert mask.sum() > 3
    cleaned = crrhoads.cosmicray_rhoads(frame * u.adu)[0]
    np.testing.assert_array_equal(cleaned, as_row * u.adu, strict=True)
    ccd = CCDData(frame, unit="adu", mask=X < 5, uncertainty=StdDevUncertainty(np.ones(len(X))))
    result = crrhoads.cosmicray_rhoads(ccd, protect=X > 700, grow=1)
    grown = ndimage.binary_dilation(mask & (X <= 700)) & (X <= 700)
    np.testing.assert_array_equal(result.mask, grown | (X < 5))
    np.testing.assert_array_equal(result.uncertainty.array != 1, grown & (X >= 5))
    found = crrhoads.detect(frame)
    assert found.significance.shape == found.noise.shape == found.crmask.shape == X.shape
    assert abs(crrhoads.repair(frame, hits > 0) - (frame - hits))[mask].max() < 200


def test_a_kind_that_needs_two_dimensions_is_refused():
    with pytest.raises(ValueError, match="must be 2-D for kind='image'"):
        crrhoads.detect(np.ones(200), kind="image")


@pytest.mark.parametrize("frame", [np.ones(500), np.full(500, np.nan), np.array([1.0, 9, 1])])
def test_a_blank_or_tiny_spectrum_comes_back_unchanged(frame):
    cleaned, mask = crrhoads.cosmicray_rhoads(frame)
    np.testing.assert_array_equal(cleaned, frame)
    assert not mask.any()


def test_other_exposures_find_hits_on_lines_and_keep_what_recurs_or_varies():
    light, sharp = spectra(), np.s_[:, 100::200]
    light[sharp] += 2e4
    flare = 3e4 * gaussian(X - 777, 3)
    made = [observe(light * (1 + n / 4) + flare * (n == 0), n, 0.004) for n in range(3)]
    frames, hits = [frame for frame, _ in made], made[0][1]
    # These are on lines, and too small to be found there in one exposure.
    on_lines = (light == ndimage.maximum_filter1d(light, 9)) & (light > 5000) & (light < 1.5e4)
    frames[0] += 0.4 * light * (on_lines := on_lines & (X % 3 == 0))
    alone = crrhoads.cosmicray_rhoads(frames[0], kind="extracted")[1]
    (_, joint), *_ = crrhoads.cosmicray_joint(frames, kind="extracted")
    assert alone[sharp].mean() > 0.8
    assert joint[(hits == 0) & ~on_lines].sum() <= 2
    assert joint[hits > 0].mean() > 0.95
    assert alone[on_lines].mean() < 0.1 < 0.8 < joint[on_lines].mean()
    (_, strict), *_ = crrhoads.cosmicray_joint(frames, kind="extracted", transients=False)
    assert strict[light[:, 777] < 5000, 777].all()


def test_a_narrow_line_among_resolved_ones_is_kept():
    light = (
        500 + 5e4 * gaussian(X - 700.2, 2.1) + sum(2e4 * gaussian(X - at, 5) for at in X[30::90])
    )
    assert not crrhoads.cosmicray_rhoads(observe(light)[0])[1].any()


@pytest.mark.parametrize("transients", [True, False])
def test_lines_of_another_width_or_place_in_the_others_are_kept(transients):
    frames = [
        observe(
            500 + sum(4e4 * gaussian(X - at - shift, fwhm) for at in np.arange(50, 1450, 50.3)), n
        )[0]
        for n, (fwhm, shift) in enumerate([(2, 0), (2.7, 0.4)])
    ]
    assert not np.any([mask for _, mask in crrhoads.cosmicray_joint(frames, transients=transients)])


def test_a_hit_beside_ours_in_another_exposure_does_not_hide_it():
    frames = [observe(np.full(len(X), 500.0), n)[0] + 5000 * (n + 300 == X) for n in range(2)]
    assert [np.flatnonzero(mask).tolist() for _, mask in crrhoads.cosmicray_joint(frames)] == [
        [300],
        [301],
    ]


@pytest.mark.parametrize(
    ("start", "stop", "response"),
    [(0, 1, 0), (0, 1, 0.02), (0, 1, -0.2), (1, 2, 0.02), (-1, 1, 0), (1, 30, 0)],
)
def test_a_dead_pixel_or_a_gap_of_zeros_on_a_line_costs_it_no_more_light(start, stop, response):
    places = np.arange(100, 1400, 100)
    lines = zip(places, np.geomspace(1e4, 1e6, len(places)), strict=True)
    light = 200 + sum(flux * gaussian(X - at - 0.1, 3) for at, flux in lines)
    faulty, sound = (observe(light, seed)[0] for seed in range(2))
    faulty[places[:, None] + np.arange(start, stop)] *= response
    assert not crrhoads.cosmicray_rhoads(faulty)[1].any()
    assert not np.any([mask for _, mask in crrhoads.cosmicray_joint([faulty, sound])])


def test_zeros_that_are_counts_are_no_gaps():
    frame = np.random.default_rng(0).poisson(0.3, (5, len(X))) * 1.7
    frame[:, 50::100] += 500
    mask = crrhoads.cosmicray_rhoads(frame, kind="extracted")[1]
    np.testing.assert_array_equal(mask, frame > 100)


def sky_subtracted():
    """Return a spectrum with hits between its subtracted sky lines, those hits, and its noise."""
    sky, hits = sum(6e4 * gaussian(X - at, 3) for at in range(50, 1450, 50)), X % 200 == 75
    return observe(sky + 200)[0] - sky + 1000 * hits, hits, np.sqrt(sky + 225)


@pytest.mark.parametrize(
    ("form", "power", "scale"),
    [(StdDevUncertainty, 1, 1), (InverseVariance, -2, 1), (StdDevUncertainty, 1, 1e6)],
)
def test_the_uncertainty_shows_the_noise_of_subtracted_sky_lines(form, power, scale):
    frame, hits, noise = sky_subtracted()
    assert crrhoads.cosmicray_rhoads(frame)[1][~hits].sum() > 5
    ccd = CCDData(frame, unit="electron", uncertainty=form(scale * noise**power))
    np.testing.assert_array_equal(crrhoads.cosmicray_rhoads(ccd).mask, hits)


def test_a_file_s_error_plane_does_too(tmp_path):
    frame, hits, noise = sky_subtracted()
    planes = fits.ImageHDU(frame, name="SCI"), fits.ImageHDU(noise, name="ERR")
    fits.HDUList([fits.PrimaryHDU(), *planes]).writeto(tmp_path / "a.fits")
    crrhoads.clean_files(tmp_path, tmp_path / "out", kind="extracted", progress=False)
    np.testing.assert_array_equal(crrhoads.read(tmp_path / "out" / "a.fits").mask, hits)
