"""The elimination of an instrument's unknown gains from a least-squares misfit."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray


class Gains:
    """Complex gains g that add ``patterns @ g`` to the data, with the penalty Σ ``precisions`` |g|².

    ``patterns`` has the shape (data, gains). The misfit of a residual r at the best gains is ‖W r‖², where W
    shrinks r along the patterns.
    """

    def __init__(self, patterns: NDArray, precisions: NDArray) -> None:
        self._patterns, self._adjoint = patterns, patterns.conj().T
        gram = self._adjoint @ patterns
        self._precisions = precisions + 1e-12 * gram.diagonal().real + 1e-30
        self._covariance = np.linalg.inv(gram + np.diag(self._precisions))

    @cached_property
    def _shrinking(self) -> tuple[NDArray, NDArray]:
        """The directions in which W shrinks, and by what shares."""
        basis, sizes, _ = np.linalg.svd(self._patterns / np.sqrt(self._precisions), full_matrices=False)
        return basis, 1 - 1 / np.sqrt(1 + sizes**2)

    def best(self, residual: NDArray) -> NDArray:
        """The gains that fit a residual best."""
        return self._covariance @ (self._adjoint @ residual)

    def removed(self, residual: NDArray) -> NDArray:
        """The residual less its best gains, which is WᴴW r. It may have further columns."""
        return residual - self._patterns @ self.best(residual)

    def whitened(self, residual: NDArray) -> NDArray:
        """W r. The residual may have further columns, as a Jacobian has."""
        basis, shares = (each.astype(np.result_type(residual, np.complex64)) for each in self._shrinking)
        return residual - (basis * shares) @ (basis.conj().T @ residual)
