"""The paper's 2D test, from noisy samples: mpirun -n 2 python demos/paper_test.py"""

import numpy as np
import ufl

import femconvex

NOISE = 0.05


def exact(x, library=np):
    return x[0] + library.sin(x[0] + np.pi * (x[1] - 0.5) ** 2)


def G(x, v, grad_v):
    slope = ufl.grad(exact(x, ufl))
    return ufl.div(slope) + ufl.sqrt(1 + ufl.dot(slope, slope)) - ufl.sqrt(1 + ufl.dot(grad_v, grad_v))


def measure(points, values):
    noisy = values * (1 + NOISE * random.uniform(-1, 1, len(values)))
    return femconvex.Samples(points, noisy)  # The noise level is left for the solver to find.


random = np.random.default_rng(0)  # Seeded, as every rank must pass the same samples.
grid = np.mgrid[-1:1:41j, -1:1:41j].reshape(2, -1).T
rim, bottom = grid[np.abs(grid).max(axis=1) == 1], grid[grid[:, 1] == -1]

problem = femconvex.CauchyProblem(
    femconvex.box_mesh((-1, -1), (1, 1), 40),
    G,
    values=measure(rim, exact(rim.T)),
    flux=measure(bottom, 3 * np.pi * np.cos(bottom[:, 0] + 2.25 * np.pi)),
    gamma=lambda x: np.isclose(x[1], -1),
)
solution = femconvex.solve(problem)
femconvex.show(solution, "demo-paper-test.png", truth=exact)
if problem.mesh.comm.rank == 0:
    print(f"Trusted: {solution.trusted}. Residual {solution.residual:.1e}. See demo-paper-test.png.")
