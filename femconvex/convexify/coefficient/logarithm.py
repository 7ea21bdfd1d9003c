"""The paper's change of variable v = log(u/u₀), for samples."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree
from scipy.spatial import KDTree

from femconvex.convexify.problem import Samples, SampleTable
from femconvex.errors import InputError

_NEIGHBOURS = 6
# The logarithm of a sample is left out if its noise is more than this share of it.
_NOISIEST = 0.5


def log_ratio(
    values: Samples,
    reference: ArrayLike,
    flux: Samples | None = None,
    reference_flux: ArrayLike | None = None,
) -> tuple[Samples, Samples | None]:
    """From samples of u and of its flux to those of v = log(u/u₀) and of its flux, with their noise.

    `reference` and `reference_flux` are u₀ and its flux at the same points and t. The flux needs the values
    at its own points. A complex phase is unwrapped along neighbouring points and neighbouring t, around the
    nulls of u, and so that most of it lies within ±π. What noise swamps is masked.
    """
    u, u_variance, present = _whole(values)
    u0 = _like(reference, u, "reference")
    present &= (abs(u) * _NOISIEST) ** 2 > u_variance
    if not (np.iscomplexobj(u) or np.iscomplexobj(u0)):
        present &= u * u0 > 0
    if not (present & (u0 != 0)).any() or not u0[present].all():
        raise InputError("u/u₀ has no logarithm: u₀ is 0, or u is lost in its noise or has the other sign.")
    points, u, u0 = np.ma.filled(values.points, 0.0), np.where(present, u, 1), np.where(present, u0, 1)
    ratio, variance = u / u0, u_variance / abs(u) ** 2
    v = np.log(abs(ratio)) + (1j * _unwrapped(points, ratio, present) if np.iscomplexobj(ratio) else 0)
    of_values = _samples(values, v, variance, present)
    if flux is None:
        return of_values, None
    if reference_flux is None:
        raise InputError("The flux of v needs reference_flux, the flux of u₀.")
    slope, slope_variance, known = _whole(flux)
    distances, rows = KDTree(points).query(np.ma.filled(flux.points, 0.0))
    if slope.shape[1] != u.shape[1] or distances[known.any(axis=1)].max() > 1e-9 * np.ptp(points):
        raise InputError("The flux of v needs the values of u at each point and t of the flux.")
    change = slope / u[rows] - _like(reference_flux, slope, "reference_flux") / u0[rows]
    variance = (slope_variance + abs(slope) ** 2 * variance[rows]) / abs(u[rows]) ** 2
    return of_values, _samples(flux, change, variance, known & present[rows])


def _whole(samples: Samples) -> tuple[NDArray, NDArray, NDArray]:
    """The values, their variances and which are present, with all rows: (point, t)."""
    table = SampleTable.of(samples, every_row=True)
    return table.values, table.noise**2 + abs(table.relative_noise * table.values) ** 2, table.present


def _like(given: ArrayLike, samples: NDArray, name: str) -> NDArray:
    array = np.asarray(given)
    array = array[:, None] if samples.shape == (*array.shape, 1) else array
    if array.shape not in ((), samples.shape) or not np.isfinite(array).all():
        raise InputError(
            f"{name} must be finite, with the samples' shape {samples.shape}, not {array.shape}."
        )
    return np.broadcast_to(array, samples.shape)


def _samples(like: Samples, values: NDArray, variance: NDArray, present: NDArray) -> Samples:
    shape, given = np.shape(like.values), like.noise is not None or like.relative_noise is not None
    masked = np.ma.masked_array(values, ~present).reshape(shape)
    return Samples(like.points, masked, noise=np.sqrt(variance).reshape(shape) if given else None)


def _unwrapped(points: NDArray, ratio: NDArray, present: NDArray) -> NDArray:
    """The phase, summed along the tree of neighbouring samples whose logarithms differ least."""
    numbers, flat = np.arange(ratio.size).reshape(ratio.shape), ratio.ravel()
    near = KDTree(points).query(points, np.arange(min(_NEIGHBOURS + 1, len(points))) + 1)[1]
    a = np.r_[numbers[:, :-1].ravel(), np.repeat(numbers, near.shape[1], axis=0).ravel()]
    b = np.r_[numbers[:, 1:].ravel(), numbers[near.ravel()].ravel()]
    a, b = (each[present.ravel()[a] & present.ravel()[b]] for each in (a, b))
    # Near a null the phase turns fast, and is noisy.
    doubts = (0.1 + abs(np.log(flat[b] / flat[a]))) / np.minimum(np.minimum(abs(flat[a]), abs(flat[b])), 1)
    tree = minimum_spanning_tree(sparse.csr_matrix((doubts, (a, b)), shape=(ratio.size,) * 2))
    phase, (_, islands) = np.angle(flat), connected_components(tree, directed=False)
    for island in np.flatnonzero(np.bincount(islands) > 1):
        order, parents = breadth_first_order(tree, int(np.argmax(islands == island)), directed=False)
        for child in order[1:]:
            phase[child] = phase[parents[child]] + np.angle(flat[child] / flat[parents[child]])
        turns, counts = np.unique(np.round(phase[order] / (2 * np.pi)), return_counts=True)
        phase[order] -= 2 * np.pi * turns[counts.argmax()]
    return phase.reshape(ratio.shape)
