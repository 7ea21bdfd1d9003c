"""The coefficients of the system that the basis of the band gives."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femconvex.convexify.basis import FrequencyBasis


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Equation l is Σ s[l,i] Δvᵢ + Σ a[l,i,j] ∇vᵢ·∇vⱼ + Σ B[l,i]·∇vᵢ = 0.

    With ∇u₀/u₀ = (ik - 1/r) e, the paper's B is 2 (i b - s/r) e.
    """

    s: NDArray
    a: NDArray
    b: NDArray

    @classmethod
    def of(cls, basis: FrequencyBasis, invert_s: bool) -> "Coefficients":
        k, weights = basis.quadrature(2 * basis.size + 30)
        psi, slope, k = basis(k), basis(k, derivative=True), k[:, None]
        tests = psi.T * weights
        if invert_s:
            tests = np.linalg.solve(tests @ slope, tests)
        quadratic = 2 * np.einsum("lq,qi,qj->lij", tests, k * psi, k * slope + psi)
        return cls(tests @ slope, quadratic, tests @ (k * slope + psi))
