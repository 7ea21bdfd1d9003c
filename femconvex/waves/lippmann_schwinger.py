"""The Krylov solver for u = u₀ + k² ∫ G (c - 1) u."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

type Potential = Callable[[NDArray], NDArray]
"""k² ∫ G f for each row f of a (count, nodes) array."""


def total_fields(
    potential: Potential,
    contrast: NDArray,
    incident: NDArray,
    start: NDArray,
    tolerance: float | NDArray,
    max_iterations: int,
) -> tuple[NDArray, bool]:
    """The total field for each row of ``incident``, and whether all met the tolerance.

    The operator is complex symmetric in the product Σ contrast·u·v, so conjugate orthogonal CG needs
    one convolution a step and no Krylov basis. SciPy and PETSc offer it for neither that product nor
    many right-hand sides at once.
    """
    weight = abs(contrast)

    def energy(a: NDArray) -> NDArray:
        return np.vecdot(a, weight * a).real

    goal = tolerance**2 * energy(incident)
    fields = np.empty_like(incident)
    rows = np.arange(len(incident))
    u = start.copy()
    residual = incident - u + potential(contrast * u)
    direction = np.zeros_like(u)
    previous = np.ones(len(u), u.dtype)
    for iteration in range(max_iterations + 1):
        unfinished = ~(energy(residual) <= goal)
        going_on = unfinished & (iteration < max_iterations)
        if not going_on.all():
            # Adding the residual makes the field right where the contrast is zero, too.
            fields[rows[~going_on]] = (u + residual)[~going_on]
            if not going_on.any():
                break
            rows, goal, u, residual, direction, previous = (
                a[going_on] for a in (rows, goal, u, residual, direction, previous)
            )
        product = np.vecdot(residual.conj(), contrast * residual)
        direction *= (product / previous)[:, None]
        direction += residual
        density = contrast * direction
        image = direction - potential(density)
        step = (product / np.vecdot(density.conj(), image))[:, None]
        u += step * direction
        residual -= step * image
        previous = product
    return fields, not unfinished.any()
