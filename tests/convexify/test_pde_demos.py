"""Each demo of the framework runs under MPI, gets its answer right, and draws it."""

import pytest
from cauchy_cases import ROOT
from launch import run

from femconvex.cli.demo_cauchy import run_demo

CHECKED = """
import runpy, sys
sys.path.insert(0, {tests!r})
from cauchy_cases import max_error
demo = runpy.run_path({script!r})
assert demo["solution"].converged and max_error(demo["solution"].v, demo[{truth!r}]) < {tolerance}
"""


@pytest.mark.parametrize(
    ("name", "truth", "tolerance", "said"),
    [
        ("paper_test", "exact", 2 * 0.0414, "See demo-paper-test.png"),
        ("gmsh_annulus", "exact", 3e-3, "See demo-gmsh-annulus.png"),
        ("complex_system", "waves", 3e-3, "See demo-complex-system.png"),
        ("false_minimum", "exact", 1e-3, "λ = 0: 2 of 6 starts reach the solution\nλ = 1.1: 6 of 6"),
    ],
)
def test_demo(tmp_path, name, truth, tolerance, said):
    script = ROOT / "demos" / f"{name}.py"
    code = CHECKED.format(tests=str(ROOT / "tests"), script=str(script), truth=truth, tolerance=tolerance)
    assert said in run(2, "-c", code, cwd=tmp_path).stdout
    assert (tmp_path / f"demo-{name.replace('_', '-')}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["heat_initial_state", "hamilton_jacobi"])
def test_a_demo_with_a_tenth_of_noise_is_within_a_tenth_and_trusted(tmp_path, name):
    code = f"import runpy; demo = runpy.run_path({str(ROOT / 'demos' / f'{name}.py')!r})\n"
    code += "assert demo['NOISE'] == 0.1 and demo['error'] < 0.1 and demo['solution'].trusted"
    run(2, "-c", code, cwd=tmp_path)
    assert (tmp_path / f"demo-{name.replace('_', '-')}.png").read_bytes().startswith(b"\x89PNG")


def test_the_built_in_demo_solves_the_papers_test_without_noise_and_draws_it(tmp_path):
    assert run_demo(tmp_path, noise=0.0, seed=0, plots=True)["relative_max_error"] < 1e-3
    assert (tmp_path / "solution.png").exists()


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("helmholtz", 0.5),
        ("heat", 0.03),
        ("diffuse_light", 0.2),
        ("impedance", 0.35),
        ("initial_state", 0.03),
    ],
)
def test_a_coefficient_demo(tmp_path, name, tolerance):
    code = f"""
import runpy, numpy as np, femconvex
demo = runpy.run_path({str(ROOT / "demos" / "coefficients" / f"{name}.py")!r}, run_name="__main__")
grid = femconvex.to_pyvista(demo["recovery"])
true = demo["truth"](grid.points.T)
assert np.linalg.norm(grid["c"] - true) < {tolerance} * np.linalg.norm(true - np.median(true))
assert np.mean(abs(grid["c"] - true) <= grid["uncertainty"]) > 0.85
"""
    run(1, "-c", code, cwd=tmp_path)
    assert (tmp_path / f"demo-{name.replace('_', '-')}.png").read_bytes().startswith(b"\x89PNG")
