"""Files as archives deliver them: flagged hits, Rubin's index, constant arrays and ramps."""

import io
import lzma

import numpy as np
import pytest
from astropy.io import fits
from helpers import observe, star_grid

from crrhoads import clean_files
from tests.fits.files import HITS, SHAPE, SIGMA, SKY, clean, constant, flags, image, primary, sky

TOP = np.indices(SHAPE)[0] < 20
# The primary header, the mask's name, the flags of a hit that was left in, and a bad pixel's.
PIPELINES = {
    "AstroDrizzle": ({"TELESCOP": "HST", "SDQFLAGS": 31743}, "DQ", 4096, 16),
    "calacs": ({"TELESCOP": "HST"}, "DQ", 8192, 4),
    "JWST": ({"TELESCOP": "JWST"}, "DQ", 1 | 16, 512),
    "LCO": ({"ORIGIN": "LCOGT"}, "BPM", 8, 1),
    "DESI": ({"INSTRUME": "DESI"}, "MASK", 16, 1),
    "DECam": ({"INSTRUME": "DECam"}, "MASK", 16, 1),
    "Gemini": ({"TELESCOP": "Gemini-North"}, "DQ", 8, 1),
    "PypeIt": ({"PIPELINE": "PYPEIT"}, "BPMMASK", 2, 1),
    "ESO": ({"ORIGIN": "ESO"}, "QUAL", 32, 256),
}


@pytest.mark.parametrize("pipeline", PIPELINES)
def test_a_flagged_hit_is_repaired_unless_its_pixel_is_bad_too(tmp_path, pipeline):
    cards, name, hit, bad = PIPELINES[pipeline]
    quality, weight = flags(hit, HITS) | flags(bad, HITS & TOP), constant(1 / SIGMA**2) * ~HITS
    hdus = [primary(**cards), image(sky(), "SCI"), image(quality, name), image(weight, "IVAR")]
    out = clean(tmp_path, hdus)
    np.testing.assert_array_equal(out.changed("SCI")[HITS], ~TOP[HITS])
    np.testing.assert_array_equal(out[name] & quality, quality)
    assert not out["IVAR"][HITS].any()


def test_a_star_that_a_pipeline_took_for_a_hit_is_kept(tmp_path):
    light, y, x = star_grid(3, [5000] * 16, columns=4)
    quality = flags(4096, light > 1000)
    frame = observe(light).astype("f4")
    out = clean(tmp_path, [primary(frame, TELESCOP="HST"), image(quality, "DQ")])
    assert quality[y, x].all()
    assert not out.changed(0)[quality > 0].any()


def test_a_jwst_hit_that_is_only_flagged_is_not_to_be_used_and_can_be_repaired_later(tmp_path):
    hdus = [primary(TELESCOP="JWST"), image(sky(), "SCI"), image(flags(0, dtype="u4"), "DQ")]
    out = clean(tmp_path, hdus, cleantype="none")
    assert set(out["DQ"][HITS]) == {1 | 4}
    clean_files(out.target, tmp_path / "again")
    repaired = fits.getdata(tmp_path / "again" / "in.fits", "SCI")
    np.testing.assert_allclose(repaired[HITS], SKY, atol=SIGMA)


def test_a_constant_dq_is_read_and_gets_its_flags(tmp_path):
    def hdus(value, data):
        size = {"NPIX1": SHAPE[1], "NPIX2": SHAPE[0]}
        error = image(None, "ERR", cards=size | {"PIXVALUE": 0.0})
        quality = image(None, "DQ", cards=size | {"PIXVALUE": value})
        return [primary(TELESCOP="HST", SDQFLAGS=31743), image(data, "SCI"), error, quality]

    out = clean(tmp_path, hdus(1024, sky()), checksum=True)
    assert out["CRMASK"][HITS].all()
    np.testing.assert_array_equal(out["DQ"], np.where(out["CRMASK"], 1024 | 4096 | 8192, 1024))
    with fits.open(out.target, checksum=True) as written:
        assert "PIXVALUE" not in written["DQ"].header
        # The pipeline works out the errors only if they are all zero.
        assert written["ERR"].data is None
    out = clean(tmp_path, hdus(0, sky(hits=HITS & False)), sigclip=9)
    assert fits.getval(out.target, "PIXVALUE", "DQ") == 0
    assert "nothing could be searched" in clean(tmp_path, hdus(4, sky())).said


def places(raw):
    """Return where each HDU's header and data start in a file, and the size of its data."""
    with fits.open(io.BytesIO(raw), disable_image_compression=True) as hdus:
        return [[hdu.fileinfo()[key] for key in ("hdrLoc", "datLoc", "datSpan")] for hdu in hdus]


def rubin_mask(data, names, version, form):
    cards = {f"MSKN{n:04d}": name for n, name in enumerate(names)}
    cards |= {f"MSKM{n:04d}": 1 << n for n in range(len(names))}
    return image(data.astype("i4"), "MASK", version, cards, form)


@pytest.mark.parametrize("form", [fits.ImageHDU, fits.CompImageHDU])
def test_rubin_s_indexed_files(tmp_path, form):
    quality = np.where(TOP, 2, 8) * HITS
    columns = [fits.Column(name, "K") for name in ("HDRADDR", "DATADDR", "DATSIZE")]
    hdus = [
        primary(JSONADDR=0, JSONSIZE=0, INDXADDR=0, INDXSIZE=0),
        image(sky(), "IMAGE", cards={f"KEY{n}": n for n in range(20)}, form=form),
        rubin_mask(quality, ["BAD", "SATURATED", "COSMIC_RAY", "DETECTED"], 1, form),
        rubin_mask(HITS, ["STREAK"], 2, form),
        image(sky(1)[:40, :40], "BACKGROUNDS/FIELDS/SUBTRACTED/DATA"),
        image(sky(2) - SKY, "NOISE_REALIZATIONS/0"),
        fits.BinTableHDU.from_columns([fits.Column("JSON", "2B")], nrows=1, name="JSON"),
        fits.BinTableHDU.from_columns(
            [fits.Column("EXTNAME", "9A"), *columns], nrows=7, name="INDEX"
        ),
    ]
    out = clean(tmp_path, hdus)
    assert (out.images, out.changed(3).any(), out.changed(5).any()) == ([1], False, False)
    np.testing.assert_array_equal(out["CRMASK"][HITS], ~TOP[HITS])
    np.testing.assert_array_equal(out[2], quality | 4 * out["CRMASK"])
    true, top = places(out.target.read_bytes()), fits.getheader(out.target)
    assert [list(row)[1:] for row in out["INDEX"]] == true[:7]
    assert (top["JSONADDR"], top["JSONSIZE"]) == (true[6][0], true[7][0] - true[6][0])
    assert (top["INDXADDR"], top["INDXSIZE"]) == (true[7][0], true[8][0] - true[7][0])
    assert clean_files(out.source, out.target.parent)["status"][0] == "already done"


def exposures(brightness, drift=0):
    light = star_grid(3, [3000] * 9, columns=3)[0]
    lights = (share * np.roll(light, n * drift, 1) for n, share in enumerate(brightness))
    return np.array([observe(one, seed=n) for n, one in enumerate(lights)], "f4")


def reads(count=4):
    return exposures([1] * count).cumsum(0)


RAMPS = {
    "HST": lambda: [primary(), *(image(sky(n), "SCI", n + 1, {"SAMPNUM": 1 - n}) for n in (0, 1))],
    "JWST": lambda: [primary(NGROUPS=2), image(reads(2)[None], "SCI")],
    "JWST's model": lambda: [primary(DATAMODL="Level1bModel"), image(reads(2), "SCI")],
}


@pytest.mark.parametrize("ext", [None, "SCI"])
@pytest.mark.parametrize("case", RAMPS)
def test_a_ramp_is_left_alone_and_the_product_to_clean_is_named(tmp_path, case, ext):
    out = clean(tmp_path, RAMPS[case](), ext=ext)
    assert all(word in out.table["error"][0] for word in ("ramp", "_flt", "_rate"))
    assert not out.target.exists()


def test_a_ramp_with_no_cards_is_known_by_its_pixels_and_can_be_overruled(tmp_path):
    assert "infrared ramp" in clean(tmp_path, [primary(reads())]).table["error"][0]
    assert clean(tmp_path, [primary(reads())], ext=0).images == [0]


NO_RAMPS = {
    "HST's fit": lambda: [primary(NSAMP=16), image(sky(), "SCI", cards={"SAMPNUM": 15})],
    "JWST's integrations": lambda: [primary(NGROUPS=4), image(exposures([1] * 4), "SCI")],
    "rising star": lambda: [primary(exposures([1, 1.1, 1.2, 1.3]))],
    "clearing cloud": lambda: [primary(exposures([0.2, 0.9, 0.7, 1]))],
    "drift": lambda: [primary(exposures([1] * 4, drift=1))],
}


@pytest.mark.parametrize("case", NO_RAMPS)
def test_other_series_are_cleaned(tmp_path, case):
    assert clean(tmp_path, NO_RAMPS[case]()).images


NOTHING_TO_SEARCH = {
    "blank": lambda: [primary(flags(0))],
    "NaN": lambda: [primary(constant(np.nan))],
    "inverted mask": lambda: [primary(sky()), image(flags(1, ~HITS), "MASK")],
    "tiny": lambda: [primary(sky()[:6, :6])],
    "saturated": lambda: [primary(sky(), SATURATE=SKY - 6 * SIGMA)],
}


@pytest.mark.parametrize("case", NOTHING_TO_SEARCH)
def test_a_file_of_which_nothing_was_searched_is_not_called_cleaned(tmp_path, case):
    out = clean(tmp_path, NOTHING_TO_SEARCH[case]())
    assert out.table["error"][0].startswith("nothing could be searched")
    assert not out.target.exists()


def test_one_dead_detector_is_only_told_of(tmp_path):
    table = clean(tmp_path, [primary(), image(constant(7), "SCI", 1), image(sky(), "SCI", 2)]).table
    assert list(table["status"]) == ["cleaned"] * 2
    assert ["nothing could be searched" in text for text in table["warnings"]] == [True, False]


def test_xz_is_read_and_written_and_other_packings_are_named(tmp_path):
    plain = clean(tmp_path, [primary(sky())])
    (folder := tmp_path / "night").mkdir()
    (folder / "a.fits.xz").write_bytes(packed := lzma.compress(plain.source.read_bytes()))
    (folder / "b.fits.xz").write_bytes(packed[:500] + packed[600:])
    (folder / "c.fits").write_bytes(b"\x1f\x9d" + packed)
    errors = clean_files(folder, tmp_path / "xz")["error"]
    assert (
        lzma.decompress((tmp_path / "xz" / "a.fits.xz").read_bytes()) == plain.target.read_bytes()
    )
    assert "damaged compressed file" in errors[1]
    assert "unpack it" in errors[2]
