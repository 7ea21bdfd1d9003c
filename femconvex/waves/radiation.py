"""From the moments on a lattice to the data of a sounding, and back."""

from functools import reduce

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from femconvex.limits import require_memory
from femconvex.scan.experiments import Sounding
from femconvex.waves.green import direct_potential
from femconvex.waves.lattice import Lattice

# The receivers' waves are kept at all the nodes if they are at most so many values.
# Or if a lattice that holds the receivers, at so many values a node, would be no smaller.
_MOST_VALUES, _VALUES_A_NODE = 3e7, 20
# By dimension, the nodes along each axis from which a field is interpolated.
_STENCIL = {2: 10, 3: 8}


class Radiation:
    """It keeps each receiver's wave on the lattice, unless the receivers are too many for that.

    A rotating detector has new ones for every view. The field is then radiated onto a lattice that holds them
    all, and interpolated.
    """

    def __init__(self, sounding: Sounding, lattice: Lattice, most_values: float = _MOST_VALUES) -> None:
        self._sounding, self._lattice, receivers = sounding, lattice, sounding.receivers
        self._waves, values = None, len(receivers) * lattice.size * receivers.components
        stencil = _STENCIL[receivers.dimension]
        places = receivers.places / lattice.spacing - lattice.first
        before = np.maximum(np.ceil(stencil / 2 - places.min(axis=0)), 0).astype(int)
        shape = before + np.maximum(np.ceil(places.max(axis=0) + stencil / 2 + 1), lattice.shape).astype(int)
        if values <= max(most_values, _VALUES_A_NODE * shape.prod(dtype=float)) or receivers.components > 1:
            require_memory(8.0 * values, "the receivers' waves in the object")
            waves = receivers.waves(sounding.k, np.ix_(*lattice.axes())).reshape(len(receivers), -1)
            self._waves = np.multiply(waves, np.float32(sounding.k**2), out=waves)
            return
        needed = 40.0 * 2 ** len(shape) * shape.prod(dtype=float)
        require_memory(needed + 12.0 * len(sounding.data) * stencil ** len(shape), "the receivers' lattice")
        self._wide = Lattice(lattice.spacing, tuple(lattice.first - before), tuple(shape.tolist()))
        self._inner = tuple(slice(a, a + n) for a, n in zip(before, lattice.shape, strict=True))
        self._potential = direct_potential(sounding.background, self._wide, sounding.k, 1)
        band = sounding.k * lattice.spacing
        self._to_receivers = _interpolation(places + before, self._wide.shape, band, stencil)

    def heard(self, moments: NDArray) -> NDArray:
        """The data of each source's moments (sources, nodes)."""
        if self._waves is not None:
            return self._sounding.heard(moments, self._waves)
        data, padded = [], np.zeros(self._wide.shape, np.complex64)
        for mix, own in zip(self._sounding.mixes, moments, strict=True):
            padded[self._inner] = own.reshape(self._lattice.shape)
            mix = scipy.sparse.csr_array(mix)
            used = np.unique(mix.indices)
            data.append(mix[:, used] @ (self._to_receivers[used] @ self._potential(padded.reshape(1, -1))[0]))
        return np.concatenate(data)

    def back_projected(self, weights: NDArray) -> NDArray:
        """The transpose of ``heard``, with no conjugate."""
        if self._waves is not None:
            return self._sounding.back_projected(weights, self._waves)
        waves = np.empty((len(self._sounding.mixes), self._lattice.size), np.complex64)
        for wave, mix, span in zip(waves, self._sounding.mixes, self._sounding.spans, strict=True):
            used = np.flatnonzero(strengths := weights[span] @ mix)
            spread = strengths[used].astype(np.complex64) @ self._to_receivers[used]
            wave[:] = self._potential(spread[None]).reshape(self._wide.shape)[self._inner].ravel()
        return waves


def _interpolation(
    places: NDArray, shape: tuple[int, ...], band: float, stencil: int
) -> scipy.sparse.csr_array:
    """The matrix from the nodes to places (in spacings) that is best for wavenumbers up to ``band``."""
    offsets, count = np.arange(stencil), len(places)
    gram = np.sinc(band / np.pi * (offsets[:, None] - offsets)) + 1e-9 * np.eye(stencil)
    nodes = (np.floor(places.T).astype(np.int32) + 1 - stencil // 2)[..., None] + offsets.astype(np.int32)
    weights = (np.sinc(band / np.pi * (places.T[..., None] - nodes)) @ np.linalg.inv(gram)).astype(np.float32)
    strides = np.cumprod([1, *shape[:0:-1]], dtype=np.int32)[::-1, None, None]
    values = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(count, -1), weights)
    columns = reduce(lambda a, b: (a[:, :, None] + b[:, None]).reshape(count, -1), nodes * strides)
    starts = np.arange(count + 1) * values.shape[1]
    return scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), (count, int(np.prod(shape))))
