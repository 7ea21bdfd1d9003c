"""How the parts of a model lie, toward each other and the region searched."""

from collections.abc import Sequence

import numpy as np

from femconvex.imaging.refine.body import Body
from femconvex.imaging.refine.part import Part
from femconvex.imaging.refine.spline import points_of
from femconvex.scan.frame import SearchBox

NEIGHBOURLY_GAP = 0.2
"""Parts nearer than this may belong to one target."""


def gap(a: Part, b: Part) -> float:
    """About how far apart two parts are; negative if they overlap."""
    if isinstance(b, Body) and not isinstance(a, Body):
        axes, image = a.sampled()
        points = points_of(axes, image >= image.max() / 2)
        return float(np.linalg.norm(points.T - b.centre, axis=1).min() - b.radius)
    (low_a, high_a), (low_b, high_b) = a.bounds(), b.bounds()
    offset = (low_a + high_a - low_b - high_b) / 2
    distance = np.linalg.norm(offset) + 1e-9
    return float(
        distance
        - sum(np.linalg.norm(size / 2 * offset / distance) for size in (high_a - low_a, high_b - low_b))
    )


def sprawls(part: Part) -> bool:
    """Whether a body has spread wide and flat, as it does to mimic a ring or a letter."""
    size = np.ptp(part.bounds(), axis=0)
    return isinstance(part, Body) and size.max() > max(0.65, 2.5 * size.min())


def is_shadowed(body: Body, parts: Sequence[Part]) -> bool:
    """Whether it lies well behind one of the parts, where it may stand in for that part's ringing."""
    offsets = [body.centre - part.middle for part in parts]
    return any(np.hypot(x, y) < 0.5 * z and z > 0.45 for x, y, z in offsets)


def has_faded(part: Part) -> bool:
    """Whether a body has swollen and paled, as one does that the fit no longer needs."""
    return isinstance(part, Body) and part.radius > 0.5 and part.peak < 0.3


def is_flat(part: Part) -> bool:
    width, length, thickness = np.ptp(part.bounds(), axis=0)
    return bool(thickness < 0.8 * np.sqrt(width * length))


def strays(part: Part, box: SearchBox) -> bool:
    """Whether it has left the region, so that the lattice cuts much of it off."""
    return not box.holds(part.middle, margin=0.15)
