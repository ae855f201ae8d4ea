"""
The output's format, as this release and the earlier ones write it.

``format1/cleaned`` is what ``crrhoads clean night --output-dir cleaned`` of release 0.1.0 made
of ``format1/night``, a simulated frame with ERR and DQ. ``format2`` is what release 0.2.0 made of
it, with ``EDITS``. Never write either again with a later release.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import FRAMES, needs_frames

import crrhoads
from crrhoads import clean_files
from crrhoads._batch.summary import NAME, Row
from crrhoads._fits import disk
from crrhoads._fits.cleaning import masks_of
from tests.fits.files import clean, complaints, image, needs_fitsverify, primary, sky

OLD = Path(__file__).parent / "format1"
OUTPUT = OLD / "cleaned" / "frame.fits"
EDITS = "image\nbox(20,20,3,1,0) # tag={review} tag={HDU 1}\n"


def test_format_2(tmp_path):
    out = clean(tmp_path, [primary(sky())])
    header = fits.getheader(out.target, "CRMASK")
    assert (out["CRMASK"].dtype, header["CRFORMAT"], header["CRSCIHDU"]) == ("uint8", 2, 0)
    assert (header["CRFRAMES"], header["CRNHDUS"], header["CRFRTYPE"]) == (1, 2, "")
    assert {key for key in fits.getheader(OUTPUT, "CRMASK") if key.startswith("CR")} <= set(header)
    saved = Table.read(out.target.parent / NAME)
    assert saved.colnames == [*Table.read(OLD / "cleaned" / NAME).colnames, "kind", "type", "hot"]
    assert (saved.meta["CRFORMAT"], saved["kind"][0]) == (2, header["CRKIND"])


def test_a_format_1_output_opens_whole():
    contents = disk.read(OUTPUT, 1e6)
    assert not list(contents.signs_of_damage())
    (mask,) = masks_of(contents.hdus)
    assert (mask["CRFORMAT"], mask["CRRHOADS"]) == (1, "0.1.0")
    (old,), ccd = Table.read(OLD / "cleaned" / NAME), crrhoads.read(OUTPUT)
    assert old["pixels"] == np.count_nonzero(mask.data) == ccd.mask.sum() > 0
    np.testing.assert_array_equal(ccd.data, fits.getdata(OUTPUT))


def test_a_format_1_output_is_left_alone_and_can_be_cleaned_again(tmp_path):
    shutil.copytree(OLD / "cleaned", tmp_path / "old")
    assert "another version" in clean_files(OLD / "night", tmp_path / "old")["error"][0]
    assert (tmp_path / "old" / OUTPUT.name).read_bytes() == OUTPUT.read_bytes()
    (row,) = clean_files(OUTPUT, tmp_path / "new")
    assert "cleaned before" in row["warnings"]
    again = tmp_path / "new" / OUTPUT.name
    np.testing.assert_array_equal(fits.getdata(again, "CRMASK", 1), fits.getdata(OUTPUT, "CRMASK"))
    assert [fits.getval(again, "CRFORMAT", "CRMASK", n) for n in (1, 2)] == [1, 2]


def test_a_format_2_output_opens_whole_and_is_left_alone(tmp_path):
    old = shutil.copytree(OLD.parent / "format2", tmp_path / "old")
    (old / "frame.fits.reg").write_text(EDITS)
    written = (old / OUTPUT.name).read_bytes()
    contents = disk.read(old / OUTPUT.name, 1e6)
    assert not list(contents.signs_of_damage())
    (mask,) = masks_of(contents.hdus)
    assert (mask["CRFORMAT"], mask["CRRHOADS"], mask["CRNADDED"]) == (2, "0.2.0", 3)
    row, (saved,) = Row.from_mask("frame.fits", mask, "cleaned"), Table.read(old / NAME)
    assert [getattr(row, name) for name in saved.colnames] == [
        "" if v is np.ma.masked else v for v in saved
    ]
    assert "another version" in clean_files(OLD / "night", old, edits=old)["error"][0]
    assert (old / OUTPUT.name).read_bytes() == written
    assert "cleaned before" in clean_files(old / OUTPUT.name, tmp_path / "new")["warnings"][0]
    # Its edits still mean the same pixels.
    clean_files(OLD / "night", old, edits=old, overwrite=True)
    assert fits.getdata(old / OUTPUT.name, "CRMASK")[19, 18:21].all()


def test_a_later_format_is_not_misread(tmp_path):
    out = clean(tmp_path, [primary(sky())])
    fits.setval(out.target, "CRFORMAT", value=3, extname="CRMASK")
    assert "needs a later crrhoads" in clean_files(out.source, out.target.parent)["error"][0]


@needs_fitsverify
@pytest.mark.parametrize("form", [fits.ImageHDU, fits.CompImageHDU])
def test_fitsverify_passes_a_long_warning(tmp_path, form):
    out = clean(tmp_path, [primary(NEXTEND=9), image(sky(), "SCI", form=form), image(sky(), "X'&")])
    assert b"CONTINUE" in out.target.read_bytes()
    assert not complaints(out.target)


@needs_fitsverify
@needs_frames
def test_fitsverify_finds_nothing_new_in_real_frames(tmp_path):
    names = "img_saao_150s.fits", "img_kpno_m51_mef.fits", "spec_gmos_mef.fits"
    clean_files([FRAMES / name for name in names], tmp_path)
    for name in names:
        assert complaints(FRAMES / name)
        assert not complaints(tmp_path / name) - complaints(FRAMES / name)
