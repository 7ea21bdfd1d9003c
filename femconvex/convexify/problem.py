"""The statement of a Cauchy problem: physics and data, and nothing about how it is solved."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

# isort: split
import dolfinx
import ufl

from femconvex.errors import InputError
from femconvex.fem.boundary import exterior_facets
from femconvex.fem.fields import Field
from femconvex.fem.parallel import on_every_rank
from femconvex.fem.tiling import check_tiling

if TYPE_CHECKING:
    from femconvex.convexify.jet import Jet, Series

_NOT_A_DEVIATION = "must be a standard deviation: one number ≥ 0, or one for each value."


@dataclass(frozen=True, eq=False)
class Samples:
    """Noisy data at scattered boundary points. Every rank passes all of them.

    `points` has shape (n, dim), and `values` (n,) or (n, components). The noise has the standard deviation
    √(noise² + (relative_noise · |value|)²). Give either or both, as a number or one for each value.
    With neither, it is estimated from the data. What is masked, in any of the arrays, is left out.
    """

    points: ArrayLike
    values: ArrayLike
    _: KW_ONLY
    noise: ArrayLike | None = None
    relative_noise: ArrayLike | None = None

    def __post_init__(self) -> None:
        points, values = np.ma.asarray(self.points), np.ma.asarray(self.values)
        if points.ndim != 2 or values.ndim not in (1, 2) or len(points) != len(values) or not len(points):
            raise InputError(
                "Samples need points of shape (n, dim) and values of shape (n,) or (n, components), "
                f"not {points.shape} and {values.shape}."
            )
        for name in ("noise", "relative_noise"):
            if np.shape(getattr(self, name)) not in ((), values.shape):
                raise InputError(f"{name} {_NOT_A_DEVIATION}")
        table = SampleTable.of(self)
        if not len(table.points):
            raise InputError("All the samples are masked.")
        for name in ("points", "values"):
            if not np.isfinite(getattr(table, name)).all():
                raise InputError(f"The samples' {name} hold NaN or infinity. Mask those, or leave them out.")
        for name in ("noise", "relative_noise"):
            if not (np.isfinite(level := getattr(table, name)) & (level >= 0)).all():
                raise InputError(f"{name} {_NOT_A_DEVIATION}")


@dataclass(frozen=True)
class SampleTable:
    """Samples less their wholly masked rows, as plain arrays (sample, column): 0 unless `present`."""

    points: NDArray
    values: NDArray
    noise: NDArray
    relative_noise: NDArray
    present: NDArray
    noise_is_given: bool

    @classmethod
    def of(cls, samples: Samples, every_row: bool = False) -> "SampleTable":
        points, values = np.ma.asarray(samples.points, dtype=float), np.ma.asarray(samples.values)
        levels = (samples.noise, samples.relative_noise)
        arrays = [values, *(np.ma.asarray(0.0 if each is None else each, dtype=float) for each in levels)]

        def spread(array: NDArray) -> NDArray:
            return np.broadcast_to(array, values.shape).reshape(len(points), -1)

        present = ~np.any([spread(np.ma.getmaskarray(each)) for each in arrays], axis=0)
        present &= ~np.ma.getmaskarray(points).any(axis=1, keepdims=True)
        rows = present.any(axis=1) | every_row
        numbers, noise, relative = (np.where(present, spread(each.data), 0)[rows] for each in arrays)
        given = any(each is not None for each in levels)
        return cls(points.data[rows], numbers, noise, relative, present[rows], given)


@dataclass(frozen=True, eq=False)
class Projection:
    """Of an equation with a parameter t on the functions of a basis.

    Attributes:
        sides: For a jet, what the principal part acts on, and G.
        sums: The matrix that sums the series at some t.
        longer: Makes the problem with more terms, if the data allow them. Collective.
    """

    series: "Series"
    sides: Callable[["Jet"], tuple[Any, Any]]
    sums: NDArray
    longer: Callable[[], "CauchyProblem | None"]


@dataclass(frozen=True, eq=False)
class CauchyProblem:
    """Δv = G(x, v, ∇v), with v = `values` on the boundary and ∂v/∂ν = `flux` on Γ. Collective.

    G: returns UFL of v's shape.
    values, flux: the paper's g₁ and g₀. Each is a number, a callable of points as in DOLFINx, UFL, a
        Function, or Samples. The flux is the derivative along the outward normal.
    gamma: Γ, as a predicate of points, a pair (facet tags, tag), or an array of facets.
    values_on: "gamma" if the values are known on Γ alone.
    components: the number of equations of a system. v is then a vector, and ∇v has a row for each.
    complex_valued: whether v, G and the data may be complex.
    coupling, diffusion: M and A of the principal part M div(A ∇v), as arrays or UFL. A is a scalar or
        a matrix in space, and M a matrix over the components. Either may be a function of (x) that
        returns UFL, and A also one of (x, v) or (x, v, grad_v).
    """

    mesh: dolfinx.mesh.Mesh
    G: Callable[[Any, Any, Any], Any]
    _: KW_ONLY
    values: Field | Samples
    flux: Field | Samples
    gamma: Any
    values_on: Literal["boundary", "gamma"] = "boundary"
    components: int | None = None
    complex_valued: bool = False
    coupling: Any = None
    diffusion: Any = None

    def __post_init__(self) -> None:
        check_mesh(self.mesh)
        if isinstance(self.G, ufl.core.expr.Expr) or not callable(self.G):
            raise InputError("G must be a function of (x, v, grad_v) that returns UFL.")
        if self.values_on not in ("boundary", "gamma"):
            raise InputError(f'values_on must be "boundary" or "gamma", not {self.values_on!r}.')
        if self.components is not None and not (
            isinstance(self.components, Integral) and self.components > 0
        ):
            raise InputError(f"components must be a positive integer, not {self.components!r}.")
        gamma_facets(self)

    @property
    def _projection(self) -> "Projection | None":
        """If the components are the terms of one series, how the equations come from the user's."""
        return None


def check_mesh(mesh: Any) -> None:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError("mesh must be a DOLFINx mesh. From read_mesh's result, pass its .mesh.")
    if mesh.geometry.dim != mesh.topology.dim or mesh.topology.dim < 2:
        raise InputError(
            f"The mesh has {mesh.topology.dim}D cells in {mesh.geometry.dim}D space. It must "
            "fill a 2D or 3D domain: read a planar mesh with femconvex.read_mesh, which drops z."
        )
    check_tiling(mesh)


def gamma_facets(problem: CauchyProblem) -> NDArray:
    """The facets of Γ that this rank owns. Collective."""
    return marked_facets(problem.mesh, problem.gamma)


def marked_facets(mesh: dolfinx.mesh.Mesh, gamma: Any, name: str = "gamma") -> NDArray:
    """The owned facets of a part of the boundary, which is `name` in messages. Collective."""
    exterior, dim = exterior_facets(mesh), mesh.topology.dim - 1
    remedy = "Pass a predicate, a pair (facet tags, tag), or read_mesh(...).boundary(name)."
    if callable(gamma):
        mesh.topology.create_connectivity(dim, 0)
        facets = on_every_rank(
            mesh.comm, lambda: dolfinx.mesh.locate_entities_boundary(mesh, dim, partial(_marks, gamma))
        )
        remedy = "The predicate must hold at every vertex of a facet; compare coordinates with np.isclose."
    elif isinstance(gamma, tuple) and len(gamma) == 2 and isinstance(gamma[0], dolfinx.mesh.MeshTags):
        tags, tag = gamma
        if tags.dim != dim:
            raise InputError(f"The tags of {name} mark entities of dimension {tags.dim}, not facets.")
        facets = np.concatenate([np.zeros(0, dtype=np.int32), *map(tags.find, np.ravel(tag).tolist())])
        present = np.unique(np.concatenate(mesh.comm.allgather(np.unique(tags.values))))
        remedy = f"The tag is {tag}, and the facets have the tags {present.tolist()}."
    elif isinstance(gamma, np.ndarray) and gamma.dtype.kind in "iu":
        facets = gamma
    else:
        raise InputError(f"{name} cannot be {gamma!r}. {remedy}")
    owned = np.intersect1d(facets, exterior).astype(np.int32)
    if not mesh.comm.allreduce(len(owned), op=MPI.SUM):
        start = "Γ is empty: " * (name == "gamma")
        raise InputError(f"{start}{name} selects no facet of the boundary. {remedy}")
    return owned


def _marks(predicate: Callable[[NDArray], Any], points: NDArray) -> NDArray:
    marks = np.asarray(predicate(points))
    if marks.dtype != bool or marks.shape not in ((), points.shape[1:]):
        raise InputError(
            f"gamma returned {marks.dtype} of shape {marks.shape}. For points x of shape (3, n), a predicate "
            "must return n booleans, as np.isclose(x[1], 0) does."
        )
    return np.full(points.shape[1], marks)
