"""What is promised for any frame, whatever holds it."""

import multiprocessing
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import CCDData
from astropy.utils.masked import Masked
from helpers import SIGMA, SKY, blank, differing, observe

import crrhoads
from crrhoads import cosmicray_rhoads


@pytest.mark.parametrize("method", ["extended", "paper"])
@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", ">f4"])
def test_only_hits_change_and_a_float_type_is_kept(exposure, method, dtype):
    frame = (exposure.ccd.data / 4).astype(dtype)
    original = frame.copy()
    cleaned, mask = cosmicray_rhoads(frame, method=method)
    assert (cleaned.dtype, mask.dtype) == (frame.dtype, bool)
    np.testing.assert_array_equal(frame, original)
    np.testing.assert_array_equal(cleaned[~mask], frame[~mask])
    assert np.all(cleaned[mask] < frame[mask])
    assert mask.sum() > 300


def test_every_form_of_array_gives_the_same_mask(exposure, tmp_path):
    counts = np.round(exposure.ccd.data / 2)
    expected = cosmicray_rhoads(counts)[1]
    np.save(tmp_path / "frame.npy", counts)
    forms = [counts.astype(kind) for kind in ("u2", "i4", ">i4", "i8", ">f4", "f8")]
    forms += [np.asfortranarray(counts), np.repeat(counts, 2, axis=1)[:, ::2]]
    forms += [np.load(tmp_path / "frame.npy", mmap_mode="r")]
    for form in forms:
        np.testing.assert_array_equal(cosmicray_rhoads(form)[1], expected)


@pytest.mark.parametrize(
    ("offset", "scale", "unit"),
    [
        (-300, 1, "adu"),
        (1000, 1, "count"),
        (0, 1, "DN"),
        (0, 1 / 300, "electron/s"),
        (-300, 1e-20, "MJy/sr"),
        (0, 1e20, "adu"),
    ],
)
def test_offset_scale_and_unit_do_not_change_the_mask(exposure, reference, offset, scale, unit):
    cleaned = cosmicray_rhoads(CCDData((exposure.ccd.data + offset) * np.float32(scale), unit=unit))
    np.testing.assert_array_equal(cleaned.mask, reference)
    assert cleaned.unit == cleaned.uncertainty.unit == unit
    assert np.median(cleaned.uncertainty.array) == pytest.approx(18.2 * scale, rel=0.05)


def test_knowing_the_gain_changes_little(exposure, reference):
    # The masks differ in 1.1% of their pixels, which are on faint rims.
    assert differing(cosmicray_rhoads(exposure.ccd).mask, reference) < 0.013


def test_float64_near_a_billion_keeps_its_precision():
    frame = 1e9 + np.random.default_rng(0).normal(0, 0.01, (100, 100))
    frame[40, 50] += 1
    cleaned, mask = cosmicray_rhoads(frame)
    assert np.argwhere(mask).tolist() == [[40, 50]]
    assert cleaned[40, 50] == pytest.approx(1e9, abs=0.005)


def test_uint16_near_its_limit_does_not_wrap():
    frame = np.random.default_rng(0).normal(65_000, 20, (100, 100)).astype(np.uint16)
    frame[40, 50] = 65_535
    cleaned, mask = cosmicray_rhoads(frame, gain=2)
    assert np.argwhere(mask).tolist() == [[40, 50]]
    assert cleaned[40, 50] == pytest.approx(130_000, abs=20)
    np.testing.assert_array_equal(cleaned[~mask], 2.0 * frame[~mask])


@pytest.mark.parametrize("method", ["extended", "paper"])
@pytest.mark.parametrize("cleantype", [None, "background", "median", "medmask", "meanmask", "idw"])
def test_nan_and_infinity_stay_and_do_not_spread(method, cleantype):
    frame = blank()
    frame[20, 20], frame[40, 40], frame[60, 60] = np.nan, np.inf, -np.inf
    frame[[21, 41, 61], [20, 40, 60]] += 2000
    cleaned, mask = cosmicray_rhoads(frame, method=method, cleantype=cleantype)
    bad = ~np.isfinite(frame)
    np.testing.assert_array_equal(cleaned[bad], frame[bad])
    assert not mask[bad].any()
    assert abs(cleaned[~bad] - SKY).max() < 5 * SIGMA


def test_a_sentinel_value_is_survived():
    frame = blank().astype("f4")
    frame[20, 20], frame[60, 60] = 3e38, -3e38
    cleaned, mask = cosmicray_rhoads(frame)
    assert mask[20, 20]
    assert mask.sum() <= 2
    assert cleaned[20, 20] == pytest.approx(SKY, abs=1.5 * SIGMA)


@pytest.mark.parametrize("wrap", [np.ma.array, Masked])
def test_a_mask_is_honoured_and_kept(wrap):
    frame, masked = blank(), np.zeros((120, 130), bool)
    frame[[20, 60], [20, 60]] += 2000
    masked[20, 20] = True
    cleaned, mask = cosmicray_rhoads(wrap(frame, mask=masked))
    assert np.argwhere(mask).tolist() == [[60, 60]]
    np.testing.assert_array_equal(cleaned.mask, masked)
    assert not np.shares_memory(cleaned.mask, masked)
    assert np.asarray(cleaned)[20, 20] == frame[20, 20]


def test_a_quantity_keeps_its_unit():
    assert cosmicray_rhoads(blank() * u.adu)[0].unit == u.adu
    assert cosmicray_rhoads(blank() * u.adu, gain=2)[0].unit == u.electron


def test_a_given_background_and_variance_handle_sky_lines():
    lines = np.tile(8000.0 * (np.arange(130) % 20 < 3), (80, 1))
    frame = observe(lines)
    frame[[10, 30], [21, 30]] += [1500, 200]
    for maps in ({"gain": 1}, {"invar": frame + 25}):
        cleaned, mask = cosmicray_rhoads(frame, inbkg=lines + SKY, psffwhm=3, **maps)
        assert np.argwhere(mask).tolist() == [[10, 21], [30, 30]]
        assert cleaned[10, 21] == pytest.approx(8000 + SKY, abs=50)


@pytest.mark.parametrize("method", ["extended", "paper"])
def test_neither_threads_nor_strips_change_the_result(method, monkeypatch):
    frame = crrhoads.simulate((700, 900), hits=3000, stars=2000).ccd.data
    cleaned, mask = cosmicray_rhoads(frame, workers=1, method=method)
    for workers in (2, 5):
        again = cosmicray_rhoads(frame, workers=workers, method=method)
        np.testing.assert_array_equal(again[0], cleaned)
        np.testing.assert_array_equal(again[1], mask)
    monkeypatch.setattr("crrhoads._arrays.CACHE_PIXELS", 10_007)
    np.testing.assert_array_equal(cosmicray_rhoads(frame, method=method)[1], mask)


def test_calls_from_many_threads(exposure, reference):
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        for _, mask in pool.map(cosmicray_rhoads, [exposure.ccd.data] * 8):
            np.testing.assert_array_equal(mask, reference)
    assert warnings.filters == filters


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="cannot fork")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_forked_child_does_not_hang(exposure, reference):
    def child():
        raise SystemExit(
            int(np.any(cosmicray_rhoads(exposure.ccd.data, workers=2)[1] != reference))
        )

    cosmicray_rhoads(exposure.ccd.data, workers=2)
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    # The worst moment to fork: while another thread is measuring a background.
    with crrhoads._locks.warning_filters():
        process.start()
    process.join(120)
    assert process.exitcode == 0


def test_peak_memory():
    frame = np.tile(crrhoads.simulate().ccd.data, (4, 4))
    tracemalloc.start()
    cleaned, mask = cosmicray_rhoads(frame, workers=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - cleaned.nbytes - mask.nbytes < 1.5 * frame.nbytes
