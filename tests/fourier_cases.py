"""Small systems of stage one, and the scores of its images."""

import numpy as np
from mpi4py import MPI

from femconvex.convexify.basis import FrequencyBasis
from femconvex.fem.hermite_grid import HermiteGrid, Line
from femconvex.imaging.settings import InversionSettings
from femconvex.imaging.starts.logarithmic.coefficients import Coefficients
from femconvex.imaging.starts.logarithmic.driver import build_system
from femconvex.imaging.starts.logarithmic.system import FourierSystem, Tuning
from femconvex.scan.incident import incident_wave, target_side
from femconvex.scan.measurement import Measurement
from femconvex.scan.plane.compression import compress
from femconvex.scan.plane.grid import Illumination, Scan
from femconvex.waves.scene import Scene
from femconvex.waves.series import sphere_field
from femconvex.waves.shapes import Sphere

LIGHTS = {
    "source off the axis": Illumination(np.array([0.7, -0.4, -2.5]), None),
    "oblique plane wave": Illumination(None, np.array([2, -3, 6]) / 7),
}
UNEQUAL_TUNING = Tuning(carleman=1.3, regularization=0.02, on_values=70, on_flux=3, on_back=11, on_sides=5)


def random_system(light, size=2, cells=(3, 2, 2), tuning=UNEQUAL_TUNING, invert_s=False):
    """Unequal in every respect, so that no two axes or terms can be mixed up unnoticed."""
    lines = tuple(map(Line, (-0.6, -0.2, 0.1), (0.5, 0.4, 0.9), cells))
    grid, basis = HermiteGrid(lines, size, MPI.COMM_WORLD), FrequencyBasis(size, np.pi, 2 * np.pi)
    lift = 0.01 * grid.with_ghosts(random_vector(grid, seed=99))
    return FourierSystem(grid, basis, Coefficients.of(basis, invert_s), light, tuning, lift, stretch=0.8)


def random_vector(grid, seed, scale=1.0):
    """The same on any number of ranks."""
    shape = (*(line.size for line in grid.lines), 2 * grid.components)
    vector = grid.new_vector()
    grid.take(scale * np.random.default_rng(seed).normal(size=shape), vector)
    return vector


def sphere_scene(c=3.0, centre=(0.15, -0.1, -0.68), half_width=0.6, **set_up):
    axis = np.linspace(-half_width, half_width, 21)
    defaults = {"x": axis, "y": axis, "wavenumbers": np.linspace(np.pi, 2 * np.pi, 31)}
    return Scene(targets=[Sphere(c=c, centre=centre, radius=0.18)], **defaults | set_up)


def mie_scan(scene, flux=True):
    """The exact scan of one sphere."""
    u, du_dn = sphere_field(scene)
    x, y, k = np.ix_(scene.x, scene.y, scene.wavenumbers)
    u0, dz = incident_wave(scene.source, scene.direction, x, y, scene.plane, k)
    side = target_side(scene.plane, scene.source, scene.direction)
    source, direction = (None if a is None else np.array(a) for a in (scene.source, scene.direction))
    return Measurement(
        x=scene.x,
        y=scene.y,
        z=scene.plane,
        k=scene.wavenumbers,
        u=u0 + u,
        du_dn=du_dn - side * dz if flux else None,
        source=source,
        direction=direction,
    )


def system_of(measurement, depth=None):
    scan = Scan.of(measurement)
    box = scan.behind(depth)
    return build_system(scan, compress(scan, box), box, InversionSettings(depth=depth), MPI.COMM_WORLD)


def dice(a, b):
    """The overlap of the regions above half the maximum."""
    a, b = a > a.max() / 2, b > b.max() / 2
    return 2 * (a & b).sum() / (a.sum() + b.sum())
