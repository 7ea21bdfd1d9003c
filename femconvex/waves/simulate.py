"""Synthetic scans, from the Lippmann–Schwinger equation."""

from dataclasses import replace

import numpy as np
import scipy.fft
from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.errors import InputError, SolverError
from femconvex.fem.parallel import on_every_rank, share
from femconvex.fem.tensor import along_axes
from femconvex.hooks import Progress, no_progress
from femconvex.limits import require_memory
from femconvex.scan.incident import incident_wave, target_side
from femconvex.scan.measurement import Measurement
from femconvex.waves.green import VolumePotential, radiation
from femconvex.waves.lattice import STENCIL, Lattice, interpolation
from femconvex.waves.lippmann_schwinger import total_fields
from femconvex.waves.scene import Scene, sample_contrast

_SPLIT = 3
_TOLERANCE = 1e-4
_MAX_ITERATIONS = 5000
_RECYCLED = 6


def simulate(
    scene: Scene,
    *,
    noise: float = 0.0,
    seed: int = 0,
    comm: MPI.Comm | None = None,
    progress: Progress = no_progress,
) -> Measurement:
    """The total field and its flux on the scene's detectors. Collective; every rank gets the scan.

    Each sample is multiplied by 1 + ``noise`` × a uniform number in [-1, 1], as in the paper.
    """
    if not 0 <= noise < 1:
        raise InputError(f"the noise is {noise}: give a fraction from 0 to below 1, such as 0.1 for 10 %")
    if seed < 0:
        raise InputError(f"the seed is {seed}: give 0 or a positive whole number")
    u, du_dn = scattered_field(scene, comm or MPI.COMM_WORLD, progress)
    x, y = np.ix_(scene.x, scene.y)
    u0, dz = incident_wave(
        scene.source, scene.direction, x[..., None], y[..., None], scene.plane, scene.wavenumbers
    )
    clean = Measurement(
        x=scene.x,
        y=scene.y,
        z=scene.plane,
        k=scene.wavenumbers,
        u=u0 + u,
        du_dn=du_dn - target_side(scene.plane, scene.source, scene.direction) * dz,
        source=None if scene.source is None else np.array(scene.source),
        direction=None if scene.direction is None else np.array(scene.direction),
        length_unit=scene.length_unit,
    )
    return with_noise(clean, noise, seed)


def with_noise(clean: Measurement, noise: float, seed: int) -> Measurement:
    """The paper's noise model."""
    factors = 1 + noise * np.random.default_rng(seed).uniform(-1, 1, (2, *clean.u.shape))
    return replace(
        clean, u=clean.u * factors[0], du_dn=None if clean.du_dn is None else clean.du_dn * factors[1]
    )


def scattered_field(
    scene: Scene, comm: MPI.Comm, progress: Progress = no_progress, spacing: float | None = None
) -> tuple[NDArray, NDArray]:
    """The scattered field and its flux, each (nx, ny, nk). Collective: the ranks share the wavenumbers."""
    k = scene.wavenumbers
    needed = 200 * len(scene.x) * len(scene.y) * len(k)
    on_every_rank(comm, lambda: require_memory(needed, "the simulated scan"))
    fields = np.zeros((len(k), 2, len(scene.x), len(scene.y)), np.complex64)
    if scene.targets:
        solver = on_every_rank(comm, lambda: _Sweep(scene, spacing))
        mine = share(len(k), comm)
        failed = []
        for done, index in enumerate(mine, 1):
            fields[index], converged = solver.solve(k[index])
            if not converged:
                failed.append(k[index])
                break
            progress("simulating", done * len(k) // len(mine), len(k))
        if failed := comm.allreduce(failed):
            raise SolverError(
                f"the forward solver did not converge at k = {failed[0]:g} in {_MAX_ITERATIONS} steps: "
                "the targets are too resonant. Lower their c or size, or the band"
            )
        comm.Allreduce(MPI.IN_PLACE, fields)
    u, du_dn = fields.transpose(1, 2, 3, 0).astype(complex, order="C")
    return u, du_dn


class _Sweep:
    """Solves one scene at ascending wavenumbers, in a frame where the plane is z = 0 and z is depth."""

    def __init__(self, scene: Scene, spacing: float | None) -> None:
        self._scene = scene
        self._side = target_side(scene.plane, scene.source, scene.direction)
        corners = np.concatenate([target.bounds() for target in scene.targets])
        corners[:, 2] = abs(corners[:, 2] - scene.plane)
        lower, upper = corners.min(0), corners.max(0)
        if spacing is None:
            densest = max(np.max(target.c) for target in scene.targets)
            spacing = 2 * np.pi / scene.wavenumbers[-1] / max(28, 8 * np.sqrt(densest))
            thinnest = min(np.ptp(target.bounds(), axis=0).min() for target in scene.targets)
            spacing = float(np.clip(min(lower[2] / 3, thinnest / 4), spacing / 2, spacing))
        lower, upper = lower - spacing / 2, upper + spacing / 2
        # The first layer lies at the targets' top rather than on a multiple of the spacing, which may be 0.
        self._top = max(lower[2], corners[:, 2].min() / 2)
        require_memory(
            2000 * np.prod((upper - lower) / spacing + STENCIL), "the grid around the scene's targets"
        )
        self._lattice = lattice = Lattice.around(np.r_[lower[:2], 0], upper - [0, 0, self._top], spacing)
        x, y, z = lattice.fine_axes(_SPLIT)
        fine = sample_contrast(scene.targets, (x, y, self._z(z)[:: self._side]), blur=spacing / _SPLIT).real
        contrast = along_axes(lattice.restrictions(_SPLIT, 1 / 12), fine[:, :, :: self._side])
        self._contrast = contrast.astype(np.float32).ravel()
        self._layers = np.flatnonzero(contrast.any(axis=(0, 1)))
        self._recent: list[NDArray] = []
        self._prepare_plane()

    def _z(self, lattice_z: NDArray) -> NDArray:
        return self._scene.plane + self._side * (self._top + lattice_z)

    def _prepare_plane(self) -> None:
        """The field is convolved onto a lattice-aligned grid in the plane, and interpolated from there."""
        h = self._lattice.spacing
        offsets, self._to_detectors = [], []
        for detectors, nodes in zip((self._scene.x, self._scene.y), self._lattice.axes(), strict=False):
            position = (detectors - nodes[0]) / h
            start = int(np.floor(position[0])) - STENCIL // 2
            count = int(position[-1]) - start + STENCIL // 2 + 1
            require_memory(8 * count * len(detectors), "the simulation of so wide an aperture")
            period = scipy.fft.next_fast_len(count + len(nodes) - 1)
            offsets.append(h * (start + np.r_[np.arange(count), np.arange(count - period, 0)]))
            self._to_detectors.append(interpolation(count, position - start).astype(np.float32))
        require_memory(80 * len(offsets[0]) * len(offsets[1]), "the simulation of so wide an aperture")
        self._lateral_squared = offsets[0][:, None] ** 2 + offsets[1] ** 2

    def solve(self, k: float) -> tuple[NDArray, bool]:
        lattice, scene = self._lattice, self._scene
        x, y, z = np.ix_(*lattice.axes())
        incident = incident_wave(scene.source, scene.direction, x, y, self._z(z), k)[0].reshape(1, -1)
        scale = abs(incident).max()
        incident = (incident / scale).astype(np.complex64)
        potential = VolumePotential(lattice.shape, lattice.spacing, k)
        start = self._recycled_start(potential, incident)
        field, converged = total_fields(
            potential, self._contrast, incident, start, _TOLERANCE, _MAX_ITERATIONS
        )
        self._recent = [*self._recent[1 - _RECYCLED :], field[0]]
        return scale * self._on_detectors((self._contrast * field).reshape(lattice.shape), k), converged

    def _recycled_start(self, potential: VolumePotential, incident: NDArray) -> NDArray:
        """The best combination of the fields at the last few wavenumbers."""
        if not self._recent:
            return incident
        basis = np.array(self._recent)
        inside = self._contrast != 0
        weight = np.sqrt(abs(self._contrast[inside]))
        images = (basis - potential(self._contrast * basis))[:, inside] * weight
        mix = np.linalg.lstsq(images.T, incident[0, inside] * weight, rcond=1e-6)[0]
        return mix[None] @ basis

    def _on_detectors(self, density: NDArray, k: float) -> NDArray:
        spectrum = np.zeros((2, *self._lateral_squared.shape), np.complex64)
        for layer in self._layers:
            depth = np.array(self._top + layer * self._lattice.spacing)
            kernel = scipy.fft.fft2(radiation(self._lateral_squared, depth, k, flux=True), overwrite_x=True)
            spectrum += kernel * scipy.fft.fft2(density[:, :, layer], self._lateral_squared.shape)
        along_x, along_y = self._to_detectors
        plane = scipy.fft.ifft2(spectrum)[:, : along_x.shape[1], : along_y.shape[1]]
        return self._lattice.spacing**3 * (along_x @ plane @ along_y.T)
