"""χ² of a map on one lattice, and its gradient by the adjoint. The ranks share the sources."""

from functools import cached_property

import numpy as np
import scipy.fft
from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.fem.direct import summed
from femconvex.fem.parallel import on_every_rank
from femconvex.limits import require_memory
from femconvex.scan.experiments import Experiments, Sounding
from femconvex.scan.roughness import differences, noise_in, runs_in
from femconvex.waves.green import direct_potential
from femconvex.waves.lattice import Lattice
from femconvex.waves.liouville import Liouville
from femconvex.waves.lippmann_schwinger import by_gmres
from femconvex.waves.medium import Medium, Response
from femconvex.waves.radiation import Radiation

_MAX_ITERATIONS = 150
# Of the total field and of the adjoint one.
_TOLERANCE, _ADJOINT_TOLERANCE = 1e-3, 3e-2


class _Fields:
    """Of some sources at one wavenumber."""

    def __init__(self, sounding: Sounding, lattice: Lattice) -> None:
        self.sounding, self.radiation = sounding, Radiation(sounding, lattice)
        self._lattice, self._potential = (
            lattice,
            direct_potential(sounding.background, lattice, sounding.k, 1),
        )
        self.incident = sounding.incident(np.ix_(*lattice.axes()))[:, 0]
        self.total, self.solved = self.incident.copy(), True

    def _solve(self, incident: NDArray, fields: NDArray, tolerance: float) -> None:
        """In place, from the fields given."""
        for row in np.flatnonzero(incident.any(axis=1))[:, None]:
            # In single precision the solver's norms could leave its range.
            scale = abs(incident[row]).max()
            arguments = incident[row] / scale, fields[row] / scale, tolerance, _MAX_ITERATIONS
            found, solved = by_gmres(self._potential, self._response, *arguments)
            fields[row], self.solved = scale * found, self.solved and solved

    def scattered(self, medium: Medium) -> NDArray:
        self._response = Response(medium, self.sounding.k)
        self.solved = True
        if not np.isfinite(self.total).all():
            self.total = self.incident.copy()
        self._solve(self.incident, self.total, _TOLERANCE)
        return self.radiation.heard(self._response(self.total))

    def adjoint(self, weights: NDArray) -> NDArray:
        """The derivative of weights · scattered field by the contrast."""
        wave = self.radiation.back_projected(weights)
        self._solve(wave, adjoint := wave.copy(), _ADJOINT_TOLERANCE)
        return self._lattice.cell * np.einsum("sn,sn->n", self.total, adjoint).astype(complex)


class LatticeMisfit:
    """χ² = ‖data - scattered field‖² at the best gain. All calls are collective.

    It counts the data that are ``used``. The attributes refer to the map last evaluated.
    """

    def __init__(self, experiments: Experiments, lattice: Lattice, comm: MPI.Comm) -> None:
        self.experiments, self.lattice, self.comm = experiments, lattice, comm
        self._mine, self._rows, sources = list[_Fields](), list[NDArray](), list[NDArray]()
        for sounding in experiments.soundings:
            counts = [span.stop - span.start for span in sounding.spans]
            sources.append(np.repeat(np.arange(len(counts)), counts))
        self.sources = np.concatenate(sources)
        """The source of each datum."""
        self.used = np.ones(len(self.sources), bool)

        def prepare() -> None:
            count = sum(len(each.sources) for each in experiments.soundings) / comm.size
            require_memory(40 * count * lattice.size, "the fields of all the sources in the object")
            for n, (sounding, span) in enumerate(zip(experiments.soundings, experiments.spans, strict=True)):
                chosen = np.unique(sources[n])[(comm.rank + n) % comm.size :: comm.size]
                if len(chosen):
                    self._mine.append(
                        _Fields(sounding.with_sources(chosen).without_idle_receivers(), lattice)
                    )
                    self._rows.append(span.start + np.flatnonzero(np.isin(sources[n], chosen)))

        on_every_rank(comm, prepare)

    def evaluate(self, parts: NDArray) -> float:
        """``parts`` holds c - 1, the loss, and for sound perhaps the logarithm of the density."""
        contrast = (parts[0] + 1j * parts[1]).ravel()
        self._density = Liouville(parts[2], self.lattice) if len(parts) > 2 else None
        potential = self._density.potential if self._density else 0.0
        medium = Medium(self.lattice, contrast, np.zeros(len(contrast)), potential=potential)
        scattered = np.zeros(len(self.used), complex)
        for fields, rows in zip(self._mine, self._rows, strict=True):
            scattered[rows] = fields.scattered(medium)
        self.scattered = summed(self.comm, scattered)
        self.solved = self.comm.allreduce(all(each.solved for each in self._mine), op=MPI.LAND)
        return self.using(self.used)

    def using(self, used: NDArray) -> float:
        """χ² of those data alone, which the gradient then refers to as well."""
        self.used, experiments = used, self.experiments
        left, field = experiments.data - self.scattered, experiments.unit_gain + self.scattered
        change = np.vdot(field[used], left[used]) / np.vdot(field[used], field[used])
        self.gain, self.residual = 1 + change, left - change * field
        self.chi2 = float(np.linalg.norm(self.residual[used]) ** 2)
        return self.chi2

    @cached_property
    def _runs(self) -> NDArray:
        pairs = zip(self.experiments.soundings, self.experiments.spans, strict=True)
        return np.concatenate([span.start + runs_in(sounding) for sounding, span in pairs])

    def noise(self) -> float:
        """The variance of a datum's noise. The residual shows it better than the data did, which gave 1."""
        if np.isinf(self.experiments.noise_count):
            return 1.0
        scaled = differences(self.residual, self.experiments.unit_gain, np.ones(len(self.used)), self._runs)
        return min(noise_in(scaled), 1.0)

    def gradient(self) -> NDArray:
        """By the parts."""
        weights = self.gain * self.residual.conj() * self.used
        sums = np.zeros((2, self.lattice.size), complex)
        for fields, rows in zip(self._mine, self._rows, strict=True):
            sums += np.outer([-2, 2 / fields.sounding.k**2], fields.adjoint(weights[rows]))
        by_contrast, by_potential = summed(self.comm, sums)
        slopes = [by_contrast.real, -by_contrast.imag]
        if self._density:
            slopes += [*self._density.chain_rule(by_potential.real[None]).real]
        return np.reshape(slopes, (-1, *self.lattice.shape))

    def symbol(self) -> NDArray:
        """The spectrum of χ²'s Hessian at the middle of an empty lattice, as ``rfftn`` orders it.

        A soft medium hardly changes which wavenumbers the data see, and they are much the same everywhere.
        """
        shape, spread = self.lattice.shape, np.zeros(self.lattice.size)
        middle = np.ravel_multi_index([n // 2 for n in shape], shape)
        for fields, rows in zip(self._mine, self._rows, strict=True):
            moments = fields.incident * (np.arange(self.lattice.size) == middle)
            wave = fields.radiation.back_projected(fields.radiation.heard(moments).conj() * self.used[rows])
            spread += np.einsum("sn,sn->n", fields.incident, wave).real
        spread = 2 * self.lattice.cell**2 * summed(self.comm, spread).reshape(shape)
        # A window that falls to 0 keeps the spectrum from ringing below 0.
        radii = np.sqrt(sum((a * 2 / len(a.ravel()) - 1) ** 2 for a in np.ix_(*map(np.arange, shape))))
        window = np.cos(np.pi / 2 * np.minimum(radii, 1)) ** 2
        return np.maximum(scipy.fft.rfftn(scipy.fft.ifftshift(spread * window)).real, 0)
