"""What receivers record of the moments on a lattice."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.limits import available_memory
from femconvex.scan.antennas import Antennas
from femconvex.scan.experiments import pair_products
from femconvex.waves.green import direct_potential
from femconvex.waves.lattice import Lattice

_WAVES_AT_ONCE = 2_000_000
# Nodes beyond the outermost receiver. A spline's end conditions die out within them.
_MARGIN = 8
# A node of a convolution takes as long as so many values of the Green's function, and so many bytes.
_COST_OF_NODE, _BYTES_A_NODE = 40, 800


def received(
    lattice: Lattice, moments: NDArray, k: float, receivers: Antennas, sent: NDArray, heard: NDArray
) -> NDArray:
    """For each trace, the field of the moments of its source, ``sent``, at its receiver, ``heard``.

    ``moments`` has the shape (sources, components, *lattice.shape), and includes the factor k².
    """
    places = (receivers.places - lattice.lower) / lattice.spacing
    before = np.maximum(np.ceil(_MARGIN - places.min(axis=0)), 0)
    shape = before + np.maximum(np.ceil(places.max(axis=0)) + _MARGIN + 1, lattice.shape)
    used = moments.any(axis=(0, 1))
    is_quicker = _COST_OF_NODE * len(moments) * shape.prod() < len(receivers) * np.count_nonzero(used)
    is_plain = receivers.components == 1 and not receivers.background.interfaces
    if not (is_plain and is_quicker) or _BYTES_A_NODE * shape.prod() > available_memory() / 4:
        return _summed(lattice, moments, used, k, receivers, sent, heard)
    # Where each source has many receivers of its own, its field is found on a lattice that holds them all.
    wide = Lattice(lattice.spacing, tuple(lattice.first - before), tuple(shape.astype(int).tolist()))
    potential, field = direct_potential(receivers.background, wide, k, 1), np.zeros(len(sent), complex)
    padding = np.c_[before, shape - before - lattice.shape].astype(int)
    for source, own in enumerate(moments[:, 0]):
        values = potential(np.pad(own, padding).reshape(1, -1)).reshape(wide.shape)
        traces = np.flatnonzero(sent == source)
        field[traces] = _interpolated(values, places[heard[traces]] + before) / k**2
    return field


def _interpolated(values: NDArray, places: NDArray) -> NDArray:
    """By quintic splines, fitted only near those places."""
    low, high = np.floor(places.min(axis=0)).astype(int) - _MARGIN, np.ceil(places.max(axis=0)).astype(int)
    low = np.maximum(low, 0)
    near = values[tuple(map(slice, low, high + _MARGIN + 1))]
    return ndimage.map_coordinates(near, (places - low).T, order=5, mode="mirror")


def _summed(
    lattice: Lattice,
    moments: NDArray,
    used: NDArray,
    k: float,
    receivers: Antennas,
    sent: NDArray,
    heard: NDArray,
) -> NDArray:
    points = [axis[index] for axis, index in zip(lattice.axes(), np.nonzero(used), strict=True)]
    rows, field = moments[:, :, used].reshape(len(moments), -1), np.zeros(len(sent), complex)
    block = max(1, _WAVES_AT_ONCE // max(rows.shape[1], 1))
    for start in range(0, len(receivers), block):
        waves = receivers[start : start + block].waves(k, points)
        some = np.flatnonzero((start <= heard) & (heard < start + block))
        field[some] = pair_products(rows, waves.reshape(len(waves), -1), sent[some], heard[some] - start)
    return field
