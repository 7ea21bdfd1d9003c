"""The lattices that a model's parts lie on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femconvex.models.part import Part
from femconvex.scan.region import Region
from femconvex.waves.lattice import Lattice, clusters
from femconvex.waves.model import Problem
from femconvex.waves.volume import Patch, spacing_in

_FINEST_SPACING = {2: 0.02, 3: 0.036}
_MARGIN, _REGION_MARGIN = 0.03, 0.25
_MOST_NODES = 30_000
# Up to this many nodes, one lattice for all the parts is the cheapest, and its Jacobian is the truest.
_FEW_NODES = 6000


def spacing_for(parts: Sequence[Part], region: Region, fine: bool, k: float) -> float:
    """A spacing that resolves the wave inside the parts, their size, and their distance from the antennas."""
    bounds = np.array([part.bounds() for part in parts])
    sizes = np.ptp(bounds, axis=1)
    gap = min(
        region.clearance(box.mean(axis=0)) - size.min() / 2 for box, size in zip(bounds, sizes, strict=True)
    )
    spacing = min(
        spacing_in(max(abs(1 + part.contrast) for part in parts), k, len(region.lower)),
        max(gap / 1.6, 0.055),
        max(sizes.min() / 4, 0.08),
    )
    spacing /= 1.25 if fine else 1
    return float(
        max(
            spacing,
            _FINEST_SPACING[len(region.lower)],
            ((sizes + 0.15).prod(axis=1).max() / _MOST_NODES) ** (1 / sizes.shape[1]),
        )
    )


def serves(patch: Patch, parts: Sequence[Part], problem: Problem) -> bool:
    """Whether a patch for the top of the band still holds and resolves its members."""
    members, lattice, region = [parts[n] for n in patch.members], patch.lattice, problem.experiments.region
    corners = np.concatenate([_within(region, part.bounds()) for part in members])
    wanted = spacing_for(members, region, problem.fine, problem.experiments.k[-1])
    holds = (corners > lattice.lower - 1e-9).all() and (corners < lattice.upper + 1e-9).all()
    return bool(holds and 0.88 < wanted / lattice.spacing < 1.4)


def _within(region: Region, box: NDArray) -> NDArray:
    return np.clip(box, region.lower - _REGION_MARGIN, region.upper + _REGION_MARGIN)


def _kept_off(
    lattice: Lattice, parts: Sequence[Part], region: Region, components: int, slack: float = 0.0
) -> Lattice:
    """Moved back from a flat array, if by more than ``slack`` spacings.

    A dipole's field grows so fast toward it that a node in front of a shallow target would spoil its field.
    """
    if components == 1 or region.front is None:
        return lattice
    normal, boxes = region.front[:-1], np.concatenate([_within(region, part.bounds()) for part in parts])
    axis = int(abs(normal).argmax())
    side = np.sign(normal[axis])
    ahead = (side * boxes[:, axis]).min() - min(side * lattice.lower[axis], side * lattice.upper[axis])
    gap = min(region.clearance(part.middle) - np.ptp(part.bounds()[:, axis]) / 2 for part in parts)
    move = (ahead - max(gap / 3, lattice.spacing / 3)) / lattice.spacing
    return (
        replace(lattice, first=tuple(lattice.first + side * move * np.eye(len(normal))[axis]))
        if move > slack
        else lattice
    )


def patches_for(parts: Sequence[Part], problem: Problem, k: float) -> list[Patch]:
    """Lattices that lie apart, each around one part or several. The latest ones are taken if they serve."""
    region, components = problem.experiments.region, problem.experiments.components
    fine, earlier = problem.fine, [*reversed(problem.sites)]
    boxes = []
    for part in parts:
        box, spacing = part.bounds(), spacing_for([part], region, fine, k)
        margin = _MARGIN + spacing * (1.0 if part.conductor else 0.6) + 0.03 * np.ptp(box, axis=0)
        boxes.append(_within(region, box + [-margin, margin]))

    def patch(members: list[int], box: NDArray, earlier: Sequence[Lattice]) -> Patch:
        spacing = spacing_for([parts[number] for number in members], region, fine, k)
        # Rounded, so that models which hardly differ get the same lattice.
        spacing = float(np.exp(np.round(np.log(spacing) / 0.04) * 0.04))
        lower, upper = np.round(box / spacing * 4) * spacing / 4
        new = Lattice.centred(lower, upper, spacing)
        new = _kept_off(new, [parts[number] for number in members], region, components)
        serving = (
            old
            for old in earlier
            if 0.92 < spacing / old.spacing < 1.15
            and old.size < 1.5 * new.size
            and max(*(old.lower - box[0]), *(box[1] - old.upper)) < spacing / 2
            and old == _kept_off(old, [parts[number] for number in members], region, components, 0.2)
        )
        return Patch(next(serving, new), members)

    (everything,) = (patch(*group, earlier) for group in clusters(boxes, np.inf))
    few = len(region.lower) == 2 and everything.lattice.size <= _FEW_NODES
    groups = clusters(boxes, 0.02)
    patches = [everything] if few else [patch(*group, earlier) for group in groups]
    insides = [
        np.array([a.lower, a.upper]) + np.c_[[a.spacing, -a.spacing]] / 2
        for a in (b.lattice for b in patches)
    ]
    if len(clusters(insides, 1e-9)) < len(patches):
        patches = [patch(*group, []) for group in groups]
    apart = [part.rigid or (part.conductor and components > 1) for part in parts]
    return [
        Patch(each.lattice, members, metal)
        for each in patches
        for metal in (False, True)
        if (members := [number for number in each.members if apart[number] == metal])
    ]
