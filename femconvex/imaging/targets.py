"""The table of targets: place, size and value, in the user's coordinates."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.imaging.refine.part import Part
from femconvex.imaging.refine.spline import points_of
from femconvex.imaging.refine.voxels import Medium
from femconvex.imaging.result import Point, Target
from femconvex.scan.frame import Frame

_MOST_TARGETS_IN_AN_IMAGE = 10
# What the curvature of the misfit cannot see, as a deviation of log(c - 1): corners that a round body
# lacks, the lattice's error, detail below the knots, a bump's profile, and size traded against value.
_LEAST_DEVIATION = {
    "sphere": 0.022,
    "ellipsoid": 0.022,
    "rounded block": 0.015,
    "plate": 0.05,
    "level set": 0.06,
    "smooth bump": 0.2,
    "voxels": 0.4,
}


def _point(values: NDArray) -> Point:
    x, y, z = values.tolist()
    return x, y, z


def _clumps(image: NDArray, level: float, least_share: float) -> list[NDArray]:
    """The image on each connected region above that share of its maximum, heaviest first."""
    labels, count = ndimage.label(image > level * image.max())
    masses = np.bincount(labels.ravel(), image.ravel(), count + 1)[1:]
    heaviest = np.argsort(-masses, kind="stable")[:_MOST_TARGETS_IN_AN_IMAGE]
    return [image * (labels == n + 1) for n in heaviest if masses[n] >= least_share * masses.max()]


def _describe(
    frame: Frame, axes: list[NDArray], image: NDArray, model: str, c: float | None, deviation: float | None
) -> Target:
    inside = image > image.max() / 2
    points = points_of(axes, inside)
    steps = np.array([axis[1] - axis[0] for axis in axes])
    c_max = c or 1 + float(image.max())
    c = c or 1 + float(np.median(image[inside]))
    spread = None if deviation is None else float(np.exp(1.96 * min(deviation, 3.0)))
    return Target(
        centre=_point(frame.to_user(points.mean(axis=1))),
        extent=_point(frame.wavelength * (np.ptp(points, axis=1) + steps)),
        volume=float(inside.sum() * steps.prod() * frame.wavelength**3),
        c=c,
        c_max=c_max,
        c_interval=None if spread is None else (1 + (c - 1) / spread, 1 + (c - 1) * spread),
        model=model,
    )


def targets_in_image(frame: Frame, axes: list[NDArray], image: NDArray) -> tuple[Target, ...]:
    """The regions where an image of c - 1 exceeds half its maximum."""
    return tuple(_describe(frame, axes, clump, "image", None, None) for clump in _clumps(image, 0.5, 0.1))


def targets_of_parts(
    frame: Frame, parts: Sequence[Part], deviations: Sequence[float] | None
) -> tuple[Target, ...]:
    """One target for each connected piece of each part. ``deviations`` are those of log(c - 1)."""
    targets = []
    for number, part in enumerate(parts):
        floor = _LEAST_DEVIATION[part.model]
        deviation = None if deviations is None else float(np.hypot(deviations[number], floor))
        axes, image = part.sampled()
        c = None if isinstance(part, Medium) else 1 + part.peak
        targets += [
            _describe(frame, axes, clump, part.model, c, deviation) for clump in _clumps(image, 0.25, 0.1)
        ]
    return tuple(sorted(targets, key=lambda target: (1 - target.c) * target.volume))
