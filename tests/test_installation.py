"""What a user with a broken or missing installation is told, and that the packaging files agree."""

import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
from launch import run
from packaging.requirements import Requirement

import femconvex
from femconvex.cli import doctor
from femconvex.errors import InstallationError
from femconvex.fem import backend

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
REQUIREMENTS = {"": PROJECT["dependencies"], **PROJECT["optional-dependencies"]}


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
    executable(tmp_path / "mpirun", 'shift 2; exec "$@"')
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


FUSSY_LAUNCHER = """
refuse() { printf '%s\\n%s\\n\\nMuch advice.\\n%s\\n' RULE "$1" RULE >&2; exit 1; }
case "$*" in *--allow-run-as-root*) ;; *) refuse "mpirun has detected an attempt to run as root." ;; esac
case "$*" in *--oversubscribe*) ;; *) refuse "There are not enough slots available in the system" ;; esac
""".replace("RULE", "-" * 74)


def test_the_doctor_names_the_options_that_open_mpi_wants_and_quotes_its_other_refusals(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("PATH", str(tmp_path))
    executable(tmp_path / "mpirun", FUSSY_LAUNCHER + "echo Open MPI 5")
    assert doctor._check_mpi().endswith("starts 2 ranks, if it is given --allow-run-as-root --oversubscribe")
    executable(tmp_path / "mpirun", FUSSY_LAUNCHER + "refuse 'No network interfaces were found.'")
    with pytest.raises(InstallationError, match=r"^No network interfaces were found\. "):
        doctor._check_mpi()


def executable(path, script):
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


@pytest.mark.parametrize(
    ("tools", "variables", "chosen"),
    [
        (["dolfinx", "micromamba"], {}, "Making"),
        (["conda", "mamba", "micromamba"], {}, "micromamba create"),
        (["conda", "mamba"], {"CONDA_MPI": "openmpi"}, "mamba create"),
        (["conda"], {}, "conda create"),
        (["dolfinx", "conda"], {"FENICSX": "conda"}, "conda create"),
        ([], {}, "a third party's wheel"),
        (["dolfinx", "conda"], {"FENICSX": "wheel"}, "a third party's wheel"),
        (["conda"], {"PYTHON": "python3"}, "a third party's wheel"),
        (["conda"], {"FENICSX": "own"}, "No Python here can import DOLFINx"),
        (["conda"], {"PYTHON": "false"}, "uv python install 3.12"),
    ],
)
def test_the_set_up_takes_fenicsx_from_the_first_source_there_is(tmp_path, tools, variables, chosen):
    """With stand-ins that only say what they were asked to install."""
    (path := tmp_path / "bin").mkdir()
    for name in ("sh", "sed", "dirname", "ls", "mkdir", "cp", "false"):
        (path / name).symlink_to(shutil.which(name))
    executable(
        path / "python3",
        f"""case "$*" in
        *require_fenicsx*) exit {int("dolfinx" not in tools)} ;;
        *purelib*) echo "{tmp_path}" ;;
        "-m venv"*) mkdir -p "$4/bin" && cp "$0" "$4/bin/python" ;;
        "-m pip install"*) echo "$*" ;;
        esac""",
    )
    for name in set(tools) - {"dolfinx"}:
        executable(path / name, f'echo "{name} $*"; exit 1')
    done = subprocess.run(
        ["sh", "scripts/make-venv.sh", tmp_path / "venv"],
        cwd=ROOT,
        env={"PATH": str(path), "HOME": str(tmp_path)} | variables,
        capture_output=True,
        text=True,
        timeout=60,
    )
    said = done.stdout + done.stderr
    assert re.search(rf"(^|\s){re.escape(chosen)}", said), said
    assert ("[fenicsx," in said) == ("wheel" in chosen) and ("fenics-dolfinx=" in said) == (
        "create" in chosen
    )
    assert ("already installed" in said) == (chosen == "Making")
    if "create" in chosen:
        assert re.findall(r" (mpich|openmpi)\b", said) == [variables.get("CONDA_MPI", "mpich")]


def package(requirement):
    return re.match(r"[\w-]+", requirement)[0].lower().replace("_", "-")


def test_every_library_that_is_imported_is_declared():
    imported = {
        (node.module if isinstance(node, ast.ImportFrom) else alias.name).partition(".")[0]
        for file in (ROOT / "femconvex").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    }
    # IPython is imported only inside a notebook, and mpl_toolkits is part of Matplotlib.
    imported -= {*sys.stdlib_module_names, "femconvex", "IPython", "mpl_toolkits"}
    declared = {package(each).removeprefix("fenics-") for group in REQUIREMENTS.values() for each in group}
    assert {{"vtkmodules": "vtk", "skrf": "scikit-rf"}.get(name, name) for name in imported} <= declared


def test_every_dependency_is_pinned_on_both_routes_and_in_the_conda_environment():
    def pins(file):
        lines = (ROOT / file).read_text().replace("matplotlib-base", "matplotlib").splitlines()
        return {package(line) for line in lines if re.match(r"[\w-]+==?\d", line)}

    needed = [*REQUIREMENTS[""], *REQUIREMENTS["formats"]]
    by_pip = [*needed, *REQUIREMENTS["fenicsx"], *REQUIREMENTS["dev"]]
    assert set(map(package, by_pip)) - {"femconvex"} <= pins("constraints.txt")
    assert set(map(package, needed)) <= pins("conda-packages.txt")
    conda = (ROOT / "environment.yml").read_text().replace("matplotlib-base", "matplotlib")
    assert [requirement for requirement in needed if f"- {requirement}\n" not in conda] == []


def test_the_citation_names_this_version():
    assert f"\nversion: {femconvex.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize(
    ("dolfinx", "petsc", "fault"),
    [
        ("0.11.0", "3.23.0", None),
        ("0.11.9", "3.26.1", None),
        ("0.10.0", "3.25.0", "DOLFINx 0.10.0 is too old"),
        ("0.12.0.dev0", "3.25.0", "DOLFINx 0.12.0.dev0 is too new"),
        ("0.11.0", "3.22.5", "PETSc 3.22.5 is too old"),
    ],
)
def test_the_check_at_start_takes_the_versions_that_the_package_declares(monkeypatch, dolfinx, petsc, fault):
    system = SimpleNamespace(getVersion=lambda: tuple(map(int, petsc.split("."))))
    stand_in = SimpleNamespace(__version__=dolfinx, ScalarType=float, Sys=system)
    monkeypatch.setattr(backend, "import_module", lambda name: stand_in)
    with pytest.raises(InstallationError, match=fault) if fault else nullcontext():
        backend.require_fenicsx()
    declared = {package(each): Requirement(each).specifier for each in REQUIREMENTS["own-fenicsx"]}
    allowed = declared["fenics-dolfinx"].contains(dolfinx, prereleases=True) and petsc in declared["petsc4py"]
    assert allowed == (fault is None)


def test_every_pin_lies_within_the_declared_bounds():
    bounds = {package(each): Requirement(each).specifier for group in REQUIREMENTS.values() for each in group}
    for file in ("constraints.txt", "conda-packages.txt", "environment.yml"):
        pins = re.findall(r"^(?:  - )?([\w-]+)>?==?([\w.]+)", (ROOT / file).read_text(), re.MULTILINE)
        checked = {name: version in bounds[name] for name, version in pins if name in bounds}
        assert "threadpoolctl" in checked and all(checked.values()), (file, checked)
    # Earlier ones cannot see the BLAS in the wheels of NumPy 2.
    assert "3.4.0" not in bounds["threadpoolctl"]
