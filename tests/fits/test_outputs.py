"""Defects and whole hits in files, reading an output back, and runs that meet."""

import errno
import os

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from joint.stacks import Shot, stack

import crrhoads
from crrhoads._cli import main
from crrhoads._fits.cleaning import OpenFile, Task
from crrhoads._fits.settings import parse_settings
from tests.fits.files import (
    FLAGGED,
    HITS,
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


def test_the_command_fills_defects_and_counts_them_apart(tmp_path, capsys):
    primary(sky() + 900 * FLAGGED).writeto(tmp_path / "in.fits")
    primary(flags(1, dtype="u1")).writeto(tmp_path / "map.fits")
    options = "--defects", tmp_path / "map.fits", "--grow", 1, "--output-dir", tmp_path / "out"
    assert main(["clean", *map(str, (tmp_path, *options))]) == 0
    assert " hot " in capsys.readouterr().out
    (row,) = Table.read(tmp_path / "out" / "crrhoads-summary.ecsv")
    assert (row["hits"], row["pixels"], row["hot"]) == (HITS.sum(), 9 * HITS.sum(), FLAGGED.sum())
    assert not fits.getdata(tmp_path / "out" / "in.fits", "CRMASK")[FLAGGED].any()
    ccd = crrhoads.read(tmp_path / "out" / "in.fits")
    assert ccd.mask[FLAGGED | HITS].all()
    assert ccd.data.max() < SKY + 5 * SIGMA
    statuses = [
        crrhoads.clean_files(tmp_path / "in.fits", tmp_path / "out", grow=1, **given)["status"][0]
        for given in ({"defects": tmp_path / "map.fits"}, {"defects": flags(1, HITS)})
    ]
    assert statuses == ["already done", "failed"]


def test_a_flagged_pixel_goes_with_its_hit_but_a_bad_column_and_a_given_mask_stay(tmp_path):
    data, quality = sky(), flags(16)
    data[FLAGGED] += 900
    data[[9, 40, 71], 14] += 5000
    quality[9, 14] = quality[30:50, 14] = 16
    mask = np.zeros(data.shape, bool)
    mask[71, 14] = True
    hdus = [primary(TELESCOP="HST"), image(data, "SCI"), image(quality, "DQ")]
    out = clean(tmp_path, hdus, mask=mask, psffwhm=3)
    assert np.argwhere(out.changed("SCI") & ~HITS).tolist() == [[9, 14]]
    assert out["SCI"][9, 14] == pytest.approx(SKY, abs=2 * SIGMA)
    assert (out["DQ"][9, 14], out["CRMASK"][9, 14]) == (16 | 4096 | 8192, 1)


@pytest.mark.parametrize("form", [fits.ImageHDU, fits.CompImageHDU])
def test_an_output_is_read_with_its_planes_and_its_wcs(tmp_path, form):
    cards = tangent(150.0, 20.0) | {"BUNIT": "ELECTRONS/S", "DATASEC": "[6:112,4:96]"}
    hdus = [primary(OBJECT="M 51"), image(sky(1), "SCI", 1), image(sky(), "SCI", 2, cards, form)]
    out = clean(tmp_path, [*hdus, image(constant(1 / 400), "IVAR", 2), image(flags(), "DQ", 2)])
    ccd = crrhoads.read(out.target, ("SCI", 2))
    np.testing.assert_array_equal(ccd.data, out[2])
    np.testing.assert_array_equal(ccd.mask[3:, 5:], (HITS | FLAGGED)[3:, 5:])
    np.testing.assert_allclose(ccd.uncertainty.array, out["IVAR", 2] ** -0.5, rtol=1e-5)
    assert (ccd.unit, ccd.meta["OBJECT"]) == (u.electron / u.s, "M 51")
    ccd.write(tmp_path / "again.fits")
    again = CCDData.read(tmp_path / "again.fits")
    np.testing.assert_allclose(again.wcs.pixel_to_world_values(49, 39), (150, 20))
    np.testing.assert_array_equal(crrhoads.read(out.target).data, out[1])


def test_an_output_with_no_error_plane_gets_an_estimate(tmp_path):
    cube = np.array([sky(), sky(1)]).astype("u2")
    ccd = crrhoads.read(clean(tmp_path, [primary(cube)]).target)
    np.testing.assert_array_equal(ccd.mask, [HITS, HITS])
    assert np.median(ccd.uncertainty.array) == pytest.approx(SIGMA, rel=0.05)
    assert ccd.uncertainty.array[ccd.mask].max() < SIGMA


def test_only_what_was_cleaned_is_read(tmp_path):
    out = clean(tmp_path, [primary(), image(sky(), "SCI"), image(flags(), "DQ")])
    with pytest.raises(ValueError, match="no CRMASK"):
        crrhoads.read(out.source)
    with pytest.raises(ValueError, match=r"'DQ' was not cleaned; choose one of \[1\]"):
        crrhoads.read(out.target, "DQ")


def test_a_file_with_one_spectrum(tmp_path):
    assert "set kind to extracted" in clean(tmp_path, [primary(sky()[9])]).said
    out = clean(tmp_path, [primary(sky()[9])], kind="extracted", catalog=True, plot=True)
    np.testing.assert_array_equal(out.changed(0), HITS[9])
    np.testing.assert_array_equal(crrhoads.read(out.target).mask, HITS[9])


def test_regions_in_pixels_follow_a_drifting_night(tmp_path):
    for number, one in enumerate(stack([Shot(), Shot(shift=14 - 9j)], headers=False, struck=0)):
        data = one.ccd.data
        data[[150, 141], [101, 115]] += 2e4 * number
        primary(data).writeto(tmp_path / f"{number}.fits")
    (tmp_path / "keep.reg").write_text("image;circle(102,151,4)")
    crrhoads.clean_files(tmp_path, tmp_path / "out", joint=True, protect=tmp_path / "keep.reg")
    assert fits.getdata(tmp_path / "out" / "1.fits", "CRMASK")[[150, 141], [101, 115]].tolist() == [
        1,
        0,
    ]


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("same", [False, True])
def test_of_two_runs_at_once_on_different_inputs_one_fails(tmp_path, overwrite, same):
    target, files = tmp_path / "out.fits", []
    for number in range(2):
        primary(sky(0 if same else number)).writeto(source := tmp_path / f"{number}.fits")
        settings = parse_settings(overwrite=overwrite, catalog=True)
        files.append(OpenFile.open(Task(source, target, target.name), settings))
    files[0].finish()
    first = {path: path.read_bytes() for path in tmp_path.iterdir()}
    if same:
        files[1].finish()
    else:
        with pytest.raises(ValueError, match="another run has just written"):
            files[1].finish()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == first


@pytest.mark.filterwarnings("ignore:The summary could not")
@pytest.mark.parametrize("room", range(4))
def test_a_file_s_products_are_replaced_together_or_not_at_all(tmp_path, monkeypatch, room):
    def sync(_):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    folder, left = tmp_path / "out", iter(range(room))
    monkeypatch.setattr("crrhoads._plots.as_png", lambda picture: picture.title.encode())
    clean(tmp_path, [primary(sky())], catalog=True, plot=True)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    monkeypatch.setattr(os, "fsync", sync)
    assert "No space" in clean(tmp_path, [primary(sky(1))], catalog=True, plot=True).said
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_limit_on_size_names_its_option_once(tmp_path, capsys):
    primary(sky()).writeto(tmp_path / "in.fits")
    main(["clean", str(tmp_path), "--max-gigabytes", "1e-6", "--output-dir", str(tmp_path / "out")])
    assert capsys.readouterr().err.count("gigabytes") == 1


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("1E-17 erg/cm^2/s/Ang", 1e-17 * u.erg / u.s / u.cm**2 / u.AA),
        ("erg/cm2/s/A", u.erg / u.s / u.cm**2 / u.AA),
        ("ergs/cm**2/s/angstroms", u.erg / u.s / u.cm**2 / u.AA),
        ("FLAM", u.erg / u.s / u.cm**2 / u.AA),
        ("FNU", u.erg / u.s / u.cm**2 / u.Hz),
    ],
)
def test_the_units_of_a_flux_are_read_as_spectra_spell_them(tmp_path, text, unit):
    fits.writeto(tmp_path / "a.fits", sky(), fits.Header({"BUNIT": text}))
    crrhoads.clean_files(tmp_path, tmp_path / "out", progress=False)
    assert crrhoads.read(tmp_path / "out" / "a.fits").unit == u.Unit(unit)
