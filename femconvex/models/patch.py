"""The lattices that a model's parts lie on, the medium there, and its derivatives."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.protocol import Host
from femconvex.models.part import Part, host_of, whole_contrast
from femconvex.scan.region import Region
from femconvex.waves.conductor import Conductor
from femconvex.waves.lattice import Lattice, clusters
from femconvex.waves.medium import SKIN_DEPTH, Medium, surface_tensor
from femconvex.waves.model import Problem
from femconvex.waves.volume import Patch, spacing_in

_FINEST_SPACING = {2: 0.02, 3: 0.036}
_MARGIN, _REGION_MARGIN = 0.03, 0.25
_MOST_NODES = 30_000
# Up to this many nodes, one lattice for all the parts is the cheapest, and its Jacobian is the truest.
_FEW_NODES = 6000
_DIFFERENCE_STEP = 1e-3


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
    if components == 1:
        return patches
    return [
        Patch(each.lattice, members, metal)
        for each in patches
        for metal in (False, True)
        if (members := [number for number in each.members if parts[number].conductor == metal])
    ]


class _Shapes:
    """Where the members of a patch are on its lattice, whatever they are made of."""

    def __init__(self, patch: Patch, parts: list[Part], components: int) -> None:
        self._parts, self._lattice = parts, patch.lattice.halved() if patch.conducting else patch.lattice
        self._swellings = [
            SKIN_DEPTH * patch.lattice.spacing * (a.conductor and components == 1) for a in parts
        ]
        self.covers = np.array(
            [a.cover_on(patch.lattice, s) for a, s in zip(parts, self._swellings, strict=True)]
        )
        self.tensor = self._surface(self.covers) if components > 1 and not patch.conducting else None

    def _surface(self, outline: NDArray) -> NDArray:
        return surface_tensor(
            outline.reshape(*outline.shape[:-1], *self._lattice.shape), len(self._lattice.shape)
        )

    @cached_property
    def hosts(self) -> list[Part | None]:
        return [host_of(part, self._parts) for part in self._parts]

    @cached_property
    def slopes(self) -> list[NDArray]:
        """Of each part's cover, by its free parameters."""
        each = (a.cover_slopes(self._lattice, s) for a, s in zip(self._parts, self._swellings, strict=True))
        return [
            np.pad(b, [(a.free.sum() - len(b), 0), (0, 0)]) for a, b in zip(self._parts, each, strict=True)
        ]

    @cached_property
    def tensor_slopes(self) -> NDArray:
        turns = []
        for number, by_cover in enumerate(self.slopes):
            steps = _DIFFERENCE_STEP / (abs(by_cover).max(axis=1, keepdims=True) + 1e-9)
            covers = np.tile(self.covers, (len(by_cover), 1, 1))
            covers[:, number] += steps * by_cover
            moved = self._surface(covers) - self.tensor
            turns.append((moved.reshape(len(by_cover), -1) / steps).astype(np.complex64))
        return np.concatenate(turns)


class PaintedParts:
    """The ``Painting`` that parts make on a patch. ``everyone`` includes the parts elsewhere."""

    medium: Medium | Conductor

    def __init__(self, patch: Patch, everyone: Sequence[Part], components: int) -> None:
        self._patch, self._parts = patch, [everyone[number] for number in patch.members]
        self._shapes = _Shapes(patch, self._parts, components)
        self.covers, self._metal = self._shapes.covers, np.array([float(a.conductor) for a in self._parts])
        contrasts = np.array([part.contrast for part in self._parts])
        self.strengths = abs(self.covers) * (abs(contrasts) + 100 * self._metal)[:, None]
        owners = np.repeat(np.arange(len(everyone)), [part.free.sum() for part in everyone])
        self.columns = np.flatnonzero(np.isin(owners, patch.members))
        self._fill(Host(), contrasts)
        if patch.conducting:
            self.medium = Conductor.of(
                lambda *at: np.max([part.cover(*at) for part in self._parts], axis=0), patch.lattice
            )

    def within(self, host: Host) -> "PaintedParts":
        """A part displaces the host, with its loss. A guest of another part only adds to that part."""
        if self._patch.conducting:
            return self
        other, pairs = copy(self), zip(self._parts, self._shapes.hosts, strict=True)
        other._fill(
            host,
            np.array([(host.change if b or a.conductor else host.contrast)(a.contrast) for a, b in pairs]),
        )
        return other

    def _fill(self, host: Host, contrasts: NDArray) -> None:
        self._host, self._values = host, {"contrast": contrasts, "metal": self._metal}
        self._slopes: dict[str, NDArray] = {}
        if (tensor := self._shapes.tensor) is not None:
            self._whole = np.array([1 + host.contrast(whole_contrast(a, self._parts)) for a in self._parts])
            self._values["inverse"] = 1 / self._whole - 1 / (self._whole - contrasts)
        means = {name: values @ self.covers for name, values in self._values.items()}
        self.names = [name for name, values in self._values.items() if values.any()]
        self.names += ["surface"] * (tensor is not None)
        self.medium = Medium(
            self._patch.lattice, means["contrast"], means["metal"], means.get("inverse"), tensor
        )

    def chain_rule(self, rows: Mapping[str, NDArray]) -> NDArray:
        self._slopes = self._slopes or {name: self._slopes_of(name) for name in self.names}
        return np.sum([rows[name] @ slopes.T for name, slopes in self._slopes.items()], axis=0)

    def _slopes_of(self, name: str) -> NDArray:
        """The derivatives of that array of the medium by the free parameters: (parameters, values)."""
        if name == "surface":
            return self._shapes.tensor_slopes
        rows = []
        for number, (part, by_cover) in enumerate(zip(self._parts, self._shapes.slopes, strict=True)):
            rows.append(by_cover * np.complex64(self._values[name][number]))
            if name != "metal":
                moved = np.flatnonzero(by_value := self._host.change(part.contrast_slopes()))
                rate = (
                    self.covers[number].astype(np.float32)
                    if name == "contrast"
                    else self._inverse_rate(number)
                )
                rows[-1][moved] += np.outer(by_value[moved], rate)
        return np.concatenate(rows)

    def _inverse_rate(self, number: int) -> NDArray:
        """How the mean of 1/c follows the contrast of one part, which its guests share."""
        part, rate = self._parts[number], -self.covers[number] / self._whole[number] ** 2
        for host, cover, whole in zip(self._shapes.hosts, self.covers, self._whole, strict=True):
            if host is part:
                rate = rate + cover * (self._whole[number] ** -2 - whole**-2)
        return rate
