"""Run Python in other processes, under MPI, with a time-out that turns a hang into a failure."""

import re
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

# Open MPI's launcher adds a notice between rules when a rank fails, and its libraries may add lines.
_LAUNCHER_NOTICES = re.compile(
    r"^-{70,}\n(?:.*\n)*?-{70,}\n\0?|^\[.*\] (?:Epoll|PMIX ERROR).*\n", re.MULTILINE
)


def command(ranks, *arguments):
    """The command line that runs `python arguments` on that many ranks."""
    beside = Path(sys.executable).with_name("mpirun")
    mpirun = str(beside) if beside.exists() else shutil.which("mpirun")
    return [*([mpirun, "-n", str(ranks)] if ranks > 1 else []), sys.executable, *map(str, arguments)]


@contextmanager
def started(ranks, *arguments, **options):
    """The running job. No rank outlives the block: killing the launcher alone would leave them spinning."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with psutil.Popen(command(ranks, *arguments), text=True, **pipes | options) as job:
        try:
            yield job
        finally:
            if job.poll() is None:
                for process in [*job.children(recursive=True), job]:
                    with suppress(psutil.NoSuchProcess):
                        process.kill()


def run(ranks, *arguments, timeout=300, check=True, **options):
    with started(ranks, *arguments, **options) as job:
        output, errors = job.communicate(timeout=timeout)
    assert not check or job.returncode == 0, output + errors
    errors = _LAUNCHER_NOTICES.sub("", errors) if ranks > 1 else errors
    return subprocess.CompletedProcess(job.args, job.returncode, output, errors)
