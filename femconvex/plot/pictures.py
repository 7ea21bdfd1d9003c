"""All the pictures of one inversion."""

import logging
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from numpy.typing import NDArray

from femconvex.imaging.result import Result
from femconvex.plot import files
from femconvex.plot.rendering import rendering_problem
from femconvex.waves.scene import Scene

logger = logging.getLogger(__name__)


def write_pictures(result: Result, directory: Path, truth: Scene | NDArray | None = None) -> list[Path]:
    """Draw the pictures that this result has the data for, and return their paths. Needs no display.

    ``truth`` is a scene, or c on the result's grid. Without OpenGL a warning replaces the 3D view.
    """
    names = (files.MAP, files.VIEW, files.SLICES, files.DATA, files.CONVERGENCE)
    flat, view, slices, data, convergence = paths = [Path(directory) / name for name in names]
    with ThreadPoolExecutor(1) as pool:
        # The trial of OpenGL runs in another process, while this one loads Matplotlib and draws charts.
        trial = None if result.z is None else pool.submit(rendering_problem)
        from femconvex.plot.charts import draw_comparison, draw_convergence
        from femconvex.plot.layers import layers_of
        from femconvex.plot.slices import draw_slices
        from femconvex.plot.view2d import draw_map, draw_profiles

        layers = layers_of(result, truth)
        (draw_profiles if result.z is None else draw_slices)(result, layers, slices)
        written = [slices]
        if result.comparison is not None:
            draw_comparison(result, result.comparison, data)
            written.append(data)
        if history := {name: values for name, values in result.history.items() if len(values)}:
            draw_convergence(history, convergence)
            written.append(convergence)
        if trial is None:
            draw_map(result, layers, flat)
            written.insert(0, flat)
        elif problem := trial.result():
            logger.warning("%s was not drawn. %s.", files.VIEW, problem)
        else:
            from femconvex.plot.view3d import draw_view

            draw_view(result, layers, view)
            written.insert(0, view)
    # A picture left by an earlier run would pass for one of this result.
    for path in set(paths) - set(written):
        path.unlink(missing_ok=True)
    return written
