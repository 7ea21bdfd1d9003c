"""The functional of contrast-source inversion.

With the contrast source w = -(Δ + k²)(u - u₀)/k², the wave equation says w = m u, where m = c - 1 is the same
in every experiment. The functional is

    Σ over experiments ∫ μ |w - m u|² / (|u₀|² |1 + βm|²)  +  the data's misfit  +  a penalty on m's edges.

m is eliminated: at each point it takes its best value. That is linear in R = m/(1 + βm), as the
residual is w - R(u + βw).
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from femconvex.fem.direct import summed
from femconvex.fem.parallel import share
from femconvex.imaging.starts.contrast_source.data_term import DataTerm
from femconvex.imaging.starts.contrast_source.edges import Edges
from femconvex.imaging.starts.contrast_source.system import System

# The weight of the norm of the unknown.
EPSILON = 1e-6
# How firmly R is tied to its smoothed copy, against the weight that the incident wave gives it.
TIE = 0.3
LARGEST_CONTRAST = 18.0


@dataclass(frozen=True)
class Material:
    """What m may be.

    Attributes:
        contraction: β. Strong targets ring inside, and 1 + βm keeps that from outweighing the rest. Without
            it the descent ends in a target that is too wide and too weak.
        general: Whether it may absorb, or be below 0. Otherwise it is real and positive.
        host_loss: So much less than the host can it absorb.
    """

    contraction: float
    general: bool = False
    host_loss: float = 0.0

    def contracted(self, m: NDArray) -> NDArray:
        metal = self.general & (m.imag > 0.99 * LARGEST_CONTRAST)
        return np.where(metal, 1 / self.contraction, m / (1 + self.contraction * m))

    def contrast(self, r: NDArray) -> NDArray:
        """A conductor, whose R is 1/β, shows as the largest loss."""
        m = r / (1 - self.contraction * r + 1e-9)
        return np.where(abs(m) > 1.01 * LARGEST_CONTRAST, 1j * LARGEST_CONTRAST, m)

    def nearest(self, r: NDArray) -> NDArray:
        """The nearest R that a passive material has."""
        if not self.general:
            return np.clip(r.real, 0, LARGEST_CONTRAST / (1 + self.contraction * LARGEST_CONTRAST))
        lowest = -0.95 / max(1 - 0.95 * self.contraction, self.contraction / 2)
        real = np.clip(r.real, lowest, 1 / self.contraction)
        # The line Im m = -host_loss is a circle in R.
        rest = 1 - self.contraction * real
        root = np.sqrt(np.maximum(1 - (2 * self.contraction * self.host_loss * rest) ** 2, 0))
        return real + 1j * np.maximum(r.imag, -2 * self.host_loss * rest**2 / (1 + root))


class Assembly(Protocol):
    def residual(self, y: NDArray, u: NDArray, r: NDArray) -> tuple[float, NDArray]:
        """This rank's Σ |y - R u|², and half its gradient by y."""


class TunedAssembly:
    """The weighted residual at the Gauss points, by matrix products. It equals the form in ``forms``."""

    def __init__(self, system: System, material: Material) -> None:
        self._system, self._contraction = system, np.float32(material.contraction)

    def residual(self, y: NDArray, u: NDArray, r: NDArray) -> tuple[float, NDArray]:
        return self.adjoint(y - r * u, r)

    def adjoint(self, residual: NDArray, r: NDArray) -> tuple[float, NDArray]:
        total, gradient, conjugate = 0.0, self._system.like_fields(), r.conj()
        for each, rows, out in zip(self._system.mine, residual, gradient, strict=True):
            total += float(np.sum(np.vecdot(rows, rows).real, dtype=float))
            adjoint = each.waves.adjoint(rows * (r * each.unscale).conj())
            adjoint *= each.scale.conj()
            np.subtract(rows * (1 - self._contraction * conjugate), adjoint, out=out)
        return total, gradient


class Functional:
    """Over the vector that TAO sees. All methods are collective.

    The vector holds x, where y = ``DataTerm.fields``(x), and then the copy z
    of R whose edges are penalised. With ``fixed``, R is given and the problem is linear.

    Attributes:
        r, z: R and its copy, at the point last evaluated.
        misfit: The equation's and the data's terms there.
    """

    def __init__(
        self,
        system: System,
        data: DataTerm,
        assembly: Assembly,
        material: Material,
        edges: Edges | None = None,
        fixed: NDArray | None = None,
    ) -> None:
        self._system, self._data, self._assembly = system, data, assembly
        self._material, self._edges, self._fixed = material, edges, fixed
        self._tuned = TunedAssembly(system, material)
        self._x_count = 2 * int(np.prod(system.shape))
        self._z_type = complex if material.general else float
        count = 0 if edges is None else len(system.weight) * (1 + material.general)
        own = share(count, system.comm)
        self._own_z, self._z_count = slice(own.start, own.stop), count
        power = sum((abs(each.incident) ** 2).sum(axis=(0, 1), dtype=float) for each in system.mine)
        power = summed(system.comm, power + np.zeros(len(system.weight)))
        self._tie = 0 * power if edges is None else TIE * (power + 0.02 * power.mean())
        # In these units the copy is about as stiff as x.
        self._z_unit = (TIE * (power + 0.2 * power.mean())) ** -0.5

    def vector(self, x: NDArray | None, r: NDArray) -> PETSc.Vec:
        """From this rank's part of x, or 0, and the start of the copy."""
        z = (r if self._material.general else r.real) / self._z_unit
        own = np.r_[
            np.zeros(self._x_count) if x is None else x,
            z.astype(self._z_type).view(float)[self._own_z],
        ]
        return PETSc.Vec().createWithArray(own, (len(own), None), comm=self._system.comm)

    def own_x(self, vector: PETSc.Vec) -> NDArray:
        return vector.array_r[: self._x_count].copy()

    def _unpacked(self, vector: PETSc.Vec) -> tuple[NDArray, NDArray]:
        system, parts = self._system, np.split(vector.array_r, [self._x_count])
        largest = np.array([max(each.max(initial=0), -each.min(initial=0)) for each in parts])
        system.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        z = np.zeros(self._z_count)
        x, z[self._own_z] = map(_rounded, parts, largest)
        z = summed(system.comm, z).view(self._z_type) * self._z_unit if self._z_count else 0 * self._z_unit
        return x.view(np.complex64).reshape(system.shape), z

    def _pack(self, by_x: NDArray, by_z: NDArray, out: PETSc.Vec) -> None:
        by_x *= 2
        by_z = by_z if self._material.general else by_z.real
        out.array[: self._x_count] = by_x.view(np.float32).ravel()
        out.array[self._x_count :] = 2 * (by_z * self._z_unit).astype(self._z_type).view(float)[self._own_z]

    def _scattered(self, y: NDArray) -> NDArray:
        """u - u₀ + βw, scaled as y is."""
        u = self._system.like_fields()
        for each, values, out in zip(self._system.mine, y, u, strict=True):
            np.multiply(each.waves(values * each.scale), each.unscale, out=out)
            out += values * (np.float32(self._material.contraction) * self._system.allowed)
        return u

    def _overlap(self, u: NDArray, y: NDArray) -> NDArray:
        """Σ conj(u) y at each point, over all the experiments.

        Sums whose order depends on the ranks are taken in double precision, or the descent would part ways.
        """
        total = np.zeros(u.shape[-1], complex)
        for left, right in zip(u, y, strict=True):
            total += (left.conj() * right).sum(axis=(0, 1), dtype=complex)
        return summed(self._system.comm, total)

    def value_and_gradient(self, vector: PETSc.Vec, gradient: PETSc.Vec) -> float:
        system, comm = self._system, self._system.comm
        x, self.z = self._unpacked(vector)
        y, modelled = self._data.fields(x)
        u = self._scattered(y)
        self._y, self._u = y, u
        for each, field in zip(system.mine, u, strict=True):
            field += each.incident
        self._stiffness = self._overlap(u, u).real + self._tie + 1e-12
        self._free = (self._overlap(u, y) + self._tie * self.z) / self._stiffness
        self.r = self._material.nearest(self._free) * system.allowed if self._fixed is None else self._fixed

        equation, by_y = self._assembly.residual(y, u, self.r.astype(np.complex64))
        misfit, by_data = self._data.misfit_of(modelled)
        norm = float(np.sum(np.vecdot(y, y).real, dtype=float))
        equation, norm = summed(comm, np.array([equation, norm]))
        self.misfit = equation + misfit
        value, by_z = self.misfit + EPSILON * norm, self._tie * (self.z - self.r)
        if self._edges is not None:
            penalty, pull = self._edges(self.z)
            value += penalty + np.vdot(self.z - self.r, by_z).real
            by_z = by_z + pull
        by_y += np.float32(EPSILON) * y
        self._pack(self._data.fields_adjoint(by_y, by_data), by_z, gradient)
        return float(value)

    def source_sizes(self) -> NDArray:
        """The norm of w/u₀ over the experiments, at the point last evaluated."""
        return np.sqrt(self._overlap(self._y, self._y).real / self._system.weight)

    def linearise(self, vector: PETSc.Vec) -> None:
        scratch = vector.duplicate()
        self.value_and_gradient(vector, scratch)
        scratch.destroy()

    def hessian_action(self, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        """Gauss–Newton's, in which R follows the change wherever no bound holds it."""
        x, z = self._unpacked(direction)
        (y, modelled), r = self._data.fields(x), self.r.astype(np.complex64)
        residual = y - r * self._scattered(y)
        change = (self._overlap(self._u, residual) + self._tie * z) / self._stiffness
        change = change.real * (self.r.real == self._free.real) + 1j * change.imag * (
            self.r.imag == self._free.imag
        )
        change = (change if self._material.general else change.real) * (self._fixed is None)
        by_y = self._tuned.adjoint(residual - change.astype(np.complex64) * self._u, r)[1]
        by_z = self._tie * (z - change) + (0 if self._edges is None else self._edges.curvature(z))
        by_data = self._data.misfit_of(modelled)[1] - self._data.misfit_of(0 * modelled)[1]
        self._pack(self._data.fields_adjoint(by_y + np.float32(EPSILON) * y, by_data), by_z, out)

    def precondition(self, residual: PETSc.Vec, out: PETSc.Vec) -> None:
        """The vector's own inner product is the preconditioner."""
        residual.copy(out)


def _rounded(values: NDArray, largest: float) -> NDArray:
    """To 20 bits of the ``largest`` on any rank.

    TAO's sums differ in their last bits with the number of ranks, and the descent would amplify that.
    """
    unit = 2.0 ** (np.frexp(largest)[1] - 20)
    steps = np.rint(values * (1 / unit), out=np.empty(len(values), np.float32), casting="same_kind")
    steps *= np.float32(unit)
    return steps
