"""The parts of the coefficient problem: forward solves, derivatives, the prior's bounds and the logarithm."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
from cauchy_cases import ROOT, dolfinx, ufl, unit_mesh
from coefficient_cases import GRID, TIMES, heat, heat_coefficient, light, rim
from petsc4py import PETSc

import femconvex
from femconvex import CoefficientProblem, InputError, Samples
from femconvex.convexify.coefficient.misfit import Quadratic
from femconvex.convexify.coefficient.prior import Prior, most_probable
from femconvex.convexify.coefficient.recovery import Stages


def growing(x, t):
    return np.exp(3 * t + x[0] ** 2 / 2)


def test_a_forward_solve_converges_at_fourth_order():
    found = [
        femconvex.solve_forward(
            heat(unit_mesh("hermite", 2, cells), values=growing), heat_coefficient, terms=8
        )
        for cells in (2, 4)
    ]
    coarse, fine = (abs(each.values(GRID) - growing(GRID.T[..., None], TIMES)).max() for each in found)
    assert 11 < coarse / fine < 22 and fine < 1e-4
    points, normals = rim()
    flux = growing(points.T[..., None], TIMES) * (points * normals)[:, :1]
    assert np.allclose(found[1].flux(points), flux, atol=5e-3)


def test_a_nonlinear_wave_with_a_matrix_of_diffusion_and_a_robin_condition():
    """v = sin(x + 2y - 3t), for which div(A ∇v) = -8 v."""
    problem = CoefficientProblem(
        unit_mesh("simplex", 2, 5),
        lambda x, t, v, grad_v, c: (
            c * ufl.diff(ufl.diff(v, t), t) + v**3 - ufl.sin(x[0] + 2 * x[1] - 3 * t) ** 3
        ),
        interval=(0, 1),
        diffusion=[[2, 0.5], [0.5, 1]],
        values=lambda x, t: np.sin(x[0] + 2 * x[1] - 3 * t),
        initial=[lambda x: ufl.sin(x[0] + 2 * x[1]), lambda x: -3 * ufl.cos(x[0] + 2 * x[1])],
        conditions=[(lambda x: np.isclose(x[0], 1), lambda x, t, v: -ufl.diff(v, t) / 3)],
    )
    found = femconvex.evaluate(femconvex.solve_forward(problem, 8 / 9, terms=10).at(0.7), GRID)
    assert np.allclose(found, np.sin(GRID @ [1, 2] - 2.1), atol=3e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({}, "condition on all the boundary"), ({"values": 1, "initial": None}, "initial")],
)
def test_a_forward_solve_names_what_it_lacks(changes, message):
    with pytest.raises(InputError, match=message):
        femconvex.solve_forward(heat(**changes), 1.0)


def test_stage_one_passes_a_taylor_test():
    robin = [(lambda x: np.isclose(x[0], 1), lambda x, t, v: v)]
    stages = Stages(heat(unit_mesh("simplex", 2, 3), conditions=robin, flux=None))
    system, random = stages.system, np.random.default_rng(0)
    (field, weights), _ = stages.convexify([femconvex.RadialWeight(0.3)])
    centre = np.concatenate([field[0].ravel(), weights.ravel()])
    centre, direction = centre + 0.1 * random.normal(size=len(centre)), random.normal(size=len(centre))
    gradient = PETSc.Vec().createSeq(len(centre))

    def value(step):
        return system.value_and_gradient(PETSc.Vec().createWithArray(centre + step * direction), gradient)

    assert (value(1e-5) - value(-1e-5)) / 2e-5 == pytest.approx(
        0 * value(0) + gradient.array @ direction, rel=1e-6
    )


@pytest.mark.parametrize("make", [light, heat])
def test_the_fits_linearisation_predicts_its_misfit(make):
    stages = Stages(make())
    fit = stages.fit(*stages.convexify([femconvex.RadialWeight(0.0)])[0])
    model, state = fit.misfit.linearised(fit.state), fit.state
    moved = state.weights + 0.05 * np.sin(3 * stages.splines.centres[:, :1])
    rise = fit.misfit.at(moved, state).chi2 - fit.misfit.at(state.weights, state).chi2
    assert rise > 100 and rise == pytest.approx(model(moved) - model(state.weights), rel=0.03)


@pytest.mark.parametrize("seed", range(5))
def test_the_most_probable_weights_within_bounds_are_those_of_bounded_least_squares(seed):
    random = np.random.default_rng(seed)
    data, factor = (
        Quadratic(random.normal(size=(5, 12)), 5 * random.normal(size=5), 0, 5),
        random.normal(size=(12, 20)),
    )
    prior, limits = (
        Prior(random.normal(size=12), factor @ factor.T),
        np.outer([-0.5, 1 if seed % 2 else np.inf], np.ones(12)),
    )
    white = np.linalg.inv(prior.root)
    rows, right = np.r_[data.matrix / 2, white], np.r_[data.data / 2, white @ prior.mean]
    expected = scipy.optimize.lsq_linear(rows, right, limits, method="bvls").x
    assert np.allclose(most_probable(prior, data, 4.0, limits), expected, atol=1e-7)


def test_evaluate_is_exact_takes_points_on_a_curved_boundary_and_refuses_points_outside():
    mesh = femconvex.read_mesh(ROOT / "meshes" / "annulus.msh").mesh
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 3, (2,))))
    function.interpolate(lambda x: x[:2])
    random = np.random.default_rng(0)
    places = np.r_[random.uniform(0.51, 0.99, 200), [0.5, 1] * 20] * np.exp(2j * np.pi * random.random(240))
    points = np.c_[places.real, places.imag]
    misses = abs(femconvex.evaluate(function, points) - points)
    assert misses[:200].max() < 1e-12 and misses.max() < 3e-3
    with pytest.raises(InputError, match=r"outside the mesh, such as \[0.0, 0.0\]"):
        femconvex.evaluate(function, [[0.7, 0], [0, 0]])
    with pytest.raises(InputError, match=r"shape \(n, 2\)"):
        femconvex.evaluate(function, [0.7, 0])


@pytest.mark.parametrize("seed", range(3))
def test_the_logarithm_is_unwrapped_and_carries_the_noise(seed):
    random, (points, _), k = np.random.default_rng(seed), rim(30), np.linspace(1, 12, 40)
    v, slope = -0.5 * points[:, :1] + 1j * k * points[:, 1:] ** 4, 0.3 + 1j * k * points[:, :1]
    u0, reference_flux = np.exp(1j * k * points[:, :1]), 2j * np.exp(1j * k * points[:, :1])

    def measured(exact):
        noisy = exact + 0.02 * random.normal(size=(*exact.shape, 2)) @ [1, 1j] / 2**0.5
        return Samples(points, np.ma.masked_array(noisy, random.random(exact.shape) < 0.05), noise=0.02)

    u = u0 * np.exp(v)
    found = femconvex.log_ratio(measured(u), u0, measured(u * (slope + 2j)), reference_flux)
    for samples, exact in zip(found, (v, slope), strict=True):
        assert np.mean(abs((samples.values - exact) / samples.noise) ** 2) == pytest.approx(1, abs=0.1)


def test_the_logarithm_masks_what_noise_swamps_and_names_a_wrong_reference():
    u = Samples([[0, 0], [1, 0]], [[2.0, 0.01], [-1.0, 4.0]], noise=0.1)
    values, flux = femconvex.log_ratio(u, 2.0)
    assert flux is None and values.values.tolist() == [[0.0, None], [None, pytest.approx(np.log(2))]]
    with pytest.raises(InputError, match="samples' shape"):
        femconvex.log_ratio(u, np.ones(3))
    with pytest.raises(InputError, match="at each point"):
        femconvex.log_ratio(u, 2.0, replace(u, points=[[0, 0], [2, 0]]), 1.0)
