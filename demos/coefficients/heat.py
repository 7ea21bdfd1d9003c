"""Where a plate makes heat, from its rim: mpirun -n 2 python demos/coefficients/heat.py

∂v/∂t = Δv + c v, from v = 1. The values and the flux are measured on the boundary, over time.
"""

import numpy as np
import ufl

import femconvex


def G(x, t, v, grad_v, c):
    return ufl.diff(v, t) - c * v


def truth(x):
    return 4 * np.exp(-((x[0] - 0.2) ** 2 + (x[1] + 0.1) ** 2) / 0.3)


times = {"interval": (0, 0.3), "sampled_at": np.linspace(0.006, 0.3, 50), "initial": 1.0}
normals = np.repeat([(0, -1), (1, 0), (0, 1), (-1, 0)], 20, axis=0)
points = normals + abs(normals[:, ::-1]) * np.tile(np.linspace(-0.95, 0.95, 20), 4)[:, None]

# The data come from a larger plate, of which the inversion knows nothing.
plate = femconvex.CoefficientProblem(femconvex.box_mesh((-1.5, -1.5), (1.5, 1.5), 15), G, values=1.0, **times)
exact = femconvex.solve_forward(plate, truth, terms=10)
values, flux = exact.samples(points, normals, noise=0.003)

problem = femconvex.CoefficientProblem(
    femconvex.box_mesh((-1, -1), (1, 1), 10), G, values=values, flux=flux, **times
)
if __name__ == "__main__":
    recovery = femconvex.recover(problem)
    femconvex.show(recovery, "demo-heat.png", truth=truth)
