"""The pixels that DS9's regions cover, and the regions that are protected for a night."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from crrhoads import clean_files
from crrhoads._cli import main
from crrhoads._fits import disk
from crrhoads._fits.footprints import place
from crrhoads._fits.layout import find_images
from crrhoads._fits.settings import parse_settings
from crrhoads._regions.ds9 import RegionFile
from tests.fits.files import HITS, SHAPE, flags, image, primary, sky, tangent

# As DS9 counts them. The WCS puts (150, 20) at (50, 40), and has pixels of one arcsecond.
Y, X = np.indices(SHAPE) + 1
RADIUS = np.hypot(X - 50, Y - 40)
SKY = tangent(150.0, 20.0)
BINNED = {"LTM1_1": 0.5, "LTM2_2": 0.5, "LTV1": -10.0}
DISC, RING = RADIUS < 3.5, (RADIUS > 2.5) & (RADIUS < 6.5)


def covered(folder, text, hdus):
    """Return the pixels of each image that a region file includes, and what is said of it."""
    fits.HDUList(hdus).writeto(folder / "in.fits", overwrite=True)
    (folder / "in.reg").write_text(text)
    contents = disk.read(folder / "in.fits", 1e8)
    images = find_images(contents.hdus)[0]
    placed = place(RegionFile.read(folder / "in.reg"), contents, images)
    return [placed.mask(one, 0) for one in images], " ".join(placed.notes)


def box(width, height):
    return (abs(X - 50) < width / 2) & (abs(Y - 40) < height / 2)


FORMS = [
    ("image;circle(50,40,3.5) # text=\"a; b\" font='c; d'", {}, DISC),
    ("tile 1;image;circle 50 40 3.5", {}, DISC),
    ("image;circle point 50 40", {}, RADIUS == 0),
    ("image;annulus 50 40 2.5 6.5 n=2", {}, RING),
    ("image;annulus(50,40,2.5,4,6.5)", {}, RING),
    ("image;annulus(50,40,0,1,3.5)", {}, DISC),
    ("image;ellipse 50 40 2.5 2.5 6.5 6.5 n=3", {}, RING),
    ("image;box(50,40,3,3,9,5,90)", {}, box(5, 9) & ~box(3, 3)),
    ("circle(120,80,7)", BINNED, DISC),
    ("physical;circle(50i,40i,3.5i)", BINNED, DISC),
    ("physical;circle(50i,40i,7)", BINNED, DISC),
    ("image;circle(120p,80p,3.5)", BINNED, DISC),
    ("physical;box(40,50,3,9)", {"LTM1_1": 0, "LTM1_2": 1, "LTM2_1": 1, "LTM2_2": 0}, box(9, 3)),
    ("physical;point(40,-50)", {"LTM1_1": 0, "LTM1_2": 1, "LTM2_1": -1, "LTM2_2": 0}, RADIUS == 0),
    ("detector;circle(2120,80,7)", BINNED | {"DTV1": 2000}, DISC),
    ('physical;circle 120 80 3.5"', BINNED | SKY, DISC),
    ("fk5;circle(150,20,3.5i)", SKY, DISC),
    ('fk5;circle(50i,40i,3.5")', SKY, DISC),
    ('wcs;fk5;circle(150d,20d,3.5")', SKY, DISC),
    ('circle 10:00:0 20:00:0 3.5"', SKY, DISC),
    ('circle 10h00m00s 20d00m00s 3.5"', SKY | {"RADESYS": "FK5", "EQUINOX": 1975.0}, DISC),
    ('wcs;circle(150,20,3.5")', SKY | {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}, DISC),
    ('icrs;circle(150,20,3.5")', {k.replace("CD", "PC"): v for k, v in SKY.items()}, DISC),
    ('icrs;circle(150,20,9.5")', SKY | {"CD2_2": 4 / 3600}, np.hypot(X - 50, 4 * (Y - 40)) < 9.5),
    ('icrs;box(150,20,9",3",0)', tangent(150.0, 20.0, np.pi / 2), box(3, 9)),
    ("icrs;line(150,20,150,20.000556)", SKY, (X == 50) & (abs(Y - 41) < 2)),
    ("icrs;circle(150,21,1.5)", SKY, RADIUS >= 0),
    ("icrs;circle(330,-20,1);point(330,-20)", SKY, RADIUS < 0),
    (
        "image\n# composite(50,40,0) || composite=1 include=0\ncircle(50,40,1.5) ||\n"
        "circle(50,40,2.5)\ncircle(50,40,6.5)",
        {},
        RING,
    ),
]


@pytest.mark.parametrize(("text", "cards", "expected"), FORMS, ids=[form[0] for form in FORMS])
def test_the_forms_of_ds9_s_manual(tmp_path, text, cards, expected):
    np.testing.assert_array_equal(covered(tmp_path, text, [primary(sky(), **cards)])[0], [expected])


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
@pytest.mark.parametrize("parity", [1, -1])
def test_a_turned_ellipse_covers_the_same_sky_in_any_image(tmp_path, frame, parity):
    cards = tangent(150.0, 20.0, 0.4) | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"}
    cards |= {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 2e-3, "B_1_1": 2e-3}
    cards |= {key: parity * cards[key] for key in ("CD1_1", "CD2_1")}
    centre = SkyCoord(150, 20, unit="deg").transform_to(frame)
    text = f'{frame};ellipse({centre.to_string(precision=9)},30",8",30)'
    world = WCS(fits.Header(cards)).pixel_to_world(X - 1, Y - 1).transform_to(frame)
    east, north = (offset.to_value(u.arcsec) for offset in centre.spherical_offsets_to(world))
    # DS9's angles run from west to north.
    along = (-east + 1j * north) * np.exp(-1j * np.radians(30))
    size = np.hypot(along.real / 30, along.imag / 8)
    (found,), _ = covered(tmp_path, text, [primary(sky(), **cards)])
    clear = abs(size - 1) > 1e-3
    np.testing.assert_array_equal(found[clear], size[clear] < 1)


def test_a_tile_confines_pixels_and_not_the_sky(tmp_path):
    chips = [image(sky(n), "SCI", n, SKY) for n in (1, 2)]
    hdus = [primary(), chips[0], image(flags(), "DQ", 1), chips[1]]
    masks, said = covered(tmp_path, '# tile 3\nimage;point(5,5)\nicrs;circle(150,20,3.5")', hdus)
    np.testing.assert_array_equal(masks, [DISC, DISC | (X == 5) & (Y == 5)])
    assert not said


def test_every_line_that_has_no_effect_is_named(tmp_path):
    lines = [
        "image;circle(50,40,3) # tag={HDU 1}",
        "# vector(1,1,5,0) vector=1",
        "text 5 5 {a; b}",
        "# text(5,5) text={M 51}",
        "circle(900,900,2)",
        "point(2,2) # tag={HDU 1}",
        "# circle(1,1,1) is a comment",
        "point(50,40) # tag={HDU 1 frame 1}",
        "icrs;point(150,20)",
    ]
    first = image(sky(), "SCI", 1, SKY | {"DATASEC": "[6:112,4:96]"})
    said = covered(tmp_path, "\n".join(lines), [primary(), first, image(sky(1), "SCI", 2)])[1]
    assert "lines 2-4 of in.reg has no area" in said
    assert "lines 5-6, 8 of in.reg covers no pixel" in said
    assert "Line 9 of in.reg is not used in the images that have no celestial WCS" in said


def protected(folder, text, files, **options):
    """Clean some files with protected regions, and return the rows of the summary."""
    for number, hdu in enumerate(files):
        hdu.writeto(folder / f"{number}.fits", overwrite=True)
    (folder / "keep.reg").write_text(text)
    out, regions = folder / "out", folder / "keep.reg"
    return list(clean_files(folder, out, sigclip=9, protect=regions, **options))


@pytest.mark.parametrize("joint", [False, True])
def test_a_protected_hit_stays_wherever_the_telescope_pointed(tmp_path, joint):
    # In each file one hit, in row 40, is 3.5 arcseconds from (150, 20).
    hits = [HITS, np.roll(HITS, 10, 1)]
    cards = [SKY | {"CRPIX1": x, "CRPIX2": 41.0, "DATASEC": "[6:112,4:96]"} for x in (46.5, 49.5)]
    files = [primary(sky(n, hits[n]), **cards[n]) for n in (0, 1)]
    protected(tmp_path, 'icrs;circle(150,20,5")', files, joint=joint, catalog=True)
    for number, x in enumerate((42, 52)):
        path = tmp_path / "out" / f"{number}.fits"
        left = hits[number] & (fits.getdata(path, "CRMASK") == 0)
        assert np.argwhere(left).tolist() == [[40, x]]
        assert fits.getdata(path)[40, x] == files[number].data[40, x]
        events = Table.read(f"{path}.hits.ecsv")
        assert (x, 40) in list(events[events["status"] == "doubtful"].iterrows("x", "y"))


def test_the_command_protects_regions(tmp_path):
    primary(sky()).writeto(tmp_path / "in.fits")
    (tmp_path / "keep.reg").write_text("image;circle(43,10,3)")
    options = "--protect", tmp_path / "keep.reg", "--output-dir", tmp_path / "out"
    assert main(["clean", *map(str, (tmp_path / "in.fits", *options))]) == 0
    left = HITS & (fits.getdata(tmp_path / "out" / "in.fits", "CRMASK") == 0)
    assert np.argwhere(left).tolist() == [[9, 42]]


def test_an_excluded_region_cuts_a_hole_and_one_that_cuts_none_is_told_of(tmp_path):
    text = "image;box(30,10,50,9)\n-circle(14,10,2)\n-circle(14,41,2)"
    (row,) = protected(tmp_path, text, [primary(sky())])
    left = HITS & (fits.getdata(tmp_path / "out" / "0.fits", "CRMASK") == 0)
    assert np.argwhere(left).tolist() == [[9, 42]]
    assert "Line 3 of keep.reg is excluded, and so protects nothing" in row["warnings"]


def test_only_a_calibration_frame_may_lack_the_wcs_for_a_protected_region(tmp_path):
    rows = protected(
        tmp_path, "icrs;point(150,20)", [primary(sky()), primary(sky(), IMAGETYP="dark")]
    )
    assert "needs a celestial WCS" in rows[0]["error"]
    assert (rows[1]["status"], rows[1]["warnings"]) == ("cleaned", "")


def test_an_output_is_done_only_for_the_same_protected_regions(tmp_path):
    texts = "circle(14,10,2)", "# M 51\ncircle(14,10,2) # color=red", "circle(14,10,3)"
    statuses = [protected(tmp_path, text, [primary(sky())])[0]["status"] for text in texts]
    assert statuses == ["cleaned", "already done", "failed"]


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (None, "do not exist"),
        ("image\ncircel(1,2,3)", "line 2"),
        ("", "no region"),
        ("-point(1,2)", "minus"),
    ],
)
def test_bad_protected_regions_are_refused_at_the_start(tmp_path, text, told):
    if text is not None:
        (tmp_path / "keep.reg").write_text(text)
    with pytest.raises(ValueError, match=told):
        parse_settings(protect=tmp_path / "keep.reg")
    with pytest.raises(TypeError, match="path of a DS9"):
        parse_settings(protect=HITS)


def test_a_hole_in_a_later_frame_of_a_cube_is_not_said_to_cut_nothing(tmp_path):
    text = "image\nbox(30,10,50,9) # tag={HDU 0 frame 1}\n-circle(14,10,2) # tag={HDU 0 frame 1}"
    (row,) = protected(tmp_path, text, [primary(np.array([sky(), sky(1)]))])
    left = HITS & (fits.getdata(tmp_path / "out" / "0.fits", "CRMASK") == 0)
    assert (np.argwhere(left).tolist(), row["warnings"]) == ([[1, 9, 42]], "")


def test_no_detector_of_a_science_frame_goes_unprotected(tmp_path):
    hdus = fits.HDUList([primary(), image(sky(), "SCI", 1, SKY), image(sky(1), "SCI", 2)])
    (row,) = protected(tmp_path, "icrs;point(150,20)", [hdus])
    assert "needs a celestial WCS" in row["error"]
