"""Timing, launching and tables for the speed benchmarks.

Nothing here loads MPI or NumPy: a child's peak memory starts from its parent's.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from statistics import median
from tempfile import TemporaryFile

ONE_THREAD = {"UCX_TLS": "self,sm,tcp", **os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Run:
    """``megabytes`` is the peak resident memory of the largest process."""

    seconds: float
    megabytes: float
    output: str

    @property
    def report(self) -> dict:
        """The JSON on the last line of the output."""
        return json.loads(self.output.splitlines()[-1])


def launch(ranks: int, module: str, *arguments: object, code: Path | None = None) -> Run:
    """Run `python -m module` on that many ranks. ``code`` is another checkout to run it from."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    mpirun = [shutil.which("mpirun", path=search) or "mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*mpirun, sys.executable, "-m", module, *map(str, arguments)]
    with TemporaryFile("w+") as output, TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=errors, env=ONE_THREAD, cwd=code)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            sys.exit(f"{' '.join(command)} failed:\n{errors.read()}")
        return Run(
            seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024), output.read()
        )


def in_turns[Name](actions: Mapping[Name, Callable[[], object]], repeats: int) -> dict[Name, list[float]]:
    """Processor seconds of each action. They take turns, so that a slow spell meets them all."""
    seconds: dict[Name, list[float]] = {name: [] for name in actions}
    for _ in range(repeats):
        for name, action in actions.items():
            started = time.process_time()
            action()
            seconds[name].append(time.process_time() - started)
    return seconds


def spread(values: Iterable[float], digits: int = 1) -> str:
    """The median, and the range."""
    ordered = sorted(values)
    return f"{median(ordered):.{digits}f} ({ordered[0]:.{digits}f} to {ordered[-1]:.{digits}f})"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
