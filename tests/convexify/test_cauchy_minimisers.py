"""The four minimisers, and what repeated solves cost."""

import gc

import numpy as np
import psutil
import pytest
from cauchy_cases import MILD, dolfinx, exact, max_error, problem_on, square_samples, unit_mesh

import femconvex
from femconvex import Reason
from femconvex.convexify.diagnostics import random_member
from femconvex.convexify.paper_example import paper_problem
from femconvex.convexify.solver import build_functional
from femconvex.fem.matrices import extreme_eigenvalue


@pytest.fixture(scope="module")
def problem():
    return problem_on(unit_mesh("hermite", 2, 5))


@pytest.fixture
def functional(problem):
    return build_functional(problem, MILD, None)[0]


@pytest.mark.parametrize(
    "minimiser", [femconvex.LBFGS(), femconvex.GradientDescent(), femconvex.GradientProjection(radius=50)]
)
def test_all_minimisers_agree_with_gauss_newton(problem, minimiser):
    reference = femconvex.solve(problem, weight=MILD).v
    solution = femconvex.solve(problem, weight=MILD, minimiser=minimiser)
    assert solution.converged and max_error(solution.v, reference) < 2e-6


def test_algorithm_1_takes_exactly_the_papers_steps_and_stops_on_their_size(functional):
    subspace, iterates = functional.subspace, []
    x = random_member(subspace, 1.0, np.random.default_rng(0))
    expected, gradient, gram = x.copy(), x.copy(), subspace.gram[:, :]
    descent = femconvex.GradientDescent(step=0.3, tolerance=1e-2)
    run = descent._minimise(functional, x, lambda _, iterate: iterates.append(iterate.array.copy()), {})
    lengths = []
    for iterate in iterates:
        functional.value_and_gradient(expected, gradient)
        step = -0.3 * np.linalg.solve(gram, gradient.array)
        expected.array[:] += step
        lengths.append(np.sqrt(step @ gram @ step) / subspace.discretisation.norm(functional.dofs(expected)))
        assert np.allclose(iterate, expected.array, rtol=0, atol=1e-12)
    assert run.reason is Reason.SMALL_STEP and lengths[-1] < 1e-2 <= min(lengths[:-1])


def test_a_small_ball_stops_the_descent_and_holds_the_projection(functional):
    subspace = functional.subspace
    x, gradient = subspace.vector(), subspace.vector()
    assert femconvex.GradientDescent(radius=0.1)._minimise(functional, x, None, {}).reason is Reason.LEFT_BALL
    assert subspace.norm(x) < 0.1
    assert (
        femconvex.GradientProjection(radius=0.1, tolerance=1e-9)._minimise(functional, x, None, {}).converged
    )
    functional.value_and_gradient(x, gradient)
    # At the constrained minimum, the gradient points straight into the ball.
    assert subspace.norm(x) == pytest.approx(0.1)
    assert gradient.dot(x) == pytest.approx(-0.1 * subspace.norm(subspace.riesz.solve(gradient)))


@pytest.mark.parametrize(
    ("minimiser", "reason"),
    [
        (femconvex.GaussNewton(max_iterations=1), Reason.MAX_ITERATIONS),
        (femconvex.LBFGS(max_iterations=2), Reason.MAX_ITERATIONS),
        (femconvex.GradientDescent(max_iterations=2), Reason.MAX_ITERATIONS),
        (femconvex.GradientDescent(step=30.0), Reason.DIVERGED),
    ],
)
def test_not_converging_is_never_silent(problem, minimiser, reason, caplog):
    solution = femconvex.solve(problem, weight=MILD, minimiser=minimiser)
    assert solution.reason is reason and not solution.converged
    assert f"Not converged after {len(solution.history) - 1} steps: {reason}" in caplog.text


def test_a_solution_restarts_where_it_ended_and_steps_can_be_watched(problem):
    errors = []
    first = femconvex.solve(problem, start=20.0, on_iteration=lambda step, v: errors.append(max_error(v)))
    assert len(errors) == len(first.history) - 1 and errors[-1] == max_error(first.v) < errors[0]
    assert len(femconvex.solve(problem, start=first.v, weight=first.weight).history) == 1
    assert len(femconvex.solve(problem, start=20.0, petsc_options={"tao_max_it": 1}).history) == 2


def test_extreme_eigenvalues_match_a_dense_solver(functional):
    x = random_member(functional.subspace, 60.0, np.random.default_rng(1))
    hessian, gram = functional.hessian(x, exact=True), functional.subspace.gram
    dense = np.linalg.eigvals(np.linalg.solve(gram[:, :], hessian[:, :])).real
    found = [extreme_eigenvalue(hessian, gram), extreme_eigenvalue(hessian, gram, largest=True)]
    assert found == pytest.approx([dense.min(), dense.max()], rel=3e-3)


@pytest.mark.parametrize(
    ("minimiser", "strength", "slack"), [(femconvex.GaussNewton(), 1.1, 1.0), (femconvex.LBFGS(), 0.25, 1.15)]
)
def test_iteration_counts_do_not_grow_under_refinement(minimiser, strength, slack):
    weight = femconvex.PlanarWeight(strength)
    counts = [
        len(femconvex.solve(paper_problem(cells=n), weight=weight, minimiser=minimiser).history)
        for n in (10, 20, 40)
    ]
    assert max(counts) <= slack * counts[0]


def test_new_numbers_compile_nothing_and_a_hundred_solves_keep_their_memory(monkeypatch):
    mesh = unit_mesh("hermite", 2, 8)

    def solve(n):
        data = (
            square_samples(0.05, n, count=8, noise=0.05)
            if n % 25 == 0
            else {"values": lambda x: exact(x) + n / 100}
        )
        weight = (
            femconvex.PlanarWeight(0.5 + n / 200) if n % 2 else femconvex.RadialWeight(n / 200, (0.5, -2))
        )
        assert femconvex.solve(
            problem_on(mesh, **data), weight=weight, regularization=1e-9 * (n + 1)
        ).converged

    def memory():
        gc.collect()
        return psutil.Process().memory_info().rss / 2**20

    for n in range(10):
        solve(n)
    monkeypatch.setattr(
        dolfinx.jit.ffcx.codegeneration.jit, "_compile_objects", lambda *_, **__: pytest.fail("compiled")
    )
    before = memory()
    for n in range(10, 110):
        solve(n)
    assert memory() - before < 5  # One solve's matrices take about 1 MB.
