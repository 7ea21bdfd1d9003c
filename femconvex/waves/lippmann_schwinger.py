"""The solvers of u = u₀ + k² ∫ G (c - 1) u."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from femconvex.waves.green import LatticePotential
from femconvex.waves.medium import Responding, Response, Responses

_RESTART = 50
# A residual travels one way if its product with itself is less than this share of its energy.
_ONE_WAY = 0.01


def total_fields(
    potential: Callable[[NDArray], NDArray],
    response: Responding | Responses,
    incident: NDArray,
    start: NDArray,
    tolerance: float | NDArray,
    max_iterations: int,
) -> tuple[NDArray, bool]:
    """The total field for each row of ``incident``, and whether all met the tolerance.

    The operator is complex symmetric in the product u · response(v), so conjugate orthogonal CG needs
    one convolution a step and no Krylov basis. SciPy and PETSc offer it for neither that product nor
    many right-hand sides at once.
    """
    if isinstance(response, Responses) and not response.is_symmetric:
        return by_gmres(potential, response, incident, start, float(np.min(tolerance)), max_iterations)
    weight = response.weight

    def energy(a: NDArray) -> NDArray:
        return np.vecdot(a, weight * a).real

    # Each row is scaled to 1, as its products could otherwise leave the range of single precision.
    largest = weight.max() or 1
    weight = weight / largest
    scales = abs(incident).max(axis=1, keepdims=True) + np.float32(1e-30)
    incident = incident / scales
    goal = tolerance**2 * energy(incident)
    fields = np.empty_like(incident)
    rows, solved = np.arange(len(incident)), True
    u = start / scales
    residual = incident - u + potential(response(u))
    # Waves that all travel one way, as in a large smooth medium, are nearly orthogonal to each other in that
    # product, and the method would break down. Their mirror images, added to the start, pair with them.
    one_way = abs(np.vecdot(residual.conj(), response(residual))) < _ONE_WAY * largest * energy(residual)
    if (one_way := one_way & (energy(residual) > goal)).any():
        mirrored = residual[one_way].conj()
        u[one_way] += mirrored
        residual[one_way] -= mirrored - potential(response(mirrored))
    direction, density = np.zeros_like(u), np.zeros_like(u)
    previous = np.ones(len(u), u.dtype)
    for iteration in range(max_iterations + 1):
        left = energy(residual)
        unfinished = ~(left <= goal)
        going_on = unfinished & np.isfinite(left) & (iteration < max_iterations)
        if not going_on.all():
            # Adding the residual makes the field right where the contrast is zero, too.
            fields[rows[~going_on]] = (u + residual)[~going_on]
            solved = solved and not (unfinished & ~going_on).any()
            if not going_on.any():
                break
            rows, goal, u, residual, direction, density, previous = (
                a[going_on] for a in (rows, goal, u, residual, direction, density, previous)
            )
        moments = response(residual)
        product = np.vecdot(residual.conj(), moments)
        for vector, addition in ((direction, residual), (density, moments)):
            vector *= (product / previous)[:, None]
            vector += addition
        image = direction - potential(density)
        step = (product / np.vecdot(density.conj(), image))[:, None]
        u += step * direction
        residual -= step * image
        previous = product
    return fields * scales, solved


def by_gmres(
    potential: Callable[[NDArray], NDArray],
    response: Responding | Responses,
    incident: NDArray,
    start: NDArray,
    tolerance: float,
    max_iterations: int,
) -> tuple[NDArray, bool]:
    """As ``total_fields``, where that would stall or is wrong.

    It stalls in a weak medium many wavelengths across. The response of a ``Conductor`` among other media is
    symmetric only for fields that are waves.
    """
    fields, solved = np.array(start, np.complex64), True
    basis = np.empty((_RESTART + 1, fields.shape[1]), np.complex64)

    def scattered(u: NDArray) -> NDArray:
        return potential(response(u[None]))[0]

    for u, wave in zip(fields, incident, strict=True):
        goal, left = max(tolerance, 3e-4) * np.linalg.norm(wave), np.inf
        for _ in range(max_iterations // _RESTART + 1):
            basis[0] = wave - u + scattered(u)
            left = _gmres_cycle(scattered, u, basis, goal)
            if not goal < left < np.inf:
                break
        solved = solved and bool(left <= goal)
    return fields, solved


def _gmres_cycle(scattered: Callable[[NDArray], NDArray], u: NDArray, basis: NDArray, goal: float) -> float:
    """Improves u in place, given its residual in the basis's first row. Returns the norm of the new one.

    SciPy's GMRES ends with one more convolution, which is a fifth of a warm-started solve.
    """
    first = left = length = float(np.linalg.norm(basis[0]))
    # The residual's norm is the first over that of this vector, which is orthogonal to the matrix's columns.
    normal, hessenberg, n = np.ones(len(basis), complex), np.eye(len(basis), dtype=complex), 0
    while goal < left < np.inf and n + 1 < len(basis):
        basis[n] *= 1 / length
        basis[n + 1], n = scattered(basis[n]), n + 1
        # In single precision, Gram–Schmidt has to be done twice.
        for _ in range(2):
            overlaps = (basis[:n] @ basis[n].conj()).conj()
            basis[n] -= overlaps @ basis[:n]
            hessenberg[:n, n - 1] -= overlaps
        length = float(np.linalg.norm(basis[n])) + 1e-30
        hessenberg[n, n - 1], normal[n] = -length, normal[:n] @ hessenberg[:n, n - 1] / length
        left = first / float(np.linalg.norm(normal[: n + 1]))
    if n and np.isfinite(left):
        steps = np.linalg.lstsq(hessenberg[: n + 1, :n], first * np.eye(n + 1)[0])[0]
        u += steps.astype(np.complex64) @ basis[:n]
    return left


class Factorised:
    """The same equation for a scalar field, solved directly on the nodes that hold nearly all of the medium.

    Around a large conductor the Krylov solver takes hundreds of steps for each source.
    """

    def __init__(self, potential: LatticePotential, response: Response | Responses, nodes: NDArray) -> None:
        self._potential, self._nodes = potential, nodes
        self._moments = response(np.ones((1, len(response.weight)), np.complex64))[0, nodes]
        matrix = potential.between(nodes) * -self._moments
        matrix[np.diag_indices(len(nodes))] += 1
        self._factors = scipy.linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)

    def __call__(self, incident: NDArray) -> NDArray:
        inside = scipy.linalg.lu_solve(self._factors, incident[:, self._nodes].T, check_finite=False).T
        moments = np.zeros_like(incident)
        moments[:, self._nodes] = inside * self._moments
        fields = incident + self._potential(moments)
        fields[:, self._nodes] = inside
        return fields
