"""The Gaussian priors of a free map, and its posterior with the regularisation weight of greatest evidence.

The penalty on m = c - 1 is (1/2α) Σ over the knots of |D m|²/v + |m|²/v₀. The local variances v and v₀ come
from the present map. For the smooth prior, D is the gradient of the Laplacian and v varies slowly. For the
prior that keeps edges, D is the gradient and v follows its size from knot to knot, as in total variation.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.fem.tensor import along_axes
from femconvex.models.parametrisation import Linearised, Prior
from femconvex.waves.lattice import Lattice

# In wavelengths: the width over which a slowly varying variance is averaged.
_BLUR = 0.25
# No local variance is below this share of a typical one: of the map's values, its curvature and its slope.
_LEAST_OF_VALUES, _LEAST_OF_CURVATURE, _LEAST_OF_SLOPE = 0.01, 0.02, 0.003
# The variance of the slope is this power of its square. Total variation has 1/2.
_EDGE_POWER = 0.75
# Local variances were read from the data, so each independent one that stands out costs this much a factor e.
_VARIANCE_COST = 0.5
# The data resolve about this share of a wavelength.
_RESOLUTION = 0.2
_LARGEST_SCALE = 20.0
_WEIGHTS = np.geomspace(1e-3, 1e2, 51)
# The steps of a fit are combinations of Levenberg–Marquardt steps with these dampings.
_DAMPINGS = np.array([0.0, 10.0, 300.0])


def _gradient(shape: tuple[int, ...]) -> list[scipy.sparse.csr_array]:
    """Forward differences along each axis."""
    return [
        reduce(
            scipy.sparse.kron,
            [
                scipy.sparse.eye_array(n) - scipy.sparse.eye_array(n, k=1) * (a == axis)
                for a, n in enumerate(shape)
            ],
        ).tocsr()
        for axis in range(len(shape))
    ]


def precision(knots: Lattice, fields: NDArray, edges: bool) -> tuple[NDArray, float]:
    """The matrix of the penalty at α = 1, and what it costs that its local variances came from the data."""
    # There is background all around the knots.
    shape = tuple(n + 2 for n in knots.shape)
    inside = np.pad(np.ones(knots.shape, bool), 1).ravel()
    identity, gradient = scipy.sparse.eye_array(len(inside), format="csr")[:, inside], _gradient(shape)
    terms = [([identity], _BLUR, _LEAST_OF_VALUES)]
    if edges:
        terms.append(([each @ identity for each in gradient], 0.0, _LEAST_OF_SLOPE))
    else:
        laplacian = sum(each.T @ each for each in gradient) @ identity
        terms.append(([each @ laplacian for each in gradient], _BLUR, _LEAST_OF_CURVATURE))
    matrix, cost = scipy.sparse.csr_array((knots.size, knots.size)), 0.0
    for operators, blur, least in terms:
        squares = np.sum([(each @ fields.T) ** 2 for each in operators], axis=(0, 2)).reshape(shape) + 1e-12
        local = ndimage.gaussian_filter(squares, blur / knots.spacing, mode="constant").ravel()
        typical = local @ local / local.sum()
        relative = 1 + local / (least * typical)
        weights = scipy.sparse.diags_array(1 / (least * typical * relative ** (1 if blur else _EDGE_POWER)))
        matrix += sum(each.T @ weights @ each for each in operators)
        independent = min(knots.spacing / max(2 * blur, _RESOLUTION), 1) ** len(shape)
        cost += _VARIANCE_COST * independent * float(np.log(relative).sum())
    return matrix.toarray(), cost


def _principal(root: NDArray) -> tuple[NDArray, NDArray]:
    """The eigenvalues of root rootᵀ that rounding does not swamp, and their eigenvectors."""
    short = root.T if len(root) > root.shape[1] else root
    gram = (short @ short.T).astype(float)
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=3e-7 * gram.diagonal().max() + 1e-300)
    factor = np.triu(factor[:rank])[:, np.argsort(order)]
    values, vectors = scipy.linalg.eigh(factor @ factor.T, driver="evd", check_finite=False)
    vectors = factor.T @ (vectors / np.sqrt(values))
    return values, root @ (vectors / np.sqrt(values)).astype(root.dtype) if len(root) > root.shape[
        1
    ] else vectors


class Posterior:
    """Of a map's coefficients, for linearised data.

    ``fields`` has a row for c, and one for any loss and any density. Each has the prior of c, scaled to its
    own size but to no less than ``least``. It works with whitened coefficients,
    whose prior is α times the identity.

    Attributes:
        weight: α, the inverse of the regularisation weight.
    """

    def __init__(
        self, knots: Lattice, fields: NDArray, least: Sequence[float], edges: bool, data: Linearised
    ) -> None:
        matrix, self._cost = precision(knots, fields, edges)
        self._knots, self._factor = knots, scipy.linalg.cholesky(matrix, lower=True, check_finite=False)
        sizes = np.linalg.norm(fields, axis=1)
        self._scales = np.clip(sizes / (sizes[0] + 1e-30), least, _LARGEST_SCALE)
        pairs = zip(self._scales.tolist(), np.hsplit(data.jacobian, len(self._scales)), strict=True)
        # Far from the diagonal it holds numbers so small that single precision would be slow with them.
        single = np.where(abs(self._factor) > 1e-12 * self._factor[0, 0], self._factor, 0).astype(np.float32)
        root = np.concatenate(
            [scipy.linalg.solve_triangular(single, a * b.T, lower=True, check_finite=False) for a, b in pairs]
        )
        self._values, self._vectors = _principal(root)
        self._now = (fields / self._scales[:, None] @ self._factor).ravel()
        self._pull = self._vectors.T @ (root @ data.residual.astype(np.float32))
        self._work = root.size * (knots.size + 2 * min(root.shape)) / 3000 + knots.size**3 / 4500
        explained = (self._pull + self._values * (self._vectors.T @ self._now)) ** 2 / self._values
        spreads = 1 + np.outer(_WEIGHTS, self._values)
        self.weight = _WEIGHTS[(np.log(spreads) + explained / spreads).sum(axis=1).argmin()]

    def prior(self) -> Prior:
        """Over the span of the damped Gauss–Newton steps and of the map itself."""
        along = self._vectors.T @ self._now
        stiffness = (1 + _DAMPINGS) / self.weight
        informed = (self._pull - along / self.weight)[:, None] / (self._values[:, None] + stiffness)
        steps = self._vectors @ informed - np.outer(self._now - self._vectors @ along, 1 / (1 + _DAMPINGS))
        basis, length = np.linalg.qr(np.c_[steps, self._now])[0], 1.1 * np.linalg.norm(steps[:, 0]) + 1e-30
        directions = [
            scipy.linalg.solve_triangular(self._factor, length * scale * part, lower=True, trans="T")
            for scale, part in zip(self._scales, np.split(basis, len(self._scales)), strict=True)
        ]
        unbounded = np.full(basis.shape[1], np.inf)
        return Prior(
            np.concatenate(directions),
            np.eye(basis.shape[1]) * length**2 / self.weight,
            -basis.T @ self._now / length,
            -unbounded,
            unbounded,
            float(np.log1p(self.weight * self._values).sum() / 2) + self._cost,
            self._work,
        )

    def deviations(self, values: list[NDArray]) -> list[NDArray]:
        """The standard deviation of each field on a grid. ``values`` evaluate the spline there."""
        colouring = scipy.linalg.lapack.dtrtri(self._factor, lower=True)[0].T.astype(np.float32)
        rows = along_axes([a.astype(np.float32) for a in values], colouring.reshape(*self._knots.shape, -1))
        learnt = self.weight * self._values / (1 + self.weight * self._values)
        flat, deviations = rows.reshape(-1, self._knots.size).astype(float), []
        for scale, vectors in zip(self._scales, np.split(self._vectors, len(self._scales)), strict=True):
            variance = np.maximum((flat**2).sum(axis=1) - (flat @ vectors) ** 2 @ learnt, 0)
            deviations.append(scale * np.sqrt(self.weight * variance).reshape(rows.shape[:-1]))
        return deviations
