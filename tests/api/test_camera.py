"""The camera, from headers as instruments write them and from arguments."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData
from helpers import FRAMES, blank, needs_frames

import crrhoads
from crrhoads._api.camera import parse_camera


def header(cards):
    result = fits.Header()
    for key, card in cards.items():
        result[f"HIERARCH {key}" if " " in key else key] = card
    return result


def camera(cards, unit=u.adu, **given):
    return parse_camera(u.Unit(unit), header(cards), **given)[0]


COMMANDED = {"CCDGAIN": (1, "commanded gain of CCD")}
GAINS = {
    "plain": ({"GAIN": 2}, 2),
    "text": ({"GAIN": "2.5 e/adu"}, 2.5),
    "index": ({"GAIN": (1, "DCS GAIN INDEX")}, None),
    "a unit outweighs a word": ({"GAIN": (2, "e-/ADU in this readout mode")}, 2),
    "inverse": ({"GAIN": (0.25, "[ADU/e-]")}, 4),
    "commanded": ({**COMMANDED, "ATODGAIN": 0.0}, None),
    "calibrated": ({**COMMANDED, "ATODGAIN": 1.016}, 1.016),
    "commanded, no comment": ({"CCDGAIN": 1.5, "ATODGNA": 0.0}, None),
    "amplifiers in use": ({**COMMANDED, "ATODGNA": 0.0, "ATODGNB": 2.3, "ATODGNC": 2.2}, 2.2),
    "amplifiers": ({"GAINA": 4.1, "GAINB": 3.9}, 3.9),
    "applied to amplifiers": ({"GAIN": 1.0, "GAINA": 4.1}, 1),
    "ESO": ({"ESO DET OUT1 GAIN": 0.49, "ESO DET OUT1 CONAD": 2.03}, 2.03),
    "ESO's inverse alone": ({"ESO DET OUT1 GAIN": 0.49}, None),
    "CMOS setting": ({"GAIN": 10, "OFFSET": 50}, None),
    "measured beside an offset": ({"GAIN": 1.3, "OFFSET": 50}, 1.3),
    "CMOS": ({"GAIN": 120, "EGAIN": 0.25}, 0.25),
    "saved depth": ({"GAIN": 120, "EGAIN": 4.0, "EGAINSAV": 0.25}, 0.25),
    "other depth": ({"GAIN": 12, "EGAIN": (4.0, "e-/ADU at 12 bit")}, None),
    "nonsense": ({"GAIN": "high", "EGAIN": -1, "CCDGAIN": None}, None),
}


@pytest.mark.parametrize("case", GAINS)
def test_header_gains(case):
    cards, gain = GAINS[case]
    assert camera(cards).header_gain == gain


@pytest.mark.parametrize("key", ["gain", "HIERARCH ESO DET OUT1 CONAD", "eso.det.out1.conad"])
def test_a_plain_dict_is_a_header(key):
    assert parse_camera(u.adu, {key: 2 * u.electron / u.adu, 5: "x"})[0].header_gain == 2


@pytest.mark.parametrize(("step", "gain"), [(1, 3), (2, 3), (4, None), (16, None)])
def test_padded_counts_put_egain_at_another_depth(step, gain):
    data = (step * blank().round()).astype("u2")
    data[0, 0] = 65535
    assert camera({"EGAIN": 3.0}, data=data).header_gain == gain


def test_read_noise_and_saturation():
    found = camera({"RDNOISEA": 5.9, "RDNOISEB": 6.1, "SATURATA": 45_000, "SATURATB": 46_000})
    assert (found.readnoise, found.saturation_in_data) == (6.1, 45_000)
    assert camera({"GAIN": 2, "RDNOISE": (3, "[adu] read noise")}).readnoise == 6


TIMES = [
    {"EXPTIME": 100},
    {"EXPOSURE": 100},
    {"XPOSURE": 100},
    {"EXPOSURE": "1", "EFFEXPTM": 100},
    {"EXPOSURE": (100 / 86400, "[d] time on source")},
    {"EXPOSURE": 100 / 86400, "TIMEUNIT": "d"},
    {"EXPTIME": 100, "TIMEUNIT": "d"},
    {"EXPTIME": (100_000, "exposure time in ms")},
    {"ESO DET DIT": 100},
]


@pytest.mark.parametrize("cards", TIMES, ids=str)
def test_a_rate_has_one_gain_whichever_card_holds_the_time(cards):
    assert camera(cards, "electron/s").header_gain == pytest.approx(100)
    assert camera(cards, "electron/s", gain=100).gain == 100
    assert camera(cards, "electron/s", gain=1).gain == pytest.approx(100)
    for gain in (200, 2, 2 * u.electron / u.adu, 200 * u.electron * u.s / u.adu):
        assert camera(cards, "adu/s", gain=gain).gain == pytest.approx(200)


def test_a_gain_for_a_rate_is_not_dropped_for_want_of_a_time():
    assert camera({}, "adu/s", gain=200).gain == 200
    assert camera({}, "adu/s", gain=2).header_gain == 2


def test_the_header_tells_the_two_gains_of_a_short_rate_apart():
    cards = {"GAIN": 2, "EXPTIME": 5}
    per_unit, per_count = (parse_camera(u.adu / u.s, cards, gain=gain) for gain in (10, 2))
    assert per_unit[0].gain == per_count[0].gain == 10
    assert (per_unit[1].unit, per_count[1].unit) == (u.electron, u.electron / u.s)


def test_levels_in_counts_and_photons():
    assert camera({}, gain=2, readnoise=2.5 * u.adu).readnoise == 5
    assert camera({"GAIN": 3}, readnoise=2 * u.DN).readnoise == 6
    assert camera({}, readnoise=2.5 * u.adu).readnoise is None
    assert camera({}, readnoise=5 * u.photon, satlevel=9 * u.photon).satlevel == 9
    found = camera({"SATURATE": 65535}, satlevel=50_000 * u.adu)
    assert (found.saturation_in_data, found.satlevel) == (50_000, None)


def test_a_gain_in_photons_gives_photons_as_in_ccdproc():
    ccd = CCDData(blank(), unit="adu")
    result = crrhoads.cosmicray_rhoads(ccd, gain=2 * u.photon / u.adu, readnoise=5 * u.photon)
    assert (result.unit, result.data[0, 0]) == (u.photon, 2 * ccd.data[0, 0])


@needs_frames
@pytest.mark.parametrize(
    ("name", "ext", "unit", "gain"),
    [
        ("img_nickel_m13_60s.fits", 0, "adu", None),
        ("img_saao_150s.fits", 0, "adu", 1.9),
        ("more/spec_uves_echelle.fits.gz", 0, "adu", 2.03),
        ("more/spec_stis_pair.fits.gz", 0, "adu", None),
        ("more/hst_hrc_47tuc.fits.gz", 0, "adu", 2.216),
        ("more/img_decam_muon.fits", 1, "adu", 3.870),
        ("more/space_kepler.fits", 1, "electron/s", 1625),
    ],
)
def test_real_headers(name, ext, unit, gain):
    found = parse_camera(u.Unit(unit), fits.getheader(FRAMES / name, ext))[0].header_gain
    np.testing.assert_allclose(found or np.nan, gain or np.nan, rtol=1e-3)


def test_a_header_s_saturation_is_in_counts_even_after_the_gain_is_applied():
    assert camera({"SATURATE": 50_000, "GAIN": 2}, "electron").saturation_in_data == 100_000
