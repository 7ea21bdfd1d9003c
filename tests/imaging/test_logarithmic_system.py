"""Stage one's basis, coefficients, data and image, against direct computation and exact waves."""

from dataclasses import replace

import numpy as np
import pytest
from fourier_cases import LIGHTS, mie_scan, random_system, sphere_scene, system_of
from scipy.integrate import quad_vec

from femconvex.convexify.basis import FrequencyBasis
from femconvex.fem.tensor import along_axes
from femconvex.imaging.starts.logarithmic.coefficients import Coefficients
from femconvex.imaging.starts.logarithmic.image import contrast_image
from femconvex.imaging.starts.logarithmic.kernel import TunedAssembly
from femconvex.imaging.starts.logarithmic.system import Tuning

BANDS = [(np.pi, 2 * np.pi), (0.5, 2 * np.pi), (5.5, 2 * np.pi)]
RESIDUAL_ALONE = Tuning(carleman=0, regularization=0, on_values=0, on_flux=0, on_back=0)


def integral(function, band):
    return quad_vec(lambda k: function(np.array([k])), *band, epsrel=1e-9)[0]


def differentiated(function, k, step=1e-5):
    return (function(k + step) - function(k - step)) / (2 * step)


@pytest.mark.parametrize("band", BANDS)
def test_the_basis_is_orthonormal(band):
    basis = FrequencyBasis(9, *band)
    assert integral(lambda k: basis(k).T @ basis(k), band) == pytest.approx(np.eye(9), abs=1e-10)


@pytest.mark.parametrize("band", BANDS)
def test_s_is_triangular_with_a_unit_diagonal(band):
    s = Coefficients.of(FrequencyBasis(9, *band), invert_s=False).s
    assert np.tril(s) == pytest.approx(np.eye(9), abs=1e-9)


@pytest.mark.parametrize("band", BANDS)
def test_the_coefficients_project_the_equation_differentiated_in_k(band):
    """For any Δvᵢ and ∇vᵢ at a point, against Δv + k²(∇v)² + 2∇v·∇u₀/u₀ itself."""
    size, random = 5, np.random.default_rng(0)
    basis, ray, curvature = FrequencyBasis(size, *band), np.array([2, -3, 6]) / 7, 0.3
    laplacians, gradients = (random.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((size,), (size, 3)))

    def equation(k):
        psi = basis(k)[0]
        slope = psi @ gradients
        return psi @ laplacians + k**2 * (slope @ slope) + 2 * (1j * k - curvature) * (slope @ ray)

    def from_coefficients(c):
        first_order = 2 * (1j * c.b - curvature * c.s) @ gradients @ ray
        return c.s @ laplacians + np.einsum("lij,id,jd->l", c.a, gradients, gradients) + first_order

    direct = integral(lambda k: basis(k)[0] * differentiated(equation, k), band)
    plain, inverted = (Coefficients.of(basis, invert_s) for invert_s in (False, True))
    assert from_coefficients(plain) == pytest.approx(direct, rel=1e-6)
    assert plain.s @ from_coefficients(inverted) == pytest.approx(direct, rel=1e-6)
    assert inverted.s == pytest.approx(np.eye(size), abs=1e-8)


def projected(system, wave):
    """The dofs of v = log(u/u₀)/k², where ``wave`` gives log(u) at points (3, ..., 1) and wavenumbers."""
    grid, light = system.grid, system.illumination
    axes, matrices = zip(*(line.projection() for line in grid.lines), strict=True)
    k, weights = system.basis.quadrature(24)
    points = np.array(np.meshgrid(*axes, indexing="ij"))[..., None]
    v = (wave(points, k) - log_incident(light, points, k)) / k**2
    vector = grid.new_vector()
    grid.take(along_axes([*matrices, system.basis(k).T * weights], v).view(float), vector)
    return vector


def log_incident(light, points, k):
    if light.source is None:
        return 1j * k * np.tensordot(light.direction, points, 1)
    r = np.linalg.norm(points - light.source[:, None, None, None, None], axis=0)
    return 1j * k * r - np.log(r)


def spherical_wave(c):
    """An exact wave in a uniform medium, from a point that is not the source."""

    def wave(points, k):
        r = np.linalg.norm(points - np.array([-0.3, 0.2, -0.6])[:, None, None, None, None], axis=0)
        return 1j * k * np.sqrt(c) * r - np.log(r)

    return wave


def residual(light, size, cells):
    """Of an exact wave, relative to that of the same wave with the quadratic term left out."""
    system = random_system(LIGHTS[light], size, (cells,) * 3, RESIDUAL_ALONE)
    assembly, x = TunedAssembly(system), projected(system, spherical_wave(3.0))
    value = assembly.value_and_gradient(x, x.duplicate())
    assembly.nonlinear = False
    return np.sqrt(value / assembly.value_and_gradient(x, x.duplicate()))


@pytest.mark.parametrize("light", LIGHTS)
def test_the_residual_of_an_exact_wave_falls_with_the_basis_and_with_the_mesh(light):
    by_size = [residual(light, size, 6) for size in (4, 7, 10)]
    by_mesh = [residual(light, 14, cells) for cells in (2, 4, 8)]
    assert by_size[0] > 4 * by_size[1] > 16 * by_size[2]
    assert -np.diff(np.log2(by_mesh)) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("c", [1.0, 3.0])
@pytest.mark.parametrize("light", LIGHTS)
def test_the_image_of_an_exact_wave_is_its_medium(light, c):
    system = random_system(LIGHTS[light], 9, (5, 4, 5))
    axes = [np.linspace(-0.4, 0.3, 7), np.linspace(-0.05, 0.25, 5), np.linspace(0.25, 0.85, 6)]
    image = contrast_image(system, projected(system, spherical_wave(c)), axes)
    assert abs(image - (c - 1)).max() < 0.01


@pytest.mark.parametrize(
    ("flux", "depth", "tolerance"), [(True, None, 0.001), (False, None, 0.005), (True, (0.45, 1.2), 0.01)]
)
def test_the_cauchy_data_are_those_of_the_exact_wave_on_gamma(flux, depth, tolerance):
    """Also where the flux was not measured, or Γ lies behind the detectors."""
    scene = sphere_scene(centre=(0.15, -0.1, -0.3), half_width=1.0)
    system = system_of(mie_scan(scene, flux), depth)
    grid, (k, weights) = system.grid, system.basis.quadrature(30)
    x, y = (np.linspace(line.lower, line.upper, line.cells + 1) for line in grid.lines[:2])
    exact = mie_scan(replace(scene, x=x, y=y, plane=scene.plane + grid.lower[2], wavenumbers=k))
    u0, du0_dn = exact.incident()
    value, slope = np.log(exact.u / u0), du0_dn / u0 - exact.du_dn / exact.u
    lift = np.zeros((*(line.size for line in grid.lines), grid.components), complex)
    lift[tuple(grid.dof_index)] = system.lift.T
    for found, trace in ((lift[::2, ::2, 0], value), (lift[::2, ::2, 1] / grid.steps[2], slope)):
        expected = (trace * weights / k**2) @ system.basis(k)
        assert np.linalg.norm(found - expected) < tolerance * np.linalg.norm(expected)
