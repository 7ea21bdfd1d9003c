"""Multigrid gives the factorisation's answers, in a number of iterations that the mesh does not raise."""

import pytest
from cauchy_cases import MILD, max_error, problem_on, unit_mesh

import femconvex
from femconvex.convexify import functional
from femconvex.fem import multigrid


def solve(problem, monkeypatch, **options):
    with monkeypatch.context() as patches:
        patches.setattr(functional, "MOST_FACTORISED", 0)
        patches.setattr(multigrid, "_COARSEST", 100)
        return femconvex.solve(problem, weight=MILD, **options)


@pytest.mark.parametrize(("element", "cells", "most"), [("hermite", (3, 5), 8), ("simplex", (2, 3), 40)])
def test_it_agrees_with_the_factorisation_in_few_iterations(element, cells, most, monkeypatch):
    for count in cells:
        problem = problem_on(unit_mesh(element, 3, count))
        direct, iterative = femconvex.solve(problem, weight=MILD), solve(problem, monkeypatch, start=3.0)
        assert iterative.trusted and max_error(iterative.v, direct.v) < 1e-5
        assert all(1 < step.inner_iterations <= most for step in iterative.history[1:])
        assert max_error(iterative.uncertainty, direct.uncertainty) < 0.2 * direct.uncertainty.x.array.max()


def test_when_it_does_not_converge_the_matrix_is_factorised(monkeypatch):
    problem = problem_on(unit_mesh("hermite", 3, 3))
    monkeypatch.setitem(multigrid._OPTIONS, "ksp_max_it", 2)
    solution = solve(problem, monkeypatch)
    assert solution.history[-1].inner_iterations == 1
    assert max_error(solution.v, femconvex.solve(problem, weight=MILD).v) < 1e-8
