"""``femconvex doctor``: what is installed, and the remedy for what is not.

Each trial runs in a process of its own, since a broken installation may crash or hang.
"""

import argparse
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from femconvex import __version__
from femconvex.errors import InstallationError

_TRIAL_SECONDS = 120
_OPTIONAL = ("gmsh",)
# What Open MPI says when it declines to start, and the option that it then wants.
_OPEN_MPI_REFUSALS = {"attempt to run as root": "--allow-run-as-root", "not enough slots": "--oversubscribe"}
_OPEN_MPI_NOTICE = re.compile(
    r"^-{70,}\n((?:.*\n)*?)-{70,}\n?\0?|^\[.*\] (?:Epoll|PMIX ERROR).*", re.MULTILINE
)

_DOLFINX = """
from femconvex.fem.backend import require_fenicsx
require_fenicsx()
import basix, dolfinx, ffcx, ufl
print(f"{dolfinx.__version__}, UFL {ufl.__version__}, Basix {basix.__version__}, FFCx {ffcx.__version__}")
"""
_PETSC = """
from mpi4py import MPI
import numpy
from petsc4py import PETSc
scalar = numpy.dtype(PETSc.ScalarType).name
if scalar != "float64":
    raise SystemExit(f"it is built for {scalar} scalars")
PETSc.TAO().create().destroy()
print(".".join(map(str, PETSc.Sys.getVersion())) + ", real, with TAO")
"""
_MPI = """
from mpi4py import MPI
if MPI.COMM_WORLD.allreduce(1) != 2:
    raise SystemExit("mpirun belongs to another MPI than mpi4py, so each rank runs alone")
name, version = MPI.get_vendor()
if MPI.COMM_WORLD.rank == 0:
    print(name, ".".join(map(str, version)))
"""
_COMPILER = """
import os, sysconfig, cffi
builder = cffi.FFI()
builder.set_source("trial", "#include <math.h>")
builder.compile()
print(os.environ.get("CC") or sysconfig.get_config_var("CC"), "builds Python extensions")
"""
_GMSH = "import gmsh; print(gmsh.__version__)"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 2 if anything but gmsh is missing."


def run(args: argparse.Namespace) -> None:
    print(f"femconvex {__version__}, Python {platform.python_version()} at {sys.executable}", flush=True)
    failed = [name for name, check in _checks().items() if not _report(name, check) and name not in _OPTIONAL]
    if failed:
        raise InstallationError(f"not working: {', '.join(failed)}. The remedies are above")


def _checks() -> dict[str, Callable[[], str]]:
    return {
        "DOLFINx": _check_dolfinx,
        "PETSc": lambda: _trial(
            _PETSC,
            "Install petsc4py with real scalars: it comes with conda-forge's "
            "`fenics-dolfinx 'petsc=*=real*'`, and with the [fenicsx] extra.",
        ),
        "MPI": _check_mpi,
        "compiler": lambda: _trial(
            _COMPILER,
            "Forms need cffi, a C compiler and Python's headers: `apt-get install gcc libc6-dev python3-dev` "
            "or `conda install c-compiler`. Inverting a scan works without them.",
        ),
        "rendering": _check_rendering,
        "gmsh": lambda: _trial(
            _GMSH,
            "Only gmsh meshes need it: `pip install gmsh`, and on Debian or Ubuntu `apt-get install "
            "libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1`.",
        ),
    }


def _report(name: str, check: Callable[[], str]) -> bool:
    try:
        state, text = "ok", check()
    except InstallationError as error:
        state, text = "absent" if name in _OPTIONAL else "FAILED", str(error)
    label = f"{name:<10} {state:<7} "
    lines = textwrap.wrap(text, 100 - len(label), break_long_words=False, break_on_hyphens=False)
    print(label + f"\n{' ' * len(label)}".join(lines), flush=True)
    return state == "ok"


def _check_dolfinx() -> str:
    versions = _trial(_DOLFINX, "")
    with suppress(metadata.PackageNotFoundError):
        return f"{versions}; from {metadata.distribution('dolfinx-solver-real').name}, a third party's wheel"
    return versions


def _check_mpi() -> str:
    beside = Path(sys.executable).with_name("mpirun")
    remedy = (
        f"Activate the environment, so that {beside} comes first on PATH."
        if beside.exists()
        else "Put the MPI that mpi4py was built for on PATH: on a cluster, load its module."
    )
    if not (mpirun := shutil.which("mpirun")):
        raise InstallationError(f"There is no mpirun on PATH. {remedy}")
    options: list[str] = []
    while True:
        done = _run(_MPI, remedy, launcher=[mpirun, *options, "-n", "2"])
        wanted = {option for words, option in _OPEN_MPI_REFUSALS.items() if words in done.stderr}
        if done.returncode == 0 or wanted <= set(options):
            break
        options += sorted(wanted - set(options))
    if mpirun == str(beside) and "another MPI" not in done.stderr:
        remedy = ""  # The launcher is the right one already.
    needs = f", if it is given {' '.join(options)}" if options else ""
    return f"{_last_line(done, remedy)}; {mpirun} starts 2 ranks{needs}"


def _check_rendering() -> str:
    from femconvex.plot.canvas.rendering import rendering_problem, window_problem

    if problem := rendering_problem():
        raise InstallationError(f"{problem}. Only the 3D pictures need it.")
    return f"off screen only, as {reason}" if (reason := window_problem()) else "off screen and in a window"


def _trial(code: str, remedy: str) -> str:
    return _last_line(_run(code, remedy), remedy)


def _run(code: str, remedy: str, launcher: Sequence[str] = ()) -> subprocess.CompletedProcess[str]:
    import psutil

    with tempfile.TemporaryDirectory() as scratch:
        process = psutil.Popen(
            [*launcher, sys.executable, "-c", code],
            cwd=scratch,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
        )
        try:
            output, complaint = process.communicate(timeout=_TRIAL_SECONDS)
        except subprocess.TimeoutExpired:
            # Launchers give each rank a process group of its own.
            for each in [*process.children(recursive=True), process]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
            process.wait()
            raise InstallationError(f"No answer in {_TRIAL_SECONDS} s. {remedy}") from None
    return subprocess.CompletedProcess(process.args, process.returncode, output, complaint)


def _last_line(done: subprocess.CompletedProcess[str], remedy: str) -> str:
    """Of what a trial printed. If it failed, an error with its own complaint, or else the launcher's."""
    if done.returncode == 0 and done.stdout.strip():
        return done.stdout.strip().splitlines()[-1]
    own = _OPEN_MPI_NOTICE.sub("", done.stderr).strip().splitlines()[-1:]
    notices = [
        " ".join(text.split("\n\n")[0].split()) for text in _OPEN_MPI_NOTICE.findall(done.stderr) if text
    ]
    cause = [*own, *notices, f"Exit status {done.returncode}"][0]
    cause = cause.removeprefix("femconvex.errors.InstallationError: ").rstrip(".")
    raise InstallationError(f"{cause}. {remedy}".rstrip())
