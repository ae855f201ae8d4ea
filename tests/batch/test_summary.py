"""What the command line says about a night."""

import ast
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import crrhoads
from crrhoads._batch.summary import Row, about_the_night, as_table, in_flags
from crrhoads._cli import main
from tests.fits.files import sky


def usual(count=20):
    rng = np.random.default_rng(0)
    figures = zip(
        rng.normal(3, 0.2, count), rng.normal(9, 1, count), rng.poisson(6, count), strict=True
    )
    return [Row(f"{n}.fits", 0, "cleaned", *own, kind="image") for n, own in enumerate(figures)]


def said(rows):
    return list(about_the_night(as_table(rows)))


def test_a_night_s_warning_is_printed_once(tmp_path, capsys):
    for n in range(7):
        fits.writeto(tmp_path / f"{n}.fits", ndimage.gaussian_filter(sky(n), min(n, 1)))
    assert main(["clean", str(tmp_path), "--output-dir", str(tmp_path / "out")]) == 0
    lines = capsys.readouterr().err.splitlines()
    (line,) = (line for line in lines if "resampled" in line)
    assert line.startswith(
        "warning: 6 of 7 files (1.fits, 2.fits, 3.fits, 4.fits, 5.fits and 1 more)"
    )
    assert any(re.match(r"note: the noise .* not in 0\.fits", line) for line in lines)


def test_warnings_that_differ_in_their_figures_are_of_one_kind():
    common = "{}.5 hits are left in. Give psffwhm."
    rare = "Light may be lost. Mask it. Look at (x, y) = (1, 2), (3, 4), counted from 0."
    rows = [replace(row, warnings=common.format(n)) for n, row in enumerate(usual(4))]
    rows[1] = replace(rows[1], warnings=f"{rare} {rows[1].warnings}")
    rows[2] = replace(rows[2], warnings=f"In 2 of 9 frames, first in frame 0: {rows[2].warnings}")
    rows[3] = replace(rows[3], warnings="")
    assert said(
        [*rows, Row("a.fits", error="it is cut short"), Row("b.fits", error="it is cut short")]
    ) == [
        "warning: 3 of 6 files (0.fits, 1.fits, 2.fits): 0.5 hits are left in. Give --psffwhm.",
        f"warning: 1.fits: {rare}",
        "error: 2 of 6 files (a.fits, b.fits): it is cut short",
    ]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"fwhm": 5.0}, r"FWHM is usually \d\.\d\d, but not in 3.fits \(5.00\)"),
        ({"noise": 2.0}, r"noise is usually .* 3.fits \(2\)"),
        ({"hits": 60}, r"number of hits is usually \d, but not in 3.fits \(60\)"),
        ({"kind": "spectrum"}, r"kind is usually image, but not in 3.fits \(spectrum\)"),
    ],
)
def test_a_frame_that_stands_apart_is_named(change, words):
    rows = usual()
    rows[3] = replace(rows[3], **change)
    (line,) = said(rows)
    assert re.search(words, line)


def test_frames_are_compared_only_with_their_like():
    rows = usual(200)
    rows[0] = replace(rows[0], type="bias", kind="dark", noise=2.0, fwhm=1.1)
    rows[1] = replace(rows[1], extension=2, noise=40.0)
    assert said(rows) == []


def test_no_caution_names_a_python_object():
    path = Path(crrhoads.__file__).parent / "_detect" / "cautions.py"
    tree = ast.parse(path.read_text(encoding="utf-8"))
    texts = [
        n.value for n in ast.walk(tree) if isinstance(n, ast.Constant) and ". " in str(n.value)
    ]
    python = r"Detection|cosmicray_|inbkg|invar|\w='|(?<!--)\b(psffwhm|psfk|sigclip|kernel_scale)"
    assert [text for text in texts if re.search(python, text)]
    assert not [text for text in map(in_flags, texts) if re.search(python, text)]


def test_paths_keep_their_names():
    text = "niter/psfk.fits and /data/sigclip exist; use overwrite (--overwrite), or box_size."
    assert (
        in_flags(text) == "niter/psfk.fits and /data/sigclip exist; use --overwrite, or --box-size."
    )
