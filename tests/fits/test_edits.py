"""DS9 regions that correct a result, and the catalogue that lists it."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from regions import Regions

from crrhoads import CosmicRayWarning, clean_files
from crrhoads._cli import main
from tests.fits.files import (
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
    tangent,
)

# The first hit is at row 9 and column 13, and DS9 counts from 1.
VETO, ADD = "-circle(14,10,2)", "box(51,31,3,1,0)"
VETOED, ADDED = np.zeros((2, *SHAPE), bool)
VETOED[9, 13] = ADDED[30, 49:52] = True
CARDS = tangent(150.0, 2.0)
WORLD = WCS(fits.Header(CARDS))
# At this threshold noise is never flagged, so a mask is known exactly.
STRICT = {"sigclip": 9}


def edited(folder, text, hdus=None, **options):
    (folder / "in.fits.reg").write_bytes(text if isinstance(text, bytes) else text.encode())
    return clean(folder, hdus or [primary(sky())], edits=folder, **STRICT, **options)


def on_sky(y, x, frame="icrs"):
    place = WORLD.pixel_to_world(x, y).transform_to(frame).spherical
    return f"{place.lon.deg:.8f},{place.lat.deg:.8f}"


def test_a_region_is_repaired_and_an_excluded_one_is_left(tmp_path):
    hdus = [primary(), image(sky(), "SCI"), image(constant(99), "ERR"), image(flags(0), "DQ")]
    plain = clean(tmp_path, hdus, **STRICT)["SCI"]
    out, expected = edited(tmp_path, f"image\n{VETO}\n{ADD}", hdus), HITS & ~VETOED | ADDED
    for mask in out["CRMASK"], out.changed("SCI"), out.changed("ERR"), out.changed("DQ"):
        np.testing.assert_array_equal(mask != 0, expected)
    np.testing.assert_array_equal(out["SCI"] != plain, VETOED | ADDED)
    np.testing.assert_allclose(out["SCI"][ADDED], SKY, atol=SIGMA)
    header = fits.getheader(out.target, "SCI")
    assert (header["CRNADDED"], header["CRNKEPT"], header["CRNPIX"]) == (3, 1, expected.sum())


@pytest.mark.parametrize(
    "text",
    [
        f"{VETO}\n{ADD}",
        "IMAGE; -circle 14 10 2; box(51, 31, 3, 1) # text={a; b} color=red",
        "image\npoint(14.3,10) # include=0\nline(50,31,52,31)\ntext(5,5) # text={note}",
        f"global include=0\nimage\ncircle(14.4,10.4,0.1)\n{ADD} # include=1",
        f"image\n{VETO}\ncircle(14,10,1.5)\npolygon(49.5,30.5,52.5,30.5,52.5,31.5,49.5,31.5)",
        f"\ufeff# Région\r\nimage\r\n{VETO}\r\n{ADD}\r\n",
        f"# Région\nimage\n{VETO}\n{ADD}".encode("latin-1"),
        f"image\n{VETO}\n{ADD}".encode("utf-16"),
        f'fk5\n-circle({on_sky(9, 13, "fk5")},2")\nbox({on_sky(30, 50, "fk5")},3",1",0)',
        f"galactic\n-point({on_sky(9, 13, 'galactic')})\nimage\n{ADD}",
    ],
    ids=range(10),
)
def test_ways_to_write_the_same_edits(tmp_path, text):
    out = edited(tmp_path, text, [primary(sky(), **CARDS)])
    np.testing.assert_array_equal(out["CRMASK"], HITS & ~VETOED | ADDED)


def test_coordinates_are_the_whole_image_s(tmp_path):
    cards = {"DATASEC": "[6:112,4:96]", "LTV1": -10.0, "LTM1_1": 0.5, **CARDS}
    text = f"physical\n-circle(48,10,1)\nicrs\npoint({on_sky(30, 50)})\nimage\nbox(5,50,3,1,0)"
    expected = HITS & ~VETOED
    expected[30, 50] = expected[49, 5] = True
    out = edited(tmp_path, text, [primary(sky(), **cards)])
    np.testing.assert_array_equal(out["CRMASK"], expected)


def test_a_tag_confines_a_region_and_the_lack_of_one_is_told(tmp_path):
    hdus = [primary(), image(sky(), "SCI", 1), image(np.array([sky(1), sky(2)]), "SCI", 2)]
    out = edited(tmp_path, f"image\n{VETO} # tag={{HDU 2 frame 1}}\n{ADD} # tag={{HDU 1}}", hdus)
    np.testing.assert_array_equal(out[3], HITS | ADDED)
    np.testing.assert_array_equal(out[4], [HITS, HITS & ~VETOED])
    assert "in.fits.reg" not in out.said
    out = edited(tmp_path, f"image\n{VETO}\ncircle(900,900,2)", hdus)
    np.testing.assert_array_equal([out[3], *out[4]], [HITS & ~VETOED] * 3)
    assert "Line 2 of in.fits.reg applies to every frame" in out.said
    assert "Line 3 of in.fits.reg covers no pixel" in out.said


def test_a_fill_uses_no_hit_beside_it_and_an_unusable_pixel_gains_no_weight(tmp_path):
    data, weight = sky(), constant(1)
    data[9, 14], weight[9, 14] = np.nan, 0
    hdus = [primary(), image(data, "SCI"), image(weight, "IVAR")]
    out = edited(tmp_path, "image\npoint(15,10)", hdus)
    assert (out["SCI"][9, 14], out["IVAR"][9, 14]) == (pytest.approx(SKY, abs=SIGMA), 0)


def test_a_wide_region_is_filled_throughout(tmp_path):
    data, hole = sky(), np.s_[25:65, 35:75]
    data[hole] = np.nan
    out = edited(tmp_path, "box(55.5,45.5,40,40)", [primary(data)])
    assert out["CRMASK"][hole].all()
    assert np.isfinite(out[0]).all()


@pytest.mark.parametrize("value", [5, np.nan])
def test_a_blank_frame_is_not_filled(tmp_path, value):
    blank = image(constant(value), "SCI", 1), image(constant(1), "IVAR", 1)
    out = edited(tmp_path, ADD, [primary(), *blank, image(sky(), "SCI", 2)])
    assert (out.images, out.changed(1).sum(), out.changed(2).sum()) == ([1, 3], 0, 0)


@pytest.mark.parametrize(
    "text",
    [
        "image\ncircel(1,2,3)",
        "image\ncircle(1,2)",
        "image\ncircle(1,2,3",
        "image\ncircle(nan,2,3)",
        "image\ncircle(1,2,-3)",
        'image\ncircle(1,2,3")',
        "image\ncircle(1,2,3) circle(4,5,6)",
        "image\npanda(1,2,0,360,4,1,2,1)",
        "\nlinear\ncircle(1,2,3)",
        "\nwcsa;fk5;circle(1,2,3)",
        "\nglobal wcs=wcsa",
        "image\ncircle(1i,2p,3)",
        "image\nannulus(1,2,3)",
        "image\npolygon(1,2,3,4,5,6,7)",
        "image\npoint(1,2,3)",
        'fk5\ncircle(150,2,3")',
    ],
)
def test_a_bad_region_file_is_named_and_nothing_is_written(tmp_path, text):
    out = edited(tmp_path, text, catalog=True)
    assert str(tmp_path / "in.fits.reg") in out.table["error"][0]
    assert "line 2" in out.table["error"][0]
    assert not list(out.target.parent.glob("in.fits*"))


def test_changed_edits_make_only_their_file_due(tmp_path):
    night, out = tmp_path / "night", tmp_path / "out"
    (night / "v").mkdir(parents=True)
    for name in ("a.fits", "v/b.fits"):
        fits.writeto(night / name, sky())

    def cleaned(text):
        (night / "v" / "b.fits.reg").write_text(text)
        table = clean_files(night, out, recursive=True, edits=night, **STRICT)
        assert "failed" not in table["status"]
        return list(table["file"][table["status"] == "cleaned"])

    assert cleaned("") == ["a.fits", "v/b.fits"]
    plain = (out / "v" / "b.fits").read_bytes()
    assert cleaned(VETO) == ["v/b.fits"]
    assert cleaned(f"# a star\n{VETO} # color=red") == []
    assert "--edits" in clean_files(night, out, recursive=True, **STRICT)["error"][1]
    assert cleaned(ADD) == cleaned("") == ["v/b.fits"]
    assert (out / "v" / "b.fits").read_bytes() == plain


def test_edits_that_would_be_passed_over_are_told(tmp_path):
    with pytest.raises(ValueError, match="absent is not"):
        clean(tmp_path, [primary(sky())], edits=tmp_path / "absent")
    for name, told in (("in.reg", "name it in.fits.reg"), ("in.fits.unsaved.reg", "never saved")):
        (tmp_path / name).write_text(VETO)
        with pytest.warns(CosmicRayWarning, match=told):
            clean(tmp_path, [primary(sky())], edits=tmp_path)


def catalogue(target):
    return Table.read(f"{target}.hits.ecsv"), Regions.read(f"{target}.hits.reg", format="ds9")


def test_the_catalogue_places_each_event(tmp_path):
    first = image(sky(), "SCI", 1, {"DATASEC": "[6:112,4:96]", **CARDS})
    hdus = [primary(), first, image(sky(1), "SCI", 2)]
    out = edited(tmp_path, f"{VETO} # tag={{HDU 1}}\n{ADD} # tag={{HDU 2}}", hdus, catalog=True)
    table, regions = catalogue(out.target)
    for number, expected in ((1, HITS & ~VETOED), (2, HITS)):
        rows = table[(table["extension"] == number) & (table["status"] == "hit")]
        np.testing.assert_allclose([rows["y"], rows["x"]], np.nonzero(expected), atol=1e-6)
        np.testing.assert_allclose(rows["charge"].quantity, 150 * SIGMA * u.adu, rtol=0.05)
    added = table[table["status"] == "added"]["extension", "y", "pixels"][0]
    assert list(added) == pytest.approx([2, 30, 3])
    np.testing.assert_array_equal(table["ra"].mask, table["extension"] == 2)
    for row, region in zip(table, regions, strict=True):
        assert region.meta["tag"] == [row["status"], f"HDU {row['extension']}"]
        if row["extension"] == 1:
            assert WORLD.world_to_pixel_values(row["ra"], row["dec"]) == pytest.approx(
                (row["x"], row["y"]), abs=1e-3
            )
        centre = (region.to_pixel(WORLD) if row["extension"] == 1 else region).center
        assert centre.xy == pytest.approx((row["x"], row["y"]), abs=0.01)


def test_a_catalogue_is_made_when_missing_and_never_goes_stale(tmp_path):
    out = clean(tmp_path, [primary(sky(), **CARDS)], **STRICT)
    command = ["clean", str(out.source), "--output-dir", str(out.target.parent), "--sigclip", "9"]
    assert main([*command, "--catalog"]) == 0
    assert len(catalogue(out.target)[0]) == HITS.sum()
    (tmp_path / "in.fits.reg").write_text("-box(50,50,200,200)")
    assert main([*command, "--edits", str(tmp_path)]) == 0
    assert [len(part) for part in catalogue(out.target)] == [0, 0]


def test_a_bad_pixel_that_is_filled_keeps_its_error(tmp_path):
    planes = image(flags(1, ADDED), "DQ"), image(constant(SIGMA), "ERR")
    out = edited(tmp_path, ADD, [primary(sky()), *planes])
    assert out.changed(0)[ADDED].all()
    np.testing.assert_array_equal(out.changed("ERR"), HITS)
