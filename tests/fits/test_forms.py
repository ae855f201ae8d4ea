"""One frame in the many forms that telescopes write."""

import bz2
import gzip

import ccdproc
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from scipy import ndimage

import crrhoads


@pytest.fixture(scope="module")
def expected(counts):
    return crrhoads.cosmicray_rhoads(CCDData(counts, unit="adu", meta={"GAIN": 2}))


def primary(data=None, **cards):
    return fits.PrimaryHDU(data, fits.Header({"GAIN": 2.0, **cards}))


def scaled(hdu, kind, **scaling):
    hdu.scale(kind, **scaling)
    return hdu


@pytest.fixture
def clean(tmp_path):
    """Write HDUs, clean the file, and return the input and the output, checksums verified."""

    def run(hdus, name="frame.fits", edit=None, **options):
        source = tmp_path / "données brutes" / name
        source.parent.mkdir(exist_ok=True)
        fits.HDUList(hdus).writeto(source, checksum=edit is None, overwrite=True)
        if edit:
            source.write_bytes(edit(source.read_bytes()))
        original = source.read_bytes()
        table = crrhoads.clean_files(source.parent, tmp_path / "out", overwrite=True, **options)
        assert set(table["error"]) == {""}
        assert source.read_bytes() == original
        target = tmp_path / "out" / name
        assert target.read_bytes()[:2] == original[:2]
        with fits.open(target, disable_image_compression=True) as raw:
            assert edit or all(hdu.verify_checksum() == hdu.verify_datasum() == 1 for hdu in raw)
        return read(source), read(target)

    def read(path):
        with fits.open(path, memmap=False) as hdus:
            return [(hdu.name, hdu.header.copy(), hdu.data) for hdu in hdus]

    return run


FORMS = {
    "float32": lambda d: [primary(d)],
    "float64": lambda d: [primary(d.astype("f8"))],
    "int16": lambda d: [primary(d.astype("i2"))],
    "uint16": lambda d: [primary(d.astype("u2"))],
    "uint32": lambda d: [primary(d.astype("u4"))],
    "scaled": lambda d: [scaled(primary(d.copy()), "int32", bscale=0.25, bzero=100)],
    "third axis": lambda d: [primary(d[None])],
    "empty primary": lambda d: [primary(), fits.ImageHDU(d)],
    "named": lambda d: [primary(), fits.ImageHDU(d, name="im1")],
    "rice": lambda d: [primary(), fits.CompImageHDU(d.astype("u2"))],
    "hcompress": lambda d: [
        primary(),
        fits.CompImageHDU(d.astype("i4"), compression_type="HCOMPRESS_1"),
    ],
    "gzip tiles": lambda d: [
        primary(),
        fits.CompImageHDU(d, compression_type="GZIP_1", quantize_level=0),
    ],
    "EGAIN": lambda d: [fits.PrimaryHDU(d, fits.Header({"EGAIN": 2, "GAIN": 120}))],
    "CCDGAIN": lambda d: [fits.PrimaryHDU(d, fits.Header({"CCDGAIN": " 2.00"}))],
    **{
        unit: lambda d, unit=unit: [primary(d, BUNIT=unit)]
        for unit in ("COUNTS", "counts", "ADU", "DN", "")
    },
    "e-": lambda d: [primary(2 * d, BUNIT="e-")],
    "ELECTRONS/S": lambda d: [primary(d / 128, BUNIT="ELECTRONS/S", EXPTIME=256)],
    "stale DATASEC": lambda d: [primary(d, DATASEC="[21:220,1:160]")],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_mask(clean, counts, expected, form):
    before, after = clean(FORMS[form](counts))
    assert [hdu[0] for hdu in after] == [hdu[0] for hdu in before] + ["CRMASK"]
    old, new, mask = before[-1][2], after[-2][2], after[-1][2].astype(bool)
    np.testing.assert_array_equal(mask.squeeze(), expected.mask)
    assert new.dtype == old.dtype
    np.testing.assert_array_equal(new[~mask], old[~mask])
    # An integer file rounds the fill.
    np.testing.assert_allclose(new.squeeze() * counts.max() / old.max(), expected.data, atol=0.501)
    assert after[-2][1]["CRGAINOK"]


@pytest.mark.parametrize(
    "name", ["a.fit", "a.fts", "A.FITS", "a.fits.gz", "a.fits.bz2", "né à #1.fits"]
)
def test_names_and_whole_file_compression(clean, counts, expected, name):
    np.testing.assert_array_equal(clean([primary(counts)], name)[1][1][2], expected.mask)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress])
def test_compression_is_told_by_content(clean, counts, expected, compress):
    np.testing.assert_array_equal(clean([primary(counts)], edit=compress)[1][1][2], expected.mask)


def test_quantised_floats_are_not_quantised_again(clean, counts):
    data = counts + np.float32(0.37)
    data[5, 5] = np.nan
    hdus = [fits.CompImageHDU(data, name=name, quantize_method=1) for name in ("SCI", "SKY")]
    before, after = clean([primary(), *hdus], "a.fits.fz")
    mask = after[3][2].astype(bool)
    assert mask.sum() > 200
    assert np.isnan(after[1][2][5, 5])
    np.testing.assert_array_equal(after[1][2][~mask], before[1][2][~mask])
    np.testing.assert_array_equal(after[2][2], before[2][2])


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_blank_pixels_stay_blank(clean, counts, kind):
    hdu = kind(counts.astype("i2"))
    hdu.data[5, 5] = hdu.header["BLANK"] = 32767
    after = clean([primary(), hdu])[1]
    assert np.isnan(after[1][2][5, 5])
    assert not after[2][2][4:7, 4:7].any()


@pytest.mark.parametrize("section", ["[11:210,3:162]", "[210:11, 162:3]"])
def test_overscan_is_not_searched(clean, counts, expected, section):
    frame = np.pad(counts, ((2, 0), (10, 30)))
    frame[50, 3] = 9000
    after = clean([primary(frame, DATASEC=section)])[1]
    np.testing.assert_array_equal(after[1][2], np.pad(expected.mask, ((2, 0), (10, 30))))
    assert after[0][2][50, 3] == 9000


def test_planes_follow_their_own_image_and_the_rest_is_carried_over(clean, counts, expected):
    def plane(name, version, value, dtype="f4"):
        return fits.ImageHDU(np.full(counts.shape, value, dtype), name=name, ver=version)

    # A flagged pixel stays if it is hit alone, though it would go with the rest of a larger hit.
    alone = ndimage.convolve(expected.mask * 1, np.ones((3, 3), int)) == 1
    hit = tuple(np.argwhere(expected.mask & alone)[0])
    quality = plane("DQ", 1, 0, "u2")
    quality.data[hit] = 32768
    table = fits.BinTableHDU.from_columns(
        [fits.Column("a", "PJ()", array=[[1], [2, 3]])], name="MDF"
    )
    science = [fits.ImageHDU(d, name="SCI", ver=n) for n, d in ((1, counts), (2, counts[::-1]))]
    others = [
        plane("VAR", 1, 81),
        plane("ERR", 2, 9),
        quality,
        plane("DQ", 2, 0, "i2"),
        plane("FIT", 1, 3),
    ]
    before, after = clean([primary(), *science, *others, table])
    first, second = (hdu[2].astype(bool) for hdu in after[-2:])
    assert [(h["EXTVER"], h["CRSCIHDU"]) for _, h, _ in after[-2:]] == [(1, 1), (2, 2)]
    assert (first[hit], after[1][2][hit]) == (False, counts[hit])
    np.testing.assert_array_equal(after[3][2] != 81, first)
    np.testing.assert_array_equal(after[4][2] != 9, second)
    for number, power, data, mask in ((3, 2, counts, quality.data > 0), (4, 1, counts[::-1], None)):
        direct = crrhoads.cosmicray_rhoads(CCDData(data, unit="adu", mask=mask, meta={"GAIN": 2}))
        hits = (first, second)[number - 3]
        np.testing.assert_allclose(
            after[number][2][hits], direct.uncertainty.array[hits] ** power, 1e-5
        )
    np.testing.assert_array_equal(after[5][2], before[5][2] + 8 * first)
    np.testing.assert_array_equal(after[6][2], 8 * second)
    np.testing.assert_array_equal(after[7][2], before[7][2])
    assert [list(row) for row in after[8][2]["a"]] == [[1], [2, 3]]


def test_planes_are_matched_by_name_in_a_mosaic(clean, counts):
    names = {"CCD1": counts, "CCD2": counts[::-1], "CCD1.ERR": 0 * counts, "CCD2.ERR": 0 * counts}
    after = clean([primary(), *(fits.ImageHDU(data, name=name) for name, data in names.items())])[1]
    for error, mask in ((3, 5), (4, 6)):
        np.testing.assert_array_equal(after[error][2] > 0, after[mask][2])


@pytest.mark.parametrize(
    ("ext", "cleaned"),
    [(None, [1, 2]), ("flat", [3]), ([1, "FLAT"], [1, 3]), ("SCI,2", [2]), (("SCI", 2), [2])],
)
def test_ext_chooses_the_images(clean, counts, ext, cleaned):
    hdus = [
        fits.ImageHDU(counts, name=name, ver=n) for name, n in (("SCI", 1), ("SCI", 2), ("FLAT", 1))
    ]
    before, after = clean([primary(), *hdus], ext=ext)
    assert [n for n in (1, 2, 3) if not np.array_equal(before[n][2], after[n][2])] == cleaned


@pytest.mark.parametrize("masked", [True, False])
@pytest.mark.parametrize("form", [StdDevUncertainty, VarianceUncertainty, InverseVariance])
def test_a_ccdproc_file_comes_back_through_ccddata(counts, tmp_path, form, masked):
    mask = counts > 8000 if masked else None
    ccd = CCDData(counts, unit=u.adu, mask=mask, uncertainty=form(np.full(counts.shape, 9.0)))
    ccd.write(tmp_path / "ccd.fits")
    crrhoads.clean_files(tmp_path / "ccd.fits", tmp_path / "out")
    result, direct = CCDData.read(tmp_path / "out" / "ccd.fits"), crrhoads.cosmicray_rhoads(ccd)
    assert type(result.uncertainty) is form
    np.testing.assert_array_equal(result.mask, direct.mask)
    np.testing.assert_array_equal(result.data, direct.data)
    np.testing.assert_allclose(result.uncertainty.array, direct.uncertainty.array)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyUserWarning")
def test_odd_cards_and_a_short_last_block_are_kept_as_they_are(clean, counts, expected, tmp_path):
    odd = [
        "OBSERVER= 'Zoë'".encode(),
        b"date-obs= 2001/02/03 no quotes",
        b"TEMP    =\t-1.0.0",
        b"gain    = 2.0D0",
    ]

    def edit(data):
        for number, card in enumerate(odd):
            start = data.index(b"ODD%d" % number)
            data = data[:start] + card.ljust(80) + data[start + 80 :]
        return data[: 2880 + counts.nbytes]

    after = clean(
        [fits.PrimaryHDU(counts, fits.Header({f"ODD{n}": 0 for n in range(4)}))], edit=edit
    )[1]
    np.testing.assert_array_equal(after[1][2], expected.mask)
    assert after[1][1]["CRGAINOK"]
    assert (
        b"".join(card.ljust(80) for card in odd) in (tmp_path / "out" / "frame.fits").read_bytes()
    )


def test_a_section_left_by_ccdproc_is_ignored_and_a_small_one_is_noted(counts, expected, tmp_path):
    ccd = CCDData(counts, unit="adu", meta=fits.Header({"GAIN": 2, "TRIMSEC": "[60:200,1:160]"}))
    ccd.write(tmp_path / "raw.fits")
    trimmed = ccdproc.trim_image(ccd)
    del trimmed.meta["TRIM_IMAGE"]
    trimmed.write(tmp_path / "trimmed.fits")
    raw, trimmed = crrhoads.clean_files(tmp_path, tmp_path / "out")
    assert "Only 70% of the image was searched, and the rest has stars" in raw["warnings"]
    assert (trimmed["pixels"], "searched" in trimmed["warnings"]) == (expected.mask.sum(), False)
    again = crrhoads.clean_files(tmp_path / "out" / "trimmed.fits", tmp_path / "again")
    assert "cleaned before" in again["warnings"][0]
