"""Electrical impedance tomography on a gmsh mesh: mpirun -n 2 python demos/coefficients/impedance.py

div(σ ∇v) = 0 with σ = exp c. Pattern n puts the voltage cos nθ + sin nθ on the walls of a tank, and v and its
flux are measured on a circle within. A factor of σ would not show, so c is said to be 0 on that circle.
"""

from pathlib import Path

import numpy as np
import ufl

import femconvex


def G(x, n, v, grad_v, c):
    return -ufl.dot(ufl.grad(c), grad_v)


def truth(x):
    return np.exp(-((x[0] - 0.4) ** 2 + x[1] ** 2) / 0.1) - np.exp(
        -((x[0] + 0.3) ** 2 + (x[1] - 0.3) ** 2) / 0.1
    )


def voltage(x, n):
    angle = n * np.arctan2(x[1], x[0])
    return np.cos(angle) + np.sin(angle)


patterns = {"interval": (-5, 5), "sampled_at": [-5, -4, -3, -2, -1, 1, 2, 3, 4, 5]}
angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
electrodes = np.column_stack([np.cos(angles), np.sin(angles)])

tank = femconvex.CoefficientProblem(
    femconvex.box_mesh((-1.1, -1.1), (1.1, 1.1), 30), G, values=voltage, **patterns
)
values, flux = femconvex.solve_forward(tank, truth).samples(electrodes, electrodes, noise=0.002)

disc = femconvex.read_mesh(Path(__file__).parents[2] / "meshes" / "disc.msh")
problem = femconvex.CoefficientProblem(disc.mesh, G, values=values, flux=flux, background=0.0, **patterns)
if __name__ == "__main__":
    recovery = femconvex.recover(problem)
    femconvex.show(recovery, "demo-impedance.png", truth=truth)
