"""What a user with a broken or missing installation is told, and that the packaging files agree."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from launch import run

import femconvex
from femconvex.cli import doctor
from femconvex.errors import InstallationError

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def shadowing(folder, modules):
    """An environment in which these sources take the place of the installed packages."""
    for name, source in modules.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(source)
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), *sys.path])}


MISSING = "raise ModuleNotFoundError(f'No module named {__name__!r}')"
COMPLEX = {
    "dolfinx.py": "__version__ = '0.11.0'",
    "petsc4py/__init__.py": "",
    "petsc4py/PETSc.py": "ScalarType = complex",
}


@pytest.mark.parametrize(
    ("modules", "cause"), [({"dolfinx.py": MISSING, "mpi4py.py": MISSING}, "No module"), (COMPLEX, "complex")]
)
def test_a_missing_or_complex_fenicsx_gets_one_message_under_mpi(tmp_path, modules, cause):
    environment = shadowing(tmp_path, modules)
    done = run(2, "-m", "femconvex", "demo", "ring", "-o", tmp_path / "out", env=environment, check=False)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert cause in done.stderr and "[fenicsx]" in done.stderr


def states(report):
    return dict(re.findall(r"^(\w+) +(ok|FAILED|absent) ", report, re.MULTILINE))


def test_the_doctor_passes_this_installation():
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    found = states(run(2, "-m", "femconvex", "doctor", env=os.environ | {"PATH": path}).stdout)
    assert [found[name] for name in ("DOLFINx", "PETSc", "MPI", "compiler", "rendering")] == ["ok"] * 5


def test_the_doctor_gives_a_remedy_for_each_fault(tmp_path):
    environment = shadowing(tmp_path, COMPLEX | {"gmsh.py": MISSING, "vtkmodules.py": MISSING})
    # Like the launcher of another MPI, this one starts a process that finds itself alone.
    (tmp_path / "mpirun").write_text('#!/bin/sh\nshift 2\nexec "$@"\n')
    (tmp_path / "mpirun").chmod(0o755)
    done = run(1, "-m", "femconvex", "doctor", env=environment | {"PATH": str(tmp_path)}, check=False)
    assert done.returncode == 2
    failed = dict.fromkeys(("DOLFINx", "PETSc", "MPI", "compiler", "rendering"), "FAILED")
    assert states(done.stdout) == failed | {"gmsh": "absent"}
    report = " ".join(done.stdout.split())
    for remedy in (
        "[fenicsx]",
        "petsc=*=real*",
        "another MPI",
        "install gcc",
        "install pyvista",
        "install gmsh",
    ):
        assert remedy in report


FUSSY_LAUNCHER = """#!/bin/sh
refuse() { printf '%s\\n%s\\n\\nMuch advice.\\n%s\\n' RULE "$1" RULE >&2; exit 1; }
case "$*" in *--allow-run-as-root*) ;; *) refuse "mpirun has detected an attempt to run as root." ;; esac
case "$*" in *--oversubscribe*) ;; *) refuse "There are not enough slots available in the system" ;; esac
""".replace("RULE", "-" * 74)


def test_the_doctor_names_the_options_that_open_mpi_wants_and_quotes_its_other_refusals(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("PATH", str(tmp_path))
    (mpirun := tmp_path / "mpirun").write_text(FUSSY_LAUNCHER + "echo Open MPI 5")
    mpirun.chmod(0o755)
    assert doctor._check_mpi().endswith("starts 2 ranks, if it is given --allow-run-as-root --oversubscribe")
    mpirun.write_text(FUSSY_LAUNCHER + "refuse 'No network interfaces were found.'")
    with pytest.raises(InstallationError, match=r"^No network interfaces were found\. "):
        doctor._check_mpi()


def test_with_no_recent_python_the_set_up_says_how_to_get_one(tmp_path):
    done = subprocess.run(
        ["sh", "scripts/make-venv.sh", tmp_path / "venv"],
        cwd=ROOT,
        env=os.environ | {"PYTHON": "false"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2 and "uv python install 3.12" in done.stderr


def package(requirement):
    return re.match(r"[\w-]+", requirement)[0].lower().replace("_", "-")


def test_every_dependency_is_pinned_and_in_the_conda_environment():
    pins = {package(line) for line in (ROOT / "constraints.txt").read_text().splitlines() if "==" in line}
    extras = [requirement for group in PROJECT["optional-dependencies"].values() for requirement in group]
    assert {package(requirement) for requirement in PROJECT["dependencies"] + extras} <= pins
    conda = (ROOT / "environment.yml").read_text().replace("matplotlib-base", "matplotlib")
    assert [requirement for requirement in PROJECT["dependencies"] if f"- {requirement}\n" not in conda] == []


def test_the_citation_names_this_version():
    assert f"\nversion: {femconvex.__version__}\n" in (ROOT / "CITATION.cff").read_text()
