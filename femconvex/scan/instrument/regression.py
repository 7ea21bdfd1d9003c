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
    """

    to_traces: scipy.sparse.csr_array
    spread: float

    @classmethod
    def of(
        cls, patterns: scipy.sparse.sparray | NDArray, chosen: range, count: int, spread: float
    ) -> "Family":
        """The ``chosen`` ones of the ``count`` errors each follow the ``patterns`` (traces, any)."""
        return cls(
            scipy.sparse.kron(patterns, scipy.sparse.csr_array(np.eye(count)[:, chosen]), "csr"), spread
        )


@dataclass(frozen=True, eq=False)
class Estimate:
    """The posterior's mean for some families.

    Attributes:
        errors: (traces, m), for each of them.
        fall: Of χ².
        log_evidence: Against no error at all.
    """

    errors: dict[str, NDArray]
    fall: float
    log_evidence: float


class Regression:
    """Of ``residual`` (traces, k) on ``slopes`` (traces, k, m). Both are in units of the noise."""

    def __init__(self, slopes: NDArray, residual: NDArray, families: Mapping[str, Family]) -> None:
        grams, self._count = 2 * (slopes.conj().mT @ slopes).real, len(slopes)
        self._gram = scipy.sparse.bsr_array((grams, np.arange(len(grams)), np.arange(len(grams) + 1))).tocsr()
        self._pull, self._families = 2 * (residual.conj()[:, None] @ slopes).real.ravel(), families

    def fitted(self, spreads: Mapping[str, float]) -> Estimate:
        """With those families, each at that standard deviation."""
        columns = [self._families[name].to_traces * spread for name, spread in spreads.items()]
        design = scipy.sparse.hstack(columns, "csc")
        normal = design.T @ self._gram @ design + scipy.sparse.eye_array(design.shape[1])
        factors = scipy.sparse.linalg.splu(normal.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        unknowns = factors.solve(pull := design.T @ self._pull)
        parts = np.split(unknowns, np.cumsum([each.shape[1] for each in columns])[:-1])
        errors = {
            a: (b @ c).reshape(self._count, -1) for a, b, c in zip(spreads, columns, parts, strict=True)
        }
        occam = np.log(abs(factors.U.diagonal())).sum() / 2
        return Estimate(errors, float(unknowns @ (pull + unknowns)) / 2, float(unknowns @ pull / 2 - occam))

    def best(self, always: str, least_fall: float) -> Estimate:
        """Families join that one for as long as each has clear evidence and lowers χ² by ``least_fall``."""
        spreads = {always: self._families[always].spread}
        best = self.fitted(spreads)
        while True:
            trials = [
                (self.fitted(more := spreads | {name: share * family.spread}), more)
                for name, family in self._families.items()
                if name not in spreads
                for share in _SHARES
            ]
            trials = [
                (a, b)
                for a, b in trials
                if a.log_evidence > best.log_evidence + _CLEAR_EVIDENCE and a.fall > best.fall + least_fall
            ]
            if not trials:
                return best
            best, spreads = max(trials, key=lambda pair: pair[0].log_evidence)
