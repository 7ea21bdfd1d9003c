"""The forward model for any medium: the Lippmann–Schwinger equation on lattices."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.protocol import Host
from femconvex.fem.parallel import on_every_rank
from femconvex.limits import require_memory
from femconvex.scan.experiments import Sounding
from femconvex.waves.gradient import with_gradient
from femconvex.waves.green import Potential, host_of_lattice
from femconvex.waves.lattice import Lattice
from femconvex.waves.lippmann_schwinger import Factorised, total_fields
from femconvex.waves.medium import Medium, Responses, Scattering
from femconvex.waves.model import Problem

_MAX_ITERATIONS = 250
# A field is solved to this tolerance, or to this share of the instrument's error.
_TOLERANCE, _OF_INSTRUMENT_ERROR = 3e-4, 0.012
# With a conductor and many sources, a direct solve is the cheaper up to this many nodes of the medium.
_MOST_DIRECT_NODES = 2400
# A Jacobian that only steers the minimiser takes this many sources, or as many as have this many data.
_FEW_SOURCES, _FEW_DATA = 6, 120
# The most receiver modes, the weakest against the strongest, and their tolerance: to steer, and in full.
_MODES = {False: (48, 4e-3, 0.02), True: (400, 2e-3, 4e-3)}
# The nodes in a wavelength: in the background, and by dimension inside a target. In 2D a resonance is
# sharper, and a lattice cheaper.
_NODES_OUTSIDE, _NODES_INSIDE = 12.5, {2: 8.0, 3: 5.2}


def spacing_in(c: float, k: float, dimension: int) -> float:
    """The spacing of a lattice that resolves the wave in and around a material with that |c|."""
    return 2 * np.pi / k / max(_NODES_OUTSIDE, _NODES_INSIDE[dimension] * c**0.5)


@dataclass(frozen=True, eq=False)
class Patch:
    """One lattice, and the numbers of the medium's parts on it.

    A ``conducting`` one holds the conductors in an electric field, or the rigid bodies in sound.
    """

    lattice: Lattice
    members: list[int]
    conducting: bool = False


class Painting(Protocol):
    """A parametrised medium on one patch.

    Attributes:
        strengths: How strongly each member scatters at each node, against the others.
        names: The arrays of the medium that depend on the parameters.
        columns: The numbers of those parameters.
    """

    medium: Scattering
    strengths: NDArray
    names: list[str]
    columns: NDArray

    def within(self, host: Host) -> "Painting":
        """As a ratio to that host. At first it is painted for one with c = 1."""

    def chain_rule(self, rows: Mapping[str, NDArray]) -> NDArray:
        """From derivatives by the named arrays to derivatives by the parameters, row by row."""


class Paintable(Protocol):
    """What the lattices need of a parametrisation."""

    @property
    def is_distributed(self) -> bool:
        """Whether it has unknowns all over its lattice. The Jacobian is then taken in full."""

    @property
    def is_acoustic(self) -> bool:
        """Whether its density jumps, so that its field is that of ``waves.acoustic``."""

    def patches(self, problem: Problem, k: float) -> list[Patch]:
        """Lattices that lie apart and resolve it, for wavenumbers up to k."""

    def lies_on(self, patches: Sequence[Patch], problem: Problem) -> bool:
        """Whether patches that were laid for the top of the band still hold and resolve it."""

    def painted(self, patch: Patch, problem: Problem) -> Painting: ...


def components_of(medium: Paintable, problem: Problem) -> int:
    """Of its field on a lattice."""
    return problem.experiments.dimension + 1 if medium.is_acoustic else problem.experiments.components


class _Site:
    """The waves of one sounding on one lattice, and the fields last solved there."""

    def __init__(self, sounding: Sounding, lattice: Lattice, acoustic: bool) -> None:
        points = np.ix_(*lattice.axes())
        self.incident = sounding.incident(points).reshape(len(sounding.sources), -1)
        self.heard = sounding.receivers.waves(sounding.k, points).reshape(len(sounding.receivers), -1)
        self.heard *= np.float32(sounding.k**2)
        if acoustic:
            k = host_of_lattice(sounding.background, lattice, sounding.k).wavenumber(sounding.k)
            self.incident, self.heard = (with_gradient(a, lattice, k) for a in (self.incident, self.heard))
        self.total = self.incident
        self.modes: tuple[NDArray, NDArray, NDArray] | None = None


class _Wavenumber:
    """The fields of one sounding on its patches."""

    def __init__(
        self, problem: Problem, index: int, patches: list[Patch], tolerance: float, medium: Paintable
    ) -> None:
        in_full, acoustic = medium.is_distributed, medium.is_acoustic
        self._index, self._patches, self._tolerance, self._in_full = index, patches, tolerance, in_full
        self._sounding = sounding = problem.experiments.soundings[index]
        lattices, conducting = [a.lattice for a in patches], [a.conducting for a in patches]
        self._potential = Potential(
            lattices, conducting, sounding.k, components_of(medium, problem), sounding.background
        )
        self._work = problem.work
        self._sites: list[_Site] = []
        for patch in patches:
            known, key = problem.sites[patch.lattice], (index, patch.conducting, in_full, acoustic)
            if key not in known:
                known[key] = _Site(sounding, patch.lattice, acoustic)
            self._sites.append(known[key])
        self._incident = np.concatenate([site.incident for site in self._sites], axis=1)
        self._adjoint = 0 * self._incident

    def _solve(self, incident: NDArray, start: NDArray, tolerance: float) -> NDArray:
        if self._direct:
            return self._direct(incident)
        potential = self._work.counting(self._potential)
        total, solved = total_fields(potential, self._responses, incident, start, tolerance, _MAX_ITERATIONS)
        self.solved &= solved
        return total if np.isfinite(total).all() else incident

    def scattered(self, paintings: list[Painting]) -> NDArray:
        hosts, self.solved = self._potential.hosts, True
        self._paintings = [a if b == Host() else a.within(b) for a, b in zip(paintings, hosts, strict=True)]
        self._responses = Responses(
            [each.medium for each in self._paintings], self._sounding.k, hosts, self._potential.reflects
        )
        self._direct = self._factorised()
        start = np.concatenate([site.total for site in self._sites], axis=1)
        self._total = self._solve(self._incident, start, self._tolerance)
        moments, data = self._responses(self._total), []
        for site, span in zip(self._sites, self._potential.spans, strict=True):
            site.total = self._total[:, span]
            data.append(self._sounding.heard(moments[:, span], site.heard))
        return np.sum(data, axis=0)

    def _factorised(self) -> Factorised | None:
        medium, weight = self._paintings[0].medium, self._responses.weight
        if len(self._paintings) > 1 or len(self._incident) < 4 or self._potential.components > 1:
            return None
        nodes = np.flatnonzero(weight > 10 * min(self._tolerance, _TOLERANCE) * weight.max())
        if not isinstance(medium, Medium) or not medium.metal.any() or len(nodes) > _MOST_DIRECT_NODES:
            return None
        self._work.own += len(nodes) ** 3 / 3000
        return Factorised(self._potential.convolutions[medium.lattice], self._responses, nodes)

    def shares(self) -> NDArray:
        shares, moments = {}, self._responses(self._total)
        for patch, painting, site, span in zip(
            self._patches, self._paintings, self._sites, self._potential.spans, strict=True
        ):
            weights = np.maximum(painting.strengths, 1e-6).astype(np.float32)
            weights = np.tile(weights / weights.sum(axis=0), self._potential.components)
            for number, weight in zip(patch.members, weights, strict=True):
                shares[number] = self._sounding.heard(moments[:, span] * weight, site.heard)
        return np.array([shares[number] for number in sorted(shares)])

    def _in_order(self, by_patch: Sequence[NDArray]) -> NDArray:
        """Columns from the order of the patches to that of the parameters."""
        if len(by_patch) == 1:
            return by_patch[0]
        return np.hstack(by_patch)[:, np.argsort(np.concatenate([a.columns for a in self._paintings]))]

    def adjoint(self, weights: NDArray) -> NDArray:
        """It takes one solve for each source."""
        wave = np.hstack([self._sounding.back_projected(weights, site.heard) for site in self._sites])
        # The adjoint wave changes with the residual; only its scattered part is worth keeping.
        start = wave + self._adjoint * (abs(self._adjoint).max() < 3 * abs(wave).max())
        adjoint = self._solve(wave, start, (1 if self._in_full else 10) * self._tolerance)
        self._adjoint = adjoint - wave
        derivatives = []
        for response, span, painting in zip(
            self._responses.each, self._potential.spans, self._paintings, strict=True
        ):
            rows = response.sensitivities(self._total[:, span], adjoint[:, span], painting.names)
            derivatives.append(painting.chain_rule({a: b.sum(axis=0)[None] for a, b in rows.items()}))
        return self._in_order(derivatives)[0]

    def jacobian(self, columns: NDArray) -> tuple[NDArray, NDArray]:
        """By reciprocity, a row is the total field times the field that a receiver mode would send in.

        The latter is solved on each patch alone.
        """
        sounding, fields = self._sounding, [self._mode_fields(n) for n in range(len(self._patches))]
        heard = [number for number, mix in enumerate(sounding.mixes) if mix.shape[0]]
        wanted = count = len(heard)
        if not self._in_full:
            wanted = min(count, max(_FEW_SOURCES, _FEW_DATA * count // len(sounding.data)))
        blocks, others = [], []
        for source in (heard[(n * count // wanted + self._index) % count] for n in range(wanted)):
            seen = [sounding.mixes[source] @ patterns for patterns, _ in fields]
            other = columns[sounding.spans[source]]
            if len(span := np.hstack([*seen, other])) > span.shape[1]:
                basis = np.linalg.qr(span)[0].conj().T
                seen, other = [basis @ each for each in seen], basis @ other
            by_patch = []
            for mix, (_, modes), response, nodes, painting in zip(
                seen, fields, self._responses.each, self._potential.spans, self._paintings, strict=True
            ):
                mix = mix.astype(np.complex64)
                if len(mix) < len(modes):
                    mix, modes = np.eye(len(mix), dtype=np.complex64), mix @ modes
                rows = response.sensitivities(self._total[source : source + 1, nodes], modes, painting.names)
                by_patch.append(mix @ painting.chain_rule(rows))
                self._work.own += modes.size * min(len(painting.columns), 500) / 1000
            blocks.append(self._in_order(by_patch))
            others.append(other)
        scale = float(count / wanted) ** 0.5
        return np.concatenate(blocks) * scale, np.concatenate(others) * scale

    def _mode_fields(self, number: int) -> tuple[NDArray, NDArray]:
        """The patterns that sources in a patch give on the receivers, and the total fields of those modes."""
        response, site = self._responses.each[number], self._sites[number]
        most, weakest, tolerance = _MODES[self._in_full]
        if site.modes is None:
            inside = self._in_full | (response.weight >= 0.2 * response.weight.max())
            sample = np.random.default_rng(0).permutation(np.flatnonzero(inside))[: 2 * most]
            patterns, combinations = _leading_modes(self._sounding, site.heard[:, sample], most, weakest)
            waves = combinations.astype(np.complex64) @ site.heard
            site.modes = patterns, waves, waves
        patterns, waves, fields = site.modes
        if self._direct or self._patches[number].conducting:
            return patterns, self._direct(waves) if self._direct else waves
        strength = np.linalg.norm(waves * np.sqrt(response.weight), axis=1)
        tolerances = np.minimum(tolerance * (strength[0] / (strength + 1e-30)) ** 0.4, 0.2)
        potential = self._work.counting(self._potential.own[number])
        fields = total_fields(potential, response, waves, fields, tolerances, 60)[0]
        site.modes = patterns, waves, fields
        return patterns, fields


def _leading_modes(sounding: Sounding, waves: NDArray, most: int, weakest: float) -> tuple[NDArray, NDArray]:
    """P and C with waves ≈ P C waves, as far as the data can tell. ``waves`` is (receivers, points)."""
    # With one source the modes are those of its data, whose noise is white. With more, of the receivers.
    mix = sounding.mixes[0] if len(sounding.mixes) == 1 else None
    left, sizes, right = np.linalg.svd(waves if mix is None else mix @ waves, full_matrices=False)
    count = min(np.count_nonzero(sizes >= weakest * sizes[0]), most)
    combinations = left[:, :count].conj().T
    patterns = waves @ right[:count].conj().T / (sizes[:count] + 1e-30)
    return patterns, combinations if mix is None else combinations @ mix


class Volume:
    """A ``ForwardModel`` for media near ``medium``. Collective to make."""

    def __init__(self, problem: Problem, medium: Paintable, tolerance: float | None = None) -> None:
        self._problem, experiments = problem, problem.experiments
        tolerance = tolerance or max(_TOLERANCE, _OF_INSTRUMENT_ERROR * experiments.instrument_error)
        # Each part of the band has lattices of its own. Surfaces in 3D are dear to paint.
        top, ratio = experiments.k[-1], 1.4 if experiments.dimension == 2 or medium.is_distributed else 2.05
        levels = (np.log(top / experiments.k) / np.log(ratio)).astype(int)
        self._layouts = {n: medium.patches(problem, top / ratio**n) for n in set(levels)}
        _keep(problem.sites, [patch.lattice for patches in self._layouts.values() for patch in patches])
        nodes = components_of(medium, problem) * sum(patch.lattice.size for patch in self._layouts[0])
        rows = max(3 * len(each.receivers) + 12 * len(each.sources) for each in experiments.soundings)
        needed = 16 * rows * nodes * (len(problem.mine) + 3)
        on_every_rank(problem.comm, lambda: require_memory(needed, "the waveform fit"))
        self._mine = [
            (levels[n], _Wavenumber(problem, n, self._layouts[levels[n]], tolerance, medium))
            for n in problem.mine
        ]

    @property
    def solved(self) -> bool:
        return all(each.solved for _, each in self._mine)

    def suits(self, medium: Paintable) -> bool:
        return medium.lies_on(self._layouts[0], self._problem)

    def scattered(self, medium: Paintable) -> list[NDArray]:
        paintings = {
            level: [medium.painted(patch, self._problem) for patch in self._layouts[level]]
            for level in {level for level, _ in self._mine}
        }
        return [each.scattered(paintings[level]) for level, each in self._mine]

    def shares(self) -> list[NDArray]:
        return [each.shares() for _, each in self._mine]

    def adjoint(self, weights: Sequence[NDArray]) -> Iterator[NDArray]:
        return (each.adjoint(own) for (_, each), own in zip(self._mine, weights, strict=True))

    def jacobians(self, columns: Sequence[NDArray]) -> Iterator[tuple[NDArray, NDArray]]:
        return (each.jacobian(own) for (_, each), own in zip(self._mine, columns, strict=True))


def _keep(sites: dict[Lattice, dict], lattices: list[Lattice]) -> None:
    """Make room for these lattices, beside as many nodes again of the latest others."""
    for lattice in lattices:
        sites[lattice] = sites.pop(lattice, {})
    while sum(each.size for each in sites) > 2.2 * sum(each.size for each in lattices):
        del sites[next(iter(sites))]
