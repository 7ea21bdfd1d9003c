"""The data's part in stage one's functional, and the inner product that it gives."""

import itertools
import math

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from femconvex.fem.direct import summed
from femconvex.imaging.starts.contrast_source.system import System, Wavenumber
from femconvex.scan.gains import Gains

# The data's weight is 1/(τs)², with s the largest singular value of an experiment's map from y to its data.
# τ is this over the norm of a typical experiment's data in units of their noise, within the limits.
TAU_TIMES_SIGNAL, _LARGEST_TAU = 17.0, 1.5
# Modes with less weight than this, against the equation's 1, are left out.
_FAINTEST_MODE = 0.25
_MOST_MODES, _MOST_PATTERNS = 120, 200
_FEW_SOURCES, _FAINTEST_PROFILE = 3, 3e-4
_GAIN_SPREAD = 0.5


class DataTerm:
    """‖A y - d‖² for the fields y, at the best gain. The methods are collective.

    Data are kept as (sources, k, modes), filled up with zeros.

    Attributes:
        noise: The weight, as the size in these units of the noise of one datum.
    """

    def __init__(self, system: System, least_tau: float) -> None:
        self._system, experiments = system, system.experiments
        seen = [_SeenModes(system, each) for each in system.mine]
        largest = np.concatenate(system.comm.allgather([s for each in seen for s in each.strengths[:, 0]]))
        data = [
            each.data[span] for each in experiments.soundings for span in each.spans if span.stop > span.start
        ]
        signal = np.mean([np.vdot(d, d).real for d in data]) - experiments.noise / len(data)
        self.tau = float(np.clip(TAU_TIMES_SIGNAL / np.sqrt(max(signal, 1.0)), least_tau, _LARGEST_TAU))
        self.noise = float(1 / (self.tau * np.median(largest[largest > 0])))
        for each in seen:
            each.weigh(self.noise, least_tau)
        self._width = max(system.comm.allgather(max((each.mixes.shape[1] for each in seen), default=1)))
        self._seen = seen
        self._data, unit_gain = (
            self._collected([each.reduced(name) for each in seen]) for name in ("data", "unit_gain")
        )
        # What the region cannot give tells the gain.
        unseen = self.noise**2 * system.comm.allreduce(np.sum([each.unseen for each in seen], axis=0))
        precision = unseen[0].real + self.noise**2 * experiments.gain_precision
        whole = self._of_all_teams(self._data)[0]
        # In transmission a shadow can pass for a gain, so a gain is penalised as a scattered field is.
        root = np.sqrt(precision + np.vdot(whole, whole).real / _GAIN_SPREAD**2 + 1e-30)
        patterns = self._of_all_teams(unit_gain)[0][:, None]
        if experiments.soundings[0].own_gain:
            k = self._collected(
                [np.full(b.mixes.shape[:2], a.sounding.k) for a, b in zip(system.mine, seen, strict=True)]
            )
            patterns = patterns * (self._of_all_teams(k)[0][:, None] == experiments.k)
        # All of that is one more datum for each gain, which only that gain can fit.
        count = patterns.shape[1]
        self._last_residual = np.full(count, -unseen[1] / root / count**0.5)
        self._gains = Gains(np.r_[patterns, root / count**0.5 * np.eye(count)], np.zeros(count))
        self.count = int(np.count_nonzero(whole))
        self.energy = self.misfit_of(0 * self._data)[0]
        self._roots, self._grams = self._inverse_root()

    def _of_all_teams(self, data: NDArray) -> tuple[NDArray, slice]:
        """The data of one team after another, and where this team's lie."""
        comm, teams = self._system.comm, self._system.teams
        parts = comm.allgather(data.ravel())[:teams] if teams > 1 else [data.ravel()]
        start = sum(len(part) for part in parts[: comm.rank % teams])
        return np.concatenate(parts), slice(start, start + data.size)

    def _collected(self, parts: list[NDArray]) -> NDArray:
        system = self._system
        whole = np.zeros((len(system.sources), len(system.beyond), self._width), complex)
        for each, part in zip(system.mine, parts, strict=True):
            whole[:, each.index, : part.shape[1]] = part
        return summed(system.team, whole)

    def forward(self, fields: NDArray) -> NDArray:
        """The data of y."""
        return self._collected([seen.forward(y) for seen, y in zip(self._seen, fields, strict=True)])

    def adjoint(self, data: NDArray) -> NDArray:
        """The adjoint of ``forward``."""
        fields = self._system.like_fields()
        for each, seen, out in zip(self._system.mine, self._seen, fields, strict=True):
            seen.adjoint(data[:, each.index], out)
        return fields

    def misfit_of(self, modelled: NDArray) -> tuple[float, NDArray]:
        """The term's value, and half its gradient by the modelled data."""
        whole, own = self._of_all_teams(modelled - self._data)
        residual = self._gains.removed(np.r_[whole, self._last_residual])
        return np.vdot(residual, residual).real, residual[own].reshape(modelled.shape)

    def _inverse_root(self) -> tuple[NDArray, NDArray]:
        """K with T = I - AᴴKA and T Tᴴ = (I + AᴴA)⁻¹, and the Gram matrix AAᴴ.

        There is one of each for a source, or with a complete basis for an experiment.
        """
        system, width = self._system, self._width
        count = len(system.beyond)
        overlaps, joined = np.eye(count) - system.beyond @ system.beyond.T, count if system.beyond.size else 1
        grams = np.zeros((len(system.sources), count // joined, joined, width, joined, width), np.complex64)
        for source, gram in enumerate(grams):
            rows = {each.index: seen.rows(source) for each, seen in zip(system.mine, self._seen, strict=True)}
            pairs = [(i, i) for i in rows]
            if joined > 1:
                rows = {index: a for part in system.team.allgather(rows) for index, a in part.items()}
                pairs += list(itertools.combinations(range(count), 2))[system.team.rank :: system.team.size]
            for i, j in pairs:
                block = overlaps[i, j] * scipy.linalg.blas.cgemm(1, rows[j].T, rows[i].T, trans_a=2).T
                gram[i // joined, i % joined, : len(rows[i]), j % joined, : len(rows[j])] = block
                gram[i // joined, j % joined, : len(rows[j]), i % joined, : len(rows[i])] = block.conj().T
        grams = summed(system.team, grams).reshape(-1, joined * width, joined * width)
        identity, roots = np.eye(joined * width, dtype=np.complex64), np.empty_like(grams)
        for gram, root in zip(grams, roots, strict=True):
            lower = scipy.linalg.cholesky(identity + gram, lower=True, check_finite=False)
            inner = scipy.linalg.lapack.ctrtri(lower + identity, lower=True)[0]
            root[:] = scipy.linalg.solve_triangular(lower, inner, lower=True, trans="C", check_finite=False)
        return roots, grams

    def _mixed(self, matrices: NDArray, data: NDArray, adjoint: bool = False) -> NDArray:
        flat = data.reshape(len(matrices), 1, -1).astype(np.complex64)
        return ((flat.conj() @ matrices).conj() if adjoint else matrices @ flat.mT).reshape(data.shape)

    def fields(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """y = T x within the basis, and its data. In x, the Hessian of the linear problem is the identity.

        It overwrites x.
        """
        data = self.forward(self._system.in_basis(x))
        mixed = self._mixed(self._roots, data)
        x -= self._system.in_basis(self.adjoint(mixed))
        return x, data - self._mixed(self._grams, mixed)

    def fields_adjoint(self, by_fields: NDArray, by_data: NDArray) -> NDArray:
        """The adjoint of ``fields``. It overwrites ``by_fields``."""
        data = self.forward(self._system.in_basis(by_fields)) + self._mixed(self._grams, by_data)
        mixed = by_data - self._mixed(self._roots, data, adjoint=True)
        by_fields += self._system.in_basis(self.adjoint(mixed))
        return by_fields


def _leading_patterns(rows: NDArray) -> tuple[NDArray, NDArray]:
    """The eigenvalues of rows rowsᴴ, ascending, and its eigenvectors. Of many, only the leading ones."""
    if len(rows) <= 1.5 * _MOST_PATTERNS:
        energies, patterns = scipy.linalg.eigh(rows @ rows.conj().T, driver="evd", check_finite=False)
        return energies.astype(float), patterns.astype(complex)
    sketch = np.random.default_rng(0).normal(size=(rows.shape[1], _MOST_PATTERNS)).astype(np.complex64)
    basis = scipy.linalg.qr(rows @ sketch, mode="economic", check_finite=False)[0]
    energies, patterns = _leading_patterns(basis.conj().T @ rows)
    return energies, basis @ patterns


def _profiles(waves: NDArray) -> NDArray:
    """The few real, orthonormal columns that span waves (any, points, any) along their middle axis.

    The mesh is fine enough for the wave inside a target, which is far shorter than the receivers' waves.
    """
    lines = waves.view(np.float32).astype(float)
    energies, profiles = np.linalg.eigh((lines @ lines.mT).sum(axis=0))
    return profiles[:, energies >= _FAINTEST_PROFILE**2 * energies[-1]].astype(np.float32)


class _SeenModes:
    """At one wavenumber, the few patterns of w that each source's data see."""

    def __init__(self, system: System, each: Wavenumber) -> None:
        self._each, self._system, sounding = each, system, each.sounding
        # Every second point shows the patterns well enough.
        thinned = [axis[1::2] for axis in system.axes]
        shape = [len(axis) for axis in system.axes]
        scales = (
            abs(each.scale)
            .reshape(-1, *shape)[:, *[slice(1, None, 2)] * len(shape)]
            .reshape(len(each.scale), -1)
        )
        self._factor, self._lines = sounding.k**2 * system.cell, (shape[0], math.prod(shape[1:]))
        waves = sounding.receivers.waves(sounding.k, np.ix_(*thinned))
        count = max(max(mix.shape[0] for mix in sounding.mixes), 1)
        self.strengths, self._patterns = np.zeros((len(scales), count)), []
        for number, (mix, scale) in enumerate(zip(sounding.mixes, scales, strict=True)):
            rows = (mix.astype(np.complex64) @ waves.reshape(len(waves), -1)) * np.tile(scale, waves.shape[1])
            energies, patterns = _leading_patterns(rows)
            self.strengths[number, : len(energies)] = self._factor * np.sqrt(
                2 ** len(shape) * energies[::-1].clip(0)
            )
            self._patterns.append(patterns[:, ::-1].conj().T)

    def weigh(self, noise: float, least_tau: float) -> None:
        """Keep the modes that matter at this weight, and build their rows."""
        sounding = self._each.sounding
        weights = np.minimum(noise, 1.5 / (least_tau * self.strengths[:, 0] + 1e-30))
        counts = (weights[:, None] * self.strengths > _FAINTEST_MODE).sum(axis=1).clip(0, _MOST_MODES)
        self.unseen = np.zeros(2, complex)
        mixes = np.zeros((len(counts), int(counts.max(initial=1)), len(sounding.receivers)), complex)
        for number, (patterns, span, count) in enumerate(
            zip(self._patterns, sounding.spans, counts, strict=True)
        ):
            # The next few are seen faintly, and would pass a scattered field off as a gain.
            near = patterns[: 2 * count + 2]
            gain, data = sounding.unit_gain[span], sounding.data[span]
            if len(near) < len(gain):
                far = gain - near.conj().T @ (near @ gain)
                self.unseen += np.vdot(far, far), np.vdot(far, data)
            self._patterns[number] = weights[number] * patterns[:count]
            mixes[number, :count] = self._patterns[number] @ sounding.mixes[number]
        waves = sounding.receivers.waves(sounding.k, np.ix_(*self._system.axes)).reshape(mixes.shape[2], -1)
        self.mixes = mixes.astype(np.complex64)
        # A few sources need fewer patterns in all than there are receivers, so each gets its own rows.
        self._apart = len(self._system.experiments.soundings[0].sources) <= _FEW_SOURCES
        if self._apart:
            waves = (self.mixes @ waves).reshape(*mixes.shape[:2], -1, self._each.scale.shape[2])
            waves *= self._each.scale[:, None] * np.float32(self._factor)
            self._waves = waves.reshape(*mixes.shape[:2], -1)
        else:
            self._profiles = _profiles(waves.reshape(-1, *self._lines))
            self._waves = self._onto_profiles(waves) * np.float32(self._factor)

    def _onto_profiles(self, fields: NDArray) -> NDArray:
        parts = self._profiles.T @ fields.reshape(-1, *self._lines).view(np.float32)
        return parts.view(np.complex64).reshape(len(fields), -1)

    def _from_profiles(self, parts: NDArray) -> NDArray:
        fields = self._profiles @ parts.reshape(-1, self._profiles.shape[1], self._lines[1]).view(np.float32)
        return fields.view(np.complex64).reshape(len(parts), -1, math.prod(self._lines))

    def reduced(self, name: str) -> NDArray:
        sounding, data = self._each.sounding, np.zeros(self.mixes.shape[:2], complex)
        for number, (patterns, span) in enumerate(zip(self._patterns, sounding.spans, strict=True)):
            data[number, : len(patterns)] = patterns @ getattr(sounding, name)[span]
        return data

    def forward(self, y: NDArray) -> NDArray:
        if self._apart:
            return (self._waves @ y.reshape(len(y), -1, 1))[..., 0]
        heard = self._onto_profiles(y * self._each.scale) @ self._waves.T
        return (self.mixes @ heard[..., None])[..., 0]

    def adjoint(self, data: NDArray, out: NDArray) -> None:
        conjugate = data[:, None, : self.mixes.shape[1]].astype(np.complex64).conj()
        if self._apart:
            conjugate = (conjugate @ self._waves).reshape(out.shape)
        else:
            conjugate = self._from_profiles((conjugate @ self.mixes)[:, 0] @ self._waves)
            conjugate *= self._each.scale
        np.conjugate(conjugate, out=out)

    def rows(self, source: int) -> NDArray:
        if self._apart:
            return self._waves[source]
        rows = self._from_profiles(self.mixes[source] @ self._waves)
        return (rows * self._each.scale[source]).reshape(len(rows), -1)
