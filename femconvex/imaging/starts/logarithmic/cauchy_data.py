"""The value and the slope of v = log(u/u₀)/k² on Γ, as coefficients of the basis and the element."""

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline

from femconvex.backgrounds.green import green, green_slope
from femconvex.convexify.basis import FrequencyBasis
from femconvex.fem.hermite_grid import HermiteGrid
from femconvex.fem.parallel import on_every_rank, share
from femconvex.fem.tensor import along_axes
from femconvex.limits import require_memory
from femconvex.scan.plane.compression import AtNodes
from femconvex.scan.plane.grid import Scan

_WAVENUMBERS = 48
_SOURCE_SPACING = 0.16
_SOURCE_DEPTHS = np.array([0.2, 0.45, 0.8])


def cauchy_lift(scan: Scan, nodes: AtNodes, grid: HermiteGrid, basis: FrequencyBasis) -> NDArray:
    """A field (components, dofs) that holds the Cauchy data on Γ. Collective."""
    top = grid.lower[2]
    channels = nodes.at_samples(nodes.data) if nodes.has_flux and top == 0 else _continued(scan, nodes, grid)
    (x, to_x), (y, to_y) = (line.projection() for line in grid.lines[:2])
    # Each rank takes a strip of Γ.
    strip = list(share(len(x), grid.comm))
    k, k_weights = basis.quadrature(_WAVENUMBERS)
    traces = np.zeros((2, len(to_x), len(to_y), basis.size), complex)
    if strip:
        x, to_x = x[strip], to_x[:, strip]
        resample = [_resampling(old, new) for old, new in ((scan.x, x), (scan.y, y), (scan.k, k))]
        field, flux = (1 + along_axes(resample, channel) for channel in channels)
        u0, u0_slope = scan.illumination.wave(x[:, None, None], y[:, None], top, k)
        value = np.log(abs(field)) + 1j * np.unwrap(np.angle(field))
        slope = (flux / field - 1) * u0_slope / u0 * grid.steps[2]
        to_basis = basis(k).T * k_weights / k**2
        traces[:] = [along_axes([to_x, to_y], a @ to_basis.T) for a in (value, slope)]
    grid.comm.Allreduce(MPI.IN_PLACE, traces)
    i, j, level = grid.dof_index
    return np.ascontiguousarray((traces[np.minimum(level, 1), i, j] * (level < 2)[:, None]).T)


def _resampling(old: NDArray, new: NDArray) -> NDArray:
    return make_interp_spline(old, np.eye(len(old)), k=min(3, len(old) - 1))(new)


def _radiation(lateral_squared: NDArray, depth: NDArray, k: float, flux: bool) -> NDArray:
    """G on a plane from sources ``depth`` behind it, stacked with its outward derivative if asked."""
    r = np.sqrt(lateral_squared + depth * depth).astype(np.float32)
    field = green(3, float(k), r)
    return (
        np.stack([field, green_slope(3, float(k), r, field) * (depth / r).astype(np.float32)])
        if flux
        else field[None]
    )


def _continued(scan: Scan, nodes: AtNodes, grid: HermiteGrid) -> NDArray:
    """The scattered field and its flux on Γ, where the flux was not measured or Γ is not the detector plane.

    It is an outgoing wave, so it is the field of some sources behind Γ. The weakest sources that
    fit the data give its continuation, with none of the edge errors of an angular spectrum.
    """
    top, comm = grid.lower[2], grid.comm
    lateral = [
        np.arange(axis[0], axis[-1] + _SOURCE_SPACING / 2, _SOURCE_SPACING) for axis in (scan.x, scan.y)
    ]
    sx, sy, depth = (a.ravel() for a in np.meshgrid(*lateral, _SOURCE_DEPTHS, indexing="ij"))
    on_every_rank(comm, lambda: require_memory(150 * nodes.data[0].size * len(sx), "continuing the scan"))
    lateral_squared = (nodes.x[:, None, None] - sx) ** 2 + (nodes.y[:, None] - sy) ** 2
    continued = np.zeros((len(nodes.k), 2, len(nodes.x), len(nodes.y)), complex)
    for index in share(len(nodes.k), comm):
        k, data = nodes.k[index], nodes.data[index].ravel()
        # Deep sources are scaled up, or shallow ones would always be the cheaper explanation.
        to_plane = _radiation(lateral_squared, top + depth, k, nodes.has_flux) * depth
        matrix = (nodes.from_field[index][..., None] * to_plane).reshape(len(data), -1)
        gram = matrix @ matrix.conj().T
        signal = np.clip(np.vdot(data, data).real - len(data), 1.0, 1e5 * len(data))
        gram[np.diag_indices(len(data))] += np.trace(gram).real / signal
        strengths = matrix.conj().T @ scipy.linalg.solve(gram, data, assume_a="pos")
        u0, slope = scan.illumination.wave(nodes.x[:, None], nodes.y, top, k)
        continued[index] = (
            (_radiation(lateral_squared, depth, k, flux=True) * depth) @ strengths / [u0, -slope]
        )
    return nodes.interpolate(comm.allreduce(continued), lag=2 * top)
