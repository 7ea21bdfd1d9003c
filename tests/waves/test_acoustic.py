"""The acoustic equation: its series against physics, and each solver against the series or another solver."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import gamma

from femconvex import Box, Ellipsoid, InputError, Scene, Sphere, Voxels, simulate
from femconvex.backgrounds import convolution
from femconvex.backgrounds.lattice_kernel import lattice_kernels
from femconvex.scan.antennas import Antennas
from femconvex.waves.examples import ring_of
from femconvex.waves.lattice import Lattice
from femconvex.waves.liouville import Liouville
from femconvex.waves.series import ball_field, ball_traces, reflection, sphere_field

RIGID = {"c": np.inf, "density": np.inf}


def around(*targets, **changes):
    def ring(*arguments):
        return np.pad(ring_of(*arguments), ((0, 0), (0, len(targets[0].centre) - 2)))

    setup = {"sources": ring(2, 3.0, 0.1), "receivers": ring(24, 2.5), "wavenumbers": [3.2, 2 * np.pi]}
    return Scene(targets=targets, **(setup | changes))


def difference(scan, exact):
    """The largest at any wavenumber, as a share of the scattered field."""
    scattered = exact.u - exact.incident()
    return (np.linalg.norm(scan.u - exact.u, axis=0) / np.linalg.norm(scattered, axis=0)).max()


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("c", "density"), [(1.0, 0.5), (0.6, 3.0), (np.inf, np.inf)])
def test_the_series_keeps_energy_and_a_small_ball_is_rayleighs(dimension, c, density):
    kept = reflection(dimension, False, 8, np.linspace(0.3, 6, 9), np.array(c), density)
    np.testing.assert_allclose(abs(1 + 2 * kept), 1, atol=1e-9)
    ball, k = Sphere(c=c, density=density, centre=(0,) * dimension, radius=0.002), 4.0
    toward = np.pad(ring_of(8, 1.0), ((0, 0), (0, dimension - 2)))
    sources, receivers = Antennas(500 * toward[[0] * 8]), Antennas(500 * toward)
    monopole, lightness = (0 if np.isinf(c) else c / density) - 1, 1 / density - 1
    pattern = monopole + lightness / (1 + lightness / dimension) * toward[:, 0]
    volume = (np.pi if dimension == 2 else 4 / 3 * np.pi) * ball.radius**dimension
    wave = sources.waves(k, list(np.zeros((dimension, 1))))[0].item()
    echo = ball_field(ball, sources, receivers, np.array([k]))[:, 0]
    assert np.linalg.norm(echo - k * k * volume * wave**2 * pattern) < 3e-3 * np.linalg.norm(echo)


@pytest.mark.parametrize(("dimension", "radius"), [(2, 0.1), (2, 1.0), (3, 0.25)])
@pytest.mark.parametrize(("c", "density"), [(1, 0.5), (0.9, 1.05), (1.8, 1.3), (0.4, 3), (np.inf, np.inf)])
def test_the_solver_is_within_a_hundredth_of_the_series(dimension, radius, c, density):
    scene = around(Sphere(c=c, density=density, centre=(0.11, -0.07, 0.03)[:dimension], radius=radius))
    assert difference(simulate(scene), ball_traces(scene)) < 0.01


@pytest.mark.parametrize("material", [RIGID, {"c": 1.8, "density": 1.3}])
def test_a_planar_scan_and_its_flux_are_those_of_the_series(material):
    axis, ball = np.linspace(-1, 1, 9), Sphere(centre=(0.1, 0, -0.5), radius=0.22, **material)
    scene = Scene(targets=[ball], x=axis, y=axis, wavenumbers=[4.0, 6.0])
    scan, empty = simulate(scene), simulate(replace(scene, targets=[]))
    for own, exact in zip((scan.u - empty.u, scan.du_dn - empty.du_dn), sphere_field(scene), strict=True):
        assert np.linalg.norm(own - exact) < 0.01 * np.linalg.norm(exact)


@pytest.mark.parametrize("material", [RIGID, {"c": 0.7, "density": 2.0}])
def test_the_solver_holds_in_a_liquid_that_absorbs(material):
    ball = Sphere(centre=(0.1, 0), radius=0.4, **material)
    scene = around(ball, wavenumbers=np.array([3.2 + 0.15j, 6 + 0.3j]), speed=1500)
    scan, k = simulate(scene), np.array([3.2 + 0.15j, 6 + 0.3j])
    exact = scan.incident() + ball_field(ball, Antennas(scan.sources), Antennas(scan.receivers), k)
    assert difference(scan, replace(scan, u=exact)) < 0.01


@pytest.mark.parametrize("turn", [0, 30])
def test_a_rigid_square_has_the_dipole_of_its_conformal_radius(turn):
    side, k, toward = 0.45, 0.1, ring_of(8, 1.0)
    square = Box(size=(side, side), centre=(0, 0), rotation=(0, 0, turn), **RIGID)
    scan = simulate(around(square, sources=[(2000, 0)], receivers=2001 * toward, wavenumbers=[k, 2 * np.pi]))
    sent, heard = (
        Antennas(a[:1]).waves(k, list(np.zeros((2, 1)))).item() for a in (scan.sources, scan.receivers)
    )
    radius = gamma(1 / 4) ** 2 / (4 * np.pi**1.5) * side
    dipole = (scan.u - scan.incident())[:, 0] @ toward[:, 0] / 4 / (-k * k * sent * heard)
    assert dipole == pytest.approx(2 * np.pi * radius**2, rel=0.015)


@pytest.mark.parametrize(("size", "turn"), [((0.46, 0.43), 30), ((0.64, 0.32), 0), ((0.3, 0.33), 12)])
def test_a_metal_bar_in_a_field_across_it_scatters_as_a_rigid_one_does(size, turn):
    toward, bar = ring_of(8, 1.0, 0.1), Box(size=size, centre=(0.1, 0), rotation=(0, 0, turn), **RIGID)
    scene, across = (
        around(bar, sources=None, directions=toward, receivers=300 * toward),
        toward[:, ::-1] * [-1, 1],
    )
    metal = {"source_polarisations": across, "receiver_polarisations": across}
    scans = simulate(scene), simulate(replace(scene, targets=[replace(bar, density=1.0)], **metal))
    rigid, electric = (each.u - each.incident() for each in scans)
    assert np.linalg.norm(electric - rigid) < 0.04 * np.linalg.norm(rigid)


def test_a_metal_cube_has_its_known_polarisabilities():
    side, k, along = 0.4, 0.5, [(0, 0, 1.0)]
    cube = Box(c=np.inf, size=(side,) * 3, centre=(0, 0, 0), rotation=(0, 0, 20))
    antennas = {"directions": [(1.0, 0, 0)], "receivers": [(0, 200.0, 0), (-200.0, 0, 0)]}
    antennas |= {"source_polarisations": along, "receiver_polarisations": along * 2}
    scan = simulate(Scene(targets=[cube], wavenumbers=[k, 2 * np.pi], **antennas))
    aside, back = abs(scan.u - scan.incident())[:, 0] * 4 * np.pi * 200 / (k * k * side**3)
    assert (aside, back) == pytest.approx((3.644, 3.644 + 1.638), rel=0.15)


def test_a_rigid_core_is_the_limit_of_a_dense_one():
    host, core = (
        Sphere(c=1.3, density=1.4, centre=(0, 0), radius=0.6),
        {"centre": (0.1, 0.1), "radii": (0.3, 0.2)},
    )
    rigid = simulate(around(host, Ellipsoid(**core, **RIGID)))
    errors = [
        difference(simulate(around(host, Ellipsoid(**core, c=0.1, density=a))), rigid) for a in (4.0, 12.0)
    ]
    assert errors[1] < min(errors[0] / 2, 0.15)


def test_targets_on_lattices_of_their_own_scatter_onto_each_other():
    """A faint bridge puts both on one lattice."""
    pair = [
        Sphere(centre=(-0.6, 0), radius=0.25, **RIGID),
        Sphere(c=0.8, density=2.5, centre=(0.6, 0), radius=0.25),
    ]
    bridge = Box(c=1 + 1e-6, centre=(0, 0), size=(0.5, 0.3))
    assert difference(simulate(around(*pair)), simulate(around(*pair, bridge))) < 0.005


def test_a_smooth_density_scatters_as_liouvilles_potential_does():
    lattice = Lattice(0.0125, (-79.5, -79.5), (160, 160))
    x, y = np.ix_(*lattice.axes())
    logarithm, k = 0.3 * np.exp(-(x * x + 2 * y * y) / 0.3**2), 5.0
    equivalent = 1 - Liouville(logarithm, lattice).potential.reshape(lattice.shape) / k**2
    dense, scalar = (
        simulate(around(Voxels(centre=(0, 0), size=(2, 2), **material), wavenumbers=[k]))
        for material in ({"c": 1 + 0 * logarithm, "density": np.exp(logarithm)}, {"c": equivalent})
    )
    assert difference(dense, scalar) < 0.02


@pytest.mark.parametrize("shape", [(9, 12), (7, 8, 9)])
def test_the_potential_is_symmetric_and_the_same_by_products_and_by_transforms(shape, monkeypatch):
    kernels = lattice_kernels(shape, 0.4, len(shape) + 1)
    moments = np.random.default_rng(0).normal(size=(2, len(shape) + 1, *shape)).astype(np.complex64)
    # Products leave out the odd kernels between opposite faces.
    for axis in range(2, moments.ndim):
        np.moveaxis(moments, axis, 0)[0] = 0
    moments, fields = moments.reshape(2, -1), []
    for side in (100, 0):
        monkeypatch.setattr(convolution, "_SMALL_SIDE", side)
        fields.append(moments @ convolution.Convolution(kernels, 1.0)(moments).T)
    np.testing.assert_allclose(fields[0], fields[1], rtol=1e-3)
    np.testing.assert_allclose(fields[1], fields[1].T, rtol=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"source_polarisations": (1, 0), "receiver_polarisations": (1, 0)}, "no polarisation"),
        ({"layers": [(-4, 4, 0)], "length_unit": "m"}, "layers"),
        ({"frequencies": [1e8, 2e8], "length_unit": "m"}, "give its speed"),
    ],
)
def test_a_density_is_refused_for_other_waves(changes, words):
    with pytest.raises(InputError, match=words):
        around(Sphere(c=1, density=2, centre=(0, 0), radius=0.2), **changes)
