"""A whole night: its tree, its calibrations, its cubes and its bad pixels."""

import ccdproc
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits

import crrhoads
from crrhoads import clean_files
from crrhoads._api import arguments
from crrhoads._cli import main
from tests.fits.files import FLAGGED, HITS, SHAPE, clean, constant, flags, image, primary, sky


def write(root, *names, **cards):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        primary(sky(), **cards).writeto(root / name)


def test_a_tree_is_mirrored_without_its_own_outputs(tmp_path):
    write(tmp_path, "a.fits", "r/a.fits", "v/deep/a.fits", ".hidden/a.fits")
    (tmp_path / "v" / "loop").symlink_to(tmp_path)
    names = ["a.fits", "r/a.fits", "v/deep/a.fits"]
    assert main(["clean", str(tmp_path), "--output-dir", str(tmp_path / "out"), "--recursive"]) == 0
    again = clean_files(tmp_path, tmp_path / "out", recursive=True)
    assert list(again["file", "status"].iterrows()) == [(name, "already done") for name in names]
    assert all(fits.getdata(tmp_path / "out" / name, "CRMASK")[HITS].all() for name in names)


@pytest.mark.filterwarnings("default::crrhoads.CosmicRayWarning")
def test_a_directory_that_yields_nothing_is_named(tmp_path, capsys):
    write(tmp_path, "bias.fits", "science/v/a.fits")
    arguments = [str(tmp_path / "science"), "--output-dir", str(tmp_path / "out")]
    for more, status, word in (([str(tmp_path / "bias.fits")], 0, "warning"), ([], 2, "error")):
        assert main(["clean", *more, *arguments]) == status
        told = next(line for line in capsys.readouterr().err.splitlines() if "science" in line)
        assert f"{word}: " in told
        assert "--recursive" in told


def test_each_frame_is_cleaned_as_what_it_is(tmp_path, monkeypatch, capsys):
    write(tmp_path, "bias.fits", IMAGETYP="zero")
    write(tmp_path, "comp.fits", IMAGETYP="comp", DISPAXIS=1)
    write(tmp_path, "star.fits", IMAGETYP="object")
    kinds, run = [], arguments.run

    def spy(frame, camera, options, **more):
        kinds.append(options.kind)
        return run(frame, camera, options, **more)

    monkeypatch.setattr(arguments, "run", spy)
    table = clean_files(tmp_path, tmp_path / "out")
    assert kinds == ["dark", "spectrum", None]
    assert list(table["type"]) == ["bias", "arc", "object"]
    assert list(table["kind"][:2]) == ["dark", "spectrum"]

    assert (
        main(["clean", str(tmp_path), "--output-dir", str(tmp_path / "b"), "--kind", "dark"]) == 0
    )
    assert kinds[3:] == ["dark"] * 3
    printed = capsys.readouterr()
    assert " arc dark " in " ".join(printed.out.split())
    assert printed.err.count("cleaned as a dark") == 2


def test_a_collection_s_extension_is_the_one_cleaned(tmp_path):
    fits.HDUList([primary(), image(sky(), "A"), image(sky(1), "B")]).writeto(tmp_path / "a.fits")
    for ext, cleaned in ((0, [1, 2]), (1, [1]), ("B", [2])):
        collection = ccdproc.ImageFileCollection(tmp_path, ext=ext)
        assert list(clean_files(collection, tmp_path / str(ext))["extension"]) == cleaned


LEFT = HITS & (np.indices(SHAPE)[1] < 50)


def test_masked_pixels_are_left_and_a_new_mask_is_a_new_setting(tmp_path):
    write(tmp_path, "a.fits")
    fits.writeto(mask := tmp_path / "bpm.fits", flags(where=LEFT))
    assert (
        main(["clean", str(tmp_path), "--output-dir", str(tmp_path / "out"), "--mask", str(mask)])
        == 0
    )
    expected = crrhoads.cosmicray_rhoads(np.ma.array(sky(), mask=LEFT))[0].data
    np.testing.assert_array_equal(fits.getdata(tmp_path / "out" / "a.fits"), expected)
    assert expected[LEFT].min() > 2000 > expected[~LEFT].max()
    assert list(clean_files(tmp_path, tmp_path / "out", mask=mask)["status"]) == ["already done"]
    fits.writeto(mask, flags(), overwrite=True)
    assert "other settings" in clean_files(tmp_path, tmp_path / "out", mask=mask)["error"][0]


def test_a_mask_may_be_an_array_trimmed_or_a_mosaic(tmp_path):
    padded = primary(np.pad(sky(), ((0, 0), (8, 0)), "reflect"), DATASEC="[9:120,1:96]")
    for mask in (LEFT, np.pad(LEFT, ((0, 0), (8, 0)))):
        found = clean(tmp_path, [padded], mask=mask)["CRMASK"][:, 8:]
        np.testing.assert_array_equal(found[HITS], ~LEFT[HITS])
    maps = [primary(), image(flags(0), "CCD2"), image(flags(where=LEFT), "CCD1")]
    fits.HDUList(maps).writeto(tmp_path / "bpm.fits")
    hdus = [primary(), image(sky(), "CCD1"), image(sky(1), "CCD2")]
    out = clean(tmp_path, hdus, mask=tmp_path / "bpm.fits")
    assert (out[3][LEFT].any(), out[4][LEFT].all()) == (False, True)


def test_a_bad_mask_is_named(tmp_path):
    assert "mask has the shape (3, 3)" in clean(tmp_path, [primary(sky())], mask=np.eye(3)).said
    with pytest.raises(ValueError, match=r"mask absent\.fits cannot be read"):
        clean(tmp_path, [primary(sky())], mask="absent.fits")
    with pytest.raises(TypeError, match="mask must be"):
        clean(tmp_path, [primary(sky())], mask=5)
    fits.writeto(tmp_path / "out" / "in.fits", flags())
    with pytest.raises(ValueError, match="would overwrite"):
        clean(tmp_path, [primary(sky())], mask=tmp_path / "out" / "in.fits")


CUBE = np.array([sky(0), sky(1, FLAGGED), sky(2), sky(3)])
ARRANGEMENTS = {
    "time series": lambda cube: cube,
    "four axes": lambda cube: cube.reshape(2, 2, *SHAPE),
    "colours": lambda cube: np.moveaxis(cube, 0, -1),
}


@pytest.mark.parametrize("form", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
def test_each_plane_of_a_cube_is_cleaned_alone(tmp_path, arrangement, form):
    arrange = ARRANGEMENTS[arrangement]
    cube = arrange(CUBE).astype("i2")
    out = clean(tmp_path, [primary(), image(cube, "SCI", form=form), image(0 * cube, "DQ")])
    data, hits = map(np.array, zip(*map(crrhoads.cosmicray_rhoads, CUBE), strict=True))
    np.testing.assert_array_equal(out["SCI"], arrange(data).round())
    np.testing.assert_array_equal(out["CRMASK"], arrange(hits))
    np.testing.assert_array_equal(out["DQ"], 8 * arrange(hits))
    assert list(out.table["pixels"]) == [hits.sum()]


def test_a_cube_s_frames_share_a_flat_mask_and_one_warning(tmp_path):
    bad = flags(where=np.indices(SHAPE)[1] < 50)
    out = clean(tmp_path, [primary(CUBE[::2]), image(bad, "BPM")], plot=True)
    assert not out["CRMASK"][:, LEFT].any()
    assert not out.changed("BPM").any()
    assert out.said.count("In 2 of 2 frames, first in frame 0: Only 55%") == 1
    assert sorted(p.name for p in out.target.parent.glob("*.png")) == [
        "in.fits.0.0.png",
        "in.fits.0.1.png",
    ]


@pytest.mark.parametrize("inherit", [True, False])
def test_a_section_is_inherited_only_on_request(tmp_path, inherit):
    hdus = [primary(DATASEC="[51:112,1:96]"), image(sky(), cards={"INHERIT": inherit})]
    assert set(clean(tmp_path, hdus)["CRMASK"][LEFT]) == {not inherit}


def test_much_overscan_is_no_cause_to_warn(tmp_path):
    # It has a ramp along its rows, the smear of a saturated star, and hits of its own.
    overscan = sky(1) - 300 + 200 * np.exp(-np.arange(SHAPE[1]) / 4, dtype="f4")
    overscan[40:46] += 500
    frame = np.hstack([sky(), overscan, constant(0)])
    assert "searched" not in clean(tmp_path, [primary(frame[:, :224], DATASEC="[1:112,1:96]")]).said
    assert "searched" not in clean(tmp_path, [primary(frame, DATASEC="[1:224,1:96]")]).said


@pytest.mark.parametrize(
    ("ext", "cleaned"),
    [(("SCI", np.int64(2)), [3]), ([("SCI", 1), ("SCI", 2)], [1, 3]), (["SCI", 2], [1, 2, 3])],
)
def test_a_tuple_is_a_name_and_a_version(tmp_path, ext, cleaned):
    hdus = [primary(), image(sky(), "SCI", 1), image(sky(1), "ERR", 1), image(sky(2), "SCI", 2)]
    assert clean(tmp_path, hdus, ext=ext).images == cleaned


def test_equal_gains_are_one_setting(tmp_path):
    write(tmp_path, "a.fits")
    gain = 2 * u.electron / u.adu
    gains = ccdproc.Keyword("GAIN", value=gain), gain
    statuses = [clean_files(tmp_path, tmp_path / "out", gain=one)["status"][0] for one in gains]
    assert statuses == ["cleaned", "already done"]


def test_an_input_is_not_cleaned_into_the_summary_s_place(tmp_path):
    write(tmp_path, "crrhoads-summary.ecsv")
    with pytest.raises(ValueError, match="share its output with the summary"):
        clean_files(tmp_path / "crrhoads-summary.ecsv", tmp_path / "out")
