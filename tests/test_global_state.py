"""Importing or calling the package changes nothing for the rest of the program."""

import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.stats import sigma_clipped_stats
from helpers import blank
from threadpoolctl import threadpool_info, threadpool_limits

import crrhoads
from crrhoads._measure.background import _clipped_mean

STATE = """
import os, warnings, numpy, astropy.nddata, astropy.modeling, photutils.background, scipy.stats
import scipy.signal, astropy.wcs, astropy.coordinates
def state():
    return list(warnings.filters), dict(os.environ), numpy.geterr(), numpy.random.get_state()[2]
before = state()
import crrhoads
crrhoads.detect(crrhoads.simulate((200, 200)).ccd)
assert state() == before
"""


def test_the_process_is_left_as_it_was():
    subprocess.run([sys.executable, "-c", STATE], check=True)


@pytest.fixture
def two_blas_threads():
    """Set from threads that end, since no other may change the limit while its setter lives."""
    with ThreadPoolExecutor(1) as pool:
        limit = pool.submit(threadpool_limits, 2).result()
    yield
    with ThreadPoolExecutor(1) as pool:
        pool.submit(limit.restore_original_limits).result()


@pytest.mark.usefixtures("two_blas_threads")
def test_the_result_does_not_depend_on_the_threads_of_blas_which_are_left_as_they_were():
    frame = crrhoads.simulate((500, 500), seed=1).ccd.data
    with threadpool_limits(1):
        expected = crrhoads.cosmicray_rhoads(frame)[0]
    before = threadpool_info()
    assert {one["num_threads"] for one in before if one["user_api"] == "blas"} == {2}
    # The first call ends while the others are at work.
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(crrhoads.cosmicray_rhoads, [frame[:50], frame, frame]))
    assert threadpool_info() == before
    for cleaned, _ in results[1:]:
        np.testing.assert_array_equal(cleaned, expected)


def test_threads_lose_no_warnings():
    def work(_):
        crrhoads.detect(blank(), objlim=5, niter=0)
        warnings.warn("another library's", RuntimeWarning, stacklevel=1)

    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(4) as pool:
        warnings.simplefilter("always")
        list(pool.map(work, range(60)))
    categories = [one.category for one in caught]
    assert categories.count(crrhoads.CosmicRayWarning) == categories.count(RuntimeWarning) == 60


def test_the_clipped_mean_is_astropys():
    rng = np.random.default_rng(0)
    boxes = rng.standard_t(3, (3, 4, 101))
    bad = rng.random(boxes.shape) < 0.2
    expected = [
        sigma_clipped_stats(b[~m])[0]
        for b, m in zip(*(a.reshape(12, -1) for a in (boxes, bad)), strict=True)
    ]
    found = _clipped_mean(np.where(bad, np.nan, boxes), -1)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-12)


@pytest.mark.usefixtures("two_blas_threads")
def test_ctrl_c_at_the_start_of_a_call_leaves_no_thread_behind_and_blas_as_it_was(monkeypatch):
    # A thread that is left waiting for work keeps Python from ever exiting.
    start, started = threading.Thread.start, []

    def interrupted(thread):
        start(thread)
        started.append(thread)
        if len(started) == 1:
            time.sleep(0.1)
            raise KeyboardInterrupt

    before = threadpool_info()
    monkeypatch.setattr(threading.Thread, "start", interrupted)
    with pytest.raises(KeyboardInterrupt):
        crrhoads.detect(crrhoads.simulate((64, 64)).ccd)
    started[0].join(5)
    assert not started[0].is_alive()
    assert threadpool_info() == before
