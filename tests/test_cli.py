import io
import re
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from matplotlib.image import imread

import crrhoads
from crrhoads import _plots as plots
from crrhoads._cli import main
from crrhoads._simulate import scenery


@pytest.fixture
def frame(exposure, tmp_path):
    fits.writeto(tmp_path / "$x^$ frame.fits", exposure.ccd.data)
    return tmp_path / "$x^$ frame.fits"


@pytest.mark.parametrize("matplotlib", [True, False])
def test_demo(tmp_path, capsys, monkeypatch, matplotlib):
    monkeypatch.setattr(plots, "has_matplotlib", lambda: matplotlib)
    assert main(["demo", "--output-dir", str(tmp_path / "new")]) == 0
    assert float(re.search(r"Flagged ([\d.]+)%", capsys.readouterr().out)[1]) > 95
    assert imread(tmp_path / "new" / "crrhoads-demo.png").std() > 0.05


def test_clean_passes_its_options_and_plots(frame, tmp_path, capsys):
    out = tmp_path / "out"
    arguments = [
        "clean",
        str(frame),
        "--output-dir",
        str(out),
        "--sigclip",
        "6",
        "--kernel-scale",
        "0.8",
    ]
    assert main(arguments) == 0
    expected = crrhoads.detect(fits.getdata(frame), sigclip=6, kernel_scale=0.8)
    np.testing.assert_array_equal(fits.getdata(out / frame.name, "CRMASK"), expected.crmask)
    assert re.search(rf"frame.fits +0 +cleaned .* {len(expected.events)} ", capsys.readouterr().out)
    assert main([*arguments, "--plot"]) == 0
    assert imread(out / f"{frame.name}.0.png").std() > 0.05


def test_exit_statuses(frame, tmp_path, capsys):
    out = ["--output-dir", str(tmp_path / "out")]
    assert main(["clean", str(frame), str(tmp_path / "absent.fits"), *out]) == 1
    assert "error: absent.fits: " in capsys.readouterr().err
    assert main(["clean", str(frame), *out, "--gain", "-1"]) == 2
    assert "gain must be" in capsys.readouterr().err
    assert main(["clean", str(frame), "--output-dir", str(tmp_path)]) == 2
    assert "would overwrite" in capsys.readouterr().err
    assert main(["clean", str(frame), *out, "--ext", "SCI"]) == 1
    assert "the file has: 0 PRIMARY" in capsys.readouterr().err


def test_a_terminal_gets_a_progress_bar(frame, tmp_path, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    crrhoads.clean_files(frame, tmp_path / "out")
    assert "100.00%" in sys.stderr.getvalue()


def test_importing_needs_no_extra():
    code = "import sys; sys.modules.update(matplotlib=None, distributed=None)"
    code += "; import crrhoads._cli"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_star_is_read_from_a_file_and_one_with_no_image_is_named(frame, tmp_path, capsys):
    path, out = tmp_path / "star.fits", tmp_path / "out"
    arguments = ["clean", str(frame), "--output-dir", str(out), "--psfk", str(path)]
    fits.PrimaryHDU().writeto(path)
    assert main(arguments) == 2
    assert "--psfk must be a FITS image" in capsys.readouterr().err
    fits.writeto(path, scenery.star(3, 0.3, 1, 0, 0, 15), overwrite=True)
    assert main(arguments) == 0
    assert fits.getval(out / frame.name, "CRFWHMBY") == "given"
