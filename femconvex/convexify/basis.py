"""The orthonormal basis Ψ of the band."""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray


class FrequencyBasis:
    """Polynomials times exp(k - k_mid), orthonormal in L² of the band. No derivative Ψ' vanishes."""

    def __init__(self, size: int, lowest: float, highest: float) -> None:
        self.size, self.interval = size, (float(lowest), float(highest))
        self._middle, self._half_width = (lowest + highest) / 2, (highest - lowest) / 2
        self._orthonormalise = np.eye(size)
        k, weights = self.quadrature(2 * size + 30)
        triangle = np.linalg.qr(self(k) * np.sqrt(weights)[:, None], mode="r")
        self._orthonormalise = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])

    def quadrature(self, count: int) -> tuple[NDArray, NDArray]:
        nodes, weights = legendre.leggauss(count)
        return self._middle + self._half_width * nodes, self._half_width * weights

    def __call__(self, k: NDArray, derivative: bool = False) -> NDArray:
        """Ψ, or Ψ', with shape (wavenumbers, size)."""
        t = (k - self._middle) / self._half_width
        values = legendre.legval(t, self._orthonormalise)
        if derivative:
            values = values + legendre.legval(t, legendre.legder(self._orthonormalise)) / self._half_width
        return (values * np.exp(k - self._middle)).T
