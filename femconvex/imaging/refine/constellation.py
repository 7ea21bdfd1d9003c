"""Several spheres at once, as a start for several targets.

Taken one at a time, the first sphere grows to cover its neighbours. So after each new one, every
sphere is searched for again in the echo that the others leave.
"""

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging.refine.body import Body
from femconvex.imaging.refine.fit import DETECTION
from femconvex.imaging.refine.layout import gap, is_shadowed
from femconvex.imaging.refine.spheres import SphereSearch

_MOST_SPHERES, _LARGEST_RADIUS, _SWEEPS = 4, 0.29, 2
# A further sphere must explain these shares of what is left, and of the whole echo.
_OF_THE_REST, _OF_THE_WHOLE = 0.2, 0.01


def constellation(search: SphereSearch, data: NDArray, first: Body) -> list[Body]:
    """Spheres that neither touch nor hide each other, grown from ``first``. Strongest first. Collective."""
    spheres = _relaxed(search, data, first)
    spheres.sort(key=lambda sphere: -np.linalg.norm(search.echo_of(sphere)))
    return [
        a
        for number, a in enumerate(spheres)
        if all(gap(a, b) > 0.03 for b in spheres[:number]) and not is_shadowed(a, spheres[:number])
    ]


def without_tiles(spheres: list[Body]) -> list[Body]:
    """Only the first of those that lie side by side, as they do to mimic a letter."""
    return [
        a
        for number, a in enumerate(spheres)
        if all(gap(a, b) > 0.4 or abs(a.centre[2] - b.centre[2]) > 0.08 for b in spheres[:number])
    ]


def _relaxed(search: SphereSearch, data: NDArray, first: Body) -> list[Body]:
    def excess(residual: NDArray) -> float:
        return float(np.vdot(residual, residual).real) - data.size

    spheres = [first] if first.radius <= _LARGEST_RADIUS else []
    residual = data - sum(map(search.echo_of, spheres))
    while len(spheres) < _MOST_SPHERES:
        found = search.best(residual, search.places(residual, 3), largest=_LARGEST_RADIUS)
        least = max(_OF_THE_REST * excess(residual), _OF_THE_WHOLE * excess(data), DETECTION)
        if not found or found[0].gain < least:
            break
        spheres.append(found[0].body)
        residual = residual - search.echo_of(spheres[-1])
        for _ in range(_SWEEPS if len(spheres) > 1 else 0):
            before = excess(residual)
            for number, sphere in enumerate(spheres):
                own = residual + search.echo_of(sphere)
                found = search.best(own, [sphere.centre], largest=_LARGEST_RADIUS)
                if found and excess(own) - found[0].gain < excess(residual):
                    spheres[number], residual = found[0].body, own - search.echo_of(found[0].body)
            if excess(residual) > 0.85 * before:
                break
    return spheres
