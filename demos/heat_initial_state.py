"""The initial state of a nonlinear heat equation: mpirun -n 2 python demos/heat_initial_state.py

∂v/∂t = Δv + |∇v|². The values and the flux are measured on the boundary, over time and with 10 % noise.
"""

import numpy as np
import ufl

import femconvex

NOISE, END = 0.1, 0.2


def exact(x, t=0.0):
    """A hot spot that spreads. exp v solves the linear heat equation."""
    age = t + 0.15
    return np.log(1 + 0.6 / age * np.exp(-((x[0] - 0.2) ** 2 + (x[1] + 0.1) ** 2) / (4 * age)))


def measure(values):
    noisy = values * (1 + NOISE * random.uniform(-1, 1, values.shape))
    return femconvex.Samples(points, noisy, relative_noise=NOISE / np.sqrt(3))


random = np.random.default_rng(0)  # Seeded, as every rank must pass the same samples.
normals = np.repeat([(1, 0), (0, 1), (-1, 0), (0, -1)], 30, axis=0)
points = normals + normals[:, ::-1] * np.tile(np.linspace(-0.97, 0.97, 30), 4)[:, None]
times = np.linspace(0, END, 100)
inside, outside = (exact((points + step * normals).T[..., None], times) for step in (-1e-5, 1e-5))

heat = femconvex.Reduction(
    femconvex.box_mesh((-1, -1), (1, 1), 6),
    lambda x, t, v, grad_v: ufl.diff(v, t) - ufl.dot(grad_v, grad_v),
    interval=(0, END),
    terms=5,
    values=measure((inside + outside) / 2),
    flux=measure((outside - inside) / 2e-5),
    sampled_at=times,
    gamma=lambda x: True,
)
solution = femconvex.solve(heat.problem)
initial = heat.at(solution, 0.0)

femconvex.show(initial, "demo-heat-initial-state.png", truth=exact)
grid = femconvex.to_pyvista(initial)
error = np.abs(grid["v"] - exact(grid.points.T)).max() / exact(grid.points.T).max()
if heat.mesh.comm.rank == 0:
    print(f"Error {error:.1%}. Trusted: {solution.trusted}. See demo-heat-initial-state.png.")
