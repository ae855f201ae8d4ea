"""Deaths of workers and schedulers, and runs that share a directory."""

import io
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import pytest
from astropy.table import Table

from crrhoads import clean_files
from crrhoads._batch.workers import run_all
from crrhoads._fits import disk

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and locks")


@posix
def test_a_killed_process_costs_only_its_own_item():
    harmless, fatal = signal.SIGCONT, signal.SIGKILL
    results = dict(run_all(signal.raise_signal, [harmless, fatal, *[harmless] * 4], jobs=2))
    assert "process died" in str(results.pop(1))
    assert results == dict.fromkeys([0, 2, 3, 4, 5])


def test_an_executor_that_refuses_work_gives_a_summary(night, tmp_path):
    with ThreadPoolExecutor(1) as executor:
        executor.shutdown()
        assert set(clean_files(night, tmp_path / "out", executor=executor)["status"]) == {"failed"}


@posix
def test_the_command_waits_for_workers_and_outlives_its_scheduler(night, tmp_path):
    pytest.importorskip("distributed")
    serve = (
        "import time, distributed; cluster = distributed.LocalCluster(n_workers=0,"
        "host='127.0.0.1', dashboard_address=None);"
        "print(cluster.scheduler_address, flush=True); time.sleep(300)"
    )
    piped = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": tmp_path}
    with subprocess.Popen([sys.executable, "-c", serve], **piped) as scheduler:
        try:
            arguments = ["--output-dir", "out", "--scheduler", scheduler.stdout.readline().strip()]
            command = [sys.executable, "-m", "crrhoads", "clean", str(night), *arguments]
            with subprocess.Popen(command, **piped) as process:
                try:
                    assert any("Waiting for workers" in line for line in process.stderr)
                    scheduler.kill()
                    printed = process.communicate(timeout=120)[0]
                finally:
                    process.kill()
        finally:
            scheduler.kill()
    assert (process.returncode, "0 done, 4 failed" in printed) == (1, True)
    errors = Table.read(tmp_path / "out" / "crrhoads-summary.ecsv")["error"]
    assert all("scheduler was lost" in error for error in errors)


def test_a_cancelled_future_is_a_failure_and_not_a_hang(monkeypatch):
    class Cancelling(Executor):
        def submit(self, work, unit):
            future = Future()
            future.cancel() if unit < 0 else future.set_result(work(unit))
            return future

    waits = iter(range(5))  # A batch that goes on waiting runs out of these.
    monkeypatch.setattr("crrhoads._batch.workers.wait", lambda *_: next(waits))
    results = dict(run_all(abs, [1, -2, 3], executor=Cancelling()))
    assert "cancelled" in str(results.pop(1))
    assert results == {0: 1, 2: 3}


def test_two_runs_keep_each_other_s_drafts(tmp_path):
    with disk.atomically(tmp_path / "a") as slow:
        with disk.atomically(tmp_path / "a") as quick:
            quick.write(b"quick")
        slow.write(b"slow")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a": b"slow"}


@posix
def test_a_dead_run_s_draft_is_swept_and_another_host_s_only_when_old(tmp_path, monkeypatch):
    def abandon():
        with disk.atomically(tmp_path / "a"):
            (draft,) = tmp_path.glob(".*.part")
        draft.touch()
        return draft

    def survives(draft):
        with disk.atomically(tmp_path / "a"):
            return draft.exists()

    assert not survives(abandon())
    foreign = abandon()
    monkeypatch.setattr(disk.platform, "node", lambda: "another host")
    assert survives(foreign)
    os.utime(foreign, (time.time() - 2 * 86_400,) * 2)
    assert not survives(foreign)


def test_another_thread_may_clean_on_a_terminal(night, tmp_path, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    with ThreadPoolExecutor(1) as thread:
        table = thread.submit(clean_files, night, tmp_path / "out").result()
    assert set(table["status"]) == {"cleaned"}
