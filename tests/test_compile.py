"""Compiling on first use, wherever the package is installed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import crrhoads

# It compiles one small kernel.
JOB = "import crrhoads, numpy; print(crrhoads.__file__); from crrhoads._measure.pixels import *; "
JOB += "from crrhoads._detect.candidates import flag_dead; a = numpy.ones((9, 9), 'f4'); "
JOB += "v = a.copy(); v[4, 4] = -9; f = numpy.zeros((9, 9), 'u1'); "
JOB += "flag_dead(Pixels(v, a, f), f.copy()); print(numpy.argwhere(f).tolist())"


def test_an_unwritable_install_compiles_once_though_several_start_together(tmp_path):
    copy = tmp_path / "site" / "crrhoads"
    shutil.copytree(
        Path(crrhoads.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in the cache's place stops even a user who may write anywhere.
    (copy / "__pycache__").touch()
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)

    def run(count):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        jobs = [
            subprocess.Popen([sys.executable, "-c", JOB], cwd=copy.parent, env=environment, **pipes)
            for _ in range(count)
        ]
        said, warned = zip(*(job.communicate(timeout=300) for job in jobs), strict=True)
        assert {tuple(text.splitlines()) for text in said} == {
            (str(copy / "__init__.py"), "[[4, 4]]")
        }
        return np.array(["compiling for this machine, once" in text for text in warned])

    assert run(3).any()
    assert list((tmp_path / "cache").glob("crrhoads-*/*/*.nbc"))
    assert not run(1).any()
