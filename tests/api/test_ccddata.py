import ccdproc
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS
from helpers import SKY, aimed_hits, blank, observe, star_grid
from photutils.aperture import CircularAperture, aperture_photometry

import crrhoads
from crrhoads import cosmicray_rhoads

FORMS = {StdDevUncertainty: 1, VarianceUncertainty: 2, InverseVariance: -2}


class Subclass(CCDData):
    pass


def small(unit="adu", **attributes):
    frame = blank()
    frame[[20, 60], [20, 60]] += 2000
    return CCDData(frame, unit=unit, **attributes)


def test_class_wcs_psf_header_and_mask_are_kept():
    wcs, mask = WCS(naxis=2), np.zeros((120, 130), bool)
    wcs.wcs.crval, mask[20, 20] = [10, 20], True
    header = fits.Header({"OBJECT": "M 31"})
    ccd = Subclass(small().data, unit="adu", wcs=wcs, psf=np.ones((3, 3)), meta=header, mask=mask)
    result = cosmicray_rhoads(ccd)
    assert type(result) is Subclass
    assert result.wcs.wcs.compare(wcs.wcs)
    np.testing.assert_array_equal(result.psf, ccd.psf)
    assert np.argwhere(result.mask).tolist() == [[20, 20], [60, 60]]
    assert result.data[20, 20] == ccd.data[20, 20]
    assert result.meta["OBJECT"] == "M 31"
    assert (list(ccd.meta), ccd.mask.sum(), ccd.uncertainty) == (["OBJECT"], 1, None)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("apply", [True, False])
def test_uncertainty_follows_the_data(form, apply, tmp_path):
    ccd, power, factor = small(), FORMS[form], 2 if apply else 1
    ccd.uncertainty = form(np.full(ccd.shape, 20.0**power))
    result = cosmicray_rhoads(ccd, gain=2, gain_apply=apply)
    result.copy().write(tmp_path / "out.fits")
    plain = cosmicray_rhoads(small(), gain=2, gain_apply=False)
    for frame in (result, CCDData.read(tmp_path / "out.fits")):
        assert type(frame.uncertainty) is form
        assert frame.unit == (u.electron if apply else u.adu)
        assert frame.uncertainty.unit == frame.unit**power
        np.testing.assert_array_equal(frame.data[~frame.mask], factor * ccd.data[~frame.mask])
        expected = factor * np.where(frame.mask, plain.uncertainty.array, 20)
        np.testing.assert_allclose(frame.uncertainty.array, expected**power)
    assert np.all(ccd.uncertainty.array == 20.0**power)


def test_an_integer_uncertainty_and_one_in_another_unit():
    ccd = small(
        "Jy", uncertainty=VarianceUncertainty(np.full((120, 130), 30_000, "i2"), unit="mJy2")
    )
    result = cosmicray_rhoads(ccd).uncertainty
    assert result.quantity[0, 0].to_value("mJy2") == pytest.approx(30_000)


def test_a_created_uncertainty_includes_the_sources(exposure):
    result = cosmicray_rhoads(exposure.ccd)
    ratio = (result.uncertainty.array / exposure.noise)[~result.mask]
    assert np.median(ratio) == pytest.approx(1, abs=0.02)
    assert np.median(ratio[exposure.truth[~result.mask] > 3000]) == pytest.approx(1, abs=0.02)


def test_flag_only_changes_neither_data_nor_uncertainty():
    ccd = small(uncertainty=StdDevUncertainty(np.ones((120, 130))))
    result = cosmicray_rhoads(ccd, cleantype="none")
    assert result.mask.sum() == 2
    np.testing.assert_array_equal(result.data, ccd.data)
    assert np.all(result.uncertainty.array == 1)


def test_a_crude_fill_on_a_star_gets_a_large_error():
    light, y, x = star_grid(3.5, [10_000] * 8)
    frame = observe(light)
    frame[y[0], x[0]] += 20_000
    result = cosmicray_rhoads(CCDData(frame, unit="electron"), cleantype="background")
    assert result.data[y[0], x[0]] == pytest.approx(SKY, abs=20)
    assert result.uncertainty.array[y[0], x[0]] == pytest.approx(light[y[0], x[0]], rel=0.05)


@pytest.mark.parametrize(
    ("unit", "gain", "factor", "result"),
    [
        ("count", 2, 2, "electron"),
        ("DN", 2 * u.electron / u.adu, 2, "electron"),
        ("adu", ccdproc.Keyword("gain", value=2 * u.electron / u.adu), 2, "electron"),
        ("adu/s", 2, 2, "electron/s"),
        ("electron/s", 300 * u.s, 300, "electron"),
        ("electron", 1, 1, "electron"),
    ],
)
def test_gain_units(unit, gain, factor, result):
    ccd = small(unit, meta={"BUNIT": unit})
    cleaned = cosmicray_rhoads(ccd, gain=gain)
    assert cleaned.unit == u.Unit(cleaned.meta["BUNIT"]) == result
    assert cleaned.data[0, 0] == factor * ccd.data[0, 0]


def test_the_header_records_what_was_used_and_found(exposure):
    header = cosmicray_rhoads(exposure.ccd, sigclip=5).to_hdu()[0].header
    found = crrhoads.detect(exposure.ccd, sigclip=5)
    assert header["CRRHOADS"] == crrhoads.__version__
    assert (header["CRSIGCLP"], header["CRFWHMBY"]) == (5, "measured")
    assert (header["CRNHITS"], header["CRNPIX"]) == (len(found.events), found.crmask.sum())
    assert header["CRFWHM"] == pytest.approx(found.fwhm, rel=1e-5)
    assert "HIERARCH" not in header.tostring()


def test_a_blank_frame_can_be_written(tmp_path):
    cosmicray_rhoads(CCDData(np.zeros((30, 30)), unit="adu")).write(tmp_path / "blank.fits")
    assert fits.getval(tmp_path / "blank.fits", "CRNPIX") == 0


@pytest.mark.parametrize(
    ("keyword", "added"),
    [
        (False, {}),
        (None, {}),
        ("CLEAN", {"CLEAN": None}),
        ({"CLEAN": 1}, {"CLEAN": 1}),
        (ccdproc.Keyword("CLEAN", value="yes"), {"CLEAN": "yes"}),
    ],
)
def test_add_keyword(keyword, added):
    assert dict(cosmicray_rhoads(small(), add_keyword=keyword).meta) == added


@pytest.mark.filterwarnings(
    "ignore:Keyword name '(ccd|create|gain|subtract)_"
)  # ccdproc's own cards
@aimed_hits
def test_a_whole_reduction_keeps_the_flux_of_hit_stars(tmp_path):
    light, y, x = star_grid(4, np.geomspace(2000, 30_000, 16), 0.3, columns=4)
    gain, bias = 2 * u.electron / u.adu, CCDData(np.full(light.shape, 1000.0), unit="electron")
    bias.uncertainty = StdDevUncertainty(np.zeros(light.shape))
    frames = []
    for number in range(3):
        electrons = observe(light, seed=number) + 1000
        electrons[y[number::3], x[number::3]] += 40_000
        electrons[y[number::3], x[number::3] + 1] += 20_000
        raw = CCDData(electrons / 2, unit="adu")
        reduced = ccdproc.ccd_process(
            raw, error=True, master_bias=bias, gain=gain, readnoise=5 * u.electron
        )
        cosmicray_rhoads(reduced).write(tmp_path / f"{number}.fits")
        frames.append(CCDData.read(tmp_path / f"{number}.fits"))

    apertures = CircularAperture(np.transpose([x, y]), 7)
    true = aperture_photometry(light, apertures)["aperture_sum"]

    def recovered(image):
        sums = aperture_photometry(image, apertures)["aperture_sum"]
        return np.asarray((u.Quantity(sums).value - SKY * apertures.area) / true)

    # Photon noise is 0.8% on the faintest star in one frame.
    np.testing.assert_allclose(recovered(ccdproc.combine(frames)), 1, atol=0.02)
    np.testing.assert_allclose(recovered(frames[0].data), 1, atol=0.03)
    # With its mask, photutils leaves the repaired pixels out.
    assert np.all(recovered(frames[0])[::3] < 0.95)


def test_the_header_s_noise_and_gain_are_in_the_unit_of_the_result():
    ccd = CCDData(blank() / 2, unit="adu")
    kept, applied = (cosmicray_rhoads(ccd, gain=2, gain_apply=on).meta for on in (False, True))
    assert (kept["CRGAIN"], applied["CRGAIN"]) == (2, 1)
    # Cards have six digits.
    assert applied["CRNOISE"] == pytest.approx(2 * kept["CRNOISE"], rel=1e-5)


def test_a_map_in_another_unit_is_converted():
    ccd, variance = CCDData(blank(), unit="Jy"), np.full(blank().shape, 400.0)
    result = cosmicray_rhoads(ccd, invar=(variance * u.Jy**2).to(u.mJy**2))
    assert np.median(result.uncertainty.array) == pytest.approx(20)
