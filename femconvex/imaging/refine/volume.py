"""The echo of any parts, and its derivatives, from the Lippmann–Schwinger equation on lattices."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from femconvex.fem.parallel import on_every_rank
from femconvex.imaging.refine.part import Part
from femconvex.imaging.refine.patch import Painting, Patch, patches_for, spacing_for
from femconvex.imaging.refine.problem import Problem
from femconvex.limits import require_memory
from femconvex.scan.experiments import Sounding
from femconvex.waves.green import Potential
from femconvex.waves.lattice import Lattice
from femconvex.waves.lippmann_schwinger import Factorised, total_fields
from femconvex.waves.medium import Medium, Responses

_MAX_ITERATIONS = 250
# With a conductor and many sources, a direct solve is the cheaper up to this many nodes of the medium.
_MOST_DIRECT_NODES = 2400
# The Hessian only steers the minimiser, so it is cheap: few sources, and few receiver modes, loosely solved.
_MOST_SOURCES, _MOST_MODES, _WEAKEST_MODE, _MODE_TOLERANCE = 6, 48, 4e-3, 0.02


class _Site:
    """The waves of one sounding on one lattice, and the fields last solved there."""

    def __init__(self, sounding: Sounding, lattice: Lattice) -> None:
        points = np.ix_(*lattice.axes())
        self.incident = sounding.incident(points).reshape(len(sounding.sources), -1)
        self.heard = sounding.receivers.waves(sounding.k, points).reshape(len(sounding.receivers), -1)
        self.heard *= np.float32(sounding.k**2)
        self.total = self.incident
        self.modes: tuple[NDArray, NDArray, NDArray] | None = None


class _Wavenumber:
    """The fields of one sounding on its patches."""

    def __init__(self, problem: Problem, index: int, patches: list[Patch], tolerance: float) -> None:
        self.index, self.patches, self._tolerance = index, patches, tolerance
        self._sounding = sounding = problem.experiments.soundings[index]
        self._potential = Potential(
            [patch.lattice for patch in patches],
            [patch.conducting for patch in patches],
            sounding.k,
            sounding.sources.components,
            sounding.background,
        )
        self._effort, self._counting = problem.effort, problem.effort.counting
        self._sites: list[_Site] = []
        for patch in patches:
            known, key = problem.sites[patch.lattice], (index, patch.conducting)
            if key not in known:
                known[key] = _Site(sounding, patch.lattice)
            self._sites.append(known[key])
        self._incident = np.concatenate([site.incident for site in self._sites], axis=1)
        self._adjoint = 0 * self._incident

    def _solve(self, incident: NDArray, start: NDArray, tolerance: float) -> NDArray:
        if self._direct:
            return self._direct(incident)
        potential = self._counting(self._potential)
        total, solved = total_fields(potential, self._responses, incident, start, tolerance, _MAX_ITERATIONS)
        self.solved &= solved
        return total if np.isfinite(total).all() else incident

    def echo(self, paintings: list[Painting]) -> NDArray:
        self._paintings, self.solved = paintings, True
        self._responses = Responses([painting.medium for painting in paintings], self._sounding.k)
        self._direct = self._factorised()
        start = np.concatenate([site.total for site in self._sites], axis=1)
        self._total = self._solve(self._incident, start, self._tolerance)
        moments, heard = self._responses(self._total), []
        for site, span in zip(self._sites, self._potential.spans, strict=True):
            site.total = self._total[:, span]
            heard.append(moments[:, span] @ site.heard.T)
        return self._sounding.recorded(np.sum(heard, axis=0))

    def _factorised(self) -> Factorised | None:
        medium, weight = self._paintings[0].medium, self._responses.weight
        if len(self._paintings) > 1 or len(self._incident) < 4 or self._potential.components > 1:
            return None
        nodes = np.flatnonzero(weight > 10 * self._tolerance * weight.max())
        if not isinstance(medium, Medium) or not medium.metal.any() or len(nodes) > _MOST_DIRECT_NODES:
            return None
        self._effort.own += len(nodes) ** 3 / 3000
        return Factorised(self._potential.convolutions[medium.lattice], self._responses, nodes)

    def shares(self, count: int) -> NDArray:
        """The echo of each part."""
        echoes, moments = np.zeros((count, len(self._sounding.data)), complex), self._responses(self._total)
        for patch, painting, site, span in zip(
            self.patches, self._paintings, self._sites, self._potential.spans, strict=True
        ):
            weights = np.maximum(abs(painting.covers), 1e-6)
            for number, weight in zip(
                patch.members, np.tile(weights / weights.sum(axis=0), self._potential.components), strict=True
            ):
                echoes[number] = self._sounding.recorded(
                    (moments[:, span] * weight.astype(np.float32)) @ site.heard.T
                )
        return echoes

    def pulled_back(self, weights: NDArray, slopes: list[dict[str, NDArray]]) -> list[NDArray]:
        """The derivatives of weights · echo by each patch's parameters, from one adjoint solve a source."""
        sounding = self._sounding
        wave = np.array(
            [weights[span] @ mix for span, mix in zip(sounding.spans, sounding.mixes, strict=True)]
        )
        wave = np.concatenate([wave.astype(np.complex64) @ site.heard for site in self._sites], axis=1)
        # The adjoint wave changes with the residual; only its scattered part is worth keeping.
        start = wave + self._adjoint * (abs(self._adjoint).max() < 3 * abs(wave).max())
        adjoint = self._solve(wave, start, 10 * self._tolerance)
        self._adjoint = adjoint - wave
        derivatives = []
        for response, span, by_name in zip(self._responses.each, self._potential.spans, slopes, strict=True):
            rows = response.sensitivities(self._total[:, span], adjoint[:, span], list(by_name))
            derivatives.append(np.sum([by_name[name] @ rows[name].sum(axis=0) for name in rows], axis=0))
        return derivatives

    def jacobian(self, slopes: list[dict[str, NDArray]], echo: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """For a few sources: the rows over each patch's parameters, the echo, and the unit gain.

        By reciprocity a row is the total field times the field that a receiver mode would send in. The
        latter is solved on its patch alone.
        """
        sounding, fields = self._sounding, [self._mode_fields(number) for number in range(len(self.patches))]
        heard = [number for number, mix in enumerate(sounding.mixes) if mix.shape[0]]
        count = len(heard)
        # Sources with few receivers each must make up for that in number.
        wanted = min(count, max(_MOST_SOURCES, 120 * count // max(len(sounding.data), 1)))
        chosen = [heard[(n * count // wanted + self.index) % count] for n in range(wanted)]
        blocks = []
        for source in chosen:
            seen = [sounding.mixes[source] @ patterns for patterns, _ in fields]
            columns = []
            for mix, (_, modes), response, span, by_name in zip(
                seen, fields, self._responses.each, self._potential.spans, slopes, strict=True
            ):
                if len(mix) < len(modes):
                    mix, modes = np.eye(len(mix)), mix.astype(np.complex64) @ modes
                rows = response.sensitivities(self._total[source : source + 1, span], modes, list(by_name))
                columns.append(mix @ np.sum([rows[name] @ by_name[name].T for name in rows], axis=0))
            span = sounding.spans[source]
            block = np.column_stack([*columns, echo[span], sounding.unit_gain[span]])
            if len(block) > sum(a.shape[1] for a in seen) + 2 < block.shape[1]:
                block = np.linalg.qr(np.column_stack([*seen, block[:, -2:]]))[0].conj().T @ block
            blocks.append(block)
        self._effort.own += (
            wanted
            * sum(len(m) * sum(a.size for a in s.values()) for (_, m), s in zip(fields, slopes, strict=True))
            / 1000
        )
        rows = np.concatenate(blocks) * np.sqrt(count / wanted)
        return rows[:, :-2], rows[:, -2], rows[:, -1]

    def _mode_fields(self, number: int) -> tuple[NDArray, NDArray]:
        """The patterns that sources in a patch give on the receivers, and the total fields of those modes."""
        response, site = self._responses.each[number], self._sites[number]
        if site.modes is None:
            patterns, combinations = _leading_modes(self._sounding, site.heard, response.weight)
            waves = combinations.astype(np.complex64) @ site.heard
            site.modes = patterns, waves, waves
        patterns, waves, fields = site.modes
        if self._direct:
            return patterns, self._direct(waves)
        strength = np.linalg.norm(waves * np.sqrt(response.weight), axis=1)
        tolerance = np.minimum(_MODE_TOLERANCE * (strength[0] / (strength + 1e-30)) ** 0.4, 0.2)
        fields = total_fields(
            self._counting(self._potential.own[number]), response, waves, fields, tolerance, 60
        )[0]
        site.modes = patterns, waves, fields
        return patterns, fields


def _leading_modes(sounding: Sounding, heard: NDArray, weight: NDArray) -> tuple[NDArray, NDArray]:
    """P and C with heard ≈ P C heard inside the target, as far as the data can tell."""
    inside = np.flatnonzero(weight >= 0.2 * weight.max())
    sample = heard[:, np.random.default_rng(0).permutation(inside)[: 2 * _MOST_MODES]].astype(complex)
    # With one source the modes are those of its data, whose noise is white. With more, of the receivers.
    mix = sounding.mixes[0] if len(sounding.mixes) == 1 else None
    seen = sample if mix is None else mix @ sample
    energies, vectors = np.linalg.eigh(seen.conj().T @ seen)
    kept = np.flatnonzero(energies >= _WEAKEST_MODE**2 * energies[-1])[::-1][:_MOST_MODES]
    vectors = vectors[:, kept] / np.sqrt(energies[kept] + 1e-60)
    combinations = (seen @ vectors).conj().T
    return sample @ vectors, combinations if mix is None else combinations @ mix


class Volume:
    """A ``Solver`` for parts near ``parts``. Collective to make."""

    def __init__(self, problem: Problem, parts: Sequence[Part], tolerance: float) -> None:
        self._problem, experiments = problem, problem.experiments
        # Each part of the band has lattices of its own. In 2D they are cheap to paint.
        top, ratio = experiments.k[-1], 1.4 if experiments.dimension == 2 else 2.05
        levels = (np.log(top / experiments.k) / np.log(ratio)).astype(int)
        self._layouts = {
            n: patches_for(
                parts,
                experiments.region,
                problem.fine,
                top / ratio**n,
                experiments.components,
                [*reversed(problem.sites)],
            )
            for n in set(levels)
        }
        _keep(problem.sites, [patch.lattice for patches in self._layouts.values() for patch in patches])
        nodes = experiments.components * sum(patch.lattice.size for patch in self._layouts[0])
        rows = max(
            len(each.receivers) + 12 * len(each.sources) + 4 * _MOST_MODES for each in experiments.soundings
        )
        needed = 16 * rows * nodes * (len(problem.mine) + 3)
        on_every_rank(problem.comm, lambda: require_memory(needed, "the waveform fit"))
        self._mine = [
            (levels[n], _Wavenumber(problem, n, self._layouts[levels[n]], tolerance)) for n in problem.mine
        ]
        ends = np.cumsum([part.free.sum() for part in parts])
        self._columns = [np.arange(end - part.free.sum(), end) for end, part in zip(ends, parts, strict=True)]

    @property
    def solved(self) -> bool:
        return all(each.solved for _, each in self._mine)

    def suits(self, parts: Sequence[Part]) -> bool:
        region, k = self._problem.experiments.region, self._problem.experiments.k[-1]
        for patch in self._layouts[0]:
            wanted = spacing_for([parts[number] for number in patch.members], region, self._problem.fine, k)
            if not (0.88 < wanted / patch.lattice.spacing < 1.4 and patch.holds(parts, region)):
                return False
        return True

    def echoes(self, parts: Sequence[Part]) -> list[NDArray]:
        components = self._problem.experiments.components
        self._paintings = {
            level: [Painting(patch, parts, components) for patch in self._layouts[level]]
            for level in {level for level, _ in self._mine}
        }
        self._slopes: dict[int, list[dict[str, NDArray]]] = {}
        self._echoes = [each.echo(self._paintings[level]) for level, each in self._mine]
        return self._echoes

    def shares(self) -> list[NDArray]:
        return [each.shares(len(self._columns)) for _, each in self._mine]

    def pulled_back(self, weights: Sequence[NDArray]) -> Iterator[NDArray]:
        for (level, each), own in zip(self._mine, weights, strict=True):
            yield np.concatenate(each.pulled_back(own, self._slopes_at(level)))[self._order(each)]

    def jacobians(self) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        for (level, each), echo in zip(self._mine, self._echoes, strict=True):
            rows, echo, unit_gain = each.jacobian(self._slopes_at(level), echo)
            yield rows[:, self._order(each)], echo, unit_gain

    def _order(self, each: _Wavenumber) -> NDArray:
        """Takes parameters from the order of the patches to that of the parts."""
        return np.argsort(np.concatenate([self._columns[n] for patch in each.patches for n in patch.members]))

    def _slopes_at(self, level: int) -> list[dict[str, NDArray]]:
        if level not in self._slopes:
            self._slopes[level] = [painting.slopes() for painting in self._paintings[level]]
        return self._slopes[level]


def _keep(sites: dict[Lattice, dict], lattices: list[Lattice]) -> None:
    """Make room for these lattices, beside as many nodes again of the latest others."""
    for lattice in lattices:
        sites[lattice] = sites.pop(lattice, {})
    while sum(each.size for each in sites) > 2.2 * sum(each.size for each in lattices):
        del sites[next(iter(sites))]
