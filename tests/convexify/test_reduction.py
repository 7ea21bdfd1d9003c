"""Problems with a parameter, against exact solutions."""

import numpy as np
import pytest
from cauchy_cases import MILD, bottom, max_error, square_samples, ufl, unit_mesh

import femconvex
from femconvex import InputError, Samples
from femconvex.convexify.discretisation import Discretisation
from femconvex.convexify.series_discretisation import discretise

END = 0.2


@pytest.fixture(scope="module")
def mesh():
    return unit_mesh("hermite", 2, 4)


def cooling(x, t):
    return np.exp(-5 * t) * np.sin(x[0] + 2 * x[1])


def cooling_flux(x, t):
    return -2 * np.exp(-5 * t) * np.cos(x[0])


def heat(mesh, **changes):
    statement = {"interval": (0, END), "terms": 4, "values": cooling, "flux": cooling_flux, "gamma": bottom}
    G = changes.pop("G", lambda x, t, v, grad_v: ufl.diff(v, t))
    return femconvex.Reduction(mesh, G, **statement | changes)


def worst_error(reduction, solution, truth):
    times = np.linspace(*reduction.interval, 4).tolist()
    return max(max_error(reduction.at(solution, t), lambda x, t=t: truth(x, t)) for t in times)


def test_the_basis_is_orthonormal_in_the_mean_on_any_interval(mesh):
    nodes, weights = np.polynomial.legendre.leggauss(30)
    table = heat(mesh, interval=(1e9, 3e9), values=0, flux=0).basis(2e9 + 1e9 * nodes)
    assert np.allclose(table.T * weights / 2 @ table, np.eye(4))


def test_heat_is_found_at_every_time_whatever_constant_is_added(mesh):
    errors = []
    for offset in (0.0, 1e5):

        def truth(x, t, offset=offset):
            return offset + cooling(x, t)

        reduction = heat(mesh, values=truth)
        solution = femconvex.solve(reduction.problem, weight=MILD)
        errors.append(worst_error(reduction, solution, truth))
        assert solution.trusted
    assert errors[0] < 0.01 and errors[1] == pytest.approx(errors[0], rel=1e-3)


def test_too_few_terms_are_a_doubt(mesh):
    def truth(x, t):
        return np.exp(-25 * t) * np.sin(3 * x[0] + 4 * x[1])

    reduction = heat(mesh, values=truth, flux=lambda x, t: -4 * np.exp(-25 * t) * np.cos(3 * x[0]))
    solution = femconvex.solve(reduction.problem)
    assert worst_error(reduction, solution, truth) > 0.1 and femconvex.Doubt.FEW_TERMS in solution.doubts


def test_samples_in_time_may_have_gaps(mesh):
    points, times = square_samples(0, count=10)["values"].points, np.linspace(0, END, 30)
    random = np.random.default_rng(0)
    readings = cooling(points.T[..., None], times) + 0.01 * random.normal(size=(len(points), 30))
    lost = random.random(readings.shape) < 0.2
    lost[3, 5:] = True  # A sensor that fails early.
    values = Samples(points, np.ma.masked_array(np.where(lost, -999, readings), lost), noise=0.01)
    reduction = heat(mesh, values=values, sampled_at=times)
    assert len(reduction.problem.values.points) == len(points) - 1
    assert np.median(reduction.problem.values.noise) == pytest.approx(0.01 / np.sqrt(24), rel=0.2)
    assert worst_error(reduction, femconvex.solve(reduction.problem), cooling) < 0.03


def test_a_complex_equation_that_is_differentiated_in_the_frequency(mesh):
    def truth(x, k):
        return 2 + 3j + 1j * k * np.exp(k) * x[1] ** 2

    def G(x, k, v, grad_v):
        return 2j * (1 + k) * ufl.exp(k) + ufl.diff(grad_v, k)[1] - (1 + 1 / k) * grad_v[1]

    options = {"interval": (2, 3), "terms": 2, "complex_valued": True, "differentiated": True}
    reduction = heat(mesh, G=G, values=truth, flux=0, **options)
    assert worst_error(reduction, femconvex.solve(reduction.problem, weight=MILD), truth) < 0.01


def test_second_derivatives_and_t_itself_reach_the_equation(mesh):
    """Δv = ∂²v/∂t² + f for v = t² exp(t) y², which three terms hold exactly."""
    reduction = heat(
        mesh,
        G=lambda x, t, v, grad_v: (
            ufl.diff(ufl.diff(v, t), t) + ufl.exp(t) * (2 * t**2 - (2 + 4 * t + t**2) * x[1] ** 2)
        ),
        interval=(0, 0.25),
        terms=3,
        values=lambda x, t: t**2 * np.exp(t) * x[1] ** 2,
        flux=0,
    )
    solution = femconvex.solve(reduction.problem, weight=MILD)
    assert worst_error(reduction, solution, lambda x, t: t**2 * np.exp(t) * x[1] ** 2) < 1e-4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"interval": (1, 0)}, "interval"),
        ({"terms": 1}, "terms"),
        ({"values": lambda x: x[0]}, r"callable of \(points, t\)"),
        ({"diffusion": lambda x, v: v}, "x alone"),
        ({"G": lambda x, t, v, grad_v: grad_v}, "v is a scalar"),
        ({"G": lambda x, v, grad_v: v}, r"G\(x, t, v, grad_v\) failed"),
        ({"flux": Samples([[0, 0]], [[1, 2, 3]])}, "sampled_at must give"),
        ({"flux": Samples([[0, 0]], [[1, 2, 3]]), "sampled_at": [0, 0.1, 0.2]}, "do not determine 4 terms"),
        ({"flux": Samples([[0, 0]], [[1, 2, 3]]), "sampled_at": [0, 1, 2]}, "must lie in the interval"),
    ],
)
def test_a_wrong_statement(mesh, changes, message):
    with pytest.raises(InputError, match=message):
        femconvex.solve(heat(mesh, **changes).problem)


@pytest.mark.parametrize("element", ["hermite", "simplex"])
def test_the_sum_over_t_equals_the_form_of_all_terms(element):
    reduction = heat(
        unit_mesh(element, 2, 2),
        G=lambda x, t, v, grad_v: ufl.diff(v, t) + 1j * t * v * grad_v[0],
        terms=2,
        complex_valued=True,
        differentiated=element == "simplex",
        diffusion=lambda x: 1 + x[0],
    )
    found = []
    for each in (discretise(reduction.problem), Discretisation(reduction.problem)):
        each.v.x.array[:] = np.random.default_rng(0).normal(size=len(each.v.x.array))
        each.log_weight.x.array[:] = -each.geometry.nodes[:, 1]
        gradient, hessian = np.zeros_like(each.v.x.array), each.gram.duplicate()
        each.add_gradient(gradient)
        each.add_hessian(hessian, exact=False)
        hessian.assemble()
        found.append((each.value(), gradient, hessian[:, :]))
    for by_t, by_form in zip(*found, strict=True):
        assert np.abs(by_t - by_form).max() < 1e-4 * np.abs(by_form).max()


def test_other_terms_and_intervals_compile_nothing(mesh, monkeypatch):
    femconvex.solve(heat(mesh, terms=3).problem, weight=MILD)
    monkeypatch.setattr(
        "ffcx.codegeneration.jit._compile_objects", lambda *_, **__: pytest.fail("It compiles.")
    )
    reduction = heat(mesh, terms=20, interval=(0, 0.3))
    assert worst_error(reduction, femconvex.solve(reduction.problem, weight=MILD), cooling) < 0.01


def test_the_data_choose_more_terms_for_a_faster_decay(mesh):
    slow = heat(mesh, terms=None)
    fast = heat(mesh, terms=None, values=lambda x, t: cooling(x, 6 * t), flux=0)
    assert 4 <= slow.terms < fast.terms
    assert worst_error(slow, femconvex.solve(slow.problem), cooling) < 0.01


def test_a_hot_spot_that_the_terms_cannot_hold_is_a_doubt():
    def exact(x, t):
        return (
            2 + x[1] + 0.01 / (0.01 + t) * np.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2) / (0.04 + 4 * t))
        )

    def flux(x, t):
        return (exact(x - [[0], [1e-6], [0]], t) - exact(x + [[0], [1e-6], [0]], t)) / 2e-6

    reduction = heat(unit_mesh("hermite", 2, 6), interval=(0, 0.1), terms=4, values=exact, flux=flux)
    solution = femconvex.solve(reduction.problem)
    assert worst_error(reduction, solution, exact) > 0.1 and femconvex.Doubt.FEW_TERMS in solution.doubts
