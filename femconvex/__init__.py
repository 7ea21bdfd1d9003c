"""Carleman convexification on FEniCSx, and an imager for microwaves and sound.

``solve`` recovers a field from boundary data by the convexification of Le and Nguyen, through FEniCSx,
and ``recover`` does so for a coefficient of the equation.
``invert`` recovers c from scattered waves: the relative permittivity, or for sound the squared ratio of the
background's speed to the local speed. By default it runs contrast-source inversion and then a fit to the
data, on NumPy, SciPy and PETSc/TAO. With ``assembly="ufl"`` its first stage runs through FEniCSx.

The names in ``__all__`` are the public interface. Everything else is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Loaded on first use, so that `femconvex --help` does not wait for FEniCSx.
_EXPORTS = {
    "errors": ["FemconvexError", "InputError", "InstallationError", "SolverError"],
    "fem.boxes": ["box_mesh"],
    "fem.gmsh_meshes": ["NamedMesh", "read_mesh"],
    "convexify.problem": ["CauchyProblem", "Samples"],
    "convexify.weights": ["CustomWeight", "PlanarWeight", "RadialWeight", "Weight"],
    "convexify.minimisers": ["GaussNewton", "GradientDescent", "GradientProjection", "LBFGS", "Minimiser"],
    "convexify.tao": ["Iteration", "Reason"],
    "convexify.trust": ["Doubt"],
    "convexify.solver": ["Solution", "solve"],
    "convexify.reduction": ["Reduction"],
    "convexify.coefficient.problem": ["CoefficientProblem"],
    "convexify.coefficient.recovery": ["Recovery", "recover"],
    "convexify.coefficient.forward": ["Forward", "solve_forward"],
    "convexify.coefficient.logarithm": ["log_ratio"],
    "fem.points": ["evaluate"],
    "convexify.diagnostics": ["ConvexityProbe", "TaylorTest", "probe_convexity", "taylor_test"],
    "backgrounds.layers": ["Layer"],
    "scan.measurement": ["Measurement"],
    "scan.traces": ["Traces"],
    "waves.shapes": ["Box", "Cylinder", "Ellipsoid", "Ring", "Shape", "Sphere", "Strokes", "Voxels"],
    "waves.scene": ["Scene"],
    "waves.simulate": ["simulate"],
    "imaging.settings": ["InversionSettings"],
    "hooks": ["Checkpoint"],
    "imaging.inversion": ["invert"],
    "imaging.result": ["Alternative", "Comparison", "Result", "Target"],
    "io.measurements": ["read_measurement", "write_measurement"],
    "io.scenes": ["read_scene"],
    "io.results": ["load_result", "save_result"],
    "plot.api": ["show", "to_pyvista"],
}
_NEED_FENICSX = ("fem.", "convexify.", "waves.simulate", "imaging.inversion")
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)

if TYPE_CHECKING:  # The same names, for type checkers and editors.
    from femconvex.backgrounds.layers import Layer as Layer
    from femconvex.convexify.coefficient.forward import Forward as Forward
    from femconvex.convexify.coefficient.forward import solve_forward as solve_forward
    from femconvex.convexify.coefficient.logarithm import log_ratio as log_ratio
    from femconvex.convexify.coefficient.problem import CoefficientProblem as CoefficientProblem
    from femconvex.convexify.coefficient.recovery import Recovery as Recovery
    from femconvex.convexify.coefficient.recovery import recover as recover
    from femconvex.convexify.diagnostics import ConvexityProbe as ConvexityProbe
    from femconvex.convexify.diagnostics import TaylorTest as TaylorTest
    from femconvex.convexify.diagnostics import probe_convexity as probe_convexity
    from femconvex.convexify.diagnostics import taylor_test as taylor_test
    from femconvex.convexify.minimisers import LBFGS as LBFGS
    from femconvex.convexify.minimisers import GaussNewton as GaussNewton
    from femconvex.convexify.minimisers import GradientDescent as GradientDescent
    from femconvex.convexify.minimisers import GradientProjection as GradientProjection
    from femconvex.convexify.minimisers import Minimiser as Minimiser
    from femconvex.convexify.problem import CauchyProblem as CauchyProblem
    from femconvex.convexify.problem import Samples as Samples
    from femconvex.convexify.reduction import Reduction as Reduction
    from femconvex.convexify.solver import Solution as Solution
    from femconvex.convexify.solver import solve as solve
    from femconvex.convexify.tao import Iteration as Iteration
    from femconvex.convexify.tao import Reason as Reason
    from femconvex.convexify.trust import Doubt as Doubt
    from femconvex.convexify.weights import CustomWeight as CustomWeight
    from femconvex.convexify.weights import PlanarWeight as PlanarWeight
    from femconvex.convexify.weights import RadialWeight as RadialWeight
    from femconvex.convexify.weights import Weight as Weight
    from femconvex.errors import FemconvexError as FemconvexError
    from femconvex.errors import InputError as InputError
    from femconvex.errors import InstallationError as InstallationError
    from femconvex.errors import SolverError as SolverError
    from femconvex.fem.boxes import box_mesh as box_mesh
    from femconvex.fem.gmsh_meshes import NamedMesh as NamedMesh
    from femconvex.fem.gmsh_meshes import read_mesh as read_mesh
    from femconvex.fem.points import evaluate as evaluate
    from femconvex.hooks import Checkpoint as Checkpoint
    from femconvex.imaging.inversion import invert as invert
    from femconvex.imaging.result import Alternative as Alternative
    from femconvex.imaging.result import Comparison as Comparison
    from femconvex.imaging.result import Result as Result
    from femconvex.imaging.result import Target as Target
    from femconvex.imaging.settings import InversionSettings as InversionSettings
    from femconvex.io.measurements import read_measurement as read_measurement
    from femconvex.io.measurements import write_measurement as write_measurement
    from femconvex.io.results import load_result as load_result
    from femconvex.io.results import save_result as save_result
    from femconvex.io.scenes import read_scene as read_scene
    from femconvex.plot.api import show as show
    from femconvex.plot.api import to_pyvista as to_pyvista
    from femconvex.scan.measurement import Measurement as Measurement
    from femconvex.scan.traces import Traces as Traces
    from femconvex.waves.scene import Scene as Scene
    from femconvex.waves.shapes import Box as Box
    from femconvex.waves.shapes import Cylinder as Cylinder
    from femconvex.waves.shapes import Ellipsoid as Ellipsoid
    from femconvex.waves.shapes import Ring as Ring
    from femconvex.waves.shapes import Shape as Shape
    from femconvex.waves.shapes import Sphere as Sphere
    from femconvex.waves.shapes import Strokes as Strokes
    from femconvex.waves.shapes import Voxels as Voxels
    from femconvex.waves.simulate import simulate as simulate
else:

    def __getattr__(name: str) -> Any:
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'femconvex' has no attribute {name!r}")
        module = _MODULE_OF[name]
        if module.startswith(_NEED_FENICSX):
            import_module("femconvex.fem.backend").require_fenicsx()
        return getattr(import_module(f"femconvex.{module}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
