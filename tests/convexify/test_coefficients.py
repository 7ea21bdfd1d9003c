"""The coefficient inverse problem, against manufactured solutions and data from finer meshes."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import pyvista
from cauchy_cases import ufl, unit_mesh
from coefficient_cases import ANGLES, GRID, TIMES, bump, errors, heat, heat_coefficient, lamp, light, rim
from launch import run

import femconvex
from femconvex import CoefficientProblem, Doubt, InputError, Samples


@pytest.fixture(scope="module")
def problem():
    return light()


@pytest.fixture(scope="module")
def recovery(problem):
    return femconvex.recover(problem)


def test_c_is_found_within_its_uncertainty_and_the_fit_improves_on_the_convexification(recovery):
    error, covered = errors(recovery, bump)
    assert error < 0.03 and covered > 0.85 and recovery.misfit == pytest.approx(1, abs=0.15)
    assert error < errors(replace(recovery, c=recovery.convexified), bump)[0]


def test_the_field_has_the_values_that_were_sampled(recovery):
    points = rim()[0]
    assert np.allclose(
        femconvex.evaluate(recovery.at(ANGLES[2]), points), lamp(points.T, ANGLES[2]), atol=3e-3
    )


def test_far_starts_reach_the_same_answer(problem, recovery):
    other = femconvex.recover(
        problem, start=lambda x: 50 * np.sin(7 * x[0]), start_v=lambda x, t: 20 * np.cos(5 * x[1] + t)
    )
    assert np.allclose(femconvex.evaluate(other.c, GRID), femconvex.evaluate(recovery.c, GRID), atol=0.03)


def test_a_recovery_is_saved_and_drawn(recovery, tmp_path):
    recovery.save(tmp_path / "c.vtu")
    saved, grid = pyvista.read(tmp_path / "c.vtu"), femconvex.to_pyvista(recovery)
    assert set(saved.point_data) == {"c", "uncertainty", "convexified"}
    assert np.allclose(grid["c"], femconvex.evaluate(recovery.c, grid.points))
    assert np.allclose(grid["uncertainty"], femconvex.evaluate(recovery.uncertainty, grid.points))
    assert saved["c"].max() == pytest.approx(grid["c"].max())


@pytest.mark.parametrize("element", ["hermite", "simplex"])
def test_the_heat_equation_with_a_known_initial_state_is_trusted(element):
    in_numpy = {"initial": lambda x: np.exp(x[0] ** 2 / 2)} if element == "simplex" else {}
    found = femconvex.recover(heat(unit_mesh(element, 2, 4), **in_numpy))
    assert found.trusted and errors(found, heat_coefficient)[0] < 0.015
    assert femconvex.evaluate(found.at(0.1), GRID) == pytest.approx(
        np.exp(0.3 + GRID[:, 0] ** 2 / 2), rel=2e-3
    )


def test_an_unknown_initial_state_widens_the_uncertainty():
    known, unknown = (femconvex.recover(each) for each in (heat(), heat(initial=None)))
    assert unknown.uncertainty.x.array.mean() > 1.5 * known.uncertainty.x.array.mean()
    assert not unknown.trusted and errors(unknown, heat_coefficient)[1] > 0.85


def test_exact_data_need_no_samples():
    def values(x, t):
        return np.exp(3 * t + x[0] ** 2 / 2)

    right = {"flux": values, "gamma": lambda x: np.isclose(x[0], 1)}
    insulated = [(lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0), 0.0)]
    found = femconvex.recover(heat(values=values, sampled_at=None, conditions=insulated, **right))
    assert errors(found, heat_coefficient)[0] < 0.005


def test_a_robin_condition_and_sensors_inside_stand_in_for_the_flux():
    points = np.r_[rim(4)[0], GRID[::20]]
    values = Samples(points, np.exp(3 * TIMES + points[:, :1] ** 2 / 2), noise=1e-3)
    conditions = [(lambda x: np.isclose(x[0], 1), lambda x, t, v: v), (lambda x: np.isclose(x[0], 0), 0.0)]
    found = femconvex.recover(heat(values=values, flux=None, conditions=conditions))
    error, covered = errors(found, heat_coefficient)
    assert error < 0.03 and covered > 0.85


def test_noise_that_is_not_given_is_estimated():
    given = heat()
    bare = {
        kind: Samples(getattr(given, kind).points, getattr(given, kind).values) for kind in ("values", "flux")
    }
    told, untold = femconvex.recover(given), femconvex.recover(replace(given, **bare))
    assert untold.uncertainty.x.array.mean() == pytest.approx(told.uncertainty.x.array.mean(), rel=0.3)


def test_the_answer_does_not_depend_on_units():
    given, length, unit, second = heat(), 1e-3, 1e5, 1e-4
    scaled = CoefficientProblem(
        femconvex.box_mesh((0, 0), (length, length), 4),
        lambda x, t, v, grad_v, c: (second * ufl.diff(v, t) - c * v / 1e3) / length**2,
        interval=(0, 0.2 * second),
        sampled_at=TIMES * second,
        initial=lambda x: unit * ufl.exp((x[0] / length) ** 2 / 2),
        values=Samples(given.values.points * length, given.values.values * unit, noise=1e-3 * unit),
        flux=Samples(
            given.flux.points * length, given.flux.values * unit / length, noise=1e-3 * unit / length
        ),
    )
    found = femconvex.evaluate(femconvex.recover(scaled).c, GRID * length) / 1e3
    assert found == pytest.approx(femconvex.evaluate(femconvex.recover(given).c, GRID), abs=0.005)


def test_bounds_hold():
    def truth(x):
        return 10 * np.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.4) ** 2) / 0.03)

    problem = light(truth=truth, noise=3e-3)
    free, bounded = femconvex.recover(problem), femconvex.recover(replace(problem, bounds=(0, None)))
    assert free.c.x.array.min() < -0.01 and bounded.c.x.array.min() > -1e-12
    assert errors(bounded, truth)[0] < 1.1 * errors(free, truth)[0]


def test_a_complex_c():
    def truth(x):
        return bump(x) + 4j * x[0]

    found = femconvex.recover(light(truth=truth, complex_valued=True, complex_c=True))
    error, covered = errors(found, truth)
    assert error < 0.04 and covered > 0.85


def test_three_dimensions():
    """v = exp(x²/2 + a y + b z) with a² + b² = 1, so that c = 2 + x²."""

    def values(x, angle):
        return np.exp(x[0] ** 2 / 2 + np.cos(angle) * x[1] + np.sin(angle) * x[2])

    def flux(x, angle):
        slopes = [x[0], np.cos(angle), np.sin(angle)]
        signs = 1.0 * np.isclose(x, 1) - np.isclose(x, 0)
        return values(x, angle) * sum(a * b for a, b in zip(slopes, signs, strict=True))

    mesh = unit_mesh("hermite", 3, 3)
    data = {"interval": (0, 6), "sampled_at": [0, 1.5, 3, 4.5], "values": values, "flux": flux}
    found = femconvex.recover(CoefficientProblem(mesh, lambda x, t, v, grad_v, c: c * v, **data))
    assert errors(found, lambda x: 2 + x[0] ** 2, np.random.default_rng(0).random((200, 3)))[0] < 0.02


def test_a_wrong_equation_is_not_trusted():
    flux = heat().flux
    found = femconvex.recover(heat(flux=replace(flux, values=flux.values + 0.05 * np.sin(30 * TIMES))))
    assert Doubt.MISSED_SAMPLES in found.doubts


def test_too_few_terms_are_a_doubt():
    values = heat().values
    wavy = replace(values, values=values.values + 0.02 * np.sin(90 * TIMES))
    assert Doubt.FEW_TERMS in femconvex.recover(heat(values=wavy), terms=3).doubts


def test_a_c_that_the_data_hardly_see_is_named(problem, caplog):
    """With the values alone, any c has a field that fits."""
    found = femconvex.recover(replace(problem, flux=None))
    assert Doubt.UNSEEN in found.doubts and "do not determine c" in caplog.text


def test_one_and_two_ranks_agree():
    script = Path(__file__).parents[1] / "coefficient_cases.py"
    serial, parallel = (json.loads(run(ranks, script).stdout.splitlines()[-1]) for ranks in (1, 2))
    assert np.allclose(parallel["answers"], serial["answers"], rtol=1e-3, atol=1e-3)
    assert parallel["messages"] == serial["messages"] * 2 and "outside the mesh" in serial["messages"][0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"G": lambda x, t, v, grad_v, c: v}, "does not depend on c"),
        ({"G": lambda x, t, v, grad_v: v}, r"\(x, t, v, grad_v, c\)"),
        ({"G": lambda x, t, v, grad_v, c: c * grad_v}, "v is a scalar"),
        ({"G": lambda x, t, v, grad_v, c: 1j * c * v}, "complex_valued=True"),
        ({"values": 0.0, "flux": 0.0}, "cannot see c"),
        ({"values": None, "flux": None}, "has no data"),
        ({"values": Samples(rim()[0], np.ones((40, 7)))}, r"shape \(40, 7\), but sampled_at has 8"),
        ({"values": Samples(rim()[0], 1j * np.ones((40, 8)))}, "complex_valued=True"),
        ({"values": Samples(np.ones((2, 1)), np.ones((2, 8)))}, r"shape \(n, 2\)"),
        ({"values": lambda x: x[0]}, r"callable of \(points, t\)"),
        ({"flux": Samples([[0.5, 0.5]], [ANGLES])}, "off their boundary"),
        ({"sampled_at": None}, "sampled_at must give"),
        ({"interval": (0, 5)}, "outside"),
        ({"interval": (6, 0)}, "the lower first"),
        ({"initial": 1.0}, "of order 0 in t"),
        ({"bounds": (1, 0)}, "bounds"),
        ({"bounds": (0, 1), "background": 2}, "within the bounds"),
        ({"conditions": [(lambda x: True, 0.0)]}, "fix the flux on all"),
        ({"conditions": [(lambda x: True, 0.0)] * 2}, "same facets"),
        ({"conditions": [(lambda x: False, 0.0)]}, "selects no facet"),
        ({"diffusion": lambda x, c: c}, "x alone"),
    ],
)
def test_a_wrong_statement(problem, changes, message):
    with pytest.raises(InputError, match=message):
        femconvex.recover(replace(problem, **changes))
