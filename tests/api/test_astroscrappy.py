"""`detect_cosmics`, called as pipelines call astroscrappy's."""

import inspect
import re
from importlib.resources import files

import numpy as np
import pytest
from astropy.io import fits
from helpers import SKY, allow_sharp, observe, star_grid
from scipy import ndimage

import crrhoads
from crrhoads._api.arguments import Request

GAIN = 2.0
DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(crrhoads.detect_cosmics).parameters.items()
    if parameter.kind is parameter.POSITIONAL_OR_KEYWORD and name != "indat"
}


@pytest.fixture(scope="module")
def scene():
    """Stars in counts, hits that no method could miss, and the light beneath them."""
    light, y, x = star_grid(3, np.geomspace(300, 20_000, 32))
    hits = np.zeros(light.shape, bool)
    hits[y - 9, x - 9] = True
    return (observe(light) + 4000 * hits) / GAIN, hits, (light + SKY) / GAIN


def test_the_parameters_are_astroscrappy_s():
    text = pytest.importorskip("astroscrappy").detect_cosmics.__doc__
    theirs = re.findall(r"(\w+)=([^,)]+)", text[: text.index(")")])
    assert [(name, repr(value)) for name, value in DEFAULTS.items()] == theirs


@pytest.mark.parametrize("dtype", ["u2", ">f4", "f8"])
def test_the_mask_comes_first_and_then_float32_counts(scene, dtype):
    frame, hits, truth = scene[0].astype(dtype), *scene[1:]
    crmask, cleanarr = crrhoads.detect_cosmics(frame, gain=GAIN)
    assert (type(cleanarr), cleanarr.dtype, crmask.dtype) == (np.ndarray, np.float32, bool)
    assert crmask[hits].all()
    np.testing.assert_array_equal(cleanarr[~crmask], frame[~crmask].astype("f4"))
    np.testing.assert_allclose(cleanarr[hits], truth[hits], atol=10)  # The noise of the sky.


def as_dragons(frame, bad):
    tuning = {"sigfrac": 0.3, "objlim": 5.0, "sepmed": True, "fsmode": "median", "psfsize": 7}
    maps = {"inbkg": np.zeros(frame.shape), "invar": (frame / GAIN).astype("f4")}
    camera = {"gain": np.float32(GAIN), "satlevel": 60_000}
    return crrhoads.detect_cosmics(frame.astype("f4"), inmask=bad, **maps, **camera, **tuning)


def as_stdpipe(frame, bad):
    image, sky = np.where(bad, np.nan, frame), np.full(frame.shape, SKY / GAIN**2, "f4")
    return crrhoads.detect_cosmics(
        image, bad, verbose=True, invar=sky, gain=1.0, satlevel=np.max(image), cleantype="medmask"
    )


def as_autophot(frame, bad):
    every = DEFAULTS | {"inmask": bad.astype("u1"), "gain": GAIN, "satlevel": 65535.0}
    return crrhoads.detect_cosmics(frame, pssl=0.0, **every)


def as_later_autophot(frame, bad):
    masked, sky = np.ma.MaskedArray(frame, bad), np.full(frame.shape, SKY / GAIN)
    return crrhoads.detect_cosmics(masked, gain=GAIN, sigclip=5, objlim=3.0, niter=1, inbkg=sky)


@pytest.mark.parametrize("call", [as_dragons, as_stdpipe, as_autophot, as_later_autophot])
def test_pipelines_calls_work_in_silence(scene, call):
    frame, hits, truth = scene
    bad = np.zeros(frame.shape, bool)
    bad[:, :10] = True
    crmask, cleanarr = call(frame, bad)
    assert hits[bad].any()
    np.testing.assert_array_equal(crmask[hits], ~bad[hits])
    # One pixel of a star is 3.4 sigma high by chance, and is taken for a faint hit.
    assert crmask[truth > 1.5 * SKY / GAIN].sum() <= 1
    np.testing.assert_allclose(cleanarr[hits & ~bad], truth[hits & ~bad], atol=10)


@allow_sharp
def test_psffwhm_is_measured_unless_it_is_passed():
    frame = observe(star_grid(1.5, np.geomspace(300, 20_000, 32))[0])
    crmask, cleanarr = crrhoads.detect_cosmics(frame, gain=1.01, fsmode="convolve")
    expected = crrhoads.cosmicray_rhoads(frame, gain=1.01, gain_apply=False)
    np.testing.assert_array_equal(crmask, expected[1])
    np.testing.assert_array_equal(cleanarr, expected[0].astype("f4"))
    with pytest.warns(crrhoads.CosmicRayWarning, match="PSF given .* well above"):
        crrhoads.detect_cosmics(frame, psffwhm=2.5, fsmode="convolve")


@pytest.mark.parametrize(
    "psf", [{"psfmodel": "gaussx", "psffwhm": 9}, {"psfbeta": 2}, {"psfsize": 9, "objlim": 1}]
)
def test_tuning_that_means_nothing_here_changes_nothing(scene, psf):
    plain, tuned = (crrhoads.detect_cosmics(scene[0], **own) for own in ({}, psf))
    np.testing.assert_array_equal(plain, tuned)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"indat": np.zeros((2, 9, 9))}, "indat must be 2-D"),
        ({"inmask": np.zeros((9, 9), bool)}, "inmask must have the frame's shape"),
        ({"gain": 0}, "gain"),
        ({"cleantype": "mean"}, "cleantype"),
        ({"psfmodel": "airy"}, "psfmodel"),
    ],
)
def test_bad_arguments_are_named(scene, options, message):
    with pytest.raises(ValueError, match=message):
        crrhoads.detect_cosmics(**{"indat": scene[0]} | options)


@pytest.mark.filterwarnings("ignore:Neighbouring pixels share their noise")
@pytest.mark.parametrize("maps", [{}, {"inbkg": "SKYFIT"}, {"inbkg": "SKYFIT", "invar": "VAR"}])
def test_astroscrappy_s_gmos_frame(maps):
    astroscrappy = pytest.importorskip("astroscrappy")
    path = files(astroscrappy) / "tests" / "data" / "gmos.fits"
    options = {name: fits.getdata(path, plane) for name, plane in maps.items()}
    options |= {"indat": fits.getdata(path, "SCI"), "readnoise": 4.24, "gain": 1.933}
    ours, theirs = crrhoads.detect_cosmics(**options)[0], astroscrappy.detect_cosmics(**options)[0]
    for track in np.s_[41:72, 142:161], np.s_[117:147, 35:43]:
        assert ours[track][theirs[track]].mean() > 0.95
    # The sky lines cover thousands of pixels.
    assert ours[~ndimage.binary_dilation(theirs, iterations=4)].sum() <= 5


def test_astroscrappy_s_fake_stars():
    frame, hits = pytest.importorskip("astroscrappy.tests.fake_data").make_fake_data()
    options = {"readnoise": 10.0, "gain": 1.0, "sigclip": 6, "sigfrac": 1.0}
    crmask, cleanarr = crrhoads.detect_cosmics(frame, **options)
    np.testing.assert_array_equal(crmask, hits)
    assert not crrhoads.detect_cosmics(cleanarr, **options)[0].any()


def test_only_a_sigfrac_above_a_half_is_passed_on(scene, monkeypatch):
    seen, search = [], Request.search
    monkeypatch.setattr(Request, "search", lambda r: seen.append(r.options.sigfrac) or search(r))
    for sigfrac in (0.5, 0.9):
        crrhoads.detect_cosmics(scene[0], sigfrac=sigfrac)
    assert seen == [None, 0.9]
