"""The Cauchy data, the functional and the misfit of large soft objects, against their mathematics."""

from dataclasses import replace

import numpy as np
import pytest
from exact_scans import exact_traces
from mpi4py import MPI
from soft_scans import soft_scan, soft_scene

from femconvex import InversionSettings, Scene, Sphere
from femconvex.fem.forms import compile_form, integrate
from femconvex.imaging.intake import take_in
from femconvex.imaging.large.answer import refined_image
from femconvex.imaging.large.misfit import LatticeMisfit
from femconvex.imaging.starts.transmission.cauchy_data import Rim, cauchy_data, unwrapped
from femconvex.imaging.starts.transmission.driver import LogarithmicSystem
from femconvex.models.image import Image
from femconvex.scan.compression import Layout
from femconvex.scan.frame import Frame
from femconvex.scan.hull import Hull, spread_directions
from femconvex.scan.region import grid_points
from femconvex.scan.transmission import transmission_in
from femconvex.waves import radiation
from femconvex.waves.examples import ring_of
from femconvex.waves.lattice import Lattice
from femconvex.waves.scene import empty_traces

# isort: split
import dolfinx
import ufl

K = 2 * np.pi


def complex_normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def disc_scene(receivers):
    disc = Sphere(c=1.15, centre=(0, 0), radius=4)
    return Scene(targets=[disc], sources=ring_of(6, 7.3, 0.02), receivers=receivers, wavenumbers=[K])


@pytest.fixture(scope="module")
def through():
    return take_in(soft_scan(), InversionSettings()).through


@pytest.fixture(scope="module")
def system(through):
    experiments, hull = through
    return LogarithmicSystem(experiments.thinned(1, 8), hull, None, MPI.COMM_SELF)


def test_the_hull_holds_the_object_and_not_the_antennas(through):
    experiments, hull = through
    assert (hull.depth((np.array([0.4, -0.2]) + ring_of(40, 8.8)) / 2) > 0).all()
    assert (hull.depth(experiments.region.antennas) < -0.3).all()


def test_the_hull_holds_a_disc_whose_middle_delays_by_a_whole_period():
    disc = Sphere(c=1.095, centre=(1, 0), radius=11)
    scene = Scene(targets=[disc], sources=ring_of(16, 19, 0.02), receivers=ring_of(280, 18), wavenumbers=[K])
    _, hull = take_in(exact_traces(scene, 0.01), InversionSettings()).through
    assert (hull.depth(ring_of(60, 11) + [1, 0]) > 0).all()


def test_the_flat_top_of_a_wide_shadow_is_not_taken_for_the_gain():
    pixels, disc = (
        np.c_[np.full(105, 22), np.linspace(-26, 26, 105)],
        Sphere(c=1.024, centre=(0, 0), radius=20),
    )
    scene = Scene(targets=[disc], directions=ring_of(6, 1), receivers=pixels, turning=True, wavenumbers=[K])
    traces = exact_traces(scene, 0.01)
    layout = Layout.of(replace(traces, u=3j * traces.u), Frame.of(traces))
    scattered, incident = transmission_in(layout).layout.fields
    assert scattered / incident == pytest.approx(traces.u / traces.incident() - 1, abs=0.1)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_wide_lattice_gives_what_the_receivers_waves_do_and_has_its_transpose(dimension, monkeypatch):
    places = 3.2 * spread_directions(dimension, 400)
    scene = Scene(directions=np.eye(dimension)[:2], receivers=places, wavenumbers=[K])
    traces = empty_traces(scene)
    layout = Layout.of(replace(traces, u=traces.incident()), Frame(np.zeros(dimension), 1.0))
    [sounding] = layout.soundings(np.array([0]), np.linspace(1, 2, 800))
    lattice = Lattice.centred(-np.ones(dimension), np.ones(dimension), 0.3)
    moments, weights = complex_normal(2, lattice.size).astype(np.complex64), complex_normal(800, seed=1)
    direct = radiation.Radiation(sounding, lattice).heard(moments)
    monkeypatch.setattr(radiation, "_VALUES_A_NODE", 0)
    wide = radiation.Radiation(sounding, lattice, most_values=0)
    assert 0 < np.linalg.norm(wide.heard(moments) - direct) < 0.005 * np.linalg.norm(direct)
    assert np.sum(wide.back_projected(weights) * moments) == pytest.approx(
        weights @ wide.heard(moments), rel=1e-4
    )


def test_the_cauchy_data_are_those_of_the_exact_series_past_a_delay_of_pi():
    experiments, _ = take_in(exact_traces(disc_scene(ring_of(112, 7)), 0.01), InversionSettings()).through
    rim = Rim.of(hull := Hull.around(ring_of(200, 5.5)))
    near = [exact_traces(disc_scene(rim.points + step * rim.outward)) for step in (0, 1e-3)]
    ratio, beyond = ((each.u / each.incident()).reshape(6, -1) for each in near)
    for data in cauchy_data(experiments.soundings[0], hull, rim):
        n = np.linalg.norm(ring_of(6, 7.3, 0.02) - data.source.places, axis=1).argmin()
        sure = data.trust > 0.7
        assert sure.mean() > 0.7 and np.pi < data.values.imag.max() < 4.5 and data.values.imag.min() > -1
        assert np.sqrt(np.mean(abs(np.exp(data.values) - ratio[n])[sure] ** 2)) < 0.07
        assert np.sqrt(np.mean(abs(data.flux - np.log(beyond[n] / ratio[n]) / 1e-3)[sure] ** 2)) < 0.08 * K


@pytest.mark.parametrize("shape", [(12, 9), (7, 8, 6)])
def test_a_refined_image_has_a_waves_values_between_the_nodes(shape):
    def wave(axes):
        return np.cos(sum(2 * np.pi * 2 * a / n for a, n in zip(np.ix_(*axes), shape, strict=True)) + 1)

    fine = refined_image(Image(axes := [np.arange(float(n)) for n in shape], wave(axes)))
    assert fine.values.shape == tuple(2 * n for n in shape)
    np.testing.assert_allclose(fine.values, wave(fine.axes), atol=1e-12)


def test_the_phase_is_not_carried_past_a_null():
    rim = Rim.of(Hull.around(ring_of(100, 5)))
    z = rim.points @ [1, 1j]
    # One null lies just inside the rim and one just outside, so the phase between them has two branches.
    ratio = (
        (z - 4.9 * np.exp(0.5j))
        / abs(z - 4 * np.exp(0.5j))
        * (z - 5.1 * np.exp(-0.5j))
        / abs(z - 4 * np.exp(-0.5j))
    )
    _, sure = unwrapped(ratio, rim, int(z.real.argmin()), K)
    assert sure[abs(np.angle(z)) > 0.7].all() and not sure[abs(np.angle(z)) < 0.4].any()


def test_the_residual_is_that_of_the_ufl_form(system):
    functional, hull = system.functional, system._hull
    v, c = (dolfinx.fem.Function(functional.space) for _ in range(2))
    v.x.array[:], c.x.array[:] = 0.1 * np.random.default_rng(0).normal(size=(2, len(v.x.array)))
    x = functional.vector(lambda number: (c if number is None else v).x.array.view(complex))
    functional.value_and_gradient(x, x.duplicate())
    mesh, source = functional.space.mesh, system._constants[2].value
    point = ufl.SpatialCoordinate(mesh)
    offset = point - ufl.as_vector(source.tolist())
    r = ufl.sqrt(ufl.dot(offset, offset))
    (a, b), along = (ufl.grad(v[n]) for n in (0, 1)), [ufl.dot(ufl.grad(v[n]), offset) / r for n in (0, 1)]
    real = ufl.div(a) + ufl.dot(a, a) - ufl.dot(b, b) - 2 * K * along[1] - along[0] / r + K**2 * c[0]
    imaginary = ufl.div(b) + 2 * ufl.dot(a, b) + 2 * K * along[0] - along[1] / r + K**2 * c[1]
    toward = (source - hull.middle) / np.linalg.norm(source - hull.middle) / (hull.width / 2)
    weight = ufl.exp(
        2
        * system.carleman
        * ufl.dot(point - ufl.as_vector(hull.middle.tolist()), ufl.as_vector(toward.tolist()))
    )
    whole = functional._volumes.all(axis=1)
    tags = dolfinx.mesh.meshtags(mesh, 2, functional._cells[whole], 1)
    form = weight * (real**2 + imaginary**2) / K**2 * ufl.dx(1, domain=mesh, subdomain_data=tags, degree=6)
    assert np.sum(abs(functional._parts[-1].rows[whole]) ** 2) == pytest.approx(
        integrate(compile_form(form)), rel=1e-5
    )


def test_the_gradient_passes_a_taylor_test_and_the_step_inverts_the_hessian(system):
    functional = system.functional
    x, direction, gradient, other = (functional.vector() for _ in range(4))
    x.array[:], direction.array[:] = 0.1 * np.random.default_rng(0).normal(size=(2, x.size))
    ahead = [functional.value_and_gradient(x + step * direction, other) for step in (1e-2, 1e-3)]
    value = functional.value_and_gradient(x, gradient)
    remainders = np.array(ahead) - value - np.array([1e-2, 1e-3]) * gradient.dot(direction)
    assert remainders[0] / remainders[1] == pytest.approx(100, rel=0.02)
    functional.linearise(x)
    functional.precondition(gradient, direction)
    functional.hessian_action(direction, other)
    assert (other - gradient).norm() < 0.02 * gradient.norm()


def test_a_far_start_ends_in_the_same_image(system):
    images, function = [], dolfinx.fem.Function(system.functional.space)

    def start(number):
        a, b = np.random.default_rng(number or 99).uniform(-0.6, 0.6, (2, 2))
        function.interpolate(
            lambda x: (1 if number is None else 3) * np.array([np.sin(a @ x[:2]), np.cos(b @ x[:2])])
        )
        return function.x.array.view(complex)

    for x in (system.functional.vector(), system.functional.vector(start)):
        assert system.minimise(x, "gauss-newton", lambda value: None).converged
        images.append(system.image(x).values)
    assert np.linalg.norm(images[1] - images[0]) < 0.01 * np.linalg.norm(images[0])


def test_the_coarse_lattice_fits_the_truth_and_its_gradient_is_the_slope(through):
    experiments, hull = through
    lattice = Lattice.centred(*hull.bounds(), 0.25)
    scene = soft_scene()
    c = scene.dielectric(*(2 * axis for axis in lattice.axes()))
    radii = np.linalg.norm(2 * grid_points(lattice.axes()) - [0.4, -0.2], axis=1).reshape(lattice.shape)
    host = (
        replace(scene, targets=[replace(scene.targets[0], c=2)]).dielectric(*(2 * a for a in lattice.axes()))
        - 1
    )
    misfit, truth = (
        LatticeMisfit(experiments, lattice, MPI.COMM_SELF),
        np.array([c - 1, 0.01 * host, 1e-3 * host]),
    )
    assert misfit.evaluate(truth) < 1.3 * len(experiments.data)
    bump = np.exp(-((radii / 5) ** 2))
    direction = np.array([bump, 0.5 * bump, 0 * bump])
    ahead, behind = (misfit.evaluate(0.9 * truth + step * direction) for step in (2e-3, -2e-3))
    misfit.evaluate(0.9 * truth)
    assert np.vdot(misfit.gradient(), direction) == pytest.approx((ahead - behind) / 4e-3, rel=0.03)
    direction = np.array([0 * bump, 0 * bump, bump**3 * np.cos(3 * radii)])
    ahead, behind, _ = (misfit.evaluate(truth + step * direction) for step in (0.6, 0.4, 0.5))
    assert np.vdot(misfit.gradient(), direction) == pytest.approx((ahead - behind) / 0.2, rel=0.03)
