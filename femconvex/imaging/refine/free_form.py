"""Targets that no body fits: voxels find their outline, and level sets then fix their size and value."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.imaging.refine.body import Body
from femconvex.imaging.refine.descent import fit_parts
from femconvex.imaging.refine.fit import Fit
from femconvex.imaging.refine.level_set import LevelSet, Plate
from femconvex.imaging.refine.part import Part
from femconvex.imaging.refine.problem import Problem, spacing_for
from femconvex.imaging.refine.spline import points_of
from femconvex.imaging.refine.voxels import fit_voxels, resample

_VOXEL_SPACING = 0.1
_VOXEL_STEPS = 35
_LEAST_MASS_SHARE = 0.05
_ROOM, _BLUR = 0.3, 0.05


def outline(
    problem: Problem,
    loose: Sequence[Part],
    fixed: Sequence[Part],
    guides: Sequence[NDArray],
    axes: list[NDArray],
) -> Fit:
    """Coarse voxels in place of the ``loose`` parts, from stage one's images ``guides`` or else from them."""
    corners = np.array([corner for part in loose for corner in part.bounds()])
    reach = np.array([1.0, 1.0, 0.25])
    spacing = min(_VOXEL_SPACING, max(0.07, 1.3 * spacing_for(fixed, False))) if fixed else _VOXEL_SPACING
    lower = np.maximum(corners.min(axis=0) - reach, problem.box.lower)
    lattice = problem.patch(lower, np.minimum(corners.max(axis=0) + reach, problem.box.upper), spacing)
    starts = [] if guides else [np.maximum(sum(part.contrast(lattice) for part in loose), 0)]
    for guide in guides:
        image = resample(guide, axes, lattice.axes())
        support = np.clip(5 * (image / (image.max() or 1.0) - 0.4), 0, 1)
        starts += [value * support for value in np.geomspace(0.15, 5, 5)]
    return fit_voxels(problem, lattice, starts, fixed, _VOXEL_STEPS)


def sharpen(problem: Problem, voxels: Fit) -> Fit | None:
    """A plate or a level set for each clump of the voxels, whichever the data prefer."""
    *fixed, medium = voxels.parts
    axes, image = medium.sampled(_ROOM)
    # The lattice leaves lumps along a thin shape, which a level set would keep as separate pieces.
    image = ndimage.gaussian_filter(image, np.array([_BLUR, _BLUR, 0]) / (axes[0][1] - axes[0][0]))
    labels, count = ndimage.label(image > 0.15 * image.max())
    clumps = [image * (labels == label) for label in range(1, count + 1)]
    clumps = [clump for clump in clumps if clump.sum() > _LEAST_MASS_SHARE * image[labels > 0].sum()]
    if not clumps:
        return None

    def fitted(kind: type[LevelSet]) -> Fit:
        parts = [kind.around(axes, clump > 0.3 * clump.max(), clump.sum()) for clump in clumps]
        fit = fit_parts(problem, [*fixed, *parts], 10, history=voxels.history)
        return fit_parts(problem, [renewed(part) for part in fit.parts], 12, fine=True, history=fit.history)

    plates = fitted(Plate)
    # Voxels can take any shape, so they show how low a level set could get.
    if plates.chi2 < voxels.chi2 + 0.5 * max(voxels.excess, 0) + plates.penalty(20):
        return plates
    solids = fitted(LevelSet)
    return solids if solids.improves_on(plates) else plates


def renewed(part: Part, kind: type[LevelSet] | None = None) -> Part:
    """A level set begun again from its present surface, which frees the knots around that."""
    if not isinstance(part, LevelSet):
        return part
    axes, image = part.sampled(_ROOM)
    inside = image > part.peak / 2
    return (kind or type(part)).around(axes, inside, image.sum()) if inside.sum() > 8 else part


def as_body(part: Part) -> Body | None:
    """The ellipsoid with the part's moments, if the two are much alike."""
    axes, image = part.sampled()
    inside = image > part.peak / 2
    if inside.sum() < 30:
        return None
    points = points_of(axes, inside)
    body = Body.ellipsoid(points.mean(axis=1), np.cov(points) + 1e-5 * np.eye(3), part.peak)
    ellipsoid = body.image(axes, 0.005) > part.peak / 2
    return body if (inside & ellipsoid).sum() > 0.75 * max(inside.sum(), ellipsoid.sum()) else None


def finer_voxels(problem: Problem, fit: Fit) -> Fit:
    """The voxels again, on a lattice fit for their contrast."""
    *fixed, medium = fit.parts
    lower, upper = medium.bounds()
    lattice = problem.patch(lower - 0.05, upper + 0.05, max(0.06, spacing_for(fit.parts, False)))
    return fit_voxels(problem, lattice, [medium.image(lattice.axes(), 0.0)], fixed, _VOXEL_STEPS)
