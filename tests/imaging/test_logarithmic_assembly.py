"""The tuned kernel against the UFL forms that define it, and its derivatives against differences."""

from dataclasses import replace

import numpy as np
import pytest
from fourier_cases import LIGHTS, mie_scan, random_system, random_vector, sphere_scene

from femconvex.convexify.basis import FrequencyBasis
from femconvex.imaging.inversion import invert
from femconvex.imaging.settings import InversionSettings
from femconvex.imaging.starts.logarithmic.coefficients import Coefficients
from femconvex.imaging.starts.logarithmic.forms import FormAssembly
from femconvex.imaging.starts.logarithmic.kernel import TunedAssembly
from femconvex.imaging.starts.logarithmic.preconditioner import ModalPreconditioner
from femconvex.imaging.starts.logarithmic.system import PAPER_TUNING, Tuning
from femconvex.scan.plane.grid import Illumination


def evaluated(assembly, x, direction):
    gradient, action = x.duplicate(), x.duplicate()
    value = assembly.value_and_gradient(x, gradient)
    assembly.linearise(x)
    assembly.hessian_action(direction, action)
    return value, gradient, action


def dense(operator, grid):
    unit, image = grid.new_vector(), grid.new_vector()
    columns = []
    for column in np.eye(unit.size):
        unit.array[:] = column
        operator(unit, image)
        columns.append(image.array.copy())
    return np.array(columns).T


@pytest.mark.parametrize("nonlinear", [True, False])
@pytest.mark.parametrize("light", LIGHTS)
def test_the_tuned_kernel_equals_the_forms(light, nonlinear):
    # 18 cells: a full block and a short one.
    system = random_system(LIGHTS[light], size=3, cells=(3, 2, 3))
    x, direction = random_vector(system.grid, 1, scale=0.01), random_vector(system.grid, 2)
    assemblies = FormAssembly(system), TunedAssembly(system)
    for assembly in assemblies:
        assembly.nonlinear = nonlinear
    (value, *vectors), (tuned_value, *tuned_vectors) = (evaluated(a, x, direction) for a in assemblies)
    assert tuned_value == pytest.approx(value, rel=1e-10)
    for expected, tuned in zip(vectors, tuned_vectors, strict=True):
        assert (tuned - expected).norm() <= 1e-10 * expected.norm()


def test_a_whole_inversion_by_the_forms_gives_the_tuned_image():
    # Three frequencies give three basis functions, and so the forms that the test above compiled.
    scene = sphere_scene(half_width=0.3, source=(0.5, 0.3, -4), wavenumbers=np.linspace(5, 6, 3))
    scan = mie_scan(scene)
    tuned, forms = (
        invert(scan, InversionSettings(method="logarithmic", refine=False, assembly=a))
        for a in ("tuned", "ufl")
    )
    assert tuned.c.max() > 1.1
    assert abs(forms.c - tuned.c).max() <= 1e-3 * (tuned.c.max() - 1)


@pytest.mark.parametrize("size", [2, 7])
@pytest.mark.parametrize("light", LIGHTS)
def test_the_taylor_remainder_has_order_two(light, size):
    system = random_system(LIGHTS[light], size, invert_s=True)
    assembly, unused = TunedAssembly(system), system.grid.new_vector()
    x, direction = (random_vector(system.grid, seed, scale=0.01) for seed in (1, 2))
    value, gradient, _ = evaluated(assembly, x, direction)
    steps = 1e-3 * 0.5 ** np.arange(5)
    remainders = [
        abs(assembly.value_and_gradient(x + h * direction, unused) - value - h * gradient.dot(direction))
        for h in steps.tolist()
    ]
    assert -np.diff(np.log2(remainders)) == pytest.approx(2, abs=0.01)


def test_the_hessian_is_symmetric_and_positive():
    system = random_system(LIGHTS["source off the axis"], cells=(2, 1, 2))
    assembly = TunedAssembly(system)
    assembly.linearise(random_vector(system.grid, 1, scale=0.1))
    hessian = dense(assembly.hessian_action, system.grid)
    assert abs(hessian - hessian.T).max() <= 1e-12 * abs(hessian).max()
    assert np.linalg.eigvalsh(hessian)[0] > 0


@pytest.mark.parametrize("tuning", [Tuning(), PAPER_TUNING], ids=["default", "paper"])
@pytest.mark.parametrize("light", LIGHTS)
def test_the_preconditioner_is_symmetric_and_positive(light, tuning):
    system = random_system(LIGHTS[light], cells=(2, 1, 2), tuning=tuning)
    inverse = dense(ModalPreconditioner(system).apply, system.grid)
    assert abs(inverse - inverse.T).max() <= 1e-8 * abs(inverse).max()
    assert np.linalg.eigvalsh(inverse + inverse.T)[0] > 0


def test_the_preconditioner_clusters_the_spectrum():
    along_z = Illumination(None, np.array([0.0, 0.0, 1.0]))
    system = random_system(along_z, cells=(2, 2, 2), tuning=Tuning(), invert_s=True)
    hessian = dense(TunedAssembly(system).hessian_action, system.grid)
    root = np.linalg.cholesky(hessian)
    preconditioned = root.T @ dense(ModalPreconditioner(system).apply, system.grid) @ root
    plain, clustered = (np.linalg.eigvalsh(a) for a in (hessian, preconditioned))
    assert clustered[-1] / clustered[0] < 2e3 and plain[-1] / plain[0] > 1e9


@pytest.mark.parametrize(("size", "bandwidth", "carleman"), [(3, 1e-4, 0), (16, 0.5, 30)])
def test_the_preconditioner_stays_positive_where_s_is_nearly_singular(size, bandwidth, carleman):
    basis = FrequencyBasis(size, 2 * np.pi * (1 - bandwidth), 2 * np.pi)
    system = random_system(LIGHTS["source off the axis"], size, (2, 2, 8), Tuning(carleman=carleman))
    system = replace(system, basis=basis, coefficients=Coefficients.of(basis, invert_s=True))
    residual, step = random_vector(system.grid, 1), system.grid.new_vector()
    ModalPreconditioner(system).apply(residual, step)
    assert 0 < residual.dot(step) < np.inf
