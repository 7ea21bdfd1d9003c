"""The coefficients of the system that the basis of the band gives."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femconvex.convexify.basis import FrequencyBasis
from femconvex.convexify.coefficient.terms import lagrange
from femconvex.convexify.jet import Series


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Equation l is Σ s[l,i] Δvᵢ + Σ a[l,i,j] ∇vᵢ·∇vⱼ + Σ B[l,i]·∇vᵢ = 0.

    With ∇u₀/u₀ = (ik - 1/r) e, the paper's B is 2 (i b - s/r) e. The ``series`` gives the same equations
    from the residual at some k: it takes the derivative in k, which eliminates c, and projects that.
    """

    s: NDArray
    a: NDArray
    b: NDArray
    series: Series

    @classmethod
    def of(cls, basis: FrequencyBasis, invert_s: bool) -> "Coefficients":
        k, weights = basis.quadrature(2 * basis.size + 30)
        psi, slope, k = basis(k), basis(k, derivative=True), k[:, None]
        tests = psi.T * weights
        if invert_s:
            tests = np.linalg.solve(tests @ slope, tests)
        quadratic = 2 * np.einsum("lq,qi,qj->lij", tests, k * psi, k * slope + psi)
        # The residual is a polynomial of degree 2N times exp(2k), which these nodes differentiate exactly.
        nodes = basis.quadrature(2 * basis.size + 14)[0]
        series = Series(nodes, basis(nodes)[None], tests @ lagrange(basis.interval, nodes, k[:, 0], 1))
        return cls(tests @ slope, quadratic, tests @ (k * slope + psi), series)
