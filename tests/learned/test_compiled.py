"""The network's round in C, against the same round in numpy."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

import crrhoads
from crrhoads._detect.learned import rounds, step

pytestmark = pytest.mark.filterwarnings("ignore::crrhoads.CosmicRayWarning")
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


def frame_with_gaps(kind):
    frame = crrhoads.simulate((150, 170), kind=kind, fwhm=2.2, stars=3000, hits=5000).ccd.data
    frame[np.random.default_rng(0).random(frame.shape) < 0.01] = np.nan
    return frame


@needs_compiler
@pytest.mark.parametrize("kind", ["image", "spectrum"])
def test_each_round_is_that_of_numpy_with_any_vectors(kind, monkeypatch):
    from crrhoads._detect.learned import compiled

    assert rounds.quickest_round is compiled.run_round
    sites = np.zeros(4, int)

    def checked(network, asked, last):
        quick, slow = (module.run_round(network, asked, last) for module in (compiled, step))
        narrow = compiled.run_round(network, asked, last, wide=False)
        for ours, narrower, expected in zip(quick, narrow, slow, strict=True):
            # The sums are taken in another order, which changes them by up to 3e-5.
            np.testing.assert_allclose(ours, expected, atol=1e-4)
            np.testing.assert_array_equal(ours, narrower)
        sites[asked.number] += len(asked.sites)
        return quick

    monkeypatch.setattr(rounds, "quickest_round", checked)
    frame = frame_with_gaps(kind)
    crrhoads.detect(frame)
    # Pixels that are to be filled have no value of their own.
    crrhoads.repair(frame, np.isnan(frame))
    assert sites.min() > 100


def test_with_no_compiled_code_the_result_is_the_same(tmp_path):
    frame = frame_with_gaps("image")
    np.save(tmp_path / "frame.npy", frame)
    code = (
        "import sys; sys.modules['crrhoads._detect.learned._kernel'] = None;"
        "import crrhoads, numpy as np; from crrhoads._detect.learned import rounds, step;"
        "assert rounds.quickest_round is step.run_round;"
        "np.save(sys.argv[2], crrhoads.cosmicray_rhoads(np.load(sys.argv[1])))"
    )
    paths = tmp_path / "frame.npy", tmp_path / "result.npy"
    subprocess.run([sys.executable, "-c", code, *paths], check=True)
    (expected, flagged), (cleaned, mask) = np.load(paths[1]), crrhoads.cosmicray_rhoads(frame)
    assert mask.sum() > 500
    np.testing.assert_array_equal(mask, flagged)
    # The noise of the sky is 18.
    np.testing.assert_allclose(cleaned, expected, atol=0.5)
