"""The moments that sources raise in the targets of a scene, over a band."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.free_space import FREE_SPACE
from femconvex.backgrounds.protocol import Background, layer_around
from femconvex.errors import SolverError
from femconvex.fem.tensor import along_axes
from femconvex.limits import require_memory
from femconvex.scan.antennas import Antennas
from femconvex.waves.acoustic import AcousticMedium
from femconvex.waves.conductor import Conductor
from femconvex.waves.gradient import as_monopoles, with_gradient
from femconvex.waves.green import Potential
from femconvex.waves.lattice import STENCIL, Lattice, clusters
from femconvex.waves.lippmann_schwinger import by_gmres, total_fields
from femconvex.waves.medium import SKIN_DEPTH, Medium, Responses, Scattering
from femconvex.waves.polarisability import surface_tensor
from femconvex.waves.rigid import RigidBody
from femconvex.waves.scene import Scene, has_density, is_conductor, is_rigid, painted
from femconvex.waves.shapes import Shape

_SPLIT = 3
_TOLERANCE = 1e-4
_MAX_ITERATIONS = 5000
_RECYCLED = 6
# Targets get lattices of their own only this far apart, in their own size: the error is then below 0.01 %.
_APART = 0.6
# A scalar field needs few nodes a wavelength if |c - 1| is at most this. The rest is by dimension.
_WEAK = 0.35
# Such a medium is spared the fine lattice if it is more than so many wavelengths across.
_LARGE = {2: 6.0, 3: 2.5}
# It then gets so many nodes a side, but at least so many a wavelength in its slowest part.
_SIDE, _LEAST_PER_WAVELENGTH = {2: 128, 3: 44}, {2: 8.0, 3: 5.5}
# The solver's work arrays hold at most about so many values each.
_SOLVED_AT_ONCE = 4_000_000


class Sweep:
    """Solves one scene at ascending wavenumbers. ``gap`` is the distance from its targets to any antenna."""

    def __init__(self, scene: Scene, sources: Antennas, gap: float, spacing: float | None = None) -> None:
        self._scene, self._sources, self._components = scene, sources, sources.components
        self._acoustic = any(map(has_density, scene.targets))
        self._solved_for = sources.dimension + 1 if self._acoustic else self._components
        self._lattices: list[tuple[list[Shape], Lattice]] = []
        self._solve: Callable[..., tuple[NDArray, bool]] = total_fields
        for targets, box in _clusters(scene.targets, sources.background):
            top = float(scene.wavenumbers[-1])
            ratios = [
                np.ravel(self._ratio(a, top, a.c + 1j * a.loss)) for a in targets if not is_conductor(a)
            ]
            own = abs(sources.background.host(top, box[:, -1].mean()).wavenumber(top))
            is_weak = len(ratios) == len(targets) and _is_large_and_weak(
                np.concatenate([*ratios, *(np.ravel(a.density) for a in targets)]), box, own, sources
            )
            if is_weak:
                self._solve = by_gmres
            densest = max((float(abs(each).max()) for each in ratios), default=0.0)
            h = spacing or _spacing(targets, box, own, densest, gap, sources, is_weak)
            margin = min(1.5 * h, gap / 2)
            counts = np.maximum(np.ceil((np.ptp(box, axis=0) + 2 * margin) / h) + 1, STENCIL)
            each = 40 + 16 * min(len(scene.wavenumbers), _RECYCLED)
            needed = (2000 + each * len(sources)) * self._solved_for * counts.prod()
            require_memory(needed, "the grid around the scene's targets")
            # The lattice starts on the side of the detector plane, and so stays off it.
            below = scene.receivers is None and box[1, 2] < scene.plane
            first = (box[1] + margin) / h - counts + 1 if below else (box[0] - margin) / h
            self._lattices.append((targets, Lattice(h, tuple(first), tuple(counts.astype(int).tolist()))))
        self._paint(float(scene.wavenumbers[0]))
        self._recent: list[NDArray] = []

    def _ratio(self, target: Shape, k: float, value: Any) -> Any:
        """Of that value of a target to its host."""
        factor, term = self._scene._permittivity_factor(target, k)
        return (factor * value + term) / self._sources.background.host(k, target.centre[-1]).c

    def _paint(self, k: float) -> None:
        self.media = [medium for each in self._lattices for medium in self._media(*each, k)]

    def _media(self, targets: list[Shape], lattice: Lattice, k: float) -> list[Scattering]:
        if self._acoustic:
            return self._for_sound(targets, lattice, k)

        def painting(in_conductors: float, of_value: Any) -> Callable[[Shape, Sequence[NDArray]], Any]:
            return lambda target, points: (
                in_conductors
                if is_conductor(target)
                else of_value(self._ratio(target, k, target.value(points)))
            )

        def mean(in_conductors: float, of_value: Any) -> NDArray:
            return self._mean(targets, lattice, painting(in_conductors, of_value))

        def metal(axes: list[NDArray], blur: float, swelling: float) -> NDArray:
            return painted(targets, axes, painting(1, lambda c: 0), blur, swelling).real

        contrast = mean(0, lambda c: c - 1)
        if self._components == 1:
            share = mean(1, lambda c: 0) if any(map(is_conductor, targets)) else 0 * contrast
            return [Medium(lattice, contrast, share.real)]
        media: list[Scattering] = []
        if not all(map(is_conductor, targets)):
            outline = mean(0, lambda c: np.log(c).real + abs(np.log(c).imag)).real.reshape(1, *lattice.shape)
            surface = surface_tensor(outline, len(lattice.shape))
            media.append(Medium(lattice, contrast, 0 * contrast.real, mean(0, lambda c: 1 / c - 1), surface))
        return [*media, Conductor.of(metal, lattice)] if any(map(is_conductor, targets)) else media

    def _mean(self, targets: list[Shape], lattice: Lattice, paint: Callable[..., Any]) -> NDArray:
        swelling = SKIN_DEPTH * lattice.spacing * (self._components == 1)
        fine = painted(targets, lattice.fine_axes(_SPLIT), paint, lattice.spacing / _SPLIT, swelling)
        return along_axes(lattice.restrictions(_SPLIT, 1 / 12), fine).ravel()

    def _for_sound(self, targets: list[Shape], lattice: Lattice, k: float) -> list[Scattering]:
        def mean(of: Callable[[Any, Any], Any]) -> NDArray:
            def paint(target: Shape, at: Sequence[NDArray]) -> Any:
                if is_conductor(target):
                    return 0
                return of(self._ratio(target, k, target.value(at)), target.density_at(at))

            return self._mean(targets, lattice, paint)

        def rigid(axes: list[NDArray], blur: float, swelling: float) -> NDArray:
            return painted(targets, axes, lambda target, at: is_rigid(target), blur, swelling).real

        media: list[Scattering] = [RigidBody.of(rigid, lattice)] if any(map(is_rigid, targets)) else []
        # Only a pressure-release surface is moved out, and what a rigid body holds does not matter.
        if targets := [each for each in targets if not is_rigid(each)]:
            metal = self._mean(targets, lattice, lambda target, at: is_conductor(target)).real
            density, inverse = mean(lambda c, rho: rho - 1).real, mean(lambda c, rho: 1 / rho - 1).real
            surface = surface_tensor((density - inverse).reshape(1, *lattice.shape), len(lattice.shape))
            contrast = mean(lambda c, rho: c / rho - 1)
            media.append(AcousticMedium(lattice, contrast, density, inverse, metal, surface))
        return media

    def moments(self, k: float) -> list[NDArray]:
        """k² times the moments on each lattice: (sources, components, *shape)."""
        if self._sources.background != FREE_SPACE:
            self._paint(k)
        lattices = [medium.lattice for medium in self.media]
        conducting = [isinstance(medium, Conductor) for medium in self.media]
        potential = Potential(lattices, conducting, k, self._solved_for, self._sources.background)
        response = Responses(self.media, k, potential.hosts, potential.reflects)
        count, own = len(self._sources), potential.hosts[0].wavenumber(k)
        waves = [self._sources.waves(k, np.ix_(*lattice.axes())).reshape(count, -1) for lattice in lattices]
        if self._acoustic:
            waves = [with_gradient(a, b, own) for a, b in zip(waves, lattices, strict=True)]
        incident = np.concatenate(waves, axis=1)
        start = self._recycled_start(potential, response, incident) if self._recent else incident
        fields, block = np.empty_like(incident), _SOLVED_AT_ONCE // incident.shape[1] + 1
        for some in (slice(first, first + block) for first in range(0, count, block)):
            fields[some], converged = self._solve(
                potential, response, incident[some], start[some], _TOLERANCE, _MAX_ITERATIONS
            )
            if not converged:
                raise SolverError(
                    f"the forward solver did not converge at k = {k:g} in {_MAX_ITERATIONS} steps: "
                    "the targets are too resonant. Lower their c or size, or the band"
                )
        self._recent = [*self._recent[1 - _RECYCLED :], fields]
        moments = float(k * k) * response(fields)
        parts = [moments[:, span] for span in potential.spans]
        if self._acoustic:
            parts = [as_monopoles(a, b, own) for a, b in zip(parts, lattices, strict=True)]
        return [a.reshape(count, self._components, *b.shape) for a, b in zip(parts, lattices, strict=True)]

    def _recycled_start(self, potential: Potential, response: Responses, incident: NDArray) -> NDArray:
        """For each source, the best combination of its fields at the last few wavenumbers."""
        inside = response.weight != 0
        weight = np.sqrt(response.weight[inside] / response.weight.max(initial=1e-30))
        starts = []
        for basis, wave in zip(np.stack(self._recent, axis=1), incident, strict=True):
            images = (basis - potential(response(basis)))[:, inside] * weight
            starts.append(np.linalg.lstsq(images.T, wave[inside] * weight, rcond=1e-6)[0] @ basis)
        return np.array(starts)


def _clusters(targets: Sequence[Shape], background: Background) -> Iterator[tuple[list[Shape], NDArray]]:
    """The targets that share a lattice, and the box around them. Each lattice lies in one layer."""
    layers = [layer_around(background, each.centre[-1]) for each in targets]
    for layer in dict.fromkeys(layers):
        own = [a for a, b in zip(targets, layers, strict=True) if b == layer]
        for members, box in clusters([np.array(each.bounds()) for each in own], _APART):
            yield [own[number] for number in members], box


def _is_large_and_weak(ratios: NDArray, box: NDArray, k: float, sources: Antennas) -> bool:
    weak = sources.components == 1 and abs(ratios - 1).max() <= _WEAK
    return bool(
        weak and np.prod(k * np.ptp(box, axis=0)) > (2 * np.pi * _LARGE[box.shape[1]]) ** box.shape[1]
    )


def _spacing(
    targets: list[Shape], box: NDArray, k: float, densest: float, gap: float, sources: Antennas, is_weak: bool
) -> float:
    """Finer than any that an inversion takes. In 2D that is cheap, and the electric field needs it."""
    per_wavelength = max(28, (8 if sources.components == 1 else 13) * np.sqrt(densest))
    spacing = 2 * np.pi / k / per_wavelength / (1.5 if sources.dimension == 2 else 1)
    if is_weak:
        d, size = sources.dimension, np.ptp(box, axis=0).prod() ** (1 / sources.dimension)
        coarsest = 2 * np.pi / k / (_LEAST_PER_WAVELENGTH[d] * np.sqrt(max(densest, 1)))
        spacing = min(size / _SIDE[d], coarsest)
    thinnest = min(np.ptp(target.bounds(), axis=0).min() for target in targets)
    return float(np.clip(min(gap / 3, thinnest / 4), spacing / 2, spacing))
