"""Compiling on first use, wherever the package is installed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import crrhoads

# It compiles one small kernel.
JOB = "import crrhoads, numpy; print(crrhoads.__file__); from crrhoads._measure.pixels import *; "
JOB += "from crrhoads._detect.candidates import flag_dead; a = numpy.ones((9, 9), 'f4'); "
JOB += "v = a.copy(); v[4, 4] = -9; f = numpy.zeros((9, 9), 'u1'); "
JOB += "flag_dead(Pixels(v, a, f), f.copy()); print(numpy.argwhere(f).tolist(), f.max())"


def run_copy(copy, **variables):
    environment = {**os.environ, **variables, "PYTHONPATH": str(copy.parent)}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, "-c", JOB]
    said = subprocess.check_output(command, cwd=copy.parent, env=environment, text=True)
    assert said.startswith(str(copy))
    return said.splitlines()[1]


@pytest.fixture
def copy(tmp_path):
    skip = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(crrhoads.__file__).parent, tmp_path / "site/crrhoads", ignore=skip)


def test_an_install_with_nowhere_to_write_still_works(copy):
    # A file in the cache's place stops even a user who may write anywhere.
    for folder in ("_measure", "_detect", "_joint"):
        (copy / folder / "__pycache__").touch()
    assert run_copy(copy, XDG_CACHE_HOME=str(copy / "__init__.py")) == "[[4, 4]] 16"


def test_a_constant_that_changes_in_another_file_reaches_the_kernel(copy):
    assert run_copy(copy) == "[[4, 4]] 16"
    source = copy / "_measure" / "pixels.py"
    source.write_text(source.read_text().replace("(1 << bit for", "(2 << bit for"))
    assert run_copy(copy) == "[[4, 4]] 32"
