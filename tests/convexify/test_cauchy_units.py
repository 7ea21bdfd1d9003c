"""Nothing depends on the unit of v or x, or on a constant added to v."""

import numpy as np
import pytest
from cauchy_cases import (
    MILD,
    dolfinx,
    exact,
    flux_at_bottom,
    max_error,
    problem_on,
    square_samples,
    ufl,
    unit_mesh,
)

import femconvex

CHANGES = [(1e-9, 1e6, 0.0), (1e9, 1e-6, 0.0), (1.0, 1.0, 101325.0)]
"""The unit of v, the unit of x, and the constant."""


def outcome(unit, length, offset, *, element="hermite", sign=1, samples=None, **options):
    """What a solve in those units gives, in the plain ones."""
    mesh = unit_mesh(element, 2, 4)
    mesh.geometry.x[:] *= length
    scale, size, origin = (dolfinx.fem.Constant(mesh, each) for each in (unit, length, offset))

    def rescaled(x, v, grad_v):
        true = exact(x / size, ufl)
        terms = ((v - origin) / scale) ** 3 - true**3 + ufl.sin(size / scale * grad_v[0] - size * true.dx(0))
        return scale * (ufl.div(ufl.grad(true)) + terms / size**2)

    data = {
        "values": lambda x: offset + unit * exact(x / length),
        "flux": lambda x: sign * unit / length * flux_at_bottom(x / length),
    }
    if samples:
        values, flux = samples["values"], samples["flux"]
        data["values"] = femconvex.Samples(length * values.points, offset + unit * values.values)
        data["flux"] = femconvex.Samples(length * flux.points, unit / length * flux.values)
    solution = femconvex.solve(problem_on(mesh, rescaled, gamma=lambda x: x[1] == 0, **data), **options)
    error = max_error(solution.v, lambda x: offset + unit * exact(x / length))
    numbers = [error / unit, solution.uncertainty.x.array.max() / unit, solution.residual]
    # With no solution the last steps are lost in rounding, and so is their number.
    return numbers, (solution.trusted and len(solution.history), solution.doubts, solution.weight)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"element": "simplex"},
        {"sign": -1, "weight": MILD},
        {"samples": square_samples(0.03)},
        {"weight": MILD, "minimiser": femconvex.LBFGS(tolerance=1e-4)},
        {"weight": MILD, "minimiser": femconvex.GradientDescent(tolerance=1e-3)},
    ],
    ids=["default", "triangles", "wrong flux", "samples", "L-BFGS", "descent"],
)
def test_the_answer_its_steps_and_its_verdict_are_the_same(options):
    numbers, facts = outcome(1.0, 1.0, 0.0, **options)
    for change in CHANGES:
        assert outcome(*change, **options) == (pytest.approx(numbers, rel=1e-3), facts), change


def test_each_component_of_a_system_may_have_its_own_unit():
    mesh = unit_mesh("hermite", 2, 4)
    unit = dolfinx.fem.Constant(mesh, 1.0)

    def system(x, v, grad_v):
        true = exact(x, ufl)
        return [
            -5 * (true - x[0] * x[1]) + 9 * (v[1] / unit - true),
            unit * (v[0] - 6 * true + 5 * x[0] * x[1]),
        ]

    errors = []
    for unit.value in (1.0, 1e-7, 1e7):
        units = np.array([[1.0], [unit.value]])
        data = {"values": lambda x, u=units: u * exact(x), "flux": lambda x, u=units: u * flux_at_bottom(x)}
        solution = femconvex.solve(problem_on(mesh, system, components=2, **data), weight=MILD)
        grid = femconvex.to_pyvista(solution)
        errors.append(np.abs(grid["v"] / units.T - exact(grid.points.T)[:, None]).max(axis=0))
        assert solution.trusted
    assert np.max(errors) < 1e-3 and np.allclose(errors, errors[0], rtol=1e-3, atol=0)
