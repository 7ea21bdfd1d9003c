"""What every fit of one inversion shares: the data, the region searched and its lattices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.imaging.refine.effort import Effort
from femconvex.imaging.refine.part import Part
from femconvex.imaging.refine.waveform import Waveform
from femconvex.scan.echo import Echo
from femconvex.scan.frame import SearchBox
from femconvex.waves.lattice import Lattice

_FINEST_SPACING = 0.036
_PATCH_MARGIN, _BOX_MARGIN = 0.03, 0.2
_MOST_PATCH_NODES = 30_000
_EFFORT = 7e8


@dataclass(frozen=True, eq=False)
class Problem:
    """``tick`` is called after each step."""

    echo: Echo
    box: SearchBox
    comm: MPI.Comm
    tick: Callable[[], None]
    effort: Effort

    @classmethod
    def of(
        cls, echo: Echo, box: SearchBox, comm: MPI.Comm, tick: Callable[[], None] = lambda: None
    ) -> "Problem":
        width = np.sqrt(np.prod((box.upper - box.lower)[:2]))
        return cls(echo, box, comm, tick, Effort(comm, _EFFORT * max(1, width / 2)))

    def waveform(self, patches: list[Lattice], tolerance: float = 2e-4) -> Waveform:
        return Waveform(self.echo, patches, self.comm, self.effort, tolerance)

    def _clipped(self, corner: NDArray, spacing: float) -> NDArray:
        """Within reach of the search box, and off the plane."""
        least = self.box.lower - _BOX_MARGIN
        return np.clip(corner, np.r_[least[:2], max(least[2], spacing)], self.box.upper + _BOX_MARGIN)

    def patch(self, lower: NDArray, upper: NDArray, spacing: float) -> Lattice:
        """A lattice around a region."""
        return Lattice.around(self._clipped(lower, spacing), self._clipped(upper, spacing), spacing)

    def holds(self, patch: Lattice, part: Part) -> bool:
        lower, upper = (self._clipped(corner, patch.spacing) for corner in part.bounds())
        return bool((lower > patch.lower - 1e-9).all() and (upper < patch.upper + 1e-9).all())

    def patches(self, parts: Sequence[Part], spacing: float) -> list[Lattice]:
        bounds = [part.bounds() for part in parts]
        margins = [_PATCH_MARGIN + spacing / 4 + 0.03 * (upper - lower) for lower, upper in bounds]
        return [
            self.patch(a - margin, b + margin, spacing)
            for (a, b), margin in zip(bounds, margins, strict=True)
        ]


def spacing_for(parts: Sequence[Part], fine: bool, k: float = 2 * np.pi) -> float:
    """A lattice spacing that resolves the wave inside the parts, and their distance from the plane."""
    per_wavelength = max(12.5, 5.2 * np.sqrt(1 + max(part.peak for part in parts))) * (1.25 if fine else 1)
    gap = min(part.bounds()[0][2] for part in parts)
    volume = max(np.prod(np.ptp(part.bounds(), axis=0) + 0.15) for part in parts)
    spacing = min(2 * np.pi / k / per_wavelength, max(gap / 1.6, 0.055))
    return float(max(spacing, _FINEST_SPACING, np.cbrt(volume / _MOST_PATCH_NODES)))
