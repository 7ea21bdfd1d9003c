"""A real inversion on 2 ranks, stopped in each stage and resumed on 1, gives the uninterrupted answer."""

import signal
import subprocess
import time

import numpy as np
import pytest
from launch import run, started
from small_scan import small_scan

from femconvex import load_result, write_measurement

# The command line, which logs each checkpoint and stands still after the first with a given key.
WATCHED = """
import os, sys, time
from pathlib import Path
from femconvex.cli.launcher import launcher_rank
from femconvex.cli.main import main
from femconvex.io.checkpoints import FileCheckpoint

save, (log, key, *arguments) = FileCheckpoint.save, sys.argv[1:]

def watched_save(self, state):
    from mpi4py import MPI
    save(self, state)
    stage = "model/" if any(name.startswith("model/") for name in state) else "radiating/"
    if launcher_rank() == 0:
        with open(log, "a") as file:
            print(stage, file=file)
    if MPI.COMM_WORLD.bcast(stage) == key:
        if launcher_rank() == 0:
            Path(log).with_suffix(".still").touch()
            MPI.COMM_WORLD.recv()  # inside MPI, where Python runs no signal handler
        time.sleep(600)

FileCheckpoint.save = watched_save
sys.exit(main(arguments))
"""


def inversion(scan, folder, log, *options, stop_at="never"):
    return ["-c", WATCHED, log, stop_at, "invert", scan, "-o", folder, "--no-plots", *options]


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    path = tmp_path_factory.mktemp("scan") / "scan.npz"
    write_measurement(path, small_scan())
    return path


@pytest.fixture(scope="module")
def uninterrupted(scan):
    folder, log = scan.with_name("result"), scan.with_name("saves.log")
    run(2, *inversion(scan, folder, log))
    return load_result(folder), log.read_text().split()


def interrupt(arguments, still, number):
    """Signal a 2-rank run once it stands still. Returns its status and what it said."""
    with started(2, *arguments, stderr=subprocess.STDOUT) as job:
        deadline = time.monotonic() + 300
        while not still.exists():
            assert job.poll() is None, job.stdout.read()
            assert time.monotonic() < deadline
            time.sleep(0.05)
        family = job.children(recursive=True)
        # Ctrl-C and a batch system signal the launcher. The kernel, out of memory, kills one rank.
        ranks = [process for process in family if not process.children()]
        (ranks[-1] if number == signal.SIGKILL else job).send_signal(number)
        output = job.communicate(timeout=60)[0]
        return job.returncode, output


@pytest.mark.parametrize(("stage", "number"), [("radiating/", signal.SIGKILL), ("model/", signal.SIGTERM)])
def test_a_stopped_run_resumes_on_one_rank(tmp_path, scan, uninterrupted, stage, number):
    folder, first, second = tmp_path / "result", tmp_path / "first.log", tmp_path / "second.log"
    status, _ = interrupt(inversion(scan, folder, first, stop_at=stage), first.with_suffix(".still"), number)
    left = sorted(file.name for file in folder.iterdir())
    assert status != 0 and left == ["checkpoint.npz", *["stage-one"] * (stage == "model/")]
    if stage == "model/":
        assert load_result(folder / "stage-one").c.max() > 1.5

    second.touch()
    run(1, *inversion(scan, folder, second, "--resume"))
    resumed, (expected, saves) = load_result(folder), uninterrupted
    assert resumed.verdict == expected.verdict == "explained"
    assert np.abs(resumed.c_convexified - expected.c_convexified).max() < 1e-3 * expected.c_convexified.max()
    assert np.abs(resumed.c - expected.c).max() < 1e-3 * expected.c.max()
    assert first.read_text().split() + second.read_text().split() == saves, "work was done twice"
    assert not (folder / "checkpoint.npz").exists() and not (folder / "stage-one").exists()


def test_a_requeued_job_finds_its_run_finished(scan, uninterrupted):
    folder, log = scan.with_name("result"), scan.with_name("again.log")
    done = run(2, *inversion(scan, folder, log, "--resume"))
    assert done.stdout.count("already finished") == 1 and not log.exists()


def test_ctrl_c_says_once_how_to_go_on(tmp_path, scan):
    log = tmp_path / "saves.log"
    arguments = inversion(scan, tmp_path / "result", log, stop_at="radiating/")
    status, output = interrupt(arguments, log.with_suffix(".still"), signal.SIGINT)
    assert status != 0 and output.count("--resume") == 1 and "Traceback" not in output
    assert (tmp_path / "result" / "checkpoint.npz").exists()
