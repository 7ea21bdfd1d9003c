"""The 2D images of several methods beside the truth, on one scale."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from femconvex.imaging.result import Result
from femconvex.plot import units, wording
from femconvex.plot.canvas.colours import Scale
from femconvex.plot.canvas.sheet import drawing
from femconvex.plot.content.voxels import image_box
from femconvex.waves.scene import Scene

_PANEL = 2.3


def draw_side_by_side(truth: Scene, results: Mapping[str, Result], path: Path) -> None:
    """Each result is titled with its name and its error. The last one gives the frame and the units."""
    last = [*results.values()][-1]
    panels = {"Truth": (last, truth.dielectric(last.x, last.y))}
    for name, result in results.items():
        c = truth.dielectric(result.x, result.y)
        panels[f"{name}: {np.linalg.norm(result.c - c) / np.linalg.norm(c - 1):.1%}"] = result, result.c
    scale, (across, up) = Scale.around(panels["Truth"][1], last.c), image_box(last)
    size = _PANEL, _PANEL * float(np.ptp(up) / np.ptp(across))
    footnote = "A percentage is the error of c − 1 in L²."
    with drawing(path, 1, len(panels), size, bars={len(panels) - 1}, footnote=footnote) as sheet:
        for column, (title, (result, c)) in enumerate(panels.items()):
            x, y = (wording.axis_label(name, last.length_unit) for name in "xy")
            axes = sheet.panel((0, column), title, x, y * (column == 0))
            axes.imshow(scale.colours.to_rgba(c.T), origin="lower", extent=tuple(image_box(result).ravel()))
            axes.set(xlim=across, ylim=up)
        sheet.colour_bar(axes, **scale.bar([c for _, c in panels.values()], units.drawn_in(last)))
