"""A problem that is stated wrongly gets an error or a warning that names the cause."""

import math

import numpy as np
import pytest
from cauchy_cases import MPI, dolfinx, flux_at_bottom, problem_on, ufl, unit_mesh

import femconvex
from femconvex import InputError, Samples


@pytest.fixture(scope="module")
def mesh():
    return unit_mesh("hermite", 2, 3)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ({"G": lambda x, v, grad_v: grad_v}, r"G returned shape \(2,\), but v has shape \(\)"),
        ({"G": lambda x, v, grad_v: v[0], "components": 2}, r"G returned shape \(\), but v has shape \(2,\)"),
        ({"G": lambda x, v, grad_v: None}, "G must return UFL"),
        ({"G": lambda x, v, grad_v: 1j * v}, "complex_valued=True"),
        ({"G": lambda x, v, grad_v: np.exp(v)}, r"G\(x, v, grad_v\) failed.*ufl.exp"),
        ({"G": lambda x, v, grad_v: math.exp(v)}, "takes a symbol for a number"),
        ({"G": lambda x, v, grad_v: v if v > 0 else 0}, "ufl.conditional"),
        ({"G": lambda x, v, grad_v: grad_v[2]}, r"grad_v of shape \(2,\)"),
        ({"diffusion": lambda x: np.exp(x[0])}, r"diffusion\(x\) failed"),
        ({"values": lambda x: ufl.sin(x[0])}, "(?s)values failed.*NumPy array"),
        ({"components": 2.5}, "positive integer"),
        ({"gamma": lambda x: x[1]}, "must return n booleans"),
        ({"gamma": lambda x: False}, "Γ is empty"),
        ({"G": 3.0}, "G must be a function"),
        ({"gamma": lambda x: x[1] < -5}, "Γ is empty"),
        ({"gamma": "bottom"}, "gamma cannot be 'bottom'"),
        ({"values": 1j}, "values is complex"),
        ({"values": lambda x: x}, r"values has shape \(3, "),
        ({"flux": lambda x: np.nan * x[0]}, "flux is NaN"),
        ({"flux": "zero"}, "flux must be numbers"),
        (
            {"flux": Samples([[0.5, 0], [0.5, 1]], [0, 0])},
            r"1 of the 2 points of flux .* \[0.5, 1.0\] is 1 away",
        ),
        ({"values": Samples([[0.5, 0]], [[0, 0]])}, "2 component"),
        ({"values_on": "everywhere"}, "values_on"),
        ({"diffusion": lambda x, v: np.exp(v)}, r"diffusion\(x, v\) failed"),
        ({"diffusion": "copper"}, "diffusion must be numbers"),
        ({"diffusion": 0}, "principal part is zero"),
        ({"flux": lambda x: np.ma.masked_greater(x[0], 0.5)}, "flux is NaN, infinite or masked"),
        ({"diffusion": np.eye(3)}, "diffusion has shape"),
    ],
)
def test_a_wrong_statement(mesh, statement, message):
    with pytest.raises(InputError, match=message):
        femconvex.solve(problem_on(mesh, **statement))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": 1.1}, "weight must be"),
        ({"weight": femconvex.PlanarWeight(-1)}, "strength"),
        ({"weight": femconvex.PlanarWeight(direction=(0, 0, 1))}, "direction must be 2 numbers"),
        ({"weight": femconvex.RadialWeight(centre=(0.5, 0))}, "outside the domain"),
        ({"weight": femconvex.CustomWeight(lambda x: np.cos(x[1]))}, r"psi\(x\) failed"),
        ({"regularization": -1.0}, "regularization"),
        ({"minimiser": "newton"}, "minimiser must be"),
        ({"minimiser": femconvex.GradientDescent(radius=1e-3), "start": 5.0}, r"outside B\(M\)"),
    ],
)
def test_a_wrong_option(mesh, options, message):
    with pytest.raises(InputError, match=message):
        femconvex.solve(problem_on(mesh), **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Samples([[0, 0]], [1, 2]),
        lambda: Samples([[0, 0]], [np.nan]),
        lambda: Samples([[0, 0]], [1], noise=-1),
        lambda: Samples([[0, 0]], np.ma.masked_all(1)),
        lambda: femconvex.GradientDescent(step=-1),
    ],
)
def test_wrong_samples_and_settings_are_refused_at_once(make):
    with pytest.raises(InputError):
        make()


def test_a_missing_tag_lists_those_present(mesh):
    mesh.topology.create_entities(1)
    tags = dolfinx.mesh.meshtags(mesh, 1, np.array([0, 1]), np.array([4, 5], dtype=np.int32))
    with pytest.raises(InputError, match=r"Γ is empty.*tags \[4, 5\]"):
        problem_on(mesh, gamma=(tags, 9))


def test_data_from_another_mesh(mesh):
    other = dolfinx.fem.Function(
        dolfinx.fem.functionspace(unit_mesh("simplex", 2, 2, MPI.COMM_SELF), ("P", 1))
    )
    with pytest.raises(InputError, match="another mesh"):
        femconvex.solve(problem_on(mesh, values=other))


def test_a_weight_that_is_not_largest_on_gamma(mesh, caplog):
    femconvex.solve(problem_on(mesh), weight=femconvex.PlanarWeight(direction=(0, -1)))
    assert "not largest on Γ" in caplog.text


def test_a_nan_in_the_functional_is_named_and_one_met_on_the_way_is_avoided(mesh):
    problem = problem_on(mesh, lambda x, v, grad_v: 300 * ufl.ln(v), values=1.0, flux=0.0)
    with pytest.raises(femconvex.SolverError, match="NaN or infinite at the start: G is undefined"):
        femconvex.solve(problem, start=lambda x: -200 * x[0] * (1 - x[0]) * x[1] ** 2 * (1 - x[1]))
    solution = femconvex.solve(problem, start=lambda x: 1 + 900 * x[0] * (1 - x[0]) * x[1] ** 2 * (1 - x[1]))
    assert solution.converged and solution.history[-1].value < 1e-9


@pytest.mark.parametrize("element", ["hermite", "simplex"])
def test_a_minimum_that_is_no_solution_is_reported(element, caplog):
    problems = [problem_on(unit_mesh(element, 2, cells)) for cells in (4, 8)]
    coarse, fine = (femconvex.solve(each, weight=femconvex.PlanarWeight()).residual for each in problems)
    assert 3.5 * fine < coarse < 0.1 and not caplog.records
    inward = femconvex.solve(problem_on(unit_mesh(element, 2, 4), flux=lambda x: -flux_at_bottom(x)))
    assert inward.converged and inward.residual > 0.8 and "does not solve the equation" in caplog.text
