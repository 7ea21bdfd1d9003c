"""v = log(u/u₀) and its flux on the rim of the hull, from the samples at the receivers.

The receivers may lie anywhere. So the weakest contrast sources in the hull that give their samples are found
first, and their wave is read on the rim.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy import ndimage
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree
from scipy.spatial import KDTree

from femconvex.scan.antennas import Antennas
from femconvex.scan.experiments import Sounding
from femconvex.scan.hull import Hull, View, rays, spread_directions
from femconvex.scan.region import grid_points
from femconvex.waves.lattice import Lattice
from femconvex.waves.radiation import Radiation

# In wavelengths: the step along the rim by dimension, the step across it, and the sources' lattice.
_ALONG, _ACROSS, _SPACING = {2: 0.2, 3: 0.45}, 0.05, 0.31
# A contrast source is the incident wave times a function that is smooth over this many wavelengths. It fades
# out toward the rim over as many as the second number.
_SMOOTH, _FADE = 0.17, 0.6
_STEPS = 8
# u is near a null where its logarithm changes faster than this, against k, or where it is this much weaker
# than around it.
_STEEP, _NULL = 0.9, 0.3


@dataclass(frozen=True, eq=False)
class Rim:
    """Points on the hull, the directions from its middle to them, and the pairs (2, n) of neighbours."""

    points: NDArray
    outward: NDArray
    pairs: NDArray

    @classmethod
    def of(cls, hull: Hull) -> "Rim":
        d = len(hull.middle)
        outward = spread_directions(d, int(np.pi * (hull.width / _ALONG[d]) ** (d - 1)))
        near = KDTree(outward).query(outward, 4 * d - 5)[1][:, 1:]
        return cls(
            hull.rim(outward), outward, np.array([np.arange(near.size) // near.shape[1], near.ravel()])
        )


@dataclass(frozen=True, eq=False)
class CauchyData:
    """Of one source at one wavenumber. ``trust`` is 1 where the data are sure, and 0 where there are none."""

    source: Antennas
    k: float
    values: NDArray
    flux: NDArray
    trust: NDArray


def cauchy_data(sounding: Sounding, hull: Hull, rim: Rim) -> Iterator[CauchyData]:
    """For each source."""
    k, count = sounding.k, len(sounding.sources)
    lower, upper = hull.bounds()
    lattice = Lattice.centred(lower, upper, _SPACING * 2 * np.pi / k)
    sides = np.concatenate([rim.points + side * _ACROSS * rim.outward for side in (-1, 1)])
    sensors = Antennas(sides, background=sounding.background)
    every, blank = scipy.sparse.eye_array(len(sides), format="csr"), np.zeros(count * len(sides))
    on_rim = replace(sounding, receivers=sensors, mixes=[every] * count, data=blank)
    moments = _contrast_sources(sounding, hull, lattice)
    # The waves of the rim would serve only once, so they are not worth their memory.
    scattered = Radiation(on_rim, lattice, most_values=0).heard(moments).reshape(count, 2, -1)
    ratios = 1 + scattered / sounding.incident(list(sides.T)).reshape(count, 2, -1)
    for number, (inner, outer) in enumerate(ratios):
        view, ratio = View(sounding, number), (inner + outer) / 2
        lit = (rays(view.source, rim.points) * rim.outward).sum(axis=1)
        phase, reached = unwrapped(ratio, rim, int(lit.argmin()), k)
        # Where the wave enters nothing is scattered yet. Elsewhere only the receivers can tell.
        known = reached & ((lit < 0) | view.sees(rim.points))
        flux = (outer - inner) / (2 * _ACROSS * ratio)
        yield CauchyData(view.source, k, np.log(abs(ratio)) + 1j * phase, flux, known * _clear(ratio, rim))


def _contrast_sources(sounding: Sounding, hull: Hull, lattice: Lattice) -> NDArray:
    """By conjugate gradients on the normal equations, for all the sources at once."""
    radiation, axes = Radiation(sounding, lattice), lattice.axes()
    fade = np.clip(hull.depth(grid_points(axes)) / _FADE, 0, 1).astype(np.float32)
    carrier = sounding.incident(np.ix_(*axes))[:, 0] * fade
    owners = np.repeat(np.arange(len(carrier)), [span.stop - span.start for span in sounding.spans])
    width = 2**0.5 * _SMOOTH / _SPACING

    def by_source(a: NDArray, b: NDArray) -> NDArray:
        return np.bincount(owners, (a.conj() * b).real, len(carrier))

    residual, moments = sounding.data.copy(), np.zeros_like(carrier)
    direction, previous = np.zeros_like(carrier), np.ones(len(carrier))
    for _ in range(_STEPS):
        slope = (carrier * radiation.back_projected(residual.conj())).conj()
        smooth = slope.reshape(-1, *lattice.shape)
        smooth = ndimage.gaussian_filter(smooth, width, axes=range(1, smooth.ndim)).reshape(slope.shape)
        size = np.vecdot(slope, smooth).real.astype(float) + 1e-300
        direction = smooth * carrier + (size / previous).astype(np.float32)[:, None] * direction
        image, previous = radiation.heard(direction), size
        step = size / (by_source(image, image) + 1e-300)
        moments += step.astype(np.float32)[:, None] * direction
        residual -= step[owners] * image
    return moments


def _clear(ratio: NDArray, rim: Rim) -> NDArray:
    """|u| against that nearby, up to 1. In a null the logarithm is noisy, and too sharp for the mesh."""
    largest = np.minimum(abs(ratio), 1)
    for _ in range(max(round(1 / _ALONG[rim.points.shape[1]]), 1)):
        np.maximum.at(largest, rim.pairs[0], largest[rim.pairs[1]])
    return np.minimum(abs(ratio) / largest, 1)


def unwrapped(ratio: NDArray, rim: Rim, first: int, k: float) -> tuple[NDArray, NDArray]:
    """The phase, carried from the point ``first`` along the smoothest paths, and where it is certain.

    Two paths around a null differ by 2π. If some do, the phase is not carried past any null.
    """
    a, b = rim.pairs
    change, clear = np.log(ratio[b] / ratio[a]), _clear(ratio, rim)
    steepness = abs(change) / (k * np.linalg.norm(rim.points[a] - rim.points[b], axis=1))
    doubts = np.maximum(steepness / _STEEP, _NULL / np.minimum(clear[a], clear[b]))
    tree = minimum_spanning_tree(scipy.sparse.csr_matrix((doubts, (a, b)), shape=(len(ratio),) * 2))
    order, parents = breadth_first_order(tree, first, directed=False)
    phase, steps = np.angle(ratio), np.angle(ratio / ratio[np.maximum(parents, 0)])
    for child in order[1:]:
        phase[child] = phase[parents[child]] + steps[child]
    torn = abs(phase[b] - phase[a] - change.imag) > np.pi
    if not torn.any():
        return phase, np.isin(np.arange(len(ratio)), order)
    # The null that tore the phase may be any that is about as deep as the tear.
    kept = doubts < min(1, 0.6 * doubts[torn].min())
    sure = scipy.sparse.csr_matrix((doubts[kept], (a[kept], b[kept])), shape=tree.shape)
    labels = connected_components(sure, directed=False)[1]
    return phase, labels == labels[first]
