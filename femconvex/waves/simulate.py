"""Synthetic scans, from the Lippmann–Schwinger equation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.fft
from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.fem.parallel import on_every_rank, share
from femconvex.hooks import Progress, no_progress
from femconvex.limits import require_memory
from femconvex.scan.antennas import lamp
from femconvex.scan.incident import target_side
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces, listeners, senders
from femconvex.waves.forward import Sweep
from femconvex.waves.lattice import STENCIL, Lattice, interpolation
from femconvex.waves.reception import received
from femconvex.waves.scene import Scene, empty_traces

# k times the step of the central difference that gives the flux.
_FLUX_STEP = 0.02


def simulate(
    scene: Scene,
    *,
    noise: float = 0.0,
    seed: int = 0,
    comm: MPI.Comm | None = None,
    progress: Progress = no_progress,
) -> Measurement | Traces:
    """The scan of a scene. Collective; every rank gets it.

    A planar scene gives a ``Measurement`` with the flux, and a scene with receivers gives ``Traces``.
    Each sample is multiplied by 1 + ``noise`` × a uniform number in [-1, 1], as in the paper.
    """
    if not 0 <= noise < 1:
        raise InputError(f"the noise is {noise}: give a fraction from 0 to below 1, such as 0.1 for 10 %")
    if seed < 0:
        raise InputError(f"the seed is {seed}: give 0 or a positive whole number")
    comm = comm or MPI.COMM_WORLD
    if scene.receivers is not None:
        traces = empty_traces(scene)
        return with_noise(
            replace(traces, u=traces.incident() + scattered_traces(scene, comm, progress)), noise, seed
        )
    return with_noise(planar_scan(scene, *scattered_field(scene, comm, progress)), noise, seed)


def planar_scan(scene: Scene, scattered: NDArray, flux: NDArray) -> Measurement:
    """The scene's scan, from its scattered field and flux."""
    scan = Measurement(
        x=scene.x,
        y=scene.y,
        z=scene.plane,
        k=scene.wavenumbers,
        u=scattered,
        du_dn=flux,
        source=None if scene.source is None else np.array(scene.source),
        direction=None if scene.direction is None else np.array(scene.direction),
        length_unit=scene.length_unit,
        polarisation=scene.polarisation,
        speed=scene.speed,
    )
    return scan._combined(np.add, scan._empty())


def with_noise[Scan: (Measurement, Traces)](clean: Scan, noise: float, seed: int) -> Scan:
    """The paper's noise model."""
    factors = 1 + noise * np.random.default_rng(seed).uniform(-1, 1, (2, *clean.u.shape))
    if isinstance(clean, Traces) or clean.du_dn is None:
        return replace(clean, u=clean.u * factors[0])
    return replace(clean, u=clean.u * factors[0], du_dn=clean.du_dn * factors[1])


def scattered_traces(
    scene: Scene, comm: MPI.Comm, progress: Progress = no_progress, spacing: float | None = None
) -> NDArray:
    """The scattered field of each trace of a scene with receivers, (n, nk). Collective."""
    traces = empty_traces(scene)
    (sources, sent), (receivers, heard) = senders(traces).distinct(), listeners(traces).distinct()

    # The ranks share the wavenumbers, or the sources if only those are enough for all.
    band, lit = share(len(scene.wavenumbers), comm), range(len(sources))
    if len(scene.wavenumbers) < comm.size <= len(sources):
        band, lit = range(len(scene.wavenumbers)), share(len(sources), comm)
    mine = (lit.start <= sent) & (sent < lit.stop)

    def prepare() -> Callable[[float], NDArray]:
        places = np.concatenate([each.places for each in (sources, receivers) if not each.plane_waves])
        gap = min(target.clearance(list(places.T)).min() for target in scene.targets)
        sweep = Sweep(scene, sources[lit.start : lit.stop], gap, spacing)

        def solve(k: float) -> NDArray:
            field = np.zeros(len(sent), complex)
            for medium, own in zip(sweep.media, sweep.moments(k), strict=True):
                field[mine] += received(
                    medium.lattice, own, k, receivers, sent[mine] - lit.start, heard[mine]
                )
            return field

        return solve

    return _over_the_band(scene, (len(sent),), band, prepare, comm, progress)


def scattered_field(
    scene: Scene, comm: MPI.Comm, progress: Progress = no_progress, spacing: float | None = None
) -> tuple[NDArray, NDArray]:
    """The scattered field of a planar scene and its flux, each (nx, ny, nk). Collective."""

    def prepare() -> Callable[[float], NDArray]:
        gap = min(abs(corner[2] - scene.plane) for target in scene.targets for corner in target.bounds())
        sweep = Sweep(scene, lamp(scene.source, scene.direction, scene.polarisation), gap, spacing)
        planes = [_Plane(scene, medium.lattice) for medium in sweep.media]
        return lambda k: np.sum([a.heard(b[0], k) for a, b in zip(planes, sweep.moments(k), strict=True)], 0)

    band = share(len(scene.wavenumbers), comm)
    u, du_dn = _over_the_band(scene, (2, len(scene.x), len(scene.y)), band, prepare, comm, progress)
    return u, du_dn


def _over_the_band(
    scene: Scene,
    shape: tuple[int, ...],
    mine: range,
    prepare: Callable[[], Callable[[float], NDArray]],
    comm: MPI.Comm,
    progress: Progress,
) -> NDArray:
    """The sum of what each rank solves for at its wavenumbers, which come last in the result."""
    k = scene.wavenumbers
    on_every_rank(
        comm, lambda: require_memory(100 * np.prod(shape, dtype=float) * len(k), "the simulated scan")
    )
    fields = np.zeros((len(k), *shape), np.complex64)

    def solve_mine() -> None:
        solve = prepare()
        for done, index in enumerate(mine, 1):
            fields[index] = solve(k[index])
            progress("simulating", done * len(k) // len(mine), len(k))

    if scene.targets:
        on_every_rank(comm, solve_mine)
        comm.Allreduce(MPI.IN_PLACE, fields)
    return np.moveaxis(fields, 0, -1).astype(complex, order="C")


class _Plane:
    """The field is convolved onto a lattice-aligned grid in the plane, and interpolated from there."""

    def __init__(self, scene: Scene, lattice: Lattice) -> None:
        self._receiver = lamp((0, 0, 0), None, scene.polarisation)
        self._depths = lattice.axes()[2] - scene.plane
        self._side = target_side(scene.plane, scene.source, scene.direction)
        self._offsets, self._to_detectors = [], []
        for detectors, nodes in zip((scene.x, scene.y), lattice.axes(), strict=False):
            position = (detectors - nodes[0]) / lattice.spacing
            start = int(np.floor(position[0])) - STENCIL // 2
            count = int(position[-1]) - start + STENCIL // 2 + 1
            require_memory(8 * count * len(detectors), "the simulation of so wide an aperture")
            period = scipy.fft.next_fast_len(count + len(nodes) - 1)
            self._offsets.append(
                -lattice.spacing * (start + np.r_[np.arange(count), np.arange(count - period, 0)])
            )
            self._to_detectors.append(interpolation(count, position - start).astype(np.float32))
        self._periods = tuple(len(offsets) for offsets in self._offsets)
        require_memory(300.0 * self._periods[0] * self._periods[1], "the simulation of so wide an aperture")

    def heard(self, moments: NDArray, k: float) -> NDArray:
        """The field and the flux on the detectors."""
        spectrum = np.zeros((2, *self._periods), np.complex64)
        steps = self._side * _FLUX_STEP / k * np.array([1, -1])
        for layer in np.flatnonzero(moments.any(axis=(0, 1, 2))):
            z, x, y = np.ix_(self._depths[layer] + steps, *self._offsets)
            kernel = self._receiver.waves(k, [x, y, z]).reshape(-1, *spectrum.shape)
            density = scipy.fft.fft2(moments[..., layer], self._periods)
            spectrum += (scipy.fft.fft2(kernel, overwrite_x=True) * density[:, None]).sum(axis=0)
        along_x, along_y = self._to_detectors
        plane = scipy.fft.ifft2(spectrum)[:, : along_x.shape[1], : along_y.shape[1]]
        outer, inner = along_x @ plane @ along_y.T
        return np.array(
            [(outer + inner) / (2 * np.cos(_FLUX_STEP)), (outer - inner) * k / (2 * np.sin(_FLUX_STEP))]
        )
