"""Flat layers that may absorb: the ground, a slab, a wall."""

import itertools
from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.lossy import Lossy
from femconvex.backgrounds.protocol import Host
from femconvex.backgrounds.sommerfeld import Spectrum, Stack, contour, dipole_field, kernels, term_count
from femconvex.backgrounds.tables import Table

if TYPE_CHECKING:
    from femconvex.scan.antennas import Antennas

_MOST_FREQUENCIES = 48
# In radians. A receiver that is nearer its source, or that source's image, gets a smoothed field.
_NEAREST = 0.1
_FAR = (4.0, 20.0)
_AT_ONCE = 2_000_000


class Layered:
    """A ``Background`` of those ``media``, from the top down. Its sources are points."""

    def __init__(self, interfaces: Sequence[float], media: Sequence[Lossy]) -> None:
        self.interfaces, self._media = tuple(interfaces), media
        self._stack = Stack(np.array(interfaces, float))
        self._tables = lru_cache(_MOST_FREQUENCIES)(lambda k: dict[tuple, Table]())

    def host(self, k: float, height: float) -> Host:
        return self._media[int(self._stack.layer_of(np.array(height)))].host(k, height)

    def fields(
        self, antennas: "Antennas", k: Any, points: Sequence[NDArray], precision: type
    ) -> list[NDArray]:
        if precision is np.float64:
            fields = self._integrated(antennas, np.atleast_1d(k), points)
        else:
            fields = self.reflected(antennas, k, points)
        layers = self._stack.layer_of(points[-1])
        for layer, rows in _groups(self._stack.layer_of(antennas.places[:, -1])):
            if (layers == layer).any():
                own = [a[rows] if len(a) > 1 else a for a in (*points, layers == layer)]
                direct = self._media[layer].fields(antennas[rows], k, own[:-1], precision)
                for field, part in zip(fields, direct, strict=True):
                    field[rows] += part * own[-1]
        return fields

    def reflected(self, antennas: "Antennas", k: float, points: Sequence[NDArray]) -> list[NDArray]:
        stack, shape, heights = self._stack, np.broadcast(*points).shape[1:], antennas.places[:, -1]
        *horizontal, z = (np.broadcast_to(a[0], shape).ravel() for a in points)
        offsets = [
            (a - b[:, None]).astype(np.float32) for a, b in zip(horizontal, antennas.places.T, strict=False)
        ]
        distances, kind = _lengths(offsets), _kind(antennas)
        terms, sources = np.zeros((kind[1], *distances.shape), np.complex64), stack.layer_of(heights)
        for layer, columns in _groups(stack.layer_of(z)):
            paths = {side: stack.path(layer, side, z[columns]) for side in stack.sides(layer)}
            # In the source's own layer only the whole path counts, so all heights share the tables.
            for height, rows in _groups(np.where(sources == layer, np.inf, heights)):
                ways: list[tuple[int | None, NDArray]] = [(None, np.zeros((1, 1)))]
                if np.isinf(height):
                    ways = [(side, stack.path(layer, side, heights[rows, None])) for side in paths]
                block = (rows, columns) if slice in (type(rows), type(columns)) else np.ix_(rows, columns)
                for arriving, (leaving, start) in itertools.product(paths, ways):
                    table = self._table(k, kind, layer, arriving, leaving, height)
                    terms[:, *block] += table(distances[block], paths[arriving] + start)
        return [each.reshape(-1, *shape) for each in _components(antennas, terms, offsets, distances)]

    def _wavenumbers(self, k: Any) -> tuple[NDArray, NDArray]:
        """Of each layer, and the same with no loss."""
        c = np.array([medium.c_at(k) for medium in self._media])
        return k * np.sqrt(c), k * np.sqrt(c.real)

    def _table(
        self, k: float, kind: tuple[int, int], layer: int, arriving: int, leaving: int | None, height: float
    ) -> Table:
        """For a source in that layer, of the waves ``leaving`` by one side. Otherwise for one ``height``."""
        tables, key, stack = self._tables(k), (kind, layer, arriving, leaving, height), self._stack
        if key in tables:
            return tables[key]
        source = int(stack.layer_of(np.array(height))) if leaving is None else layer
        wavenumbers, lossless = self._wavenumbers(k)

        def integrand(kappa: NDArray) -> tuple[NDArray, NDArray]:
            spectrum = Spectrum(stack, wavenumbers, kappa, source, layer)
            starts = {a: stack.path(source, a, np.array(height)) for a in stack.sides(source)}
            terms = [
                spectrum.terms(kind[1], arriving, side) * np.exp(1j * spectrum.vertical[source] * start)
                for side, start in (starts if leaving is None else {leaving: 0.0}).items()
            ]
            return np.sum(terms, axis=0), spectrum.vertical[layer]

        finest, band = float(lossless[[source, layer]].max()), (lossless.min(), lossless.max())
        return tables.setdefault(key, Table(*kind, finest, band, integrand))

    def _integrated(self, antennas: "Antennas", k: NDArray, points: Sequence[NDArray]) -> list[NDArray]:
        """As ``reflected``, with no table, from each antenna to its own point. Equal pairs share the work."""
        stack, (dimension, count) = self._stack, _kind(antennas)
        offsets = [a - b[:, None] for a, b in zip(points[:-1], antennas.places.T, strict=False)]
        distances, heights = _lengths(offsets), antennas.places[:, -1] + 1j * points[-1][:, 0]
        wavenumbers, lossless = self._wavenumbers(k)
        terms, layers = np.zeros((count, len(antennas), len(k)), complex), len(self._media)
        traces, high = np.arange(len(antennas)), lossless.max()
        gaps = sum(abs(a[:, None] - stack.interfaces).min(axis=1) for a in (heights.real, heights.imag))
        # Far from the interfaces the integrands die out sooner, so those pairs get a path of their own.
        kinds = stack.layer_of(heights.real) * layers + stack.layer_of(heights.imag)
        for number, rows in _groups(kinds + layers**2 * np.searchsorted(_FAR, high * gaps)):
            (source, observer), rows = divmod(number % layers**2, layers), traces[rows]
            pairs, pair_of = np.unique(heights[rows], return_inverse=True)
            spans, span_of = np.unique((high * distances[rows, 0]).round(8) / high, return_inverse=True)
            starts = {side: stack.path(source, side, pairs.real) for side in stack.sides(source)}
            ends = {side: stack.path(observer, side, pairs.imag) for side in stack.sides(observer)}
            rises = np.min([*starts.values()], axis=0) + np.min([*ends.values()], axis=0)
            nearest = max(np.hypot(rises[pair_of], spans[span_of]).min(), _NEAREST / high)
            kappa, weights = contour(lossless.min(), high, max(spans[-1], 1 / high), nearest)
            matrices = kernels(dimension, count, kappa, weights, spans)
            for index, own in enumerate(wavenumbers.T):
                spectrum = Spectrum(stack, own, kappa, source, observer)
                sent, heard = (
                    {side: _phases(path, spectrum.vertical[layer]) for side, path in paths.items()}
                    for layer, paths in ((source, starts), (observer, ends))
                )
                spectra = np.sum(
                    [
                        spectrum.terms(count, a, b)[:, None] * (heard[a] * sent[b])
                        for a in heard
                        for b in sent
                    ],
                    axis=0,
                )
                for term, values, matrix in zip(terms, spectra, matrices, strict=True):
                    term[rows, index] = _entries(values, matrix, pair_of, span_of)
        return _components(antennas, terms, offsets, distances)


def _kind(antennas: "Antennas") -> tuple[int, int]:
    return antennas.dimension, term_count(antennas.dimension, antennas.components > 1)


def _groups(keys: NDArray) -> Iterator[tuple[Any, Any]]:
    """Each distinct key, and an index of its places."""
    if (keys == keys[0]).all():
        return iter([(keys[0].item(), slice(None))])
    return ((key, np.flatnonzero(keys == key)) for key in np.unique(keys).tolist())


def _lengths(offsets: list[NDArray]) -> NDArray:
    return abs(offsets[0]) if len(offsets) == 1 else np.sqrt(reduce(np.add, (a * a for a in offsets)))


def _phases(paths: NDArray, vertical: NDArray) -> NDArray:
    distinct, number = np.unique(paths, return_inverse=True)
    phases = 1j * np.outer(distinct, vertical)
    # Subnormal numbers would slow all that follows many times.
    return np.exp(phases, out=np.zeros_like(phases), where=phases.real > -60)[number]


def _entries(left: NDArray, right: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
    """Those of ``left @ right``."""
    if len(left) * right.shape[1] < 50 * len(rows):
        return (left @ right)[rows, columns]
    blocks = np.array_split(np.arange(len(rows)), len(rows) * len(right) // _AT_ONCE + 1)
    return np.concatenate([np.einsum("nk,kn->n", left[rows[a]], right[:, columns[a]]) for a in blocks])


def _components(
    antennas: "Antennas", terms: NDArray, offsets: list[NDArray], distances: NDArray
) -> list[NDArray]:
    if antennas.polarisations is None:
        return [terms[0]]
    bearing = [each / (distances + 1e-30) for each in offsets]
    return dipole_field(terms, bearing, antennas.polarisations.T[..., None].astype(distances.dtype))
