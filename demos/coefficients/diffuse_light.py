"""An absorber in tissue, from a moving lamp: mpirun -n 2 python demos/coefficients/diffuse_light.py

Δv = (1 + c) v for a point source at (s, -1.5). The values and the flux are measured on the boundary.
"""

import numpy as np
from scipy.special import k0

import femconvex


def G(x, s, v, grad_v, c):
    return (1 + c) * v


def truth(x):
    return 3 * np.exp(-((x[0] + 0.3) ** 2 + (x[1] + 0.2) ** 2) / 0.12)


def lamp(x, s):
    return k0(np.hypot(x[0] - s, x[1] + 1.5)) / (2 * np.pi)


sources = {"interval": (-1, 1), "sampled_at": np.linspace(-1, 1, 21)}
normals = np.repeat([(0, -1), (1, 0), (0, 1), (-1, 0)], 20, axis=0)
points = normals + abs(normals[:, ::-1]) * np.tile(np.linspace(-0.95, 0.95, 20), 4)[:, None]

tissue = femconvex.CoefficientProblem(
    femconvex.box_mesh((-1.2, -1.2), (1.2, 1.2), 27), G, values=lamp, **sources
)
values, flux = femconvex.solve_forward(tissue, truth).samples(points, normals, noise=0.001)

mesh = femconvex.box_mesh((-1, -1), (1, 1), 12)
problem = femconvex.CoefficientProblem(mesh, G, values=values, flux=flux, bounds=(0, None), **sources)
if __name__ == "__main__":
    recovery = femconvex.recover(problem)
    femconvex.show(recovery, "demo-diffuse-light.png", truth=truth)
