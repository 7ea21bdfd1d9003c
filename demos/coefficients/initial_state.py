"""The initial state of a nonlinear heat equation: mpirun -n 2 python demos/coefficients/initial_state.py

∂v/∂t = Δv + v (1 - v), from v = c. The rim is insulated, and only v is measured there.
"""

import numpy as np
import ufl

import femconvex


def G(x, t, v, grad_v, c):
    return ufl.diff(v, t) - v * (1 - v)


def truth(x):
    return 0.2 + np.exp(-((x[0] - 0.2) ** 2 + (x[1] + 0.1) ** 2) / 0.15)


setting = {
    "interval": (0, 0.3),
    "sampled_at": np.linspace(0.005, 0.3, 60),
    "initial": lambda x, c: c,
    "conditions": [(lambda x: True, 0.0)],
}
normals = np.repeat([(0, -1), (1, 0), (0, 1), (-1, 0)], 12, axis=0)
points = normals + abs(normals[:, ::-1]) * np.tile(np.linspace(-0.92, 0.92, 12), 4)[:, None]

fine = femconvex.CoefficientProblem(femconvex.box_mesh((-1, -1), (1, 1), 11), G, **setting)
values, _ = femconvex.solve_forward(fine, truth).samples(points, noise=0.005)

problem = femconvex.CoefficientProblem(femconvex.box_mesh((-1, -1), (1, 1), 8), G, values=values, **setting)
if __name__ == "__main__":
    recovery = femconvex.recover(problem)
    femconvex.show(recovery, "demo-initial-state.png", truth=truth)
