"""The medium that parts make on a lattice, and its derivatives."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.protocol import Host
from femconvex.models.part import Part, host_of, whole_contrast
from femconvex.waves.acoustic import AcousticMedium
from femconvex.waves.conductor import Conductor
from femconvex.waves.medium import SKIN_DEPTH, Medium, Scattering
from femconvex.waves.polarisability import surface_tensor
from femconvex.waves.rigid import RigidBody
from femconvex.waves.volume import Patch

_DIFFERENCE_STEP = 1e-3


class _Shapes:
    """Where the members of a patch are on its lattice, whatever they are made of."""

    def __init__(self, patch: Patch, parts: list[Part], components: int) -> None:
        self._parts, self._lattice = parts, patch.lattice.halved() if patch.conducting else patch.lattice
        self._swellings = [
            SKIN_DEPTH * patch.lattice.spacing * (a.conductor and not patch.conducting) for a in parts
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

    medium: Scattering

    def __init__(self, patch: Patch, everyone: Sequence[Part], components: int) -> None:
        self._patch, self._parts = patch, [everyone[number] for number in patch.members]
        self._shapes = _Shapes(patch, self._parts, components)
        self.covers, self._metal = self._shapes.covers, np.array([float(a.conductor) for a in self._parts])
        contrasts = np.array([part.contrast for part in self._parts])
        densities = np.log([1 if part.rigid else part.density for part in self._parts])
        self.strengths = abs(self.covers) * (abs(contrasts) + abs(densities) + 100 * self._metal)[:, None]
        owners = np.repeat(np.arange(len(everyone)), [part.free.sum() for part in everyone])
        self.columns = np.flatnonzero(np.isin(owners, patch.members))
        self._fill(Host(), contrasts)
        if patch.conducting:
            self.medium = (RigidBody if self._parts[0].rigid else Conductor).of(
                lambda *at: np.max([part.cover(*at) for part in self._parts], axis=0), patch.lattice
            )

    def within(self, host: Host) -> Self:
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
        for number, by_cover in enumerate(self._shapes.slopes):
            rows.append(by_cover * np.complex64(self._values[name][number]))
            for by_parameters, rate in self._by_material(name, number) if name != "metal" else ():
                moved = np.flatnonzero(by_parameters)
                rows[-1][moved] += np.outer(by_parameters[moved], rate)
        return np.concatenate(rows)

    def _by_material(self, name: str, number: int) -> list[tuple[NDArray, NDArray]]:
        """For each value of a part's material: its slopes by the parameters, and the array's slope by it."""
        rate = self.covers[number].astype(np.float32) if name == "contrast" else self._inverse_rate(number)
        return [(self._host.change(self._parts[number].contrast_slopes()), rate)]

    def _inverse_rate(self, number: int) -> NDArray:
        """How the mean of 1/c follows the contrast of one part, which its guests share."""
        part, rate = self._parts[number], -self.covers[number] / self._whole[number] ** 2
        for host, cover, whole in zip(self._shapes.hosts, self.covers, self._whole, strict=True):
            if host is part:
                rate = rate + cover * (self._whole[number] ** -2 - whole**-2)
        return rate


class PaintedFluids(PaintedParts):
    """For sound. Across a part's surface, each array jumps from its value in the part's host to its own."""

    def _fill(self, host: Host, contrasts: NDArray) -> None:
        parts, count = self._parts, len(self._parts)
        above = np.array([[a is b for b in parts] for a in self._shapes.hosts], float)
        # Which parts add up inside each part, and just outside it.
        inside = np.linalg.inv(np.eye(count) - above)
        self._sums = np.array([inside, inside - np.eye(count)])
        c, rho = 1 + self._sums @ contrasts, np.exp(self._sums @ np.log([part.density for part in parts]))
        # Each with its derivatives by c and by the logarithm of the density.
        self._arrays = {
            "contrast": (c / rho, 1 / rho, -c / rho),
            "density": (rho, 0 * rho, rho),
            "inverse": (1 / rho, 0 * rho, -1 / rho),
        }
        self._values = {name: each[0][0] - each[0][1] for name, each in self._arrays.items()}
        self._values["metal"], self._host, self._slopes = self._metal, host, {}
        self.names = [*self._arrays, *["metal"] * bool(self._metal.any()), "surface"]
        means = {name: values @ self.covers for name, values in self._values.items()}
        assert self._shapes.tensor is not None
        self.medium = AcousticMedium(self._patch.lattice, surface=self._shapes.tensor, **means)

    def _by_material(self, name: str, number: int) -> list[tuple[NDArray, NDArray]]:
        part, signed = self._parts[number], self._sums[..., number] * [[1], [-1]]
        by_c, by_density = ((each * signed).sum(axis=0) @ self.covers for each in self._arrays[name][1:])
        return [(self._host.change(part.contrast_slopes()), by_c), (part.density_slopes(), by_density)]
