"""Small files, and cleaning them."""

import re
import shutil
import subprocess
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import crrhoads

SHAPE, SKY, SIGMA = (96, 112), 400, 20
HITS = np.zeros(SHAPE, bool)
HITS[9::31, 13::29] = True
FLAGGED = np.roll(HITS, (11, 12), (0, 1))
FITSVERIFY = shutil.which("fitsverify")
needs_fitsverify = pytest.mark.skipif(not FITSVERIFY, reason="fitsverify is not installed")


def sky(seed=0, hits=HITS):
    """Return blank sky, with one-pixel hits that no method could miss."""
    noise = np.random.default_rng(seed).normal(SKY, SIGMA, hits.shape)
    return (noise + 150 * SIGMA * hits).round().astype("f4")


def flags(value=4, where=FLAGGED, dtype="i2"):
    return np.where(where, value, 0).astype(dtype)


def constant(value):
    return np.full(SHAPE, value, "f4")


def image(data, name=None, ver=None, cards=(), form=fits.ImageHDU):
    hdu = form(data, name=name)
    hdu.header.update({**({"EXTVER": ver} if ver else {}), **dict(cards)})
    return hdu


def primary(data=None, **cards):
    hdu = fits.PrimaryHDU(data)
    hdu.header.update(cards)
    return hdu


def complaints(path):
    """Return what fitsverify objects to in a file, without the numbers that place it."""
    report = subprocess.run([FITSVERIFY, path], capture_output=True)
    report = (report.stdout + report.stderr).decode("latin-1")
    found = re.findall(r"\*\*\* (?:Error|Warning):(.*(?:\n {13}\S.*)*)", report)
    assert "Verification found" in report
    return Counter(re.sub(r"[\d\s]+", " ", text) for text in found)


@dataclass
class Cleaned:
    source: Path
    target: Path
    table: Table

    @property
    def said(self):
        return " ".join([*self.table["warnings"], *self.table["error"]])

    @property
    def images(self):
        return [row["extension"] for row in self.table if row["status"] == "cleaned"]

    def __getitem__(self, ext):
        return fits.getdata(self.target, ext, memmap=False)

    def changed(self, ext):
        before, after = fits.getdata(self.source, ext, memmap=False), self[ext]
        return (before != after) & ~(np.isnan(before) & np.isnan(after))


def clean(folder, hdus, edit=None, checksum=False, **options):
    """Write HDUs, perhaps edit their bytes, and clean the file. It must break no new rule."""
    source, target = folder / "in.fits", folder / "out" / "in.fits"
    fits.HDUList(hdus).writeto(source, checksum=checksum, overwrite=True)
    if edit:
        source.write_bytes(edit(source.read_bytes()))
    table = crrhoads.clean_files(source, target.parent, overwrite=True, **options)
    if FITSVERIFY and target.exists() and not edit:
        assert not complaints(target) - complaints(source)
    return Cleaned(source, target, table)


def with_card(raw, key, value, occurrence=0):
    """Return a file's bytes with one card's value replaced."""
    starts = [m.start() for m in re.finditer(re.escape(key.ljust(8).encode() + b"="), raw)]
    start = starts[occurrence]
    return raw[:start] + f"{key:8}= {value:>20}".ljust(80).encode()[:80] + raw[start + 80 :]


def tangent(ra, dec, turn=0.0):
    """Return the cards of a WCS with pixels of one arcsecond, turned by some radians."""
    cos, sin = np.cos(turn) / 3600, np.sin(turn) / 3600
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": ra, "CRVAL2": dec}
    cards |= {"CRPIX1": 50.0, "CRPIX2": 40.0}
    return cards | {"CD1_1": -cos, "CD1_2": sin, "CD2_1": sin, "CD2_2": cos}
