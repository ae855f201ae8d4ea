"""Which extensions are science, and what their planes get, in each pipeline's layout."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty

from tests.fits.files import (
    FLAGGED,
    HITS,
    SHAPE,
    SIGMA,
    SKY,
    clean,
    constant,
    flags,
    image,
    primary,
    sky,
)

TOP = np.indices(SHAPE)[0] < 20
ESO = {"HDUCLASS": "ESO"}
# The primary header; the name and cards of the image, its mask and its error; the error's
# power; the flags of a hit; a flag that is bad, and one that only informs.
LAYOUTS = {
    "Rubin": (
        {},
        (None, {"EXTTYPE": "IMAGE"}),
        (None, {"EXTTYPE": "MASK", "MP_CR": 3, "MP_DET": 5, "HIERARCH MP_NO_DATA": 8}),
        (None, {"EXTTYPE": "VARIANCE"}),
        *(2, 8, 256, 32),
    ),
    "ESO": (
        {},
        ("A", {**ESO, "HDUCLAS2": "DATA"}),
        ("B", {**ESO, "HDUCLAS2": "QUALITY", "HDUCLAS3": "FLAG32BIT"}),
        ("C", {**ESO, "HDUCLAS2": "ERROR", "HDUCLAS3": "INVRMSE"}),
        *(-1, 16, 256, 2),
    ),
    "ESO, by name": ({"ORIGIN": "ESO"}, "DATA", ("DQ", {"QUALMASK": 64}), "STAT", 2, 16, 64, 256),
    "DES": ({}, "SCI", ("MSK", {"DES_EXT": "MASK"}), "VAR", 2, 16, 1, 32),
    "NOIRLab": ({"PLVER": "V4.8.2"}, "N4", ("N4", {"PRODTYPE": "dqmask"}), "ERR", 1, 5, 2, 0),
    "old NOIRLab": ({"PLVER": "V3.1.2"}, "N4", ("X", {"PRODTYPE": "dqmask"}), "ERR", 1, 16, 2, 0),
    "DESI": ({"INSTRUME": "DESI"}, "IMAGE", "MASK", "IVAR", -2, 16, 1, 0),
    "LCO": ({}, ("SCI", {"ORIGIN": "LCOGT"}), "BPM", "ERR", 1, 8, 1, 0),
    "PypeIt": (
        {"PIPELINE": "PYPEIT"},
        *("DET01-SCIIMG", "DET01-BPMMASK", "DET01-IVARRAW", -2, 2, 1, 256),
    ),
    "HST": ({"TELESCOP": "HST"}, ("SCI", {"SDQFLAGS": 31743}), "DQ", "ERR", 1, 12288, 16, 1024),
    "JWST": ({"TELESCOP": "JWST"}, "SCI", "DQ", "ERR", 1, 4, 1, 2**25),
    "Gemini": ({"TELESCOP": "Gemini-South"}, "SCI", "DQ", "VAR", 2, 8, 1, 2),
    "home-made": ({}, "FLUX", "BAD_PIXEL_MAP", "FLUXERR", 1, 1, 4, 0),
    "two words": ({}, "SCI", "QUALDATA", "INV_VAR", -2, 1, 4, 0),
    "copied header": ({}, "SCI", "MASK", ("ERR", {"EXTTYPE": "IMAGE"}), 1, 1, 4, 0),
}


@pytest.fixture(scope="module")
def fill_error(tmp_path_factory):
    """The error of each fill, with the top rows masked."""
    hdus = [primary(sky()), image(flags(1, TOP & HITS), "MASK"), image(constant(SIGMA), "ERR")]
    return clean(tmp_path_factory.mktemp("plain"), hdus)["ERR"][HITS & ~TOP]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, fill_error, layout):
    top, *labels, power, hit, bad, informing = LAYOUTS[layout]
    quality = np.where(TOP, bad, informing).astype("i4") * HITS
    hdus = [primary(**top)]
    for data, label in zip((sky(), quality, constant(float(SIGMA) ** power)), labels, strict=True):
        name, cards = (label, {}) if isinstance(label, str) else label
        hdus.append(image(data, name, cards=cards))
    out = clean(tmp_path, hdus)
    found = out["CRMASK"] > 0
    assert out.images == [1]
    assert "Left alone" not in out.said
    np.testing.assert_array_equal(found[HITS], ~TOP[HITS])
    np.testing.assert_array_equal(out[2], quality | hit * found)
    np.testing.assert_array_equal(out.changed(3), found)
    # A layout may also say what the data's unit is, which refines the fill a little.
    np.testing.assert_allclose(out[3][HITS & ~TOP] ** (1 / power), fill_error, rtol=0.2)


def test_a_hit_that_is_left_in_gets_its_own_euro3d_bit(tmp_path):
    hdus = [primary(sky(), ORIGIN="ESO"), image(flags(0), "QUAL"), image(constant(9), "ERRS")]
    out = clean(tmp_path, hdus, cleantype="none")
    assert set(out["QUAL"][HITS]) == {32}
    assert not out.changed(0).any()
    assert not out.changed(2).any()


@pytest.mark.parametrize(
    ("dtype", "informing", "hit"),
    [
        ("u1", 0, 1),
        ("i2", -32768, 12288),
        ("u2", 32768, 12288),
        ("f4", 1024, 12288),
        ("u8", 2**63 + 2**15, 12288),
    ],
)
def test_flags_keep_every_bit_in_any_type(tmp_path, dtype, informing, hit):
    quality = np.full(SHAPE, informing, dtype)
    out = clean(tmp_path, [primary(sky(), TELESCOP="HST", SDQFLAGS=31743), image(quality, "DQ")])
    assert set(out["DQ"][HITS].tolist()) == {informing + hit}


@pytest.mark.parametrize(
    ("name", "usual", "unusable"),
    [
        *[("IVAR", 0.01, value) for value in (0, -1, np.nan)],
        *[("ERR", 20, value) for value in (np.inf, np.nan, 1e30, -1)],
        ("VAR", 400, np.inf),
        ("WHT", 1, 0),
    ],
)
def test_unusable_pixels_stay_unusable(tmp_path, name, usual, unusable):
    plane = np.where(TOP & HITS, unusable, constant(usual)).astype("f4")
    out = clean(tmp_path, [primary(), image(sky(), "SCI"), image(plane, name)])
    np.testing.assert_array_equal(out["CRMASK"][HITS], ~TOP[HITS])
    assert not out.changed(name)[TOP & HITS].any()


UNSURE = {
    "flags": (None, flags(), "holds flags"),
    "flags as floats": ("CCD2", flags(dtype="f4"), "holds flags"),
    "one flag": (None, flags(where=np.arange(HITS.size).reshape(SHAPE) == 300), "holds flags"),
    "good pixels": (None, 1 - flags(1), "holds flags"),
    "empty mask": (None, flags(0), "no noise"),
    "sky model": (None, np.indices(SHAPE, "f4").sum(0), "no noise"),
    "error": (None, np.sqrt(sky()), "worked out"),
    "weight": ("W", 1 / sky(), "worked out"),
    "strange name": ("CCD1.EXTRA", sky(1), "nothing says"),
}


@pytest.mark.parametrize("case", UNSURE)
def test_a_doubtful_plane_is_left_alone_and_takes_no_other(tmp_path, case):
    name, data, reason = UNSURE[case]
    hdus = [primary(), image(sky(), "CCD1"), image(data, name), image(constant(9), "ERR")]
    out = clean(tmp_path, hdus)
    assert out.images == [1]
    assert reason in out.said
    assert not out.changed(2).any()
    assert out.changed(3)[HITS].all()
    assert clean(tmp_path, hdus, ext=[1, 2]).images == [1, 2]


@pytest.mark.parametrize("name", ["READNOISE", "DET01-SKYMODEL", "BASE_VAR", "SLITMASK"])
def test_a_known_plane_is_left_alone_with_nothing_said(tmp_path, name):
    out = clean(tmp_path, [primary(sky()), image(sky(1), name)])
    assert (out.images, out.changed(1).any(), "Left alone" in out.said) == ([0], False, False)


@pytest.mark.parametrize(
    "names", [(None, None), ("S29", "N4"), ("im1", "im2"), ("RED", "BLUE"), (None, "im2")]
)
def test_every_detector_of_a_mosaic_is_science(tmp_path, names):
    hdus = [primary(), *(image(sky(seed), name) for seed, name in enumerate(names))]
    assert clean(tmp_path, hdus).images == [1, 2]


ORDINARY = {
    "quiet bias": np.random.default_rng(0).normal(10, 0.3, SHAPE).round().astype("u1"),
    "saturated flat": np.where(TOP, sky(), 65535).astype("u2"),
    "amid padding": np.where(TOP, sky(), 0).astype("i2"),
}


@pytest.mark.parametrize("case", ORDINARY)
def test_a_dull_frame_is_not_taken_for_flags(tmp_path, case):
    assert clean(tmp_path, [primary(ORDINARY[case])]).images == [0]


NO_SCIENCE = {
    "flags called SCI": lambda: [primary(), image(flags(), "SCI")],
    "weights": lambda: [primary(PRODTYPE="wtmap"), image(1 / sky(), "S29")],
    "Kepler": lambda: [primary(), fits.BinTableHDU(), image(np.ones((9, 9), "i4"), "APERTURE")],
    "spectral cube": lambda: [primary(np.array([sky(), sky(1)]), CTYPE3="AWAV")],
}


@pytest.mark.parametrize("case", NO_SCIENCE)
def test_a_file_with_no_science_is_not_called_cleaned(tmp_path, case):
    out = clean(tmp_path, NO_SCIENCE[case]())
    assert "no science image" in out.table["error"][0]
    assert not out.target.exists()


@pytest.mark.parametrize(
    "labels",
    [
        [("SCI", None), ("SCI", 2), ("DQ", 1), ("DQ", 2)],
        [("SCI", 1), ("SCI", 2), ("DQ", None), ("DQ", 2)],
        [("SCI", None), ("SCI", None), ("DQ", None), ("DQ", None)],
        [("SCI1", None), ("SCI2", None), ("DQ01", None), ("DQ02", None)],
        [("RED", None), ("BLUE", None), ("RED.DQ", None), ("BLUE.DQ", None)],
        [("L", None), ("R", None), ("DQ", 3, {"SCIDATA": "L"}), ("DQ", 4, {"SCIDATA": "R"})],
    ],
    ids=str,
)
def test_each_plane_finds_its_image(tmp_path, labels):
    arrays = sky(), sky(1, FLAGGED), flags(0), flags(0)
    out = clean(tmp_path, [primary(), *(image(a, *b) for a, b in zip(arrays, labels, strict=True))])
    assert out[3][HITS].all()
    assert out[4][FLAGGED].all()
    assert not out[3][FLAGGED].any()


@pytest.mark.parametrize("form", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("dtype", ["u8", "i8", "u4", "i1"])
def test_every_integer_type_is_filled_exactly(tmp_path, dtype, form):
    data = (sky() / 8).clip(0, 127).astype(dtype) if dtype == "i1" else sky().astype(dtype)
    packing = {"compression_type": "GZIP_1"} if form is fits.CompImageHDU else {}
    out = clean(tmp_path, [primary(), form(data, **packing)])
    level = np.median(data)
    # astropy 6.1 reads compressed signed bytes as floats, so the cards are compared.
    source, target = (fits.getheader(path, 1) for path in (out.source, out.target))
    assert target["BITPIX"] == 8 * data.itemsize
    assert (target.get("BZERO"), target.get("BSCALE")) == (
        source.get("BZERO"),
        source.get("BSCALE"),
    )
    assert out[1].dtype == fits.getdata(out.source, 1).dtype
    # The fill is the sky, which is known to far better than one pixel's noise.
    np.testing.assert_allclose(out[1][HITS], level, atol=level * SIGMA / SKY / 2)
    assert not out.changed(1)[out["CRMASK"] == 0].any()


@pytest.mark.parametrize("form", [fits.ImageHDU, fits.CompImageHDU])
def test_a_ccdproc_file_gains_a_mask_wherever_its_data_are(tmp_path, form):
    ccd = CCDData(sky(), unit="adu", uncertainty=StdDevUncertainty(constant(SIGMA)))
    data, uncertainty = ccd.to_hdu()
    out = clean(
        tmp_path, [primary(), image(data.data, None, None, {"BUNIT": "adu"}, form), uncertainty]
    )
    assert CCDData.read(out.target, hdu=1).mask[HITS].all()
    assert "CRFORMAT" not in fits.getheader(out.target, "MASK")


def test_desi_images_are_in_electrons_though_they_keep_their_gains(tmp_path):
    out = clean(tmp_path, [primary(sky(), EXTNAME="IMAGE", INSTRUME="DESI", GAINA=1.3)])
    assert fits.getval(out.target, "CRGAIN") == 1


def test_a_fill_never_reads_as_blank(tmp_path):
    # The fill is within a count or two of the sky, which is the one value that no pixel has.
    data = sky().astype("i2")
    data[data == SKY] += 1
    out = clean(tmp_path, [primary(data, BLANK=SKY)], cleantype="background")
    assert out["CRMASK"][HITS].all()
    assert not np.isnan(out[0]).any()
