"""The command line on good and bad input, without the cost of a real inversion."""

import errno
import fcntl
import io
import json
import os
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from launch import run
from made_up_results import made_up_result
from small_scan import FORMATS

import femconvex
from femconvex import InversionSettings, SolverError, Sphere
from femconvex.cli.launcher import prepare_environment
from femconvex.cli.main import COMMANDS, build_parser, main
from femconvex.io.results import RESULT_FILES


def status_of(line):
    return main(shlex.split(line))


def names_in(folder):
    return {file.name for file in Path(folder).iterdir()}


def scan_arrays():
    axis = np.linspace(-1, 1, 21)
    arrays = {"x": axis, "y": axis, "z": -1.0, "k": np.linspace(3, 6, 21), "source": np.array([0, 0, -4.0])}
    return arrays | {"u": femconvex.Measurement(**arrays, u=np.ones((21, 21, 21))).incident()[0]}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("scan.npz", **scan_arrays())


@pytest.fixture
def solver(monkeypatch):
    """Stands in for the inversion: records its settings, saves a checkpoint, and fails on request."""

    def invert(measurement, settings, *, checkpoint, **options):
        invert.settings, invert.resumed = settings, bool(checkpoint.load())
        checkpoint.save({"step": np.array(1)})
        if invert.fails:
            raise SolverError("it diverged")
        return made_up_result([Sphere(c=invert.c, centre=(0, 0, -0.6), radius=0.3)], voxels=12)

    invert.fails, invert.c = False, 4
    monkeypatch.setattr("femconvex.imaging.inversion.invert", invert)
    return invert


def test_help_loads_nothing_heavy():
    script = f"""
import sys
from femconvex.cli.main import main
assert all(main([*command, "--help"]) == 0 for command in [[], *([name] for name in {list(COMMANDS)})])
assert not {{"numpy", "mpi4py", "pyvista"}} & sys.modules.keys()
"""
    assert run(1, "-c", script).stdout.count("usage: femconvex") == len(COMMANDS) + 1


def test_the_version_is_printed_once_under_mpi():
    assert run(2, "-m", "femconvex", "--version").stdout == f"femconvex {femconvex.__version__}\n"


def test_every_option_is_in_the_manual():
    manual = "".join(page.read_text() for page in (Path(__file__).parents[2] / "docs").glob("*.md"))
    for command in COMMANDS:
        parser = build_parser(command)._subparsers._group_actions[0].choices[command]
        assert [flag for flag in parser._option_string_actions if flag != "-h" and flag not in manual] == []


@pytest.mark.parametrize(
    ("variables", "threads", "shared_memory_only"),
    [
        ({}, "1", True),
        ({"OMP_NUM_THREADS": "4", "PMI_RANK": "1", "PMI_SIZE": "2", "MPI_LOCALNRANKS": "2"}, "4", True),
        ({"PMI_RANK": "1", "PMI_SIZE": "64", "MPI_LOCALNRANKS": "32"}, "1", False),
        ({"PMIX_RANK": "0"}, "1", False),
        ({"PMIX_RANK": "0", "OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, "1", True),
        ({"PMIX_RANK": "0", "OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, "1", False),
        ({"SLURM_STEP_NUM_TASKS": "64"}, "1", False),
    ],
)
def test_defaults_leave_the_users_threads_and_a_clusters_network_alone(
    monkeypatch, variables, threads, shared_memory_only
):
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", variables)
        prepare_environment()
    assert variables["OPENBLAS_NUM_THREADS"] == threads
    assert ("UCX_TLS" in variables) == ("OMPI_MCA_btl" in variables) == shared_memory_only


def test_tasks_that_mpi_does_not_join_are_told_so(monkeypatch, capsys):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "64")
    assert status_of("invert missing.npz -o out") == 2
    assert "each runs alone" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("invert scan.npz", "--output"),
        ("invert scan.npz -o out --noise 0.1", "unrecognised arguments: --noise"),
        ("invert scan.npz -o out --carleman -1e-3", "give 0 or a positive number"),
        ("invert scan.npz -o out --model map --no-refine", "choice of stage two"),
        ("demo ring --model voxels", "bodies"),
        ("invert scan.npz -o out --depth 2 1", "MIN < MAX"),
        ("invert scan.npz -o out --noise-level nan", "positive fraction"),
        ("invert missing.npz -o scan.npz/out", "scan.npz is a file"),
        ("invert missing.npz -o out/deeper", "missing.npz"),
        ("simulate missing.toml -o new.npz", "missing.toml"),
        ("simulate missing.toml -o scan.npz", "--force"),
        ("simulate missing.toml -o new.txt", "new.txt"),
        ("demo rings", "letter-y"),
        ("demo ring --noise 10", "write ten percent as 0.1"),
        ("demo ring --seed -1", "whole number"),
        ("demo cauchy --no-refine", "inverts no scan"),
    ],
)
def test_a_wrong_command_gets_one_line_and_leaves_nothing(capsys, line, cause):
    assert status_of(line) == 2
    out, err = capsys.readouterr()
    assert out == "" and err.count("\n") == 1 and cause in err
    assert names_in(".") == {"scan.npz"}


@pytest.mark.parametrize(
    ("command", "damage", "cause"),
    [
        ("invert", None, "no such file"),
        ("inspect", None, "no such file"),
        ("invert", lambda arrays: arrays.pop("k"), "wavenumber"),
        ("invert", lambda arrays: arrays.update(x=arrays["x"][:-1]), "shape"),
        ("invert", lambda arrays: np.put(arrays["u"], 5, np.nan), "nan"),
    ],
)
def test_a_bad_scan_gets_one_message_under_mpi(command, damage, cause):
    if damage:
        damage(arrays := scan_arrays())
        np.savez("bad.npz", **arrays)
    output = ["-o", "out"] if command == "invert" else []
    done = run(2, "-m", "femconvex", command, "bad.npz", *output, check=False, timeout=120)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("\n") == 1 and "bad.npz" in done.stderr and cause in done.stderr.lower()


def test_a_mesh_past_the_limit_is_refused_with_the_name_of_the_scan(capsys):
    assert status_of("invert scan.npz -o out --depth 0 1e6") == 2
    message = capsys.readouterr().err.splitlines()[-1]
    assert "scan.npz: " in message and "limit" in message and names_in(".") == {"scan.npz"}


def test_options_reach_the_solver(solver):
    options = "--no-refine --carleman 0 --assembly ufl --noise-level 0.2 --depth 0 1.5 --paper-settings"
    assert status_of(f"invert scan.npz -o out --no-plots {options}") == 0
    assert solver.settings == InversionSettings(
        refine=False, carleman=0, assembly="ufl", noise_level=0.2, depth=(0, 1.5), paper=True
    )
    assert status_of("invert scan.npz -o map --no-plots --model map") == 0
    assert solver.settings == InversionSettings(model="map")


def test_a_run_writes_the_files_of_a_result_and_no_others(solver, capsys):
    assert status_of("invert scan.npz -o out") == 0
    assert solver.settings == InversionSettings()
    assert names_in("out") == set(RESULT_FILES) - {"solution.png", "map.png"}
    assert capsys.readouterr().out.startswith("Verdict: explained")
    assert status_of("invert scan.npz -o out --force --no-plots") == 0
    assert not list(Path("out").glob("*.png"))


def test_warnings_about_the_scan_stay_with_the_result(solver):
    assert status_of("invert scan.npz -o out --no-plots --source 0.6 0 -4") == 0
    assert "Check --source" in " ".join(femconvex.load_result("out").notes)
    assert "Check --source" in Path("out/report.html").read_text()


def test_an_earlier_result_outlives_a_refused_run_and_a_failed_one(solver, capsys):
    assert status_of("invert scan.npz -o out --no-plots") == 0
    before = {file: file.read_bytes() for file in Path("out").iterdir()}
    solver.c, solver.fails = 2, True
    assert status_of("invert scan.npz -o out --no-plots") == 2
    assert "--force" in capsys.readouterr().err
    assert status_of("invert scan.npz -o out --no-plots --force") == 1
    assert {file: file.read_bytes() for file in before} == before
    solver.fails = False
    assert status_of("invert scan.npz -o out --no-plots --force") == 0
    assert femconvex.load_result("out").targets[0].c == 2 and not solver.resumed


def test_a_checkpoint_is_neither_dropped_nor_used_unasked(solver, capsys):
    solver.fails = True
    assert status_of("invert scan.npz -o out") == 1
    solver.fails = False
    np.savez("other.npz", **scan_arrays() | {"u": 1.001 * scan_arrays()["u"]})
    for line, cause in [
        ("scan.npz", "unfinished run"),
        ("scan.npz --resume --no-refine", "other settings"),
        ("other.npz --resume", "other data"),
    ]:
        assert status_of(f"invert {line} -o out") == 2
        assert cause in capsys.readouterr().err
    Path("out/.femconvex-draft-of-a-killed-run.npz").touch()
    assert status_of("invert scan.npz -o out --resume --no-plots") == 0
    assert solver.resumed and names_in("out") <= set(RESULT_FILES)


def files_in(folder):
    return {file.name: (file.read_bytes(), file.stat().st_mtime_ns) for file in Path(folder).iterdir()}


def test_resuming_a_finished_run_changes_nothing(solver, capsys):
    assert status_of("invert scan.npz -o out --no-plots --depth 0 1") == 0
    before, solver.fails = files_in("out"), True
    np.savez("other.npz", **scan_arrays() | {"u": 1.001 * scan_arrays()["u"]})
    shutil.copy("scan.npz", "moved.npz")
    for line, status, text in [
        ("scan.npz --depth 0 1", 0, "already finished"),
        ("moved.npz --depth 0 1", 0, "Verdict: explained"),
        ("scan.npz", 2, "depth was [0.0, 1.0], now None"),
        ("other.npz --depth 0 1", 2, "other data"),
    ]:
        capsys.readouterr()
        assert status_of(f"invert {line} -o out --resume") == status
        assert text in capsys.readouterr()[bool(status)] and files_in("out") == before


@pytest.mark.parametrize("unwritten", [["report.html"], ["summary.json", "result.vti", "report.html"]])
def test_resuming_completes_the_files_of_a_run_that_was_stopped_among_them(solver, unwritten):
    assert status_of("invert scan.npz -o out --no-plots") == 0
    names, summary, solver.fails = names_in("out"), Path("out/summary.json").read_text(), True
    for name in unwritten:
        Path("out", name).unlink()
    assert status_of("invert scan.npz -o out --no-plots --resume") == 0
    assert names_in("out") == names
    assert json.loads(Path("out/summary.json").read_text())["targets"] == json.loads(summary)["targets"]


def test_a_finished_run_from_before_the_choice_of_model_is_still_that_run(solver, capsys):
    assert status_of("invert scan.npz -o out --no-plots") == 0
    result, solver.fails = femconvex.load_result("out"), True
    del result.settings["options"]["model"]
    femconvex.save_result(result, "out", overwrite=True)
    assert status_of("invert scan.npz -o out --no-plots --resume") == 0
    assert status_of("invert scan.npz -o out --no-plots --resume --model map") == 2
    assert "model was None, now map" in capsys.readouterr().err


def test_a_result_with_no_digest_is_known_by_the_samples_that_it_keeps(capsys):
    scan = femconvex.read_measurement(FORMATS / "checkpoint-1" / "scan.npz")
    u = scan.u.copy()
    u[3, 4, 5] *= 1.001
    for name, each in {"same": scan, "other": replace(scan, u=u), "later": scan}.items():
        femconvex.write_measurement(f"{name}.npz", each)
    shutil.copytree(FORMATS / "result-1", "out", copy_function=shutil.copy)
    Path("out/report.html").touch()
    os.utime("later.npz", (0, Path("out/result.npz").stat().st_mtime + 60))
    before = files_in("out")
    for line, status, text in [
        ("same.npz", 0, "already finished"),
        ("same.npz --carleman 3", 2, "carleman was"),
        ("same.npz --no-refine", 2, "refine was"),
        ("other.npz", 2, "cannot tell"),
        ("later.npz", 2, "cannot tell"),
    ]:
        assert status_of(f"invert {line} -o out --resume") == status
        assert text in capsys.readouterr()[bool(status)] and files_in("out") == before


def test_failed_pictures_lose_nothing_else(solver, monkeypatch, capsys):
    monkeypatch.setattr("femconvex.plot.pictures.write_pictures", lambda *arguments: 1 / 0)
    assert status_of("invert scan.npz -o out") == 0
    assert "the result is saved, but writing the pictures failed" in capsys.readouterr().err
    assert femconvex.load_result("out").verdict == "explained" and Path("out/report.html").exists()


def test_two_runs_do_not_share_a_folder(capsys):
    Path("out").mkdir()
    other_run = os.open("out", os.O_RDONLY)
    fcntl.flock(other_run, fcntl.LOCK_EX)
    assert status_of("invert scan.npz -o out --force") == 2
    os.close(other_run)
    assert "another run" in capsys.readouterr().err


def test_the_cauchy_demo_writes_its_error():
    run(2, "-m", "femconvex", "demo", "cauchy", "--noise", "0", "--no-plots")
    summary = json.loads(Path("out/cauchy/summary.json").read_text())
    assert summary["format"] == 3 and summary["relative_max_error"] < 1e-3


@pytest.mark.parametrize("full_from_the_start", [False, True])
def test_a_full_disk_promises_a_resumption_only_with_a_checkpoint(
    solver, monkeypatch, capsys, full_from_the_start
):
    def no_room(*arguments, **options):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as disk:
        for writer in ["savez_compressed", "savez"][: 1 + full_from_the_start]:
            disk.setattr(np, writer, no_room)
        assert status_of("invert scan.npz -o out --no-plots") == 2
    said = capsys.readouterr().err
    assert ("must be repeated" in said, "not lost" in said) == (full_from_the_start, not full_from_the_start)
    assert status_of("invert scan.npz -o out --no-plots --resume") == 0
    assert solver.resumed != full_from_the_start


def test_a_forced_demo_that_is_stopped_at_the_switch_is_completed_with_its_own_scan(solver, monkeypatch):
    def simulate(scene, *, seed, **options):
        return femconvex.Measurement(**scan_arrays() | {"u": np.full((21, 21, 21), seed)})

    def stopping(source, target, rename=os.replace):
        rename(source, target)
        if Path(target) == Path("out/result.npz"):
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    monkeypatch.setattr("femconvex.waves.simulate.simulate", simulate)
    assert status_of("demo ring -o out --no-plots --seed 1") == 0
    solver.c = 2
    with monkeypatch.context() as patches:
        patches.setattr(os, "replace", stopping)
        assert status_of("demo ring -o out --no-plots --seed 2 --force") == 2
    assert names_in("out") == {"result.npz", "checkpoint.npz"}
    assert status_of("demo ring -o out --no-plots --seed 2 --resume") == 0
    assert json.loads(Path("out/summary.json").read_text())["targets"][0]["c"] == 2
    assert (np.load("out/measurement.npz")["u"] == 2).all()


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("ascii", b"omega Delta 2 x 3 um \\u6c34 \xff"),
        ("latin-1", b"omega Delta 2 \xd7 3 \xb5m \\u6c34 \xff"),
        ("utf-8", "ω Δ 2 × 3 µm 水 ".encode() + b"\xff"),
    ],
)
def test_what_the_output_cannot_encode_is_spelled_out(monkeypatch, encoding, expected):
    with monkeypatch.context() as patches:
        patches.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
        assert status_of("inspect scan.npz --no-plots") == 0
        print("ω Δ 2 × 3 µm 水 \udcff", end="", flush=True)
    assert stream.buffer.getvalue().endswith(b"\n" + expected)
