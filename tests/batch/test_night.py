"""Nothing is lost: refusals, bad files, interruptions, and many workers."""

import errno
import gzip
import os
import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import ccdproc
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy import ndimage

import crrhoads
from crrhoads import clean_files
from crrhoads._cli import main

# A shell that starts the tests in the background has told them to ignore Ctrl-C.
INTERRUPTIBLE = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("crrhoads", run_name="__main__")
"""


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def test_the_summary_is_returned_and_saved(night, tmp_path):
    (night / "notes.txt").write_text("not an input")
    (night / "0.fits").rename(night / "#0.fits")
    (night / "1.fits").rename(night / '1 "é".fits')
    fits.writeto(
        night / "shifted.fits", ndimage.gaussian_filter(crrhoads.simulate((200, 200)).ccd.data, 1)
    )
    table = clean_files(night, tmp_path / "out")
    saved = Table.read(tmp_path / "out" / "crrhoads-summary.ecsv")
    assert list(saved["file"]) == ["#0.fits", '1 "é".fits', "2.fits", "3.fits", "shifted.fits"]
    found = crrhoads.detect(fits.getdata(night / "2.fits"))
    for row in (table[2], saved[2]):
        assert (row["hits"], row["pixels"]) == (len(found.events), found.crmask.sum())
        assert (row["fwhm"], row["noise"]) == pytest.approx(
            (found.fwhm, found.noise.mean()), rel=0.01
        )
    with pytest.warns(crrhoads.CosmicRayWarning) as caught:
        crrhoads.detect(fits.getdata(night / "shifted.fits"))
    assert saved["warnings"][4] == " ".join(str(warning.message) for warning in caught)


def test_an_image_file_collection(night, tmp_path):
    collection = ccdproc.ImageFileCollection(night, glob_exclude="3*")
    assert list(clean_files(collection, tmp_path / "out")["file"]) == ["0.fits", "1.fits", "2.fits"]


@pytest.mark.parametrize("way", ["same", "linked directory", "linked input", "hard link"])
def test_an_output_that_would_replace_an_input_is_refused(night, tmp_path, way):
    inputs, out, before = night, tmp_path / "out", contents(night)
    if way == "same":
        out = night / ".." / "night"
    elif way == "linked directory":
        out.symlink_to(night)
    elif way == "linked input":
        inputs, out = tmp_path / "2.fits", night
        inputs.symlink_to(night / "3.fits")
        inputs = [inputs.rename(tmp_path / "3.fits")]
    else:
        out.mkdir()
        os.link(night / "0.fits", out / "3.fits")
    with pytest.raises(ValueError, match="would overwrite the input"):
        clean_files(inputs, out, overwrite=True)
    assert contents(night) == before


def test_two_inputs_with_one_output_are_refused_and_a_repeat_is_not(night, tmp_path):
    (tmp_path / "0.fits").write_bytes((night / "1.fits").read_bytes())
    with pytest.raises(ValueError, match="would share the output"):
        clean_files([night, tmp_path / "0.fits"], tmp_path / "out")
    assert not (tmp_path / "out").exists()
    assert len(clean_files([night, night / "0.fits"], tmp_path / "out")) == 4


def test_bad_files_are_named_and_the_batch_goes_on(night, tmp_path):
    good = (night / "0.fits").read_bytes()

    def claiming(rows):
        return good.replace(b"%20d" % 160, b"%20d" % rows)

    bad = {
        "cut.fits": (good[:20_000], "truncated"),
        "cut header.fits": (good + b"XTENSION= 'IMAGE'", "truncated"),
        "cut.fits.gz": (gzip.compress(good)[:9000], "truncated"),
        "empty.fits": (b"", "not a FITS file"),
        "text.fits": (b"<html>" * 999, "not a FITS file"),
        "claim.fits": (claiming(4_000_000), "claims 3,200,000,000 bytes"),
        "huge.fits.gz": (gzip.compress(claiming(10**9)), "over the limit of 4 GB"),
        "negative.fits": (claiming(-5), "damaged header: NAXIS2"),
        "no image.fits": (fits.PrimaryHDU().header.tostring().encode(), "no 2-D image"),
    }
    for name, (data, _) in bad.items():
        (night / name).write_bytes(data)
    fits.writeto(night / "line.fits", np.zeros((1, 9)))
    bad |= {"line.fits": (None, "no 2-D image"), "absent.fits": (None, "No such file")}
    table = clean_files([night, night / "absent.fits"], tmp_path / "out")
    errors = dict(table["file", "error"].iterrows())
    for name, (_, reason) in bad.items():
        assert reason in errors[name]
    assert sorted(contents(tmp_path / "out")) == [
        *(f"{n}.fits" for n in range(4)),
        "crrhoads-summary.ecsv",
    ]


def test_only_an_output_of_the_same_input_and_settings_counts_as_done(night, tmp_path):
    out = tmp_path / "out"
    first = clean_files(night, out)
    again = clean_files(night, out, workers=1, sigclip=4.5)
    assert set(again["status"]) == {"already done"}
    assert list(again["hits"]) == list(first["hits"])

    before = contents(out)["0.fits"]
    for change in ({"sigclip": 5}, {"gain": 2}, {"method": "paper"}, {"cleantype": "none"}):
        assert all(
            "other settings" in error for error in clean_files(night, out, **change)["error"]
        )
    assert contents(out)["0.fits"] == before

    fits.setval(night / "0.fits", "OBJECT", value="new")
    (out / "1.fits").write_bytes(b"someone else's")
    (out / "2.fits").write_bytes(contents(out)["2.fits"][:-5000])
    table = clean_files(night, out)
    assert list(table["status"]) == ["failed"] * 3 + ["already done"]
    assert "different input" in table["error"][0]
    assert contents(out)["1.fits"] == b"someone else's"
    assert set(clean_files(night, out, overwrite=True)["status"]) == {"cleaned"}


def test_a_full_disk_leaves_no_partial_file_and_the_rerun_resumes(night, tmp_path, monkeypatch):
    room = iter([True])

    def sync(_):
        if not next(room, False):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.warns(crrhoads.CosmicRayWarning, match="summary"):  # noqa: PT031
        patch.setattr(os, "fsync", sync)
        table = clean_files(night, tmp_path / "out")
    assert "No space left" in table["error"][3]
    assert list(contents(tmp_path / "out")) == ["0.fits"]
    assert (
        list(clean_files(night, tmp_path / "out")["status"]) == ["already done"] + ["cleaned"] * 3
    )


@pytest.fixture(scope="module")
def long_night(counts, tmp_path_factory):
    """Enough work to be interrupted in, and what a serial run makes of it."""
    tmp_path = tmp_path_factory.mktemp("shared")
    (tmp_path / "long").mkdir()
    # The first files are small, so that a run's first output comes long before its last.
    for number in range(8):
        frame = np.tile(counts + number, (1, 1) if number < 2 else (2, 2))
        fits.writeto(tmp_path / "long" / f"{number}.fits.gz", frame)
    clean_files(tmp_path / "long", tmp_path / "serial")
    return tmp_path / "long", contents(tmp_path / "serial")


def wait_for_an_output(directory):
    deadline = time.monotonic() + 120
    while not any(directory.glob("*.fits.gz")):
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize(
    ("name", "jobs", "status"), [("SIGINT", 1, 130), ("SIGINT", 2, 130), ("SIGKILL", 2, -9)]
)
def test_the_same_command_resumes_after_a_signal(long_night, tmp_path, name, jobs, status):
    inputs, serial = long_night
    arguments = ["clean", str(inputs), "--output-dir", str(tmp_path / "out"), "--jobs", str(jobs)]
    command = [sys.executable, "-c", INTERRUPTIBLE, *arguments]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        try:
            wait_for_an_output(tmp_path / "out")
            process.send_signal(getattr(signal, name))
            # This returns only once every worker has let go of the pipe, so none is left behind.
            assert b"Traceback" not in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == status
    assert main(arguments[:-2]) == 0
    statuses = Table.read(tmp_path / "out" / "crrhoads-summary.ecsv")["status"]
    assert set(statuses) == {"already done", "cleaned"}
    resumed = contents(tmp_path / "out")
    assert resumed.keys() == serial.keys()
    assert all(resumed[name] == serial[name] for name in serial if name.endswith(".gz"))


def test_processes_and_threads_write_the_same_bytes(night, tmp_path):
    clean_files(night, tmp_path / "serial")
    clean_files(night, tmp_path / "jobs", jobs=2)
    with ThreadPoolExecutor(3) as executor:
        clean_files(night, tmp_path / "threads", executor=executor)
    assert (
        contents(tmp_path / "serial")
        == contents(tmp_path / "jobs")
        == contents(tmp_path / "threads")
    )


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_dask_cluster_survives_the_death_of_a_worker(long_night, tmp_path):
    distributed = pytest.importorskip("distributed")
    inputs, serial = long_night
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        ThreadPoolExecutor(1) as background,
    ):
        victim = cluster.workers[0].pid
        arguments = [str(inputs), "--output-dir", str(tmp_path / "out")]
        status = background.submit(
            main, ["clean", *arguments, "--scheduler", cluster.scheduler_address]
        )
        wait_for_an_output(tmp_path / "out")
        os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
        assert not status.done()
        assert status.result(180) == 0
    outputs = contents(tmp_path / "out")
    assert outputs.keys() == serial.keys()
    assert all(outputs[name] == serial[name] for name in serial if name.endswith(".gz"))


def test_memory_does_not_grow_with_the_number_of_files(long_night, tmp_path):
    peaks = []
    for count in (3, 8):
        tracemalloc.start()
        clean_files(sorted(long_night[0].iterdir())[:count], tmp_path / str(count), workers=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Keeping the pixels of 5 more files would add 2.6 MB.
    assert peaks[1] - peaks[0] < 1e6
