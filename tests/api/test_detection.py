import dataclasses
import io

import numpy as np
import pytest
from astropy.nddata import CCDData
from helpers import SIGMA, SKY, blank
from matplotlib.figure import Figure

import crrhoads
from crrhoads import theory


@pytest.mark.parametrize("method", ["extended", "paper"])
def test_detect_agrees_with_cleaning(exposure, method):
    found = crrhoads.detect(exposure.ccd, method=method)
    np.testing.assert_array_equal(
        found.crmask, crrhoads.cosmicray_rhoads(exposure.ccd, method=method).mask
    )
    assert found.significance[found.crmask].min() > 2
    sky = found.significance[(exposure.truth < 301) & ~found.crmask]
    assert (sky.mean(), sky.std()) == pytest.approx((0, 1), abs=0.15)
    assert found.events["pixels"].sum() == found.crmask.sum()


def test_the_result_is_frozen(exposure):
    found = crrhoads.detect(exposure.ccd)
    for name in ("fwhm", "crmask", "events"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(found, name, 0)
    for name in ("crmask", "significance", "background", "noise"):
        assert not getattr(found, name).flags.writeable


def test_events_and_the_hits_alone():
    frame, masked = blank(), np.zeros((120, 130), bool)
    frame[[30, 31, 80], [129, 0, 50]] += 1000
    frame[81, 51] += 3000
    masked[5, 5] = True
    found = crrhoads.detect(CCDData(frame, unit="adu", mask=masked), psffwhm=4, sigfrac=1)
    assert not found.crmask[5, 5]
    events = found.events
    assert events["pixels"].tolist() == [1, 1, 2]
    np.testing.assert_allclose(
        [events["x"], events["y"]], [[129, 0, 50.75], [30, 31, 80.75]], atol=0.02
    )
    np.testing.assert_allclose(events["charge"], [1000, 1000, 4000], atol=4 * SIGMA)
    assert events["charge"].unit == "adu"
    np.testing.assert_allclose(found.background, SKY, atol=0.2 * SIGMA)


def test_the_centroid_of_one_pixel_is_exactly_that_pixel():
    frame, (y, x) = blank(), np.mgrid[7:115:13, 9:125:11].reshape(2, -1)
    frame[y, x] += np.random.default_rng(0).uniform(500, 5000, len(y))
    events = crrhoads.detect(frame, kind="dark", sigfrac=1).events
    assert list(zip(events["y"], events["x"], strict=True)) == list(zip(y, x, strict=True))


@pytest.mark.parametrize("frame", ["typical", "constant", "NaN"])
def test_pictures(exposure, frame):
    data = {
        "typical": exposure.ccd,
        "constant": np.ones((20, 20)),
        "NaN": np.full((20, 20), np.nan),
    }
    found = crrhoads.detect(data[frame])
    figure = crrhoads.plot_detection(found, Figure())
    figure.savefig(io.BytesIO())
    shown = {axes.get_title(): axes.images[0].get_array() for axes in figure.axes if axes.images}
    np.testing.assert_array_equal(shown["Hits"], found.crmask)
    np.testing.assert_array_equal((shown["Frame"] != shown["Result"]) & ~found.crmask, False)
    page = found._repr_html_()
    assert f"{len(found.events)} hits" in page
    assert 'src="data:image/png;base64,' in page


def test_completeness_matches_the_theory_on_blank_sky():
    frame = blank((400, 400))
    result = crrhoads.completeness(frame, psffwhm=4, gain=1, method="paper")
    xi = 0.9 * 4 / 2.355
    efficiency = theory.efficiency(xi, 0.5 - theory.optimal_beta(xi, 4.5 / SIGMA))
    # 200 hits at each charge place the half-way point to about 2%.
    assert result.half_charge == pytest.approx(4.5 * SIGMA / efficiency, rel=0.06)
    assert result.table["share"][0] < 0.05
    assert result.table["share"][-1] == 1
    line = result.plot(Figure()).axes[0].lines[0]
    np.testing.assert_array_equal(np.array(line.get_ydata(), float), result.table["share"])


def test_completeness_of_tracks_needs_more_charge(exposure):
    spots, tracks = (crrhoads.completeness(exposure.ccd, length=n, count=40) for n in (0, 6))
    assert tracks.half_charge > 2 * spots.half_charge
    assert tracks.table["charge"].unit == "electron"


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (np.ones((50, 50)), {}, "blank"),
        (blank(), {"charges": [-1]}, "charges"),
        (blank(), {"count": 0}, "count"),
    ],
)
def test_completeness_refuses_nonsense(frame, options, message):
    with pytest.raises(ValueError, match=message):
        crrhoads.completeness(frame, **options)


def test_the_seed_of_completeness_sets_where_the_hits_fall():
    charges = SIGMA * np.linspace(4, 6, 5)
    found = [
        list(crrhoads.completeness(blank(), charges, count=20, seed=seed).table["found"])
        for seed in (1, 1, 2)
    ]
    assert found[0] == found[1] != found[2]
