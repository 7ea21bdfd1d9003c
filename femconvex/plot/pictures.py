"""All the pictures of one inversion."""

import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from numpy.typing import NDArray

from femconvex.imaging.result import Result
from femconvex.plot import files
from femconvex.plot.canvas.rendering import rendering_problem
from femconvex.plot.wording import is_migrated
from femconvex.waves.scene import Scene

logger = logging.getLogger(__name__)


def write_pictures(
    result: Result,
    directory: Path,
    truth: Scene | NDArray | None = None,
    names: Sequence[str] = files.PICTURES,
) -> list[Path]:
    """Draw those of the pictures that this result has the data for, and return their paths. Needs no display.

    ``truth`` is a scene, or c on the result's grid. Without OpenGL a warning replaces the 3D view.
    """
    paths, flat = {name: Path(directory) / name for name in names}, result.z is None
    history = {name: values for name, values in result.history.items() if len(values)}
    drawn = {files.MAP: flat, files.VIEW: not flat, files.DATA: result.comparison, files.CONVERGENCE: history}
    drawn[files.SLICES] = not is_migrated(result)
    wanted = [name for name in names if drawn.get(name, True)]
    with ThreadPoolExecutor(1) as pool:
        # The trial of OpenGL runs in another process, while this one loads Matplotlib and draws charts.
        trial = pool.submit(rendering_problem) if files.VIEW in wanted else None
        from femconvex.plot.charts.comparison import draw_comparison
        from femconvex.plot.charts.convergence import draw_convergence
        from femconvex.plot.content.ground import as_drawn
        from femconvex.plot.content.layers import layers_of
        from femconvex.plot.views.slices import draw_slices
        from femconvex.plot.views.view2d import draw_map, draw_profiles

        result, truth = as_drawn(result, truth)
        layers = layers_of(result, truth)
        if files.SLICES in wanted:
            (draw_profiles if flat else draw_slices)(result, layers, paths[files.SLICES])
        if files.DATA in wanted and result.comparison:
            draw_comparison(result, result.comparison, paths[files.DATA])
        if files.CONVERGENCE in wanted:
            draw_convergence(history, paths[files.CONVERGENCE])
        if files.MAP in wanted:
            draw_map(result, layers, paths[files.MAP])
        if trial and (problem := trial.result()):
            logger.warning("%s was not drawn. %s.", files.VIEW, problem)
            wanted.remove(files.VIEW)
        elif trial:
            from femconvex.plot.views.view3d import draw_view

            draw_view(result, layers, paths[files.VIEW])
    # A picture left by an earlier run would pass for one of this result.
    for name in set(names) - set(wanted):
        paths[name].unlink(missing_ok=True)
    return [paths[name] for name in wanted]
