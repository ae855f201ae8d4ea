"""What `cosmicray_joint` takes, returns and warns of."""

import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from helpers import FRAMES, aimed_hits, needs_frames
from joint.stacks import CAMERA, Shot, alone, stack, together

import crrhoads
from crrhoads import CosmicRayWarning, cosmicray_joint
from crrhoads._cli import main
from crrhoads._joint import series

pytestmark = aimed_hits


@pytest.fixture(scope="module")
def pair():
    return stack([Shot(), Shot(shift=9.3 - 4.6j)])


def test_each_is_returned_on_its_own_pixels(pair):
    ccds = [one.ccd for one in pair]
    ccds[0].uncertainty = VarianceUncertainty(pair[0].noise ** 2)
    for ccd in ccds:
        ccd.data.flags.writeable = False
    results = cosmicray_joint(iter(ccds), **CAMERA)
    assert isinstance(results[0].uncertainty, VarianceUncertainty)
    for ccd, result in zip(ccds, results, strict=True):
        assert ccd.mask is None
        assert result.wcs.wcs.compare(ccd.wcs.wcs)
        np.testing.assert_array_equal(result.data != ccd.data, result.mask)


def test_arrays_give_arrays_and_masks(pair):
    for one, (cleaned, mask) in zip(pair, cosmicray_joint([p.ccd.data for p in pair]), strict=True):
        np.testing.assert_array_equal(cleaned != one.ccd.data, mask)
        assert mask[one.hits > 5 * one.noise].mean() > 0.92


def test_the_result_does_not_depend_on_workers_or_units(pair):
    expected = together(pair, workers=1)
    for one, other in zip(expected, together(pair, workers=3), strict=True):
        np.testing.assert_array_equal(one.data, other.data)
    counts = [
        CCDData(p.ccd.data / g, unit="adu", wcs=p.wcs) for p, g in zip(pair, (1, 4), strict=True)
    ]
    for one, other in zip(expected, cosmicray_joint(counts, gain=[1, 4], readnoise=5), strict=True):
        assert np.sum(one.mask != other.mask) <= 2


def test_bad_pixels_stay_and_do_not_spread_to_the_other(pair):
    ccds = [one.ccd for one in pair]
    ccds[1].data[100:140, 60:200], ccds[1].data[:, 230] = np.nan, np.inf
    ccds[1].data[200:230, 50:120], ccds[1].mask = 1e5, np.zeros(ccds[1].shape, bool)
    ccds[1].mask[200:230, 50:120] = True
    first, second = cosmicray_joint(ccds, **CAMERA)
    np.testing.assert_array_equal(np.isfinite(second.data), np.isfinite(ccds[1].data))
    assert np.isfinite(first.data).all()
    assert first.meta["CRJOINT"] == 1
    assert pair[0].false(first) <= 3
    assert pair[0].wrong(first) <= pair[0].wrong(alone(pair[:1])[0])


@pytest.mark.parametrize("headers", [True, False])
def test_another_field_is_cleaned_alone_with_a_warning(headers):
    exposures = stack([Shot(), Shot(shift=7)], headers=headers) + stack(
        [Shot()], 5, headers=headers
    )
    with pytest.warns(CosmicRayWarning, match=r"ccds\[2\].*could not be registered") as caught:
        results = together(exposures)
    assert sum("registered" in str(one.message) for one in caught) == 1
    assert [result.meta["CRJOINT"] for result in results] == [1, 1, 0]
    np.testing.assert_array_equal(results[2].data, alone(exposures[2:])[0].data)


@pytest.mark.parametrize(
    "change", [np.copy, lambda data: 2 * data[9:, 4:] + 50], ids=["same", "cut"]
)
def test_a_copy_is_noticed_and_not_used(pair, change):
    data = pair[0].ccd.data
    with pytest.warns(CosmicRayWarning, match="is a copy of this one"):
        (cleaned, _), _ = cosmicray_joint([data, change(data)])
    np.testing.assert_array_equal(cleaned, crrhoads.cosmicray_rhoads(data)[0])


def test_a_copy_is_noticed_in_masked_frames_and_in_darks(pair):
    data = np.ma.array(pair[0].ccd.data, mask=np.indices(pair[0].light.shape)[0] < 110)
    for frames, options in ([data, data + 5], {}), ([data, data], {"kind": "dark"}):
        with pytest.warns(CosmicRayWarning, match="is a copy of this one"):
            cosmicray_joint(frames, **options)


def test_a_copy_does_not_hide_that_a_frame_was_cleaned_alone(pair):
    frames = [pair[0].ccd.data, pair[0].ccd.data, stack([Shot()], 5)[0].ccd.data]
    with pytest.warns(CosmicRayWarning) as said:
        cosmicray_joint(frames)
    first = " ".join(text for one in said if "ccds[0]" in (text := str(one.message)))
    assert "is a copy" in first
    assert "cleaned alone" in first


def test_frames_of_few_counts_are_not_taken_for_copies(pair):
    frames = [CCDData(np.rint(one.ccd.data / 24), unit="adu") for one in pair]
    assert [one.meta["CRJOINT"] for one in cosmicray_joint(frames)] == [1, 1]


@pytest.mark.parametrize("seed", range(3))
def test_small_unrelated_fields_are_not_registered_by_their_brightest_stars(seed):
    frames = [crrhoads.simulate((120, 120), stars=800, seed=2 * seed + n).ccd for n in (0, 1)]
    with pytest.warns(CosmicRayWarning, match="could not be registered"):
        assert [one.meta["CRJOINT"] for one in cosmicray_joint(frames)] == [0, 0]


def test_the_registration_is_recorded():
    shots = [Shot(), *(Shot(shift=2.3 * n * 1j**n, degrees=7 * n) for n in range(1, 9))]
    exposures = stack(shots, headers=False, struck=0)
    for one, result in zip(exposures, together(exposures), strict=True):
        matrix = [[result.meta[f"CRREG{axis}{term}"] for term in "XY0"] for axis in "XY"]
        x, y = matrix @ np.array([one.places.real, one.places.imag, one.places.real**0])
        assert abs(x + 1j * y - exposures[0].places).max() < 0.1


def test_filters_are_not_mixed():
    ccds = [one.ccd for one in stack([Shot(), Shot(shift=5), Shot(shift=5j), Shot(shift=-6)])]
    for ccd, name in zip(ccds, "grgr", strict=True):
        ccd.meta["FILTER"] = name
    with pytest.warns(CosmicRayWarning, match=r"differ in FILTER.*\[0, 2\], \[1, 3\]"):
        results = cosmicray_joint(ccds, **CAMERA)
    assert [result.meta["CRJOINT"] for result in results] == [1] * 4


@pytest.mark.filterwarnings("ignore::crrhoads.CosmicRayWarning")
@pytest.mark.parametrize(
    "other", [np.ones((50, 60)), np.full((50, 60), np.nan), np.eye(2)], ids=["flat", "NaN", "tiny"]
)
def test_a_frame_with_nothing_in_it_comes_back_unchanged(pair, other):
    (cleaned, _), (same, mask) = cosmicray_joint([pair[0].ccd.data, other])
    np.testing.assert_array_equal(same, other)
    assert not mask.any()
    np.testing.assert_array_equal(cleaned, crrhoads.cosmicray_rhoads(pair[0].ccd.data)[0])


@pytest.mark.parametrize(
    ("ccds", "options", "error", "text"),
    [
        (np.ones((9, 9)), {}, TypeError, "list of exposures"),
        ("a.fits", {}, TypeError, "list of exposures"),
        ([np.ones((9, 9))], {}, ValueError, "two or more"),
        (np.ones((2, 9, 9)), {"gain": [1, 2, 3]}, ValueError, "list of 2"),
        (np.ones((2, 9, 9)), {"method": "paper"}, ValueError, "one exposure at a time"),
    ],
)
def test_bad_arguments(ccds, options, error, text):
    with pytest.raises(error, match=text):
        cosmicray_joint(ccds, **options)


def test_paths_are_refused_with_the_way_to_read_them():
    with pytest.raises(TypeError, match=r"not paths; use CCDData\.read"):
        cosmicray_joint(["a.fits", "b.fits"])


def test_work_and_memory_for_each_exposure_do_not_grow_with_their_number(monkeypatch):
    exposures = stack([Shot(shift=3.3 * n * 1j**n) for n in range(15)], stars=60, struck=0)
    calls, peaks = [], []
    for name in ("make_light_maps", "make_reference"):
        made = getattr(series, name)
        monkeypatch.setattr(series, name, lambda *a, n=name, f=made: calls.append(n) or f(*a))
    for count in (9, 15):
        ccds = [one.ccd for one in exposures[:count]]
        calls.clear()
        tracemalloc.start()
        cosmicray_joint(ccds, workers=1, **CAMERA)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert calls.count("make_reference") == 3 * count
        assert calls.count("make_light_maps") <= count + 2
    # A further exposure adds its PSF and its hits, but not the 20 bytes a pixel of its maps.
    assert (peaks[1] - peaks[0]) / 6 < 13 * exposures[0].light.size


@needs_frames
@pytest.mark.parametrize(
    ("pattern", "others", "flagged"),
    [
        ("hst_uvis_?1*", 2, (0.004, 0.008)),
        ("spec_kast_blue_*", 2, (1e-4, 4e-4)),
        ("spec_stis_pair*", 1, (0.085, 0.1)),
    ],
)
def test_real_files_are_cleaned_as_they_are(tmp_path, pattern, others, flagged):
    files = sorted((FRAMES / "more").glob(pattern))
    assert main(["clean", *map(str, files), "--joint", "--output-dir", str(tmp_path)]) == 0
    for file in files:
        with fits.open(tmp_path / file.name) as hdus:
            masks = [hdu for hdu in hdus if hdu.name == "CRMASK"]
            assert masks
            for mask in masks:
                assert mask.header["CRJOINT"] == others
                assert flagged[0] < mask.data.mean() < flagged[1]
