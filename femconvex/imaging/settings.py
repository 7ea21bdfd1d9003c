"""The choices a user can make about an inversion."""

import math
from dataclasses import dataclass
from typing import Literal

from femconvex.errors import InputError


@dataclass(frozen=True, kw_only=True)
class InversionSettings:
    """Options of :func:`femconvex.invert`. The defaults serve every scan.

    "The paper" is that of Le and Nguyen on convexification. c is the relative permittivity, or for sound the
    squared ratio of the background's speed to the local speed.

    Attributes:
        refine: Run stage two, the waveform fit that gives values and a verdict.
        carleman: Strength λ of the Carleman weight. None takes the method's own.
        assembly: "tuned" evaluates stage one with NumPy, and "ufl" with FEniCSx from its UFL forms.
        noise_level: Root-mean-square noise of one sample, relative to the field. None estimates it.
        depth: Least and greatest distance of the targets from the plane, in the scan's length unit.
        paper: Run stage one with the paper's literal settings. It implies the logarithmic method.
        method: Stage one. "radiating" is contrast-source inversion. "logarithmic" is the paper's system, for
            a planar scan or for traces in transmission. None takes that for a large, soft object in
            transmission, and otherwise "radiating". "linear" gives a quick image, with no stage two.
        minimiser: For stage one; "gradient" is the paper's Algorithm 1. None takes the method's own.
        region: The box to search: (x min, x max, y min, y max), and in 3D z min and z max too.
            None finds it from the data.
        instrument_error: The share of the scattered field that the instrument gets wrong, beyond its noise.
            None measures it from the scan, where that is possible.
        model: The kind of answer: a free "map" of c, or uniform "bodies". None lets the data choose.
        wave: "sound" lets targets differ in density too, or be rigid. A stated speed of sound implies it.
    """

    refine: bool = True
    carleman: float | None = None
    assembly: Literal["tuned", "ufl"] = "tuned"
    noise_level: float | None = None
    depth: tuple[float, float] | None = None
    paper: bool = False
    method: Literal["radiating", "logarithmic", "linear"] | None = None
    minimiser: Literal["gradient", "lbfgs", "gauss-newton"] | None = None
    region: tuple[float, ...] | None = None
    instrument_error: float | None = None
    model: Literal["map", "bodies"] | None = None
    wave: Literal["sound"] | None = None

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
        if self.method not in (None, "radiating", "logarithmic", "linear"):
            raise InputError(f"the method is {self.method!r}: give 'radiating', 'logarithmic' or 'linear'")
        if self.paper and self.method in ("radiating", "linear"):
            raise InputError("the paper's settings belong to the logarithmic method: drop one of the two")
        if self.minimiser not in (None, "gradient", "lbfgs", "gauss-newton"):
            raise InputError(
                f"the minimiser is {self.minimiser!r}: give 'gradient', 'lbfgs' or 'gauss-newton'"
            )
        if self.instrument_error is not None and not 0 <= self.instrument_error <= 0.3:
            raise InputError(
                f"the instrument's error is {self.instrument_error}: give a fraction from 0 to 0.3"
            )
        if self.model not in (None, "map", "bodies"):
            raise InputError(f"the model is {self.model!r}: give 'map' or 'bodies'")
        if self.model is not None and (not self.refine or self.method == "linear"):
            raise InputError("the model is a choice of stage two, which is turned off: drop one of the two")
        if self.wave not in (None, "sound"):
            raise InputError(f"the wave is {self.wave!r}: give 'sound', or leave it out")
        if self.region is not None:
            self._check_region(self.region)

    def _check_region(self, region: tuple[float, ...]) -> None:
        if len(region) not in (4, 6) or not all(
            -math.inf < low < high < math.inf for low, high in zip(region[::2], region[1::2], strict=True)
        ):
            raise InputError(
                f"the region is {region}: give XMIN XMAX YMIN YMAX, and in 3D ZMIN ZMAX, with MIN < MAX"
            )
        if self.depth is not None:
            raise InputError("both a region and a range of depth are given: keep one")
