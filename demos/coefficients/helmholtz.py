"""The paper's problem in 2D: mpirun -n 2 python demos/coefficients/helmholtz.py

Δu + k² c u = 0 for a plane wave u₀ that meets a disc with c = 2. In v = log(u/u₀), c stands alone.
u is measured on the boundary and its flux on the lower edge, with 5 % noise.
"""

import numpy as np
import ufl

import femconvex


def G(x, k, v, grad_v, c):
    return -ufl.dot(grad_v, grad_v) - 2j * k * grad_v[1] - k**2 * (c - 1)


def truth(x):
    return 1.0 + (np.hypot(x[0] - 0.1, x[1] + 0.3) < 0.3)


def absorbing(x, k, u):
    """What is not the plane wave leaves the domain."""
    return 1j * k * (u + (ufl.FacetNormal(room)[1] - 1) * ufl.exp(1j * k * x[1]))


k = np.linspace(np.pi, 2 * np.pi, 13)
band = {"interval": (k[0], k[-1]), "sampled_at": k, "complex_valued": True}
normals = np.repeat([(0, -1), (1, 0), (0, 1), (-1, 0)], 30, axis=0)
points = normals + abs(normals[:, ::-1]) * np.tile(np.linspace(-0.97, 0.97, 30), 4)[:, None]

room = femconvex.box_mesh((-1.4, -1.4), (1.4, 1.4), 24)
waves = femconvex.CoefficientProblem(
    room, lambda x, k, u, grad_u, c: -(k**2) * c * u, conditions=[(lambda x: True, absorbing)], **band
)
u, flux = femconvex.solve_forward(waves, truth).samples(points, normals, relative_noise=0.05)
u0, lower = (
    np.exp(1j * k * points[:, 1:]),
    femconvex.Samples(points[:30], flux.values[:30], noise=flux.noise[:30]),
)
values, flux = femconvex.log_ratio(u, u0, lower, -1j * k * u0[:30])

mesh = femconvex.box_mesh((-1, -1), (1, 1), 14)
problem = femconvex.CoefficientProblem(
    mesh, G, values=values, flux=flux, gamma=lambda x: np.isclose(x[1], -1), **band
)
if __name__ == "__main__":
    recovery = femconvex.recover(problem)
    femconvex.show(recovery, "demo-helmholtz.png", truth=truth)
