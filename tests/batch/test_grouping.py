"""Sorting a night into groups, and a group as the unit of work."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import FRAMES, needs_frames
from joint.stacks import Shot, stack

import crrhoads
from crrhoads import clean_files
from crrhoads._batch import night, summary
from crrhoads._batch.grouping import sort_night
from crrhoads._batch.inputs import plan_night
from crrhoads._cli import main
from crrhoads._review.start import open_session
from tests.fits.files import HITS, image, primary, sky, tangent

_seeds = count()
FIELD = {"OBJECT": "M 51", "INSTRUME": "Cam", "FILTER": "V", "RA": "13:29:52", "DEC": "+47:11:43"}
SLIT = {"GRISM": "600/4310", "GRTILT_P": 25500, "POSTARG1": 0.0}


def fresh():
    return sky(next(_seeds))


def write(folder, *files):
    for number, hdus in enumerate(files):
        hdus = [primary(fresh(), **hdus)] if isinstance(hdus, dict) else hdus
        fits.HDUList(hdus).writeto(folder / f"{number:02}.fits")


def sorted_out(inputs, folder, **options):
    return sort_night(*plan_night(inputs, folder / "out", joint=True, **options))


def groups(folder, **options):
    """Return each group as the numbers of its files and HDUs."""
    found = {}
    for (name, hdu), number in sorted_out(folder, folder, **options).numbers.items():
        found.setdefault(number, []).append((int(name[:2]), hdu))
    return list(found.values())


@pytest.mark.parametrize(
    ("first", "second", "together"),
    [
        ({}, {}, True),
        (FIELD, {"EXPTIME": 5, "DEC": "+47:13:00", "OBJECT": "m 51"}, True),
        (FIELD, {"RA": 202.47, "DEC": 47.2}, True),
        (FIELD, {"RA": "13:31:52"}, False),
        (FIELD, {"OBJECT": "M 52"}, False),
        (FIELD, {"FILTER": "R"}, False),
        (FIELD, {"INSTRUME": "Other"}, False),
        (FIELD, {"CCDSUM": "2 2"}, False),
        (FIELD, {"BUNIT": "electron"}, False),
        (FIELD, {"POSTARG1": 0.2}, True),
        (tangent(359.995, 0), tangent(0.005, 0, np.pi), True),
        (tangent(10, 0), tangent(10.04, 0), False),
        (SLIT, {"GRTILT_P": 25501}, True),
        (SLIT, {"GRTILT_P": 26000}, False),
        (SLIT, {"POSTARG1": 0.2}, False),
        ({"DATE-OBS": "2020-01-01"}, {}, True),
        ({"DATE-OBS": "2020-01-01T03:00:00"}, {}, False),
        ({"DATE-OBS": "2020-01-01T03:00:00"}, {"DATE-OBS": "2020-01-01T03:10:00"}, True),
        ({"DWFILNAM": "B"}, {"DWFILNAM": "I"}, False),
        ({"ALGRNM": "Grism_#4"}, {"ALGRNM": "Grism_#8"}, False),
        ({"BGRATNAM": "BL"}, {"BGRATNAM": "BM"}, False),
        ({"BGRATNAM": "BL", "BCWAVE": 4500.0}, {"BCWAVE": 4500.2}, True),
        ({"BGRATNAM": "BL", "BCWAVE": 4500.0}, {"BCWAVE": 4700.0}, False),
        ({"SLMSKNAM": "m31a"}, {"SLMSKNAM": "m31b"}, False),
        ({"CHNLNUM": 1}, {"CHNLNUM": 2}, False),
        ({"OBJECT": "Sunburst Arc"}, {}, True),
        ({"IMAGETYP": "flat"}, {}, True),
        ({"IMAGETYP": "flat"}, {"IMAGETYP": "object"}, False),
        ({"IMAGETYP": "dark", "EXPTIME": 60}, {}, True),
        ({"IMAGETYP": "dark", "EXPTIME": 60}, {"EXPTIME": 300}, False),
    ],
)
def test_which_files_go_together(tmp_path, first, second, together):
    write(tmp_path, first, first | second)
    assert groups(tmp_path) == [[(0, 0), (1, 0)]] * together


def test_a_copy_is_no_second_exposure(tmp_path):
    one, two = fresh(), fresh()
    write(tmp_path, [primary(one)], [primary(one, NOTE="copy")], [primary(two)])
    assert groups(tmp_path) == [[(0, 0), (2, 0)]]


@pytest.mark.parametrize(
    ("cards", "key", "repeats"),
    [
        ({}, "EXPSTART", True),
        ({"CRSPLIT": 2}, "X", True),
        ({"CRSPLIT": 2}, "CCDCHIP", False),
        ({}, "X", False),
    ],
)
def test_extensions_are_repeats_or_else_detectors(tmp_path, cards, key, repeats):
    def hdus(day):
        images = (image(fresh(), "SCI", n, {key: n / 4 + day * (key != "CCDCHIP")}) for n in (1, 2))
        return [primary(**cards), *images]

    write(tmp_path, hdus(0), hdus(1))
    detectors = [[(0, 1), (1, 1)], [(0, 2), (1, 2)]]
    assert groups(tmp_path) == ([sorted(detectors[0] + detectors[1])] if repeats else detectors)
    assert len(sorted_out(tmp_path, tmp_path).sets) == 1


def test_a_long_series_is_cut_into_runs_whatever_its_order(tmp_path):
    write(tmp_path, *[{}] * 17)
    units = sorted_out(tmp_path, tmp_path).sets
    assert [(len(unit.tasks), len(unit.neighbours)) for unit in units] == [(9, 3), (8, 4)]
    assert {len(u.tasks) for u in sorted_out(tmp_path, tmp_path, max_gigabytes=6e-5).sets} == {1}
    backwards = sorted_out(sorted(tmp_path.iterdir(), reverse=True), tmp_path)
    assert {u.group_digest for u in backwards.sets} == {
        u.group_digest for u in sorted_out(tmp_path, tmp_path).sets
    }


def test_a_series_is_put_in_order_of_time(tmp_path):
    write(tmp_path, *({"MJD-OBS": day} for day in (60000.5, 59999.5, 9999.5)))
    assert sorted_out(tmp_path, tmp_path).report[0].endswith("02.fits, 01.fits, 00.fits")


@pytest.mark.filterwarnings("ignore::crrhoads.CosmicRayWarning")
def test_the_runs_of_a_long_series_leave_no_seam(tmp_path, monkeypatch):
    monkeypatch.setattr("crrhoads._batch.grouping._LONGEST_RUN", 3)
    shots = [Shot(shift=n, shape=(120, 120)) for n in range(11)]
    frames = [one.ccd.data for one in stack(shots, stars=300, struck=0)]
    (folder := tmp_path / "night").mkdir()
    write(folder, *([primary(frame, **FIELD)] for frame in frames))
    clean_files(folder, tmp_path / "out", joint=True)
    for number, (data, _) in enumerate(crrhoads.cosmicray_joint(frames)):
        written, header = fits.getdata(tmp_path / "out" / f"{number:02}.fits", header=True)
        np.testing.assert_array_equal(written, data)
        assert header["CRREGX0"] == pytest.approx(-number, abs=0.1)


@pytest.fixture
def repeats(tmp_path):
    """Three exposures with their own hits, one in another filter, and a file that is not FITS."""
    frames = [sky(n, np.roll(HITS, 5 * n, 1)) for n in range(4)]
    (folder := tmp_path / "night").mkdir()
    write(folder, *([primary(f, **FIELD | {"FILTER": "VVVR"[n]})] for n, f in enumerate(frames)))
    (folder / "04.fits").write_text("log")
    return folder


@pytest.mark.filterwarnings("ignore::crrhoads.CosmicRayWarning")
def test_the_command_says_how_it_grouped_and_cleans_as_the_function_does(repeats, capsys):
    out = repeats / "out"
    assert main(["clean", str(repeats), "--output-dir", str(out), "--joint"]) == 1
    printed = capsys.readouterr().out
    assert "Group 1, of M 51 (FILTER=V, INSTRUME=CAM): 00.fits, 01.fits, 02.fits\n" in printed
    assert "Alone, as no other exposure has its field and set-up: 03.fits\n" in printed
    saved = Table.read(out / summary.NAME)
    assert saved["group"].tolist() == [1, 1, 1, None, None]
    assert list(saved["status"]) == ["cleaned"] * 4 + ["failed"]
    expected = crrhoads.cosmicray_joint([fits.getdata(repeats / f"0{n}.fits") for n in range(3)])
    for number, (data, _) in enumerate(expected):
        np.testing.assert_array_equal(fits.getdata(out / f"0{number}.fits"), data)


def test_a_group_goes_to_one_worker(repeats, monkeypatch):
    out, sizes, run_joint = repeats / "out", [], night.run_joint
    monkeypatch.setattr(night, "run_joint", lambda m, *a: sizes.append(len(m)) or run_joint(m, *a))

    def statuses(**more):
        table = clean_files(repeats, out, joint=True, edits=repeats, **more)
        return "".join(status[0] for status in table["status"])

    assert (statuses(), statuses(), sizes) == ("ccccf", "aaaaf", [3])
    first = (out / "01.fits").read_bytes()
    (out / "01.fits").unlink()
    (repeats / "00.fits.reg").write_text("nonsense")
    with ThreadPoolExecutor(2) as executor:
        assert (statuses(executor=executor), sizes) == ("fcaaf", [3, 3])
    assert (out / "01.fits").read_bytes() == first

    (repeats / "00.fits.reg").unlink()
    (out / "01.fits").unlink()
    reviewed = open_session(repeats, out, joint=True)
    assert reviewed.turn(1)
    reviewed.save()
    assert (out / "01.fits").read_bytes() == first

    fits.writeto(repeats / "05.fits", sky(9), fits.Header(FIELD))
    assert (statuses(), sizes[-1]) == ("cccafc", 4)
    assert "other settings" in clean_files(repeats / "00.fits", out)["error"][0]


def test_hot_pixels_are_listed_as_such_whatever_the_edits(repeats, monkeypatch):
    def first_row_hot(*arguments, run_joint=night.run_joint):
        return [replace(outcome, hot=outcome.y == 9) for outcome in run_joint(*arguments)]

    monkeypatch.setattr(night, "run_joint", first_row_hot)
    (repeats / "00.fits.reg").write_text("-point(14,10)\npoint(5,5)")
    clean_files(repeats, repeats / "out", joint=True, edits=repeats, catalog=True, sigclip=9)
    table = Table.read(repeats / "out" / "00.fits.hits.ecsv")
    assert list(table["status"][:12]) == ["added"] + ["hot"] * 3 + ["hit"] * 8


def test_the_paper_s_method_is_refused_before_any_work(repeats):
    with pytest.raises(ValueError, match="omit joint"):
        clean_files(repeats, repeats / "out", joint=True, method="paper")
    assert not (repeats / "out").exists()


@needs_frames
def test_real_nights_are_grouped(tmp_path):
    night = sorted_out(FRAMES / "more", tmp_path)
    members = [line.split(": ")[1].split(", ") for line in night.report if "Group" in line]
    assert [(len(names), names[0]) for names in members] == [
        (6, "hst_uvis_a1.fits.gz"),
        (2, "spec_isis_red_1.fits.gz"),
        (3, "spec_kast_blue_1.fits.gz"),
        (2, "spec_stis_pair.fits.gz[1]"),
    ]


def test_no_transients_reaches_the_search_and_is_another_setting(repeats, monkeypatch):
    seen, run_joint = [], night.run_joint

    def spy(members, options, *rest):
        seen.append(options.transients)
        return run_joint(members, options, *rest)

    monkeypatch.setattr(night, "run_joint", spy)
    main(
        ["clean", str(repeats), "--output-dir", str(repeats / "out"), "--joint", "--no-transients"]
    )
    assert seen == [False]
    assert "other settings" in clean_files(repeats, repeats / "out", joint=True)["error"][0]


def test_the_registration_counts_the_overscan(tmp_path):
    frames = [one.ccd.data for one in stack([Shot(shape=(120, 120))] * 2, stars=300, struck=0)]
    padded = primary(np.pad(frames[1], ((3, 0), (8, 0))), DATASEC="[9:128,4:123]")
    write(tmp_path, [primary(frames[0])], [padded])
    clean_files(tmp_path, tmp_path / "out", joint=True)
    header = fits.getheader(tmp_path / "out" / "01.fits")
    assert (header["CRREGX0"], header["CRREGY0"]) == pytest.approx((-8, -3), abs=0.1)
