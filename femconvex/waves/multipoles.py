"""The scalar field that a few compact bodies scatter, from their T-matrices.

Waterman's null-field method gives the T-matrix of one body, which takes the partial waves that arrive to
those that it raises. The addition theorem carries them to the others. There is no lattice, so this is tens
of times quicker than the volume equation. All arrays hold the wavenumbers along their first axis.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.green import phasor
from femconvex.scan.antennas import Antennas
from femconvex.waves import special

type Surface = Callable[[NDArray], tuple[NDArray, NDArray]]
"""From unit vectors (d, n) to the distances along them, and normals that are 1 along them."""

# A body's outgoing waves hold beyond about this many of its longest radii.
_CLEAR = 1.1
_harmonics = cache(special.Harmonics)


@cache
def _sphere(dimension: int, orders: int, degree: int) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """A quadrature's directions and weights, and the harmonics there with their gradients."""
    points, weights = special.directions(dimension, degree)
    harmonics = _harmonics(dimension, orders)
    return points, weights, harmonics(points), harmonics.gradients(points)


def _green_factor(dimension: int, k: NDArray) -> NDArray:
    """G is this times the sum of outgoing times regular waves."""
    return np.full(k.shape, 0.25j) if dimension == 2 else 1j * k / (4 * np.pi)


def arriving(antennas: Sequence[Antennas], k: NDArray, centre: NDArray, orders: int) -> list[NDArray]:
    """For each wavenumber, its antennas' waves as regular waves about a centre: (waves, antennas)."""
    harmonics, counts = _harmonics(len(centre), orders), [len(each) for each in antennas]
    alike = all(np.array_equal(each.places, antennas[0].places) for each in antennas[1:])
    # Antennas that are the same at every wavenumber need their harmonics only once.
    places = antennas[0].places if alike else np.concatenate([each.places for each in antennas])
    k = k[:, None] if alike else np.repeat(k, counts)[None]
    if antennas[0].plane_waves:
        toward, radial = places.T, 1j ** np.arange(orders)[:, None, None] * phasor(k * (places @ centre))
    else:
        distance = np.linalg.norm(places - centre, axis=1)
        toward, radial = (places - centre).T / distance, special.hankel(len(centre), orders, k * distance)[1:]
        radial *= _green_factor(len(centre), k)
    waves = radial[harmonics.degrees]
    waves *= harmonics(toward)[:, None]
    return np.split(waves.reshape(len(waves), -1), np.cumsum(counts)[:-1], axis=1)


def translation(k: NDArray, offset: NDArray, to_orders: int, from_orders: int) -> NDArray:
    """The regular waves, ``offset`` away, of each unit moment at the origin: (k, to, from)."""
    dimension, distance, count = len(offset), np.linalg.norm(offset), to_orders + from_orders - 1
    points, weights, values, _ = _sphere(dimension, max(to_orders, from_orders), 2 * count)
    rows, columns = (_harmonics(dimension, each).degrees for each in (to_orders, from_orders))
    zonal = special.zonal(dimension, count, offset @ points / distance, False)[0] * weights
    gaunt = (zonal[:, None] * values[: len(rows)]) @ values[: len(columns)].T
    # The terms that vanish must do so exactly, as their radial functions are huge.
    order, (m, n) = np.arange(count)[:, None, None], np.ix_(rows, columns)
    gaunt *= np.array([1, 0, -1, 0])[(order + m - n) % 4] * (order <= m + n)
    radial = special.outgoing(dimension, count, k * distance)[0] * _green_factor(dimension, k)
    return (gaunt.reshape(count, -1).T @ radial.view(float)).view(complex).T.reshape(len(k), *gaunt.shape[1:])


class Scatterer:
    """A body that is symmetric about its centre. c is one number, or one for each k. Infinite, it is metal.

    For sound it has a ``density``, and is rigid if that is infinite.

    Attributes:
        directions: Those of its quadrature.
        moments: Its T-matrix, (k, waves, waves). That is ∫ k² (c - 1) u against each regular wave, for each
            such wave that arrives. A density adds its dipoles.
    """

    def __init__(
        self,
        centre: NDArray,
        surface: Surface,
        c: complex | NDArray,
        k: NDArray,
        orders: int,
        degree: int,
        density: float = 1.0,
    ) -> None:
        c, self._solid, self._density = np.broadcast_to(c, k.shape), bool(np.isinf(c).all()), density
        self.centre, self.orders, self._c, self._k = centre, orders, c[:, None, None], k[:, None, None]
        self._dimension = d = len(centre)
        half, weights, self._angular, gradients = _sphere(d, orders, degree)
        self.directions, self._degrees = np.c_[half, -half], _harmonics(d, orders).degrees
        self._radii, self._normals = surface(half)
        self.reach = float(self._radii.max())
        self._sideways = ((self._normals - half)[:, None] * gradients).sum(axis=0) / self._radii
        self._areas = 2 * np.pi * (d - 1) * weights * self._radii ** (d - 1)
        sizes = k[:, None] * self._radii
        outgoing = special.outgoing(d, orders, sizes)
        self._gradients = gradients
        # The inner waves' values on the surface, and the derivatives along its normals just outside.
        if self._solid:
            free = np.broadcast_to(self._angular + 0j, (len(k), *self._angular.shape))
            self._inner = (free, 0 * free) if np.isinf(density) else (0 * free, free)
        else:
            self._radial = special.regular(d, orders, sizes * c[:, None] ** 0.5)
            value, flux = self._traces(*self._radial, k * c**0.5)
            self._inner = value, flux / density
        # Scaled, so that the orders weigh alike in the solve.
        scales = 1 / abs(outgoing[0]).mean(axis=2).T[:, self._degrees, None]
        value, flux = self._traces(*outgoing, k)
        tests = np.concatenate([flux * self._areas, value * -self._areas], axis=2)
        regular = special.regular(d, orders, sizes)
        value, flux = self._traces(*regular, k)
        regular_tests = np.concatenate([flux * self._areas, value * -self._areas], axis=2)
        inner = np.concatenate(self._inner, axis=2)
        size = len(self._degrees)
        self.moments, self._inside = np.zeros((2, len(k), size, size), complex)
        # Even and odd waves do not mix.
        for parity in (0, 1):
            some = np.flatnonzero(self._degrees % 2 == parity)
            block, basis = (slice(None), *np.ix_(some, some)), inner[:, some].mT
            null_field = -_green_factor(d, k)[:, None, None] * scales[:, some] * (tests[:, some] @ basis)
            self._inside[block] = inside = np.linalg.inv(null_field) * scales[:, some].mT
            self.moments[block] = regular_tests[:, some] @ basis @ inside

    def _traces(self, values: NDArray, slopes: NDArray, k: NDArray) -> tuple[NDArray, NDArray]:
        """Waves with those radial functions on the surface, and their derivatives along its normals."""
        values, slopes = (a.swapaxes(0, 1)[:, self._degrees] for a in (values, slopes * k[:, None]))
        return values * self._angular, slopes * self._angular + values * self._sideways

    def changes(self, waves: NDArray, swellings: NDArray, contrasts: NDArray, densities: NDArray) -> NDArray:
        """The derivatives of ``moments @ waves``: (k, waves, sources, parameters).

        A parameter moves the surface by its row of ``swellings``, along the ``directions``. It moves c by its
        entry in ``contrasts``, which is (k, parameters), and the logarithm of the density by its entry in
        ``densities``. By reciprocity each is an integral over the surface.
        """
        inside, odd = (self._inside @ waves).mT, self._degrees % 2 == 1
        traces, weights = zip(*self._shape_derivative(), strict=True)
        trace = np.concatenate(traces, axis=2)
        weight = np.concatenate(np.broadcast_arrays(*(self._areas * each for each in weights)), axis=-1)
        front, back = (np.tile(each, len(traces)) for each in np.split(swellings, 2, axis=1))
        even_part, odd_part = ((inside * (odd == each)) @ trace * weight for each in (False, True))
        outward, across = (front + back) / 2, (front - back) / 2
        changes = np.empty((len(waves), len(odd), inside.shape[1] * len(front)), complex)
        for rows, same, other in ((~odd, even_part, odd_part), (odd, odd_part, even_part)):
            density = same[:, :, None] * outward + other[:, :, None] * across
            changes[:, rows] = trace[:, rows] @ density.reshape(len(waves), -1, front.shape[1]).mT
        changes = changes.reshape(*waves.shape, -1)
        if not self._solid:
            changes += self._overlaps(inside, odd)[..., None] * contrasts[:, None, None]
        if densities.any():
            products = (self._inner[0] * self._areas) @ self._inner[1].mT * (odd[:, None] == odd)
            changes += (products @ inside.mT)[..., None] * densities
        return (self._inside.mT @ changes.reshape(*waves.shape[:2], -1)).reshape(changes.shape)

    def _shape_derivative(self) -> list[tuple[NDArray, NDArray | float]]:
        """Its terms: each is the product of two waves' traces of one kind, times a weight."""
        (value, flux), rho, squares = self._inner, self._density, (self._normals**2).sum(axis=0)
        if self._solid and not np.isinf(rho):
            return [(flux, -1 / squares)]
        terms: list[tuple[NDArray, NDArray | float]] = [
            (value, self._k**2 * ((0 if self._solid else self._c / rho) - 1))
        ]
        if rho == 1:
            return terms
        radial = self.directions[:, None, None, : len(squares)]
        along = self._gradients[:, None] - radial * (radial * self._gradients[:, None]).sum(axis=0)
        if self._solid:
            gradient = np.broadcast_to(along / self._radii, (len(along), *value.shape))
        else:
            f, slope = (each.swapaxes(0, 1)[:, self._degrees] for each in self._radial)
            gradient = along * f / self._radii + radial * slope * self._k * self._c**0.5 * self._angular
            terms.append((flux, (rho - 1) / squares))
        normals = self._normals[:, None, None]
        tangential = gradient - normals * (normals * gradient).sum(axis=0) / squares
        return terms + [(each, 1 - 1 / rho) for each in tangential]

    def _overlaps(self, inside: NDArray, odd: NDArray) -> NDArray:
        """k²/ρ ∫ of those inner fields against each inner wave, by Green's identity with x·∇u."""
        (f, slope), d, wavenumber = self._radial, self._dimension, (self._k * self._c**0.5).ravel()
        z, n = wavenumber[:, None] * self._radii, np.arange(self.orders)[:, None, None]
        swollen = self._traces(z * slope, (2 - d) * slope + (n * (n + d - 2) / z - z) * f, wavenumber)
        overlaps = np.empty(inside.mT.shape, complex)
        for rows in (~odd, odd):
            value, flux = (((inside * rows) @ each * self._areas).mT for each in swollen)
            overlaps[:, rows] = (
                self._inner[1][:, rows] @ value - self._inner[0][:, rows] @ flux / self._density
            )
        return overlaps / (2 * self._c)


class Cluster:
    """Scatterers that scatter onto each other. Arrays of waves hold each one's in turn.

    ``reflected`` holds the regular waves that each unit moment raises by way of interfaces.
    """

    def __init__(self, scatterers: Sequence[Scatterer], k: NDArray, reflected: NDArray | float = 0.0) -> None:
        self.scatterers, self._k = scatterers, k
        ends = np.cumsum([0, *(each.moments.shape[1] for each in scatterers)]).tolist()
        self.spans = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.between = np.zeros((len(k), ends[-1], ends[-1]), complex)
        for (a, rows), (b, columns) in itertools.combinations(zip(scatterers, self.spans, strict=True), 2):
            self.between[:, rows, columns] = block = translation(k, a.centre - b.centre, a.orders, b.orders)
            self.between[:, columns, rows] = block.mT
        self.between += reflected
        self._system = np.eye(ends[-1]) - self.raised(self.between)

    def arriving(self, antennas: Sequence[Antennas]) -> list[NDArray]:
        each = [arriving(antennas, self._k, a.centre, a.orders) for a in self.scatterers]
        return [np.concatenate(waves) for waves in zip(*each, strict=True)]

    def carried(self, centre: NDArray, orders: int) -> NDArray:
        """The regular waves about a centre, of each unit moment. A body that may enclose it gives none."""
        return np.concatenate(
            [
                translation(self._k, centre - a.centre, orders, a.orders)
                if np.linalg.norm(centre - a.centre) > _CLEAR * a.reach
                else np.zeros(
                    (len(self._k), len(_harmonics(len(centre), orders).degrees), a.moments.shape[1])
                )
                for a in self.scatterers
            ],
            axis=2,
        )

    def of_reflections(self, sent: NDArray, heard: NDArray, number: int, orders: int) -> NDArray:
        """From a ball's regular waves (waves, antennas) to the field of each order's unit reflection.

        That is (sources, receivers, orders), at the wavenumber with that number.
        """
        dimension = len(self.scatterers[0].centre)
        degrees = _harmonics(dimension, orders).degrees
        sent = sent / _green_factor(dimension, self._k)[number]
        ends = np.searchsorted(degrees, range(orders + 1))
        return np.stack([sent[a:b].T @ heard[a:b] for a, b in itertools.pairwise(ends)], -1)

    def raised(self, waves: NDArray) -> NDArray:
        """The moments that each scatterer would raise alone."""
        pairs = zip(self.scatterers, self.spans, strict=True)
        return np.concatenate([each.moments @ waves[:, span] for each, span in pairs], axis=1)

    def coupled(self, moments: NDArray) -> NDArray:
        """Those moments, with all that they raise in the others in turn."""
        return moments if not self.between.any() else np.linalg.solve(self._system, moments)
