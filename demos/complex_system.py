"""A wave and its second harmonic in a cube: mpirun -n 2 python demos/complex_system.py

Δv₀ = -k² v₀ - conj(v₀) v₁ + f₀ and Δv₁ = -4k² v₁ - v₀² + f₁, with f such that two plane waves solve them.
"""

import numpy as np
import ufl
from mpi4py import MPI

import femconvex

K = 2.0


def waves(x, library=np):
    phase = K * (0.6 * x[0] + 0.8 * x[2])
    return [library.exp(1j * phase), 0.5 * library.exp(2j * K * (0.6 * x[1] + 0.8 * x[2]))]


def coupling(v):
    return ufl.as_vector([ufl.conj(v[0]) * v[1], v[0] ** 2])


def G(x, v, grad_v):
    return ufl.as_vector([-(K**2) * v[0], -4 * K**2 * v[1]]) - coupling(v) + coupling(waves(x, ufl))


problem = femconvex.CauchyProblem(
    femconvex.box_mesh((0, 0, 0), (1, 1, 1), 4),
    G,
    components=2,
    complex_valued=True,
    values=waves,
    flux=lambda x: -0.8j * K * np.array([[1], [2]]) * waves(x),
    gamma=lambda x: np.isclose(x[2], 0),
)
solution = femconvex.solve(problem, weight=femconvex.PlanarWeight(strength=0.25))
femconvex.show(solution.v.sub(1), "demo-complex-system.png", truth=lambda x: waves(x)[1])
if MPI.COMM_WORLD.rank == 0:
    print(f"Trusted: {solution.trusted}. Residual {solution.residual:.1e}. See demo-complex-system.png.")
