"""The elements: their smoothness, their order, and the functional that is assembled on them."""

import numpy as np
import pytest
from cauchy_cases import MILD, MPI, basix, dolfinx, exact, max_error, problem_on, ufl, unit_mesh

import femconvex
from femconvex.convexify.diagnostics import random_member
from femconvex.convexify.solver import build_functional
from femconvex.fem import spaces
from femconvex.fem.fields import evaluate, owned_cells
from femconvex.fem.forms import compile_form, integrate
from femconvex.fem.hermite import hermite_element, hermite_space


@pytest.mark.parametrize("dim", [2, 3])
def test_each_hermite_dof_is_the_derivative_that_its_number_says(dim):
    element = hermite_element(dim).basix_element
    corners = basix.geometry(element.cell_type)
    table = element.tabulate(dim, corners)[..., 0]
    dofs = [
        table[basix.index(*pattern), vertex]
        for vertex in range(2**dim)
        for pattern in corners.astype(int).tolist()
    ]
    assert np.allclose(dofs, np.eye(4**dim), atol=1e-10)


def test_hermite_functions_have_a_continuous_gradient():
    v = dolfinx.fem.Function(hermite_space(femconvex.box_mesh((0, -1), (2, 0), (3, 4))))
    v.x.array[:] = np.random.default_rng(0).normal(size=len(v.x.array))
    jump = ufl.jump(ufl.grad(v))
    assert integrate(compile_form(ufl.inner(jump, jump) * ufl.dS)) < 1e-22


def test_a_graded_box_is_refused_by_hermite_elements_and_gets_c0_ones():
    mesh = unit_mesh("hermite", 2, 4)
    mesh.geometry.x[:, 0] **= 2
    with pytest.raises(femconvex.InputError, match="one size"):
        hermite_space(mesh)
    assert not spaces.is_conforming(spaces.h2_space(mesh))


@pytest.mark.parametrize(
    "box", [((0, 0), (1, 1, 1), 2), ((0, 1), (1, 1), 2), ((0, 0), (1, 1), 0), ((0, 0), (1, 1), 2.5)]
)
def test_a_senseless_box_is_refused(box):
    with pytest.raises(femconvex.InputError):
        femconvex.box_mesh(*box)


def hessian_error(v):
    mesh, dim = v.function_space.mesh, v.function_space.mesh.geometry.dim
    points, weights = basix.make_quadrature(mesh.basix_cell(), 6)
    error = ufl.grad(ufl.grad(v - exact(ufl.SpatialCoordinate(mesh), ufl)))
    return np.sqrt(np.mean(weights @ evaluate(error, mesh, owned_cells(mesh), points, dim**2, "error") ** 2))


@pytest.mark.parametrize(
    ("element", "dim", "cells", "pointwise_order"),
    [("hermite", 2, 6, 4), ("hermite", 3, 3, 4), ("simplex", 2, 6, 3), ("simplex", 3, 2, 3)],
)
def test_cubics_converge_at_second_order_in_h2(element, dim, cells, pointwise_order):
    errors = []
    for count in (cells, 2 * cells):
        solution = femconvex.solve(problem_on(unit_mesh(element, dim, count)), weight=MILD)
        assert solution.converged
        errors.append([hessian_error(solution.v), max_error(solution.v)])
    orders = np.log2(np.divide(*errors))
    assert 1.85 < orders[0] < 2.3
    assert orders[1] > pointwise_order - 0.3


@pytest.mark.parametrize("element", ["hermite", "simplex"])
def test_the_fast_matrices_equal_their_forms(element):
    functional, _ = build_functional(problem_on(unit_mesh(element, 2, 3, MPI.COMM_SELF)), MILD, 0.3)
    subspace, discretisation = functional.subspace, functional.subspace.discretisation
    x, direction = (random_member(subspace, 2.0, np.random.default_rng(seed)) for seed in (0, 1))
    found = direction.dot(functional.hessian(x, exact=False) @ direction)

    mesh, h = discretisation.problem.mesh, dolfinx.fem.Function(discretisation.space)
    h.x.array[:] = subspace.dofs(direction)
    change = ufl.derivative(discretisation.weighted_residual, discretisation.v, h)
    # Lower orders count in units of half the side, 1/2.
    norm = (
        16 * h**2
        + 4 * ufl.inner(ufl.grad(h), ufl.grad(h))
        + ufl.inner(ufl.grad(ufl.grad(h)), ufl.grad(ufl.grad(h)))
    )
    form = (ufl.dot(change, change) + 0.3 * norm) * spaces.dx
    if element == "simplex":
        normal, weight = ufl.FacetNormal(mesh), ufl.exp(discretisation.log_weight)
        slope = ufl.dot(ufl.grad(h), normal)
        form += spaces.interior_penalty(slope, slope, weight + 0.3, mesh)
        marks = dolfinx.mesh.meshtags(mesh, 1, discretisation.gamma, 1)
        form += spaces.PENALTY * 3 * weight * slope**2 * ufl.ds(1, subdomain_data=marks, degree=6)
    assert found == pytest.approx(2 * integrate(compile_form(form)), rel=1e-10)


@pytest.mark.parametrize("element", ["hermite", "simplex"])
def test_the_taylor_test_gives_orders_two_and_three(element):
    test = femconvex.taylor_test(
        problem_on(unit_mesh(element, 2, 4)), weight=MILD, at=lambda x: 3 * x[0] * x[1]
    )
    assert test.gradient_order == pytest.approx(2, abs=0.05)
    assert test.hessian_order == pytest.approx(3, abs=0.1)


def test_the_taylor_test_exposes_a_wrong_gradient(monkeypatch):
    assemble = dolfinx.fem.assemble_vector
    monkeypatch.setattr(
        dolfinx.fem, "assemble_vector", lambda array, form: np.multiply(assemble(array, form), 2, out=array)
    )
    test = femconvex.taylor_test(
        problem_on(unit_mesh("hermite", 2, 4)), weight=MILD, at=lambda x: 3 * x[0] * x[1]
    )
    assert test.gradient_order == pytest.approx(1, abs=0.1)
