"""A Hamilton-Jacobi equation by vanishing viscosity: mpirun -n 2 python demos/hamilton_jacobi.py

v + |∇v|²/2 = f has many solutions with kinks. The right one is the limit of those with εΔv added to f.
The values are measured on the boundary and the flux on its lower edge, with 10 % noise.
"""

import numpy as np
import ufl

import femconvex

NOISE = 0.1


def exact(x, library=np):
    """A ridge along x = 0. A viscosity solution may have ridges, but no valleys."""
    return 0.5 * library.sin(2 * x[1]) - abs(x[0])


def G(x, v, grad_v):
    source = exact(x, ufl) + (1 + ufl.cos(2 * x[1]) ** 2) / 2
    return v + ufl.dot(grad_v, grad_v) / 2 - source


def measure(points, values):
    noisy = values * (1 + NOISE * random.uniform(-1, 1, len(values)))
    return femconvex.Samples(points, noisy, relative_noise=NOISE / np.sqrt(3))


random = np.random.default_rng(0)  # Seeded, as every rank must pass the same samples.
grid = np.mgrid[-1:1:81j, -1:1:81j].reshape(2, -1).T
rim, bottom = grid[np.abs(grid).max(axis=1) == 1], grid[grid[:, 1] == -1]
data = {"values": measure(rim, exact(rim.T)), "flux": measure(bottom, np.full(len(bottom), -np.cos(2)))}
mesh = femconvex.box_mesh((-1, -1), (1, 1), (32, 12))

for viscosity in (0.1, 0.05, 0.02):
    problem = femconvex.CauchyProblem(
        mesh, G, diffusion=viscosity, gamma=lambda x: np.isclose(x[1], -1), **data
    )
    solution = femconvex.solve(problem)
    drawn = femconvex.to_pyvista(solution)
    error = np.abs(drawn["v"] - exact(drawn.points.T)).max() / np.abs(exact(drawn.points.T)).max()
    if mesh.comm.rank == 0:
        print(f"ε = {viscosity}: v is within {error:.1%} of the limit.")
femconvex.show(solution, "demo-hamilton-jacobi.png", truth=exact)
