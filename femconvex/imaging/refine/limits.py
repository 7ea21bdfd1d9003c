"""Keep the steps of a fit among the materials that exist."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from femconvex.imaging.refine.body import Body
from femconvex.imaging.refine.part import PHASE, Part
from femconvex.imaging.refine.patch import host_of

# Far from the data, a body that may grow freely swells over all the targets at once.
_MOST_GROWTH = 1.35


class Limits:
    """Linear bounds on the free parameters: no loss below 0 and no c below 0, but in a guest."""

    def __init__(self, parts: Sequence[Part], sketch: bool) -> None:
        blocks, tops = [], []
        for part in parts:
            bounds = []
            if not part.conductor and host_of(part, parts) is None:
                phase = np.eye(1, len(part.free), PHASE)[0]
                bounds += [(-phase, 0.0), (phase, np.pi)] * bool(part.free[PHASE])
                bounds += [(part.log_size_weights(), 0.0)] * (part.contrast.real < 0)
            if sketch and isinstance(part, Body):
                bounds.append((part.log_radius_weights(), np.log(_MOST_GROWTH * part.radius)))
            blocks.append(np.reshape([row[part.free] for row, _ in bounds], (-1, part.free.sum())))
            tops += [top for _, top in bounds]
        self._rows, self._tops = scipy.linalg.block_diag(*blocks), np.array(tops)

    def stiffened(self, hessian: NDArray, point: NDArray, gradient: NDArray) -> NDArray:
        """With springs across the bounds that its Newton step would pass, so that the step ends on them."""
        if not self._tops.size:
            return hessian
        room, rows = np.maximum(self._tops - self._rows @ point, 1e-5), self._rows
        solved = rows @ np.linalg.solve(hessian, np.c_[-gradient, rows.T])
        for _ in range(2 * len(rows)):
            moves, softness = solved[:, 0], solved[:, 1:]
            n = int((moves / room).argmax())
            if moves[n] < 1.01 * room[n]:
                break
            spring = (moves[n] / room[n] - 1) / softness[n, n]
            hessian = hessian + spring * np.outer(rows[n], rows[n])
            solved = solved - np.outer(softness[:, n], solved[n]) * spring * room[n] / moves[n]
        return hessian
