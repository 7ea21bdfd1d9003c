"""Heat in a pipe wall, measured on the outside alone: mpirun -n 2 python demos/gmsh_annulus.py

Nothing is known on the inner circle. This is the true Cauchy problem, on a mesh from gmsh.
"""

from pathlib import Path

import numpy as np
import ufl

import femconvex


def exact(x, library=np):
    return library.sin(2 * x[0]) * x[1] + 0.3 * x[0] / (x[0] ** 2 + x[1] ** 2)


pipe = femconvex.read_mesh(Path(__file__).parents[1] / "meshes" / "annulus.msh")
x = ufl.SpatialCoordinate(pipe.mesh)
temperature, conductivity = exact(x, ufl), 2 + x[0]
source = temperature**3 - ufl.div(conductivity * ufl.grad(temperature))

problem = femconvex.CauchyProblem(
    pipe.mesh,
    lambda x, v, grad_v: v**3 - source,
    diffusion=conductivity,
    values=temperature,
    flux=ufl.dot(ufl.grad(temperature), ufl.FacetNormal(pipe.mesh)),
    gamma=pipe.boundary("outer"),
    values_on="gamma",
)
solution = femconvex.solve(problem, weight=femconvex.RadialWeight(strength=0.5))
femconvex.show(solution, "demo-gmsh-annulus.png", truth=exact)
if pipe.mesh.comm.rank == 0:
    print(f"Trusted: {solution.trusted}. Residual {solution.residual:.1e}. See demo-gmsh-annulus.png.")
