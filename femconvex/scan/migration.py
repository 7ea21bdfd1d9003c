"""Migration: the adjoint of Born's approximation, for a line of antennas over layers in 2D."""

import numpy as np
import scipy  # Its signal module is slow to load, and so loads on first use.
from numpy.typing import NDArray

from femconvex.scan.antennas import Antennas
from femconvex.scan.band import gain_between, pulse_in
from femconvex.scan.traces import Traces

# Nodes in the shortest wavelength: of the section, and of the antennas' waves along the line.
_NODES, _FINER = 6, 2
# In those wavelengths.
_DEEPEST, _MOST_HEIGHTS = 40, 4


def is_line(traces: Traces) -> bool:
    """Whether the antennas move along x in 2D, at a few heights above the first layer."""
    if len(traces.layers) < 2 or traces.sources is None or traces.sources.shape[1] != 2:
        return False
    heights = np.unique(np.r_[traces.sources[:, 1], traces.receivers[:, 1]])
    return len(heights) <= _MOST_HEIGHTS and bool(heights[0] >= traces.layers[1].top)


def midpoints(traces: Traces) -> NDArray:
    return (np.asarray(traces.sources)[:, 0] + traces.receivers[:, 0]) / 2


def scattered_part(traces: Traces) -> NDArray:
    """The samples less the direct wave, at a gain of 1. It is 0 at gaps."""
    incident = np.where(np.isfinite(traces.u), traces.incident(), np.nan)
    gain = pulse_in(traces.u, incident) if traces.unknown_pulse else gain_between(traces.u, incident) or 1
    return np.nan_to_num(traces.u / gain - incident)


def section(traces: Traces, deepest: float = _DEEPEST) -> tuple[NDArray, NDArray, NDArray]:
    """x, y, and at each node the share of the scattered field that a point there would explain.

    The traces must be a scalar ``is_line``. Those with one offset are a convolution along x. It goes at most
    ``deepest`` wavelengths down.
    """
    wavenumbers, sources = traces._wavenumbers().real, np.asarray(traces.sources)
    step, middles = 2 * np.pi / wavenumbers.max() / _NODES, midpoints(traces)
    y = _depths(traces, step)[-round(deepest * _NODES) :]
    x = middles.min() + step * np.arange(int(np.ptp(middles) / step) + 2)
    reach = min(len(x), len(y) + 2 * _NODES)
    halves = (traces.receivers[:, 0] - sources[:, 0]) / 2
    spans = step / _FINER * np.arange(_FINER * (reach + int(abs(halves).max() / step) + 2))
    points = Antennas(np.reshape(np.meshgrid(spans, y, indexing="ij"), (2, -1)).T)
    waves = {
        height: Antennas(np.tile([0, height], (len(points), 1)), background=traces._background)
        .at(traces.k, points)
        .reshape(len(spans), len(y), -1)
        .astype(np.complex64)
        for height in np.unique(np.r_[sources[:, 1], traces.receivers[:, 1]])
    }

    def wave(height: float, shift: float) -> NDArray:
        below, share = np.divmod(abs(np.arange(-reach, reach + 1) - shift / step) * _FINER, 1)
        below, share = below.astype(int), share[:, None, None].astype(np.float32)
        return waves[height][below] * (1 - share) + waves[height][below + 1] * share

    # The taper keeps the ends of the band from ringing.
    taper = np.sqrt(np.hanning(len(traces.k) + 2)[1:-1])
    data, image = scattered_part(traces) * taper, np.zeros((len(x) + 2 * reach, len(y)), complex)
    power = np.zeros(image.shape)
    keys = np.c_[np.round(halves / step, 1) * step, sources[:, 1], traces.receivers[:, 1]]
    kinds, kind_of = np.unique(keys, axis=0, return_inverse=True)
    for number, (half, sent, heard) in enumerate(kinds):
        rows, kernel = np.flatnonzero(kind_of == number), wave(sent, -half) * wave(heard, half)
        kernel *= (taper / np.linalg.norm(kernel, axis=(0, 1))).astype(np.float32)
        nodes, shares = np.divmod((middles[rows] - x[0]) / step, 1)
        first = int(nodes.min())
        nodes = nodes.astype(int) - first
        binned, counts = np.zeros((nodes.max() + 2, len(taper)), np.complex64), np.zeros(nodes.max() + 2)
        for shift, share in enumerate((1 - shares, shares)):
            np.add.at(binned, nodes + shift, data[rows] * share[:, None])
            np.add.at(counts, nodes + shift, share)
        covered = slice(first, first + len(binned) + 2 * reach)
        for line, own in zip(binned.T, kernel.transpose(2, 0, 1), strict=True):
            image[covered] += scipy.signal.fftconvolve(line[:, None], own.conj(), axes=0)
        power[covered] += scipy.signal.fftconvolve(counts[:, None], (abs(kernel) ** 2).sum(axis=2), axes=0)
    power = power[reach:-reach]
    # Where few traces see a node, little is made of it.
    power = np.maximum(power, 0.3 * power.max(axis=0))
    return x, y, abs(image[reach:-reach]) / (np.sqrt(power) * np.linalg.norm(data) + 1e-300)


def _depths(traces: Traces, step: float) -> NDArray:
    """Ascending heights, down to the delay at which the step of the band makes all depths repeat."""
    y, tops = traces.layers[1].top - step * np.arange(1, _DEEPEST * _NODES), [a.top for a in traces.layers]
    if len(traces.k) > 1:
        slowness = np.median(np.diff(traces._wavenumbers().real), axis=1)
        phases = 2 * step * np.cumsum(slowness[np.count_nonzero(np.c_[tops] > y, axis=0) - 1])
        y = y[: max(np.count_nonzero(phases < 0.85 * 2 * np.pi), 2 * _NODES)]
    return y[::-1]
