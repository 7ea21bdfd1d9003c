"""Gains, shifts and a drift as a linear regression on the traces, with the priors of greatest evidence."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray

# The prior's standard deviation is tried at these shares of a family's largest.
_SHARES = (1.0, 0.3, 0.1)
# A family is taken if it raises the logarithm of the evidence by this much.
_CLEAR_EVIDENCE = 20.0


@dataclass(frozen=True, eq=False)
class Family:
    """One kind of error. Each trace has m real errors, which are ``to_traces`` times the unknowns.

    Attributes:
        to_traces: (traces × m, unknowns).
        spread: The largest standard deviation of an unknown.
        least: It counts only if it changes the samples by this share of the scattered field.
        of_antennas: Whether each antenna has its own error. Such a family can take up most others.
    """

    to_traces: scipy.sparse.csr_array
    spread: float
    least: float
    of_antennas: bool = False


def following(patterns: scipy.sparse.sparray | NDArray, chosen: range, count: int) -> scipy.sparse.csr_array:
    """The ``to_traces`` by which each ``chosen`` one of m errors follows the ``patterns`` (traces, any)."""
    return scipy.sparse.kron(patterns, scipy.sparse.csr_array(np.eye(count)[:, chosen]), "csr")


@dataclass(frozen=True, eq=False)
class Estimate:
    """The posterior's mean for some families.

    Attributes:
        errors: (traces, m), for each of them.
        changes: Of the medium's parameters.
        fall: Of χ².
        log_evidence: Against no error and no change at all.
    """

    errors: dict[str, NDArray]
    changes: NDArray
    fall: float
    log_evidence: float


class Regression:
    """Of ``residual`` (traces, k) on ``slopes`` (traces, k, m). All are in units of the noise.

    ``of_medium`` (traces, k, any) are the slopes by the medium's parameters, which have a unit prior. They
    are fitted too, since a medium that was fitted to faulty samples has taken up a part of the faults.
    """

    def __init__(
        self, slopes: NDArray, of_medium: NDArray, residual: NDArray, families: Mapping[str, Family]
    ) -> None:
        grams, self._count = 2 * (slopes.conj().mT @ slopes).real, len(slopes)
        self._gram = scipy.sparse.bsr_array((grams, np.arange(len(grams)), np.arange(len(grams) + 1))).tocsr()
        self._pull, self._families = 2 * (residual.conj()[:, None] @ slopes).real.ravel(), families
        flat = of_medium.reshape(residual.size, -1)
        self._coupling = 2 * (slopes.conj().mT @ of_medium).real.reshape(len(self._pull), -1)
        self._medium_gram = scipy.sparse.csr_array(2 * (flat.conj().T @ flat).real)
        self._medium_pull = 2 * (residual.conj().ravel() @ flat).real
        self._last: tuple[list[str], scipy.sparse.csc_array, NDArray] | None = None

    def _normal_equations(self, names: list[str]) -> tuple[scipy.sparse.csc_array, NDArray]:
        """Without the prior. The same families are fitted at several spreads in a row."""
        if self._last is None or self._last[0] != names:
            design = scipy.sparse.hstack([self._families[name].to_traces for name in names], "csc")
            coupling = scipy.sparse.csr_array(design.T @ self._coupling)
            blocks = [[design.T @ self._gram @ design, coupling], [coupling.T, self._medium_gram]]
            pull = np.r_[design.T @ self._pull, self._medium_pull]
            self._last = names, scipy.sparse.block_array(blocks, format="csc"), pull
        return self._last[1:]

    def fitted(self, spreads: Mapping[str, float]) -> Estimate:
        """With those families, each at that standard deviation."""
        # The unknowns of single antennas hardly touch each other. Taken first, they leave the factors sparse.
        names = sorted(spreads, key=lambda name: -self._families[name].to_traces.shape[1])
        columns, (normal, pull) = [self._families[a].to_traces for a in names], self._normal_equations(names)
        counts = [each.shape[1] for each in columns]
        scales = np.r_[np.repeat([spreads[name] for name in names], counts), np.ones(len(self._medium_pull))]
        normal, pull = normal.copy(), scales * pull
        normal.data *= scales[normal.indices] * np.repeat(scales, np.diff(normal.indptr))
        normal += scipy.sparse.eye_array(len(pull), format="csc")
        factors = scipy.sparse.linalg.splu(normal, "NATURAL", diag_pivot_thresh=0.0)
        unknowns = factors.solve(pull)
        *parts, changes = np.split(scales * unknowns, np.cumsum(counts))
        own = {a: (b @ c).reshape(self._count, -1) for a, b, c in zip(names, columns, parts, strict=True)}
        errors = {name: own[name] for name in spreads}
        occam = np.log(abs(factors.U.diagonal())).sum() / 2
        fall = float(unknowns @ (pull + unknowns)) / 2
        return Estimate(errors, changes, fall, float(unknowns @ pull / 2 - occam))

    def best(self, always: str, signal: float) -> Estimate:
        """Families join that one for as long as each has clear evidence and is large enough to count.

        Those of single antennas come last. ``signal`` is the energy of the scattered field.
        """
        spreads = {always: self._families[always].spread}
        best = self.fitted(spreads)
        while True:
            trials = [
                (self.fitted(more := spreads | {name: share * family.spread}), more, family.least**2 * signal)
                for name, family in self._families.items()
                if name not in spreads
                for share in _SHARES
            ]
            passed = [
                (a, b)
                for a, b, least_fall in trials
                if a.log_evidence > best.log_evidence + _CLEAR_EVIDENCE and a.fall > best.fall + least_fall
            ]
            if not passed:
                return self._pruned(best, spreads, always)
            shared = [(a, b) for a, b in passed if not self._families[list(b)[-1]].of_antennas]
            best, spreads = max(shared or passed, key=lambda pair: pair[0].log_evidence)

    def _pruned(self, best: Estimate, spreads: dict[str, float], always: str) -> Estimate:
        """Without the families that later ones have made needless."""
        for name in [each for each in spreads if each != always][:-1]:
            fewer = {other: spread for other, spread in spreads.items() if other != name}
            if (plainer := self.fitted(fewer)).log_evidence > best.log_evidence - _CLEAR_EVIDENCE:
                best, spreads = plainer, fewer
        return best
