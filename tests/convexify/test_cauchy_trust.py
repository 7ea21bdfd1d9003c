"""A wrong answer is not trusted, says why, and is uncertain. By default, `solve` finds a right one."""

from dataclasses import replace

import numpy as np
import pytest
from cauchy_cases import MILD, bottom, dolfinx, exact, max_error, problem_on, square_samples, ufl, unit_mesh

import femconvex
from femconvex import Doubt
from femconvex.convexify.paper_example import paper_problem, relative_max_error

PAPERS = femconvex.PlanarWeight(1.1)


def largest(solution):
    return solution.uncertainty.x.array.max()


def eikonal():
    """0.1 Δv = |∇v| - 1 + f, which a distance solves."""

    def distance(x):
        return (x[0] ** 2 + (x[1] + 1.5) ** 2) ** 0.5

    problem = femconvex.CauchyProblem(
        femconvex.box_mesh((-1, -1), (1, 1), 20),
        lambda x, v, grad_v: 10 * (ufl.sqrt(1e-8 + ufl.dot(grad_v, grad_v)) - 1) + 1 / distance(x),
        values=distance,
        flux=lambda x: -0.5 / distance(x),
        gamma=lambda x: np.isclose(x[1], -1),
    )
    return problem, distance, lambda x: 2 * np.sin(5 * x[0])


def liouville(peak=1.0):
    """Δv = -exp v."""

    def spread(x):
        return 1 + peak * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)

    def truth(x):
        return np.log(8 * peak / spread(x) ** 2)

    problem = problem_on(
        unit_mesh("hermite", 2, 16),
        lambda x, v, grad_v: -ufl.exp(v),
        values=truth,
        flux=lambda x: -2 * peak / spread(x),
    )
    return problem, truth, lambda x: 5 * np.sin(9 * x[0]) * np.sin(7 * x[1])


def helmholtz(mesh, wavevector, **changes):
    def truth(x):
        return np.sin(wavevector[0] * x[0] + wavevector[1] * x[1])

    square = dolfinx.fem.Constant(mesh, float(np.dot(wavevector, wavevector)))
    data = {"values": truth, "flux": lambda x: -wavevector[1] * np.cos(wavevector[0] * x[0])}
    return problem_on(mesh, lambda x, v, grad_v: -square * v, **data | changes), truth


@pytest.mark.parametrize("case", [eikonal, liouville])
def test_a_false_minimum_is_reported_under_a_given_weight_and_left_by_default(case, caplog):
    problem, truth, start = case()
    steps = []
    free = femconvex.solve(problem, start=start, on_iteration=lambda step, v: steps.append(step))
    assert free.trusted and max_error(free.v, truth) < 1e-3 and not caplog.records
    assert steps == list(range(1, len(free.history)))
    stuck = femconvex.solve(problem, start=start, weight=PAPERS)
    assert stuck.weight is PAPERS and stuck.converged and max_error(stuck.v, truth) > 1
    assert not stuck.trusted and stuck.doubts[0] is Doubt.NO_SOLUTION and largest(stuck) > 0.2
    assert "false minimum" in caplog.text


def test_a_false_minimum_that_the_default_start_falls_into_is_left_too():
    problem, truth, _ = liouville(peak=30.0)
    assert max_error(femconvex.solve(problem, weight=PAPERS).v, truth) > 1
    solution = femconvex.solve(problem)
    assert solution.trusted and max_error(solution.v, truth) < 0.01


def test_a_coarse_mesh_gets_a_milder_weight_unless_one_is_given():
    problem, seen = paper_problem(cells=10), []
    given = femconvex.solve(problem, weight=PAPERS)
    assert relative_max_error(given.v) > 0.1 and not given.trusted
    chosen = femconvex.solve(problem, on_iteration=lambda step, v: seen.append(v))
    assert chosen.weight.strength < 1 and relative_max_error(chosen.v) < relative_max_error(given.v) / 3
    assert np.array_equal(seen[-1].x.array, chosen.v.x.array) and len(seen) == len(chosen.history) - 1


@pytest.mark.parametrize("element", ["hermite", "simplex"])
def test_a_wave_is_trusted_once_the_mesh_resolves_it(element, caplog):
    problem, truth = helmholtz(unit_mesh(element, 2, 16), (6, 7))
    fine = femconvex.solve(problem)
    assert fine.trusted and largest(fine) / 10 < max_error(fine.v, truth) < min(0.02, 3 * largest(fine))
    coarse = femconvex.solve(helmholtz(unit_mesh(element, 2, 3), (9, 12))[0])
    assert max_error(coarse.v, truth) > 0.1 and largest(coarse) > 0.1
    assert not coarse.trusted and "the mesh" in caplog.text


def test_a_wave_that_least_squares_damps_by_a_tenth_is_not_trusted():
    problem, truth = helmholtz(unit_mesh("simplex", 2, 10), (6, 8))
    solution = femconvex.solve(problem)
    assert 0.07 < max_error(solution.v, truth) < 0.12 and solution.doubts == (Doubt.COARSE_MESH,)


def test_from_one_side_the_uncertainty_shows_how_deep_v_is_known(caplog):
    problem, truth = helmholtz(unit_mesh("hermite", 2, 16), (6, 8), values_on="gamma")
    solution = femconvex.solve(problem)
    assert solution.converged and solution.doubts == (Doubt.UNDETERMINED,) and "Γ alone" in caplog.text
    found, uncertainty = (femconvex.to_pyvista(each) for each in (solution, solution.uncertainty))
    errors = np.abs(found["v"] - truth(found.points.T))
    expected = uncertainty["v"][[uncertainty.find_closest_point(point) for point in found.points]]
    assert errors.max() > 0.2 and errors[expected < 0.02].max() < 0.05
    assert (
        expected[np.linalg.norm(found.points - [0.5, 0, 0], axis=1) < 0.25].max()
        < 0.02
        < 0.1
        < expected[errors.argmax()]
    )


def test_one_sided_data_are_trusted_when_exact_and_not_when_interpolated():
    mesh = femconvex.box_mesh((0, 0), (1, 0.25), (16, 4))
    problem, truth = helmholtz(mesh, (3, 2), values_on="gamma")
    good = femconvex.solve(problem)
    assert good.trusted and max_error(good.v, truth) < 0.02
    places = np.linspace(0, 1, 8)
    rough = femconvex.solve(replace(problem, values=lambda x: np.interp(x[0], places, np.sin(3 * places))))
    assert max_error(rough.v, truth) > 0.1 and largest(rough) > 0.1 and Doubt.UNDETERMINED in rough.doubts


def test_noise_sets_the_uncertainty_and_too_much_of_it_is_a_doubt():
    mesh = unit_mesh("hermite", 2, 6)
    quiet, loud = (
        femconvex.solve(problem_on(mesh, **square_samples(each, noise=each))) for each in (0.01, 0.5)
    )
    assert quiet.trusted and loud.doubts[0] is Doubt.NOISE
    for solution in (quiet, loud):
        # The uncertainty allows for a peak between the samples, which this v lacks.
        assert 0.1 < max_error(solution.v) / largest(solution) < 2


@pytest.mark.parametrize(
    ("options", "doubt"),
    [
        ({"regularization": 1.0}, Doubt.REGULARIZATION),
        ({"weight": femconvex.PlanarWeight(30)}, Doubt.REGULARIZATION),
        ({"minimiser": femconvex.LBFGS(tolerance=0.3), "start": 9.0}, Doubt.NOT_CONVERGED),
    ],
    ids=["ε", "λ", "tolerance"],
)
def test_settings_that_spoil_the_answer_are_named(options, doubt):
    solution = femconvex.solve(problem_on(unit_mesh("hermite", 2, 6)), **{"weight": PAPERS} | options)
    assert solution.converged and max_error(solution.v, exact) > 0.07 and solution.doubts[0] is doubt


@pytest.mark.parametrize("level", [0.0, 101325.0])
@pytest.mark.parametrize("start", [None, lambda x: np.sin(5 * x[0])])
def test_a_constant_is_trusted(level, start):
    problem, _ = helmholtz(unit_mesh("hermite", 2, 4), (0, 0), values=level, gamma=bottom)
    solution = femconvex.solve(problem, weight=MILD, start=start)
    assert solution.trusted and max_error(solution.v, level) < 1e-6


def test_a_peak_that_the_noise_hides_from_gamma_is_about_the_uncertainty():
    """The field of a dipole behind the far side is harmonic, and leaves little on Γ."""

    def truth(x):
        return x[0] + 0.03 * (0.35 - x[1]) / ((x[0] - 0.5) ** 2 + (0.35 - x[1]) ** 2)

    points, random = np.c_[np.linspace(0.01, 0.99, 40), np.zeros(40)], np.random.default_rng(0)
    slope = (truth((points - [0, 1e-6]).T) - truth((points + [0, 1e-6]).T)) / 2e-6
    problem = femconvex.CauchyProblem(
        femconvex.box_mesh((0, 0), (1, 0.25), (16, 4)),
        lambda x, v, grad_v: 0,
        values=femconvex.Samples(points, truth(points.T) + 0.005 * random.normal(size=40), noise=0.005),
        flux=femconvex.Samples(points, slope + 0.05 * random.normal(size=40), noise=0.05),
        gamma=lambda x: np.isclose(x[1], 0),
        values_on="gamma",
    )
    solution, peak = femconvex.solve(problem), np.array([[0.5, 0.25]])
    error = abs(femconvex.evaluate(solution.v, peak) - truth(peak.T))
    assert not solution.trusted and 0.05 < error < 1.5 * femconvex.evaluate(solution.uncertainty, peak)


@pytest.mark.parametrize("viscosity", [0.05, 0.004])
def test_the_eikonal_equation_gives_the_distance_and_not_its_negative(viscosity):
    points = np.c_[np.linspace(-0.97, 0.97, 40), -np.ones(40)]
    problem = femconvex.CauchyProblem(
        femconvex.box_mesh((-1, -1), (1, 1), 16),
        lambda x, v, grad_v: ufl.sqrt(1e-8 + ufl.dot(grad_v, grad_v)) - 1,
        diffusion=viscosity,
        values=0.0,
        flux=femconvex.Samples(points, -1 + 0.03 * np.random.default_rng(0).normal(size=40), noise=0.03),
        gamma=lambda x: np.isclose(x[1], -1),
    )
    found = femconvex.evaluate(femconvex.solve(problem).v, [[0, 0], [0.5, 0.1]])
    assert np.allclose(found, [1, 0.5], atol=0.03 + 2 * viscosity)
