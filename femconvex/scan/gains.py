"""The elimination of an instrument's unknown gains from a least-squares misfit."""

import numpy as np
from numpy.typing import NDArray


class Gains:
    """Complex gains g that add ``patterns @ g`` to the data, with the penalty Σ ``precisions`` |g|².

    ``patterns`` has the shape (data, gains). The misfit of a residual r at the best gains is ‖W r‖², where W
    shrinks r along the patterns.
    """

    def __init__(self, patterns: NDArray, precisions: NDArray) -> None:
        self._patterns = patterns
        gram = patterns.conj().T @ patterns
        precisions = precisions + 1e-12 * gram.diagonal().real + 1e-30
        self._to_gains = np.linalg.solve(gram + np.diag(precisions), patterns.conj().T)
        self._basis, sizes, _ = np.linalg.svd(patterns / np.sqrt(precisions), full_matrices=False)
        self._shrinkage = 1 - 1 / np.sqrt(1 + sizes**2)

    def best(self, residual: NDArray) -> NDArray:
        """The gains that fit a residual best."""
        return self._to_gains @ residual

    def removed(self, residual: NDArray) -> NDArray:
        """The residual less its best gains, which is WᴴW r. It may have further columns."""
        return residual - self._patterns @ self.best(residual)

    def whitened(self, residual: NDArray) -> NDArray:
        """W r. The residual may have further columns, as a Jacobian has."""
        basis = self._basis.astype(np.result_type(residual, np.complex64))
        return residual - (basis * self._shrinkage.astype(basis.dtype)) @ (basis.conj().T @ residual)
