"""A solved v(x, t), and whole arrays of dofs as the user's functions."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI  # noqa: F401  (DOLFINx needs MPI loaded first)
from numpy.typing import NDArray

# isort: split
import dolfinx

from femconvex.convexify.coefficient.terms import Terms
from femconvex.errors import InputError
from femconvex.fem.direct import global_nodes


def as_function(space: dolfinx.fem.FunctionSpace, dofs: NDArray, name: str) -> dolfinx.fem.Function:
    """A scalar function with the space's element, from whole dofs (node, part). Two parts make it complex."""
    scalar = space.sub(0).collapse()[0] if space.dofmap.bs > 1 else space
    function = dolfinx.fem.Function(
        scalar, dtype=np.complex128 if dofs.shape[1] == 2 else np.float64, name=name
    )
    values = np.ascontiguousarray(dofs).view(function.dtype)[:, 0]
    function.x.array[scalar.dofmap.list] = values[global_nodes(space)[space.dofmap.list]]
    return function


@dataclass(frozen=True, eq=False)
class History:
    """The field of each group of the terms, on one space."""

    space: dolfinx.fem.FunctionSpace
    terms: Terms
    fields: list[NDArray]

    def at(self, t: float) -> dolfinx.fem.Function:
        """Collective."""
        lower, upper = self.terms.groups[0].interval
        if not abs(t - (lower + upper) / 2) <= (0.5 + 1e-9) * (upper - lower):
            raise InputError(f"t must lie in the interval {(lower, upper)}, and {t} does not.")
        return as_function(self.space, self.terms.at(self.fields, np.array([t], dtype=float))[:, 0], "v")
