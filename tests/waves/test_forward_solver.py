import numpy as np
import pytest
from exact_scans import small_scene, sphere_scene
from launch import run
from mpi4py import MPI

from femconvex import Box, Cylinder, Ellipsoid, InputError, Ring, Scene, Sphere, Strokes, Voxels, simulate
from femconvex.backgrounds.free_space import FREE_SPACE
from femconvex.scan.antennas import Antennas
from femconvex.scan.incident import incident_wave
from femconvex.scan.region import grid_points
from femconvex.waves.green import Potential, direct_potential
from femconvex.waves.lattice import Lattice
from femconvex.waves.scene import sample_contrast
from femconvex.waves.series import ball_traces, sphere_field
from femconvex.waves.simulate import scattered_field

BAND = np.linspace(np.pi, 2 * np.pi, 3)


def error(computed, exact):
    return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(computed, exact, strict=True))


def test_mie_series_tends_to_rayleigh_scattering():
    centre, radius, c = np.array([0.1, 0.2, -0.4]), 0.004, 3.0
    scene = sphere_scene(c, centre, radius, wavenumbers=BAND)
    r = np.sqrt((scene.x[:, None] - centre[0]) ** 2 + (scene.y - centre[1]) ** 2 + 0.6**2)[..., None]
    incident = incident_wave(scene.source, None, *centre, BAND)[0]
    rayleigh = (c - 1) * radius**3 / 3 * BAND**2 * incident * np.exp(1j * BAND * r) / r
    assert error(sphere_field(scene)[:1], [rayleigh]) < 2e-3


def test_the_solver_converges_to_the_mie_series():
    scene = sphere_scene(5.0, wavenumbers=BAND)
    spacings = np.array([0.1, 0.07, 0.05, 0.035])
    errors = [error(scattered_field(scene, MPI.COMM_SELF, spacing=h), sphere_field(scene)) for h in spacings]
    assert np.polyfit(np.log(spacings), np.log(errors), 1)[0] > 2
    assert errors[-1] < 3e-3


@pytest.mark.parametrize(
    "setup",
    [
        {},
        {"c": 12.0, "radius": 0.17},
        {"c": 0.5},
        {"polarisation": "x"},
        {"polarisation": "y", "direction": (0.3, 0.1, 1)},
        {"source": (1.5, -0.7, -2.5)},
        {"direction": (0.3, 0.1, 1)},
        {"source": (0, 0, 2), "plane": -0.1},
        {"x": np.linspace(-0.5, 2, 14), "y": np.geomspace(0.1, 1, 7)},
    ],
)
def test_the_default_resolution_is_within_one_per_cent(setup):
    scene = sphere_scene(wavenumbers=BAND, **setup)
    assert error(scattered_field(scene, MPI.COMM_SELF), sphere_field(scene)) < 0.01


def test_a_box_and_the_same_voxels_scatter_alike():
    where = {"centre": (0.1, 0, -0.6), "size": (0.3, 0.4, 0.2)}
    box, voxels = (
        scattered_field(small_scene([shape], wavenumbers=BAND), MPI.COMM_SELF)
        for shape in (Box(c=3, **where), Voxels(c=np.full((2, 3, 4), 3.0), **where))
    )
    assert error(voxels, box) < 1e-3


@pytest.mark.parametrize(
    ("kind", "size", "volume"),
    [
        (Sphere, {"radius": 0.2}, 4 / 3 * np.pi * 0.008),
        (Ellipsoid, {"radii": (0.1, 0.2, 0.3)}, 4 / 3 * np.pi * 0.006),
        (Box, {"size": (0.2, 0.3, 0.4)}, 0.024),
        (Cylinder, {"radius": 0.2, "height": 0.3}, np.pi * 0.012),
        (Ring, {"inner_radius": 0.2, "outer_radius": 0.3, "height": 0.2}, np.pi * 0.01),
        (Strokes, {"segments": [(0, 0, 0.3, 0)], "width": 0.2, "height": 0.2}, 0.012 + np.pi * 0.002),
    ],
)
def test_turned_shapes_keep_their_volume(kind, size, volume):
    shape = kind(c=3, centre=(0.02, 0, -0.01), rotation=(20, -50, 75), **size)
    axis = np.arange(-0.55, 0.55, 0.01)
    assert sample_contrast([shape], [axis] * 3, 0.01).sum() * 1e-6 == pytest.approx(2 * volume, rel=5e-3)


def all_around(targets, electric, plane_waves=False, **changes):
    d = len(targets[0].centre)
    places = np.random.default_rng(0).normal(size=(26, d))
    places /= np.linalg.norm(places, axis=1, keepdims=True)
    setup = {"receivers": 1.2 * places[2:], "wavenumbers": np.array([3.3, 4.6, 5.9])}
    setup |= {"directions": places[:2]} if plane_waves else {"sources": 3 * places[:2]}
    if electric:
        across = np.cross(places[:2], [1, 0, 0]) if d == 3 else places[:2, ::-1] * [-1, 1]
        setup |= {"source_polarisations": across, "receiver_polarisations": np.eye(d)[np.arange(24) % d]}
    return Scene(targets=targets, **setup | changes)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("electric", [False, True])
@pytest.mark.parametrize(("c", "loss"), [(3, 0), (10, 0), (4, 0.8), (0.4, 0), (np.inf, 0)])
def test_every_material_is_within_one_per_cent_of_the_series(dimension, electric, c, loss):
    ball = Sphere(c=c, loss=loss, centre=(0.013, 0.021, -0.007)[:dimension], radius=0.2)
    scene = all_around([ball], electric, plane_waves=c == 3)
    exact, computed = ball_traces(scene), simulate(scene)
    assert error([computed.u - computed.incident()], [exact.u - exact.incident()]) < 0.01


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("electric", [False, True])
def test_a_source_and_a_receiver_may_swap_places(dimension, electric, monkeypatch):
    # Beside metal, the usual tolerance alone leaves about 0.2 %, by where the solver happens to stop.
    monkeypatch.setattr("femconvex.waves.forward._TOLERANCE", 2e-5)
    targets = [
        Box(
            c=3,
            loss=0.4,
            centre=(0.2, 0, 0.05)[:dimension],
            size=(0.2, 0.3, 0.2)[:dimension],
            rotation=(0, 0, 25),
        ),
        Sphere(c=np.inf, centre=(-0.15, 0.1, 0)[:dimension], radius=0.12),
    ]
    places, along = np.random.default_rng(1).normal(size=(2, 3, dimension))
    places *= 1.5 / np.linalg.norm(places, axis=1, keepdims=True)
    polarised = {"source_polarisations": along, "receiver_polarisations": along} if electric else {}
    traces = simulate(
        Scene(targets=targets, sources=places, receivers=places, wavenumbers=np.array([4.0]), **polarised)
    )
    echo = (traces.u - traces.incident()).reshape(3, 3)
    assert error([echo], [echo.T]) < (0.01 if electric else 2e-3)


@pytest.mark.parametrize(("dimension", "components"), [(2, 1), (2, 2), (3, 1), (3, 3)])
@pytest.mark.parametrize("small_side", [60, 0], ids=["matrix products", "FFT"])
def test_the_potential_is_symmetric_and_is_greens_function_at_a_distance(
    dimension, components, small_side, monkeypatch
):
    monkeypatch.setattr("femconvex.backgrounds.convolution._SMALL_SIDE", small_side)
    lattice = Lattice(0.06, (0,) * dimension, (13, 9, 8)[:dimension])
    potential = direct_potential(FREE_SPACE, lattice, 5.0, components)
    moments = np.random.default_rng(0).normal(size=(2, 2 * components * lattice.size)).astype("f4").view("c8")
    fields = potential(moments)
    assert moments[0] @ fields[1] == pytest.approx(moments[1] @ fields[0], rel=1e-3)

    # A smooth blob, as the band-limited dipole of a single node rings.
    points = grid_points(lattice.axes())
    blob = np.exp(-((points - 0.2) ** 2).sum(axis=1) / 0.006)
    moments = np.zeros((1, components, lattice.size), np.complex64)
    moments[0, 0] = blob
    far = (points[:, 0] > 0.55) & (points[:, 0] < 0.7)
    emitters = Antennas(points, None if components == 1 else np.eye(dimension)[[0] * len(points)])
    exact = 25 * np.tensordot(blob, emitters.waves(5.0, list(points[far].T)), 1)
    assert error([potential(moments.reshape(1, -1)).reshape(components, -1)[:, far]], [exact]) < 5e-3


@pytest.mark.parametrize("components", [1, 3])
def test_two_lattices_feel_each_other_through_a_few_points(components):
    lattices = [Lattice(0.05, (0, 0, 0), (10, 9, 8)), Lattice(0.07, (11, 1, 0), (8, 8, 9))]
    potential, k = Potential(lattices, [False, False], 6.0, components), 6.0
    moments = np.zeros((1, potential.spans[1].stop), np.complex64)
    moments[0, : lattices[0].size] = density = np.random.default_rng(0).random(lattices[0].size)
    points = grid_points(lattices[0].axes())
    emitters = Antennas(points, None if components == 1 else np.eye(3)[[0] * len(points)])
    exact = k * k * np.tensordot(density, emitters.waves(k, np.ix_(*lattices[1].axes())), 1)
    assert error([potential(moments)[0, potential.spans[1]]], [exact.ravel()]) < 5e-3


def test_many_paired_antennas_hear_what_the_series_gives():
    line = np.c_[np.linspace(-2, 2, 40), np.full(40, -1.0)]
    disc = Sphere(c=3.0, centre=(0.3, -0.2), radius=0.25)
    scene = Scene(targets=[disc], sources=line, receivers=line + [0.3, 0], paired=True, wavenumbers=[4.0])
    exact = ball_traces(scene)
    assert error([simulate(scene).u - exact.incident()], [exact.u - exact.incident()]) < 0.01


def test_noise_is_the_papers_and_is_seeded():
    scene = small_scene([])
    clean, noisy = simulate(scene), simulate(scene, noise=0.1, seed=3)
    change = noisy.u / clean.u - 1
    assert abs(change.imag).max() < 1e-12
    assert 0.099 < abs(change).max() <= 0.1
    assert change.std() == pytest.approx(0.1 / np.sqrt(3), rel=0.02)
    np.testing.assert_array_equal(noisy.du_dn, simulate(scene, noise=0.1, seed=3).du_dn)
    assert not np.array_equal(noisy.u, simulate(scene, noise=0.1, seed=4).u)


def test_a_target_that_touches_the_plane_is_refused():
    with pytest.raises(InputError, match="reaches the detector plane"):
        sphere_scene(centre=(0, 0, -0.9))


@pytest.mark.parametrize(
    "set_up",
    [
        "wavenumbers=np.linspace(3, 6, 5)",
        "wavenumbers=[5], sources=2 * np.eye(3), receivers=np.eye(3) - 2",
    ],
    ids=["sharing the band", "sharing the sources"],
)
def test_two_ranks_simulate_what_one_does(set_up):
    program = f"""
import numpy as np, femconvex
from mpi4py import MPI
scene = femconvex.Scene(targets=[femconvex.Sphere(c=4, centre=(0, 0, -0.6), radius=0.15)], {set_up})
both, one = (femconvex.simulate(scene, noise=0.1, comm=comm).u for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
print(*MPI.COMM_WORLD.gather(abs(both - one).max() / abs(one).max()) or (), end="")
"""
    differences = [float(line) for line in run(2, "-c", program).stdout.split()]
    assert len(differences) == 2 and max(differences) < 1e-4
