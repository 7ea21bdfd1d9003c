"""Whichever ranks fail, the run ends, with one message and the right status."""

import pytest
from launch import run

# `femconvex simulate`, whose solver raises on the chosen ranks while the others wait for them.
FAILING = """
import sys
import femconvex.waves.simulate as solver
from femconvex.cli.main import main
from femconvex.errors import InputError, SolverError

def simulate(scene, *, comm, **options):
    if comm.rank in {ranks}:
        raise {error}("it broke")
    comm.Barrier()

solver.simulate = simulate
sys.exit(main(["simulate", "scene.toml", "-o", "scan.npz"]))
"""


@pytest.mark.parametrize(
    ("size", "ranks", "error", "status", "message"),
    [
        (2, [1], "SolverError", 1, "femconvex: error on rank 1: it broke\n"),
        (3, [1, 2], "InputError", 2, "femconvex: error on rank 1: scene.toml: it broke\n"),
        (2, [0, 1], "SolverError", 1, "femconvex: error: it broke\n"),
        (2, [0], "ZeroDivisionError", 1, None),
    ],
)
def test_an_error_on_some_ranks_ends_them_all(tmp_path, size, ranks, error, status, message):
    (tmp_path / "scene.toml").write_text(
        '[[target]]\nshape = "sphere"\nc = 2\ncentre = [0, 0, 0]\nradius = 0.1'
    )
    done = run(size, "-c", FAILING.format(ranks=ranks, error=error), cwd=tmp_path, check=False, timeout=120)
    assert (done.returncode, done.stdout) == (status, "")
    if message:
        assert done.stderr == message
    else:
        assert done.stderr.count("Traceback") == 1 and "internal error on rank 0" in done.stderr
    assert not (tmp_path / "scan.npz").exists()
