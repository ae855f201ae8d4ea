"""ccdproc's own tests of cosmicray_lacosmic, run from its installed package on our function."""

import re
import subprocess
import sys

SWAP = """
import sys, ccdproc, ccdproc.core, crrhoads, pytest
sys.modules["astroscrappy"] = type(sys)("astroscrappy")  # Any call to the peer would now fail.
ccdproc.cosmicray_lacosmic = ccdproc.core.cosmicray_lacosmic = crrhoads.cosmicray_rhoads
sys.exit(pytest.main([
    "--pyargs", "ccdproc.tests.test_cosmicray", "ccdproc.tests.test_ccdproc", "--noconftest",
    "-k", "lacosmic or cosmicray_gain_correct", "-q", "-p", "no:cacheprovider",
    "-W", "error::crrhoads.CosmicRayWarning",
]))
"""


def test_ccdprocs_tests_pass_with_our_function(tmp_path):
    run = subprocess.run([sys.executable, "-c", SWAP], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert int(re.search(r"(\d+) passed", run.stdout)[1]) >= 12
