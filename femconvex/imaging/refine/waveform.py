"""The misfit between the echo and the Lippmann–Schwinger model, and its derivatives.

The medium is a sum of contrasts on small patches of one lattice. The ranks share the wavenumbers.
"""

from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.fem.parallel import on_every_rank
from femconvex.imaging.refine.effort import Effort
from femconvex.limits import require_memory
from femconvex.scan.echo import Echo
from femconvex.waves.green import radiation
from femconvex.waves.lattice import Lattice
from femconvex.waves.lippmann_schwinger import Potential, total_fields

_MAX_ITERATIONS = 150
_PATCH_SWEEPS = 4
# The Jacobian only steers the minimiser, so it is cheap: few receiver modes, loosely solved.
_MOST_MODES, _WEAKEST_MODE, _MODE_TOLERANCE = 48, 4e-3, 0.02


@dataclass
class _Receivers:
    """One patch at one wavenumber. ``matrix`` takes a density on it to the data."""

    potential: Potential
    matrix: NDArray
    modes: NDArray | None = None
    mode_waves: NDArray = field(init=False)
    mode_fields: NDArray = field(init=False)


@dataclass
class _Wavenumber:
    index: int
    potential: Potential
    patches: list[_Receivers]
    incident: NDArray
    total: NDArray
    adjoint: NDArray | None = None


class Waveform:
    """χ² = ‖residual‖², with the best constant gain. The methods are collective.

    ``misfit`` fixes the medium. Its attributes and the other methods refer to that medium.

    Attributes:
        echoes: The modelled echo of each patch, in the units and shape of the data.
        gain, residual: data = gain × (incident + echoes) + residual.
        solved: Whether every field met the tolerance.
    """

    def __init__(
        self, echo: Echo, patches: list[Lattice], comm: MPI.Comm, effort: Effort, tolerance: float = 2e-4
    ) -> None:
        self._echo, self._comm, self._tolerance, self.patches = echo, comm, tolerance, patches
        corners = np.array([corner for patch in patches for corner in (patch.lower, patch.upper)])
        self._whole = Lattice.around(corners.min(0), corners.max(0), patches[0].spacing)
        self._windows = [self._whole.window(patch) for patch in patches]
        # Dealt out in turn, since higher wavenumbers take more iterations.
        mine = range(comm.rank, len(echo.k), comm.size)
        each = 8 * echo.data[0].size * sum(patch.size for patch in patches) + 100 * self._whole.size
        on_every_rank(comm, lambda: require_memory(each * (len(mine) + 3), "the waveform fit"))
        self._mine = [self._prepare(index, effort) for index in mine]

    def _prepare(self, index: int, effort: Effort) -> _Wavenumber:
        echo, k = self._echo, self._echo.k[index]
        potentials = {a.shape: effort.potential(a, k) for a in {self._whole, *self.patches}}
        x, y, z = np.ix_(*self._whole.axes())
        incident = echo.illumination.wave(x, y, z, k)[0].astype(np.complex64).reshape(1, -1)
        receivers = []
        for patch in self.patches:
            x, y, z = patch.axes()
            lateral = (echo.x[:, None, None, None] - x[:, None]) ** 2 + (echo.y[:, None, None] - y) ** 2
            matrix = radiation(lateral[..., None], z, k, echo.has_flux).reshape(-1, patch.size)
            matrix *= (patch.spacing**3 * echo.from_field[index]).astype(np.complex64).reshape(-1, 1)
            receivers.append(_Receivers(potentials[patch.shape], matrix))
        return _Wavenumber(index, potentials[self._whole.shape], receivers, incident, incident.copy())

    def _on_patches(self, whole: NDArray) -> list[NDArray]:
        return [whole.reshape(self._whole.shape)[window] for window in self._windows]

    def misfit(self, contrasts: list[NDArray]) -> float:
        echo = self._echo
        self._contrasts = [contrast.astype(np.float32).ravel() for contrast in contrasts]
        self._medium = np.zeros(self._whole.size, np.float32)
        for part, contrast in zip(self._on_patches(self._medium), contrasts, strict=True):
            part += contrast
        self.solved = True
        self.echoes = np.zeros((len(contrasts), *echo.data.shape), complex)
        for each in self._mine:
            each.total = self._solve(each, each.incident, each.total, self._tolerance)
            for number, total in enumerate(self._on_patches(each.total)):
                density = self._contrasts[number] * total.ravel()
                self.echoes[number, each.index].flat = each.patches[number].matrix @ density
        self._comm.Allreduce(MPI.IN_PLACE, self.echoes)
        self.solved = self._comm.allreduce(self.solved, op=MPI.LAND)
        self._with_incident = echo.unit_gain + self.echoes.sum(axis=0)
        self.gain, self.residual = fit_gain(echo, self.echoes.sum(axis=0))
        return float(np.vdot(self.residual, self.residual).real)

    def _solve(self, each: _Wavenumber, incident: NDArray, start: NDArray, tolerance: float) -> NDArray:
        if len(self.patches) > 1:
            start = self._sweep_patches(each, incident, start.copy(), tolerance)
        total, solved = total_fields(
            each.potential, self._medium, incident, start, tolerance, _MAX_ITERATIONS
        )
        self.solved &= solved
        return total if np.isfinite(total).all() else incident

    def _sweep_patches(
        self, each: _Wavenumber, incident: NDArray, total: NDArray, tolerance: float
    ) -> NDArray:
        """Solve each patch in the field of the others, which saves most convolutions on the whole lattice."""
        weight = np.sqrt(abs(self._medium))
        goal, previous = tolerance * np.linalg.norm(weight * incident), np.inf
        for _ in range(_PATCH_SWEEPS):
            residual = incident - total + each.potential(self._medium * total)
            size = np.linalg.norm(weight * residual)
            if size <= goal or size > previous / 2:
                break
            previous = size
            views = (self._on_patches(a) for a in (residual, total, self._medium))
            for patch, contrast, left, part, medium in zip(
                each.patches, self._contrasts, *views, strict=True
            ):
                wave = left.reshape(1, -1)
                change = total_fields(patch.potential, contrast, wave, wave, max(0.02, goal / size / 2), 60)[
                    0
                ]
                part += (change * (abs(contrast) > abs(medium.ravel()) / 2)).reshape(part.shape)
        return total

    def gradient(self) -> list[NDArray]:
        """The derivative of χ² by the contrast at each node of each patch, from one adjoint solve."""
        gradient = np.zeros(self._whole.size)
        for each in self._mine:
            weights = (self.gain * self.residual[each.index].conj()).astype(np.complex64).ravel()
            wave = np.zeros_like(each.incident)
            for part, patch in zip(self._on_patches(wave), each.patches, strict=True):
                part[:] = (weights @ patch.matrix).reshape(part.shape)
            # The adjoint wave changes with the residual; only its scattered part is worth keeping.
            start = (
                wave
                if each.adjoint is None or abs(each.adjoint).max() > 3 * abs(wave).max()
                else wave + each.adjoint
            )
            adjoint = self._solve(each, wave, start, 10 * self._tolerance)
            each.adjoint = adjoint - wave
            gradient -= 2 * (adjoint * each.total).real[0]
        self._comm.Allreduce(MPI.IN_PLACE, gradient)
        return self._on_patches(gradient)

    def sensitivities(self) -> list[NDArray]:
        """For each patch, real rows (rows, nodes) from a change of contrast to one of this rank's modes.

        By reciprocity a row is the total field times the field that a receiver mode would send in. The
        latter is solved on its patch alone. Not collective.
        """
        rows: list[list[NDArray]] = [[np.zeros((0, patch.size), np.float32)] for patch in self.patches]
        for each in self._mine:
            for number, (patch, total) in enumerate(
                zip(each.patches, self._on_patches(each.total), strict=True)
            ):
                contrast = self._contrasts[number]
                if patch.modes is None:
                    patch.modes = _leading_modes(patch.matrix, contrast)
                    patch.mode_waves = patch.mode_fields = patch.modes.conj().T @ patch.matrix
                strength = np.linalg.norm(patch.mode_waves * np.sqrt(abs(contrast)), axis=1)
                tolerance = np.minimum(_MODE_TOLERANCE * (strength[0] / (strength + 1e-30)) ** 0.4, 0.2)
                patch.mode_fields = total_fields(
                    patch.potential, contrast, patch.mode_waves, patch.mode_fields, tolerance, 40
                )[0]
                product = patch.mode_fields * total.ravel()
                rows[number] += [product.real, product.imag]
        return [np.concatenate(parts) for parts in rows]

    def hessian(self, pulled_back: list[NDArray]) -> NDArray:
        """Half the Gauss–Newton Hessian, from the ``sensitivities`` as rows over each patch's parameters."""
        size = sum(rows.shape[1] for rows in pulled_back)
        blocks, along_gain = [np.zeros((0, size))], np.zeros(size, complex)
        starts = [0] * len(pulled_back)
        for each in self._mine:
            columns = []
            modes = [np.asarray(patch.modes) for patch in each.patches]
            common, triangle = np.linalg.qr(np.concatenate(modes, axis=1))
            counts = [basis.shape[1] for basis in modes]
            for number, part in enumerate(np.split(triangle, np.cumsum(counts)[:-1], axis=1)):
                real, imaginary = np.split(pulled_back[number][starts[number] :][: 2 * counts[number]], 2)
                columns.append(part @ (real + 1j * imaginary))
                starts[number] += 2 * counts[number]
            jacobian = np.concatenate(columns, axis=1).astype(complex)
            along_gain += (self._with_incident[each.index].ravel().conj() @ common) @ jacobian
            blocks += [jacobian.real, jacobian.imag]
        stacked = np.concatenate(blocks)
        hessian = stacked.T @ stacked
        self._comm.Allreduce(MPI.IN_PLACE, hessian)
        along_gain = self._comm.allreduce(along_gain) / np.linalg.norm(self._with_incident)
        explained_by_gain = np.array([along_gain.real, along_gain.imag])
        return abs(self.gain) ** 2 * (hessian - explained_by_gain.T @ explained_by_gain)


def fit_gain(echo: Echo, modelled: NDArray) -> tuple[complex, NDArray]:
    """The constant gain that best fits a modelled echo to the data, and the residual."""
    total = echo.unit_gain + modelled
    change = np.vdot(total, echo.data - modelled) / np.vdot(total, total)
    return complex(1 + change), echo.data - modelled - change * total


def _leading_modes(matrix: NDArray, contrast: NDArray) -> NDArray:
    """An orthonormal basis of the data that sources inside the target can give."""
    inside = np.flatnonzero(contrast >= 0.2 * contrast.max())
    sample = matrix[:, inside[np.unique(np.linspace(0, len(inside) - 1, 2 * _MOST_MODES + 1).astype(int))]]
    sample = sample.astype(complex)
    energies, vectors = np.linalg.eigh(sample.conj().T @ sample)
    keep = np.flatnonzero(energies > _WEAKEST_MODE**2 * energies[-1])[::-1][:_MOST_MODES]
    return (sample @ (vectors[:, keep] / np.sqrt(energies[keep]))).astype(np.complex64)
