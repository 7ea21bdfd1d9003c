"""The choices a user can make about an inversion."""

import math
from dataclasses import dataclass
from typing import Literal

from femconvex.errors import InputError


@dataclass(frozen=True, kw_only=True)
class InversionSettings:
    """Options of :func:`femconvex.invert`. The defaults serve every scan.

    Attributes:
        refine: Run stage two, the waveform fit that gives values and a verdict.
        carleman: Strength λ of the Carleman weight. None takes 2, or 1.1 with ``paper``.
        assembly: "tuned" for batched matrix products, "ufl" for the compiled forms.
        noise_level: Root-mean-square noise of one sample, relative to the field. None estimates it.
        depth: Least and greatest distance of the targets from the plane, in the scan's length unit.
        paper: Run stage one with the paper's literal settings.
    """

    refine: bool = True
    carleman: float | None = None
    assembly: Literal["tuned", "ufl"] = "tuned"
    noise_level: float | None = None
    depth: tuple[float, float] | None = None
    paper: bool = False

    def __post_init__(self) -> None:
        if self.carleman is not None and not 0 <= self.carleman < math.inf:
            raise InputError(f"the Carleman strength is {self.carleman}: give 0 or a positive number")
        if self.assembly not in ("tuned", "ufl"):
            raise InputError(f"the assembly is {self.assembly!r}: give 'tuned' or 'ufl'")
        if self.noise_level is not None and not 0 < self.noise_level < math.inf:
            raise InputError(f"the noise level is {self.noise_level}: give a positive fraction, such as 0.05")
        if self.depth is not None and not (
            len(self.depth) == 2 and 0 <= self.depth[0] < self.depth[1] < math.inf
        ):
            raise InputError(f"the depth range is {self.depth}: give distances with 0 <= MIN < MAX")
