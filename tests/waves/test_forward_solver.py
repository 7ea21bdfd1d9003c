import numpy as np
import pytest
from exact_scans import small_scene, sphere_scene
from launch import run
from mpi4py import MPI

from femconvex import Box, Cylinder, Ellipsoid, InputError, Ring, Sphere, Strokes, Voxels, simulate
from femconvex.scan.incident import incident_wave
from femconvex.waves.green import VolumePotential
from femconvex.waves.mie import reflection, sphere_field
from femconvex.waves.scene import sample_contrast
from femconvex.waves.simulate import scattered_field

BAND = np.linspace(np.pi, 2 * np.pi, 3)


def error(computed, exact):
    return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(computed, exact, strict=True))


def test_mie_coefficients_conserve_energy():
    coefficients = reflection(8, np.linspace(0.3, 4, 9)[:, None], np.array([1.2, 4, 15]))
    np.testing.assert_allclose(abs(1 + 2 * coefficients), 1, atol=1e-12)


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


@pytest.mark.parametrize("seed", range(4))
def test_matrix_and_fast_transforms_give_one_symmetric_potential(seed):
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(6, 14, 3).tolist())
    densities = random.normal(size=(2, 2 * np.prod(shape))).astype(np.float32).view(np.complex64)
    by_matrices, by_fft = (VolumePotential(shape, 0.06, 5.0, use_fft)(densities) for use_fft in (False, True))
    assert error(by_matrices, by_fft) < 1e-5
    assert densities[0] @ by_fft[1] == pytest.approx(densities[1] @ by_fft[0], rel=1e-3)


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


def test_two_ranks_simulate_what_one_does():
    program = """
import numpy as np, femconvex
from mpi4py import MPI
scene = femconvex.Scene(
    targets=[femconvex.Sphere(c=4, centre=(0, 0, -0.6), radius=0.15)], wavenumbers=np.linspace(3, 6, 5)
)
both, one = (femconvex.simulate(scene, noise=0.1, comm=comm).u for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
print(abs(both - one).max() / abs(one).max())
"""
    differences = [float(line) for line in run(2, "-c", program).stdout.split()]
    assert len(differences) == 2 and max(differences) < 1e-4
