"""An option reaches its solver, or is an error."""

from contextlib import contextmanager

import pytest
from cauchy_cases import MILD, problem_on, unit_mesh
from launch import run
from petsc4py import PETSc

import femconvex
from femconvex import LBFGS, GaussNewton, GradientDescent, InputError
from femconvex.convexify import functional
from femconvex.fem import multigrid

HISTORY = "tao_lmvm_mat_lmvm_hist_size"


@pytest.fixture(scope="module")
def problem():
    return problem_on(unit_mesh("hermite", 2, 3))


@contextmanager
def in_database(**options):
    """As from PETSC_OPTIONS. A solve must leave the database as it found it."""
    database = PETSc.Options()
    for name, value in options.items():
        database[name] = value
    before = database.getAll()
    try:
        yield
        assert database.getAll() == before
    finally:
        for name in options:
            del database[name]


def test_the_history_of_lbfgs_reaches_it_by_every_route(problem):
    def value(given=None, **held):
        with in_database(**held):
            minimiser = LBFGS(max_iterations=12)
            solution = femconvex.solve(problem, weight=MILD, minimiser=minimiser, petsc_options=given)
        return solution.history[-1].value

    short, long, prefixed = value({HISTORY: 1}), value({HISTORY: 30}), f"femconvex_{HISTORY}"
    assert short > 1.01 * long and value() == pytest.approx(long)
    by_other_routes = [
        value({f"-{HISTORY.upper()}": 1}),
        value(**{prefixed: 1}),
        value(**{HISTORY: 1}),
        value({HISTORY: 30}, **{prefixed: 1}),
        value(**{prefixed: 1, HISTORY: 30}),
    ]
    assert by_other_routes == pytest.approx([short] * 5)


@pytest.mark.parametrize(
    ("minimiser", "name"),
    [
        (None, "tao_maxit"),
        (None, "femconvex_tao_max_it"),
        (GaussNewton(), HISTORY),
        (GaussNewton(max_iterations=0), "ksp_max_it"),
        (LBFGS(), "tao_lmvm_mat_lmvm_history"),
        (LBFGS(), "tao_nls_ksp_max_it"),
        (GradientDescent(step=0.01), "tao_ls_armijo_alpha"),
    ],
)
def test_one_that_no_solver_reads_is_refused_before_a_step_is_shown(problem, minimiser, name):
    steps, options = [], {name: 1, "tao_gatol": 0}
    with in_database(), pytest.raises(InputError, match=f"reads the PETSc option -femconvex_{name}\\. "):
        femconvex.solve(
            problem, minimiser=minimiser, petsc_options=options, on_iteration=lambda *a: steps.append(a)
        )
    assert not steps


@pytest.mark.parametrize("kind", [GaussNewton, LBFGS, GradientDescent])
def test_a_limit_of_no_steps_gives_the_start(problem, kind):
    solution = femconvex.solve(problem, weight=MILD, minimiser=kind(max_iterations=0))
    assert len(solution.history) == 1 and solution.reason is femconvex.Reason.MAX_ITERATIONS


def test_a_value_that_petsc_cannot_read_is_named(problem):
    with in_database(), pytest.raises(InputError, match="refuses an option.*many"):
        femconvex.solve(problem, petsc_options={"tao_max_it": "many"})


@pytest.mark.parametrize("name", ["tao_maxit", "tao_nls_kps_type", "tao_ls_typ"])
def test_a_misspelt_one_in_the_database_is_refused(problem, name):
    with in_database(**{f"femconvex_{name}": 1}), pytest.raises(InputError, match=name):
        femconvex.solve(problem)


def test_the_database_may_hold_monitors_and_the_options_of_other_solvers(problem, capfd):
    others = {f"femconvex_{HISTORY}": 3, "femconvex_multigrid_ksp_monitor": None, "ksp_type": "cg"}
    with in_database(femconvex_tao_monitor=None, femconvex_tao_view=None, **others):
        assert femconvex.solve(problem, weight=MILD).converged
    printed = capfd.readouterr().out
    assert "Function value" in printed and "Tao Object" in printed


def test_multigrid_takes_the_users_tolerance_and_refuses_what_it_cannot_read(monkeypatch):
    def iterations(**held):
        with in_database(**held):
            return femconvex.solve(problem, weight=MILD).history[1].inner_iterations

    monkeypatch.setattr(functional, "MOST_FACTORISED", 0)
    monkeypatch.setattr(multigrid, "_COARSEST", 100)
    problem = problem_on(unit_mesh("hermite", 3, 3))
    assert iterations(femconvex_multigrid_ksp_rtol=1e-13) > iterations()
    with pytest.raises(InputError, match="femconvex_multigrid_ksp_rtl"):
        iterations(femconvex_multigrid_ksp_rtl=1e-13)


def test_two_ranks_refuse_together():
    assert run(2, "-m", "mpi4py", __file__, timeout=120).stdout == "[True, True]\n"


if __name__ == "__main__":
    mesh = unit_mesh("hermite", 2, 3)
    with pytest.raises(InputError) as refusal:
        femconvex.solve(problem_on(mesh), minimiser=LBFGS(), petsc_options={HISTORY: 3, "tao_maxit": 1})
    named = mesh.comm.gather("option -femconvex_tao_maxit. " in str(refusal.value))
    if mesh.comm.rank == 0:
        print(named)
