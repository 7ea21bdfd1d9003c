"""Seeded Cauchy problems with known solutions, for benchmarks/trust.py.

Every number is a Constant, so all of them share the forms of one equation on three elements.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.interpolate import RegularGridInterpolator

# isort: split
import basix
import dolfinx
import ufl

import femconvex
from femconvex.fem import boundary
from femconvex.fem.fields import evaluate, owned_cells

MESHES = Path(__file__).parents[1] / "meshes"

EQUATIONS = {
    "Poisson": {},
    "Helmholtz": {"linear": (-120, -5)},
    "reaction": {"linear": (0, 100), "cubic": (1, 20)},
    "sine": {"sine": (3, 12)},
    "Bratu": {"exponential": (-3, -0.5)},
    "eikonal": {"slope": (2, 12)},
    "convection": {"drift": (-25, 25)},
    "nonlinear diffusion": {"diffusion": (0.3, 2), "cubic": (0, 3)},
}
"""The range of each coefficient that is not zero."""

_TERMS = ("linear", "cubic", "sine", "exponential", "slope", "drift", "diffusion")
_DATA = ("exact", "noisy", "interpolated")


@dataclass(frozen=True)
class Case:
    name: str
    problem: femconvex.CauchyProblem
    start: Callable[[NDArray], NDArray] | None
    truth: Any

    def errors(self, solution: femconvex.Solution) -> tuple[NDArray, NDArray]:
        """The error and the uncertainty at points of all cells, as shares of half the truth's range."""
        mesh = self.problem.mesh
        points = basix.create_lattice(mesh.basix_cell(), 4, basix.LatticeType.equispaced, True)
        found, true, uncertainty = (
            evaluate(each, mesh, owned_cells(mesh), points, 1, "v", finite=False).ravel()
            for each in (solution.v, self.truth, solution.uncertainty)
        )
        return np.abs(found - true) / (np.ptp(true) / 2), uncertainty / (np.ptp(true) / 2)


def make_case(seed: int, narrow: bool = False) -> Case:
    """A `narrow` one has noisy samples, and a peak at the boundary that the equation does not give away."""
    random = np.random.default_rng([seed, 2] if narrow else seed)
    equation = list(EQUATIONS)[seed % len(EQUATIONS)]
    length, unit = 10 ** random.uniform(-3, 3), 10 ** random.uniform(-6, 6)
    offset = unit * random.choice([0, 0, 3, 1000])
    mesh, gamma, mesh_name = _mesh(random, length)
    sides = random.choice(["Γ alone", "values all round", "all round"], p=[0.35, 0.45, 0.2])
    if sides == "all round":
        gamma = boundary.exterior_facets(mesh)

    def constant(value: Any) -> dolfinx.fem.Constant:
        return dolfinx.fem.Constant(mesh, np.asarray(value, dtype=float))

    per_length, scale, origin = constant(1 / length), constant(unit), constant(offset)
    shape = _shape(seed, per_length * ufl.SpatialCoordinate(mesh), constant, ufl)
    shape += _peak(np.random.default_rng([seed, 3]), mesh, length, constant, narrow)
    truth = origin + scale * shape
    ranges = EQUATIONS[equation]
    c = {term: constant(random.uniform(*ranges[term]) if term in ranges else 0) for term in _TERMS}
    # A coefficient of zero must not meet an infinite exp.
    rate = constant("exponential" in ranges)

    def lower_terms(w: Any) -> Any:
        slope = ufl.grad(w) / per_length
        terms = c["linear"] * w + c["cubic"] * w**3 + c["sine"] * ufl.sin(3 * w) + c["drift"] * slope[0]
        return terms + c["exponential"] * ufl.exp(rate * w) + c["slope"] * ufl.sqrt(1e-4 + slope**2)

    def diffusion(x: Any, v: Any) -> Any:
        return 1 + c["diffusion"] * ((v - origin) / scale) ** 2

    def G(x: Any, v: Any, grad_v: Any) -> Any:
        source = ufl.div(diffusion(x, truth) * ufl.grad(truth))
        return source + scale * per_length**2 * (lower_terms((v - origin) / scale) - lower_terms(shape))

    data = {"values": truth, "flux": ufl.dot(ufl.grad(truth), ufl.FacetNormal(mesh))}
    kind = random.choice(_DATA, p=[0, 1, 0] if narrow else [0.5, 0.3, 0.2])
    facets = {"values": gamma if sides == "Γ alone" else boundary.exterior_facets(mesh), "flux": gamma}
    if kind == "noisy":
        level, told = 10 ** random.uniform(-3, -0.7), random.random() < 0.5
        data = {name: _samples(random, data[name], mesh, facets[name], level, told) for name in data}
        kind = f"{level:.1%} noise"
    elif kind == "interpolated":
        count = int(random.choice([12, 25, 60, 150]))
        data["values"] = _interpolated(
            lambda x: offset + unit * _shape(seed, x / length, float, np), mesh, count
        )
        kind = f"interpolated from {count}²"
    height, (across, up) = random.choice([0, 0, 2, 6]), random.uniform(1, 6, 2) / length

    def start(x: NDArray) -> NDArray:
        return offset + unit * height * np.sin(across * x[0] + 1) * np.cos(up * x[1])

    values_on = "gamma" if sides == "Γ alone" else "boundary"
    problem = femconvex.CauchyProblem(mesh, G, gamma=gamma, values_on=values_on, diffusion=diffusion, **data)
    name = f"{equation}; {mesh_name}; {sides}; {kind}; start {height}" + "; narrow" * narrow
    return Case(name, problem, start if height else None, truth)


def _mesh(random: np.random.Generator, length: float) -> tuple[dolfinx.mesh.Mesh, NDArray, str]:
    """A mesh within (-length, length)², its Γ, and its name."""
    kind = random.choice(["box", "triangles", "gmsh"], p=[0.55, 0.25, 0.2])
    if kind == "gmsh":
        groups = [("disc", "lower"), ("annulus", "outer"), ("annulus", "inner"), ("l_shape", "bottom")]
        name, group = groups[random.integers(len(groups))]
        named = femconvex.read_mesh(MESHES / f"{name}.msh", comm=MPI.COMM_SELF)
        mesh, gamma, name = named.mesh, named.boundary(group), f"{name}, {group}"
    else:
        across, depth = int(random.choice([4, 6, 10, 14, 20, 28])), random.choice([0.5, 1.0, 2.0])
        corners, cells = [(-1, -1), (1, depth - 1)], (across, max(2, round(across * depth / 2)))
        mesh = (
            femconvex.box_mesh(*corners, cells, MPI.COMM_SELF)
            if kind == "box"
            else dolfinx.mesh.create_rectangle(MPI.COMM_SELF, corners, cells)
        )
        gamma = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1], -1))
        name = f"{kind} {cells[0]}×{cells[1]}"
    mesh.geometry.x[:] *= length
    return mesh, gamma, name


def _shape(seed: int, x: Any, constant: Callable[[float], Any], library: Any) -> Any:
    """Two waves, and perhaps a bump and a front, of a size near 1, in NumPy or in UFL."""
    random = np.random.default_rng([seed, 1])

    def phase(least: float, greatest: float) -> Any:
        wave = random.uniform(least, greatest) * np.exp(2j * np.pi * random.random())
        return constant(wave.real) * x[0] + constant(wave.imag) * x[1] + constant(random.uniform(-2, 2))

    shape = 0.8 * library.sin(phase(0.8, 3)) + constant(random.uniform(0, 0.4)) * library.sin(phase(2, 8))
    bump, front = random.uniform(-0.8, 0.8, 2) * (random.random(2) < 0.35)
    away = sum((x[axis] - constant(random.uniform(-1, 0.6))) ** 2 for axis in (0, 1))
    shape += constant(bump) * library.exp(-constant(random.uniform(3, 25)) * away)
    return shape + constant(front) * library.atan(phase(2, 8))


def _peak(
    random: np.random.Generator,
    mesh: dolfinx.mesh.Mesh,
    length: float,
    constant: Callable[[Any], Any],
    present: bool,
) -> Any:
    """The harmonic function of a dipole just outside a random point of the boundary."""
    points, normals = boundary.spread_points(mesh, boundary.exterior_facets(mesh))
    number, distance = random.integers(len(points)), random.uniform(0.08, 0.3)
    offset = ufl.SpatialCoordinate(mesh) / constant(length) - constant(
        points[number] / length + distance * normals[number]
    )
    height = present * random.choice([-1, 1]) * random.uniform(0.15, 0.6)
    # The least term keeps it finite, should the dipole lie within another part of the domain.
    return ufl.dot(constant(-height * distance * normals[number]), offset) / (ufl.dot(offset, offset) + 1e-6)


def _samples(
    random: np.random.Generator,
    field: Any,
    mesh: dolfinx.mesh.Mesh,
    facets: NDArray,
    level: float,
    told: bool,
) -> femconvex.Samples:
    points = boundary.quadrature(mesh, facets)[0].positions
    values = boundary.evaluate_at_quadrature(field, mesh, facets, 1, "data").real.ravel()
    chosen = random.permutation(len(points))[: random.integers(30, 200)]
    noise = level * np.ptp(values) / 2
    noisy = values[chosen] + noise * random.normal(size=len(chosen))
    return femconvex.Samples(points[chosen], noisy, noise=noise if told else None)


def _interpolated(field: Any, mesh: dolfinx.mesh.Mesh, count: int) -> Callable[[NDArray], NDArray]:
    """The field's linear interpolant on a grid of `count` points a side, unrelated to the mesh."""
    lower, upper = mesh.geometry.x.min(axis=0)[:2], mesh.geometry.x.max(axis=0)[:2]
    axes = np.linspace(lower, upper, count).T
    values = field(np.array(np.meshgrid(*axes, indexing="ij")))
    interpolant = RegularGridInterpolator(axes, values, bounds_error=False, fill_value=None)
    return lambda x: interpolant(x[:2].T)
