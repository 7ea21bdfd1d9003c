"""The kinds of equation, data, weight and mesh that a problem can have."""

import numpy as np
import pytest
import pyvista
from cauchy_cases import (
    MILD,
    ROOT,
    basix,
    bottom,
    dolfinx,
    exact,
    exact_gradient,
    flux_at_bottom,
    max_error,
    normal_derivative,
    problem_on,
    square_samples,
    ufl,
    unit_mesh,
)

import femconvex
from femconvex.convexify.discretisation import Discretisation
from femconvex.convexify.paper_example import paper_problem, relative_max_error
from femconvex.convexify.weights import log_weight
from femconvex.fem.fields import evaluate, owned_cells


@pytest.fixture(scope="module")
def square():
    return unit_mesh("hermite", 2, 8)


def test_every_way_to_give_data_and_gamma_gives_one_answer(square):
    symbolic = exact(ufl.SpatialCoordinate(square), ufl)
    functions = [dolfinx.fem.Function(dolfinx.fem.functionspace(square, ("Lagrange", 5))) for _ in range(2)]
    functions[0].interpolate(exact)
    functions[1].interpolate(flux_at_bottom)
    facets = dolfinx.mesh.locate_entities_boundary(square, 1, bottom)
    reference = femconvex.solve(problem_on(square)).v
    assert max_error(reference) < 1e-3
    for statement in (
        {"values": symbolic, "flux": normal_derivative(symbolic, square), "gamma": facets},
        {
            "values": functions[0],
            "flux": functions[1],
            "gamma": (dolfinx.mesh.meshtags(square, 1, facets, 7), 7),
        },
    ):
        assert max_error(femconvex.solve(problem_on(square, **statement)).v, reference) < 1e-7


def test_a_predicate_may_be_one_boolean_for_the_whole_boundary(square):
    flux = normal_derivative(exact(ufl.SpatialCoordinate(square), ufl), square)
    solution = femconvex.solve(problem_on(square, flux=flux, gamma=lambda x: True))
    assert isinstance(solution.weight, femconvex.RadialWeight) and max_error(solution.v) < 1e-3


def test_a_complex_system_with_a_coupled_principal_part(square, tmp_path):
    coupling = np.array([[2, 1j], [0.5, 1 - 1j]])

    def pair(x, library=np):
        return [library.exp(1j * (x[0] + x[1])), (1 + 2j) * x[0] * x[1] ** 2]

    def system(x, v, grad_v):
        def nonlinear(v):
            return ufl.as_vector([abs(v[0]) ** 2 * v[1], 1j * ufl.conj(v[0]) * v[1].dx(0)])

        true = ufl.as_vector(pair(x, ufl))
        return nonlinear(v) - nonlinear(true) + ufl.as_matrix(coupling.tolist()) * ufl.div(ufl.grad(true))

    problem = problem_on(
        square,
        system,
        components=2,
        complex_valued=True,
        coupling=coupling,
        values=pair,
        flux=lambda x: [-1j * pair(x)[0], 0 * x[0]],
    )
    solution = femconvex.solve(problem, weight=MILD)
    assert solution.v.dtype == complex and solution.v.ufl_shape == (2,)
    assert solution.trusted and max_error(solution.v, pair) < 1e-5
    solution.save(tmp_path / "pair.vtu")
    grid = pyvista.read(tmp_path / "pair.vtu")
    assert np.allclose(grid["v"] + 1j * grid["v_imag"], np.transpose(pair(grid.points.T)), atol=1e-5)


def test_a_conductivity_that_jumps_between_cells():
    mesh = unit_mesh("simplex", 2, 4)
    tensor = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0, (2, 2))))
    tensor.interpolate(lambda x: np.outer([1e-6, 0, 0, 2e-6], np.where(x[0] < 0.5, 1, 4)))

    def kinked(x):
        return np.minimum(4 * x[0], 1.5 + x[0]) + x[1]

    problem = problem_on(mesh, lambda x, v, grad_v: 0, diffusion=tensor, values=kinked, flux=-1)
    assert max_error(femconvex.solve(problem, weight=MILD).v, kinked) < 1e-4


def test_values_on_gamma_alone_determine_v_near_it():
    mesh = femconvex.box_mesh((0, 0), (2, 0.5), (24, 6))

    def known_on_gamma(x):
        return np.where(bottom(x), exact(x), np.nan)

    solution = femconvex.solve(problem_on(mesh, values=known_on_gamma, values_on="gamma"), weight=MILD)
    points = np.array([[0.5, 0.5]])
    found, true = (evaluate(each, mesh, owned_cells(mesh), points, 1, "v") for each in (solution.v, exact))
    assert solution.converged and np.median(np.abs(found - true)) < 1e-3


@pytest.mark.parametrize(
    ("name", "group"), [("disc", "lower"), ("annulus", "inner"), ("l_shape", "bottom"), ("dome", "base")]
)
def test_the_shipped_meshes_with_the_default_weight(name, group, caplog):
    named = femconvex.read_mesh(ROOT / "meshes" / f"{name}.msh")
    flux = normal_derivative(exact(ufl.SpatialCoordinate(named.mesh), ufl), named.mesh)
    solution = femconvex.solve(problem_on(named.mesh, flux=flux, gamma=named.boundary(group)))
    assert isinstance(solution.weight, femconvex.RadialWeight) == (name == "annulus")
    assert max_error(solution.v) < (0.1 if name == "dome" else 3e-3)
    assert not caplog.records


def test_a_curved_mesh_with_samples_on_its_true_boundary():
    straight = femconvex.read_mesh(ROOT / "meshes" / "disc.msh").mesh
    mesh = dolfinx.mesh.create_mesh(straight.comm, *quadratic_disc(straight))
    angles = np.linspace(0, 2 * np.pi, 150, endpoint=False)
    rim = np.array([np.cos(angles), np.sin(angles)])
    values, flux = (
        femconvex.Samples(rim.T, each) for each in (exact(rim), (exact_gradient(rim) * rim).sum(0))
    )
    problem = problem_on(mesh, values=values, flux=flux, gamma=lambda x: np.hypot(x[0], x[1]) > 0)
    assert max_error(femconvex.solve(problem).v) < 5e-4  # Straight edges lie 2e-3 inside the circle.


def quadratic_disc(straight):
    """The cells, element and nodes of the same disc with its rim's midpoints moved onto the circle."""
    space = dolfinx.fem.functionspace(straight, ("Lagrange", 2))
    nodes = space.tabulate_dof_coordinates()[:, :2]
    radii = np.linalg.norm(nodes, axis=1, keepdims=True)
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    return space.dofmap.list.astype(np.int64), ufl.Mesh(element), nodes / np.where(radii > 0.99, radii, 1)


def test_plain_ufl_numbers_and_lists_as_data(square):
    x = ufl.SpatialCoordinate(square)
    problem = problem_on(
        square, lambda x, v, grad_v: [0, 0], components=2, values=[x[1], 2], flux=ufl.as_vector([-1, 0])
    )
    assert max_error(femconvex.solve(problem).v, [x[1], 2]) < 1e-7


def test_the_planar_weight_is_the_papers_and_a_custom_one_can_equal_it():
    geometry = Discretisation(paper_problem(cells=3)).geometry
    papers = 2 * 1.1 * ((geometry.nodes[:, 1] - 1.5) ** 2 - 2.5**2)
    for weight in (
        femconvex.PlanarWeight(),
        femconvex.PlanarWeight(direction=(0, 3)),
        femconvex.CustomWeight(lambda x: (x[1] - 1.5) ** 2),
    ):
        assert np.allclose(log_weight(weight, geometry), papers)


def test_a_huge_strength_does_not_overflow_and_is_warned_of(square, caplog):
    solution = femconvex.solve(problem_on(square), weight=femconvex.PlanarWeight(1e4))
    assert np.isfinite(solution.v.x.array).all() and np.isfinite(solution.history[-1].value)
    assert "below rounding" in caplog.text


@pytest.mark.parametrize(("noise", "papers_error"), [(0.05, 0.0414), (0.1, 0.0921), (0.2, 0.194)])
def test_the_papers_test_with_noise_beats_its_table(noise, papers_error):
    errors = [
        relative_max_error(femconvex.solve(paper_problem(noise, seed, cells=20)).v) for seed in range(3)
    ]
    assert np.median(errors) < papers_error


@pytest.mark.parametrize("element", ["hermite", "simplex"])
@pytest.mark.parametrize("told", [{"noise": 0.03}, {}])
def test_scattered_samples_are_fitted_to_less_than_their_worst_noise(element, told):
    samples = square_samples(0.03, **told)
    worst = np.abs(samples["values"].values - exact(samples["values"].points.T)).max()
    solution = femconvex.solve(problem_on(unit_mesh(element, 2, 8), **samples))
    assert max_error(solution.v) < 0.6 * worst
    # A narrow peak could hide in the gaps between these samples, but nothing else is in doubt.
    assert set(solution.doubts) <= {femconvex.Doubt.NOISE}


def test_less_noise_gives_less_smoothing_and_less_error(square):
    solutions = [femconvex.solve(problem_on(square, **square_samples(noise))) for noise in (0.1, 1e-3, 0.0)]
    errors = [max_error(solution.v) for solution in solutions]
    assert errors[0] > 10 * errors[1] and errors[1] > errors[2]
    assert solutions[0].regularization > solutions[1].regularization


@pytest.mark.parametrize("kind", ["values", "flux"])
def test_samples_mix_with_exact_data(square, kind):
    problem = problem_on(square, **{kind: square_samples(0.03)[kind]})
    assert max_error(femconvex.solve(problem).v) < (0.05 if kind == "values" else 0.005)


def test_samples_on_gamma_alone_are_not_amplified_without_bound():
    samples = square_samples(0.01, count=60)
    points, values = samples["values"].points[:62], samples["values"].values[:62]
    mesh = femconvex.box_mesh((0, 0), (1, 0.25), (16, 4))
    problem = problem_on(
        mesh, values=femconvex.Samples(points, values), flux=samples["flux"], values_on="gamma"
    )
    assert max_error(femconvex.solve(problem).v) < 0.15


def test_an_understated_noise_level_is_reported(square, caplog):
    femconvex.solve(problem_on(square, **square_samples(0.1, noise=1e-3)))
    assert "times their noise" in caplog.text


@pytest.mark.parametrize("element", ["hermite", "simplex"])
def test_a_diffusion_that_depends_on_v_and_its_gradient(element):
    def diffusion(x, v, grad_v):
        return (1 + v**2) / ufl.sqrt(1 + ufl.dot(grad_v, grad_v))

    def source(x, v, grad_v):
        true = exact(x, ufl)
        return ufl.div(diffusion(x, true, ufl.grad(true)) * ufl.grad(true))

    problems = [problem_on(unit_mesh(element, 2, cells), source, diffusion=diffusion) for cells in (6, 12)]
    coarse, fine = (femconvex.solve(each, weight=MILD) for each in problems)
    assert fine.trusted and len(fine.history) < 12 and 7 * max_error(fine.v) < max_error(coarse.v) < 0.02


def test_a_diffusion_gets_the_arguments_that_it_requires(square):
    def solve(diffusion):
        data = {"values": lambda x: x[0], "flux": 0, "diffusion": diffusion}
        return femconvex.solve(problem_on(square, lambda x, v, grad_v: 2 * x[0], **data)).v

    for diffusion in (lambda x, v: 1 + v**2, lambda x, power=2: 1 + x[0] ** power):
        assert max_error(solve(diffusion), lambda x: x[0]) < 1e-6


@pytest.mark.parametrize("masked", ["points", "values", "noise"])
def test_masked_samples_are_left_out(square, masked):
    flux, hidden = square_samples(0.03)["flux"], np.arange(32) % 5 == 0
    arrays = {"points": flux.points, "values": flux.values, "noise": np.full(32, 0.03)}
    kept = femconvex.Samples(**{name: array[~hidden] for name, array in arrays.items()})
    arrays["values"][hidden] = -999
    arrays[masked][hidden] = np.nan
    arrays[masked] = np.ma.masked_invalid(arrays[masked])
    first, second = (
        femconvex.solve(problem_on(square, flux=each)) for each in (kept, femconvex.Samples(**arrays))
    )
    assert second.trusted and max_error(first.v, second.v) < 1e-9


def test_a_masked_component_leaves_the_others_of_its_sample(square):
    points = square_samples(0)["values"].points
    readings = np.ma.masked_array(points + [1, 2], mask=np.arange(len(points))[:, None] % 2 == [0, 1])
    readings.data[readings.mask] = -999
    values = femconvex.Samples(points, readings, noise=1e-3)
    problem = problem_on(square, lambda x, v, grad_v: [0, 0], components=2, values=values, flux=[0, -1])
    assert max_error(femconvex.solve(problem).v, lambda x: x[:2] + [[1], [2]]) < 2e-3


@pytest.mark.parametrize(("element", "dim"), [("hermite", 2), ("simplex", 2), ("hermite", 3), ("simplex", 3)])
def test_a_saved_solution_is_the_same_function_for_vtk(element, dim, tmp_path):
    solution = femconvex.solve(problem_on(unit_mesh(element, dim, 2)), weight=MILD)
    solution.save(tmp_path / "new" / "v.vtu")
    grid = pyvista.read(tmp_path / "new" / "v.vtu")
    # Between the nodes, VTK's own interpolation shows whether they are in its order.
    points = np.random.default_rng(0).uniform(0.05, 0.95, (30, 3)) * (np.arange(3) < dim)
    probed = pyvista.PolyData(points).sample(grid)
    assert np.abs(probed["v"] - exact(points.T)).max() < 1.5 * max_error(solution.v) < 0.1
    assert grid["uncertainty"].max() == pytest.approx(solution.uncertainty.x.array.max())


def test_a_file_that_cannot_be_saved_is_refused_and_nothing_is_left(square, tmp_path):
    solution = femconvex.solve(problem_on(square))
    (tmp_path / "folder.vtu").mkdir()
    for name, message in (("v.xdmf", "must end in .vtu"), ("folder.vtu", "Is a directory")):
        with pytest.raises(femconvex.InputError, match=message):
            solution.save(tmp_path / name)
    assert [each.name for each in tmp_path.rglob("*")] == ["folder.vtu"]
