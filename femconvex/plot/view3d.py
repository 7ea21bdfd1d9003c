"""The 3D picture of a result: each object's surface seen obliquely, and the largest c along z."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from numpy.typing import NDArray

from femconvex.imaging.result import Result
from femconvex.plot import wording
from femconvex.plot.camera import OBLIQUE, camera_on
from femconvex.plot.grids import image_box, object_surfaces
from femconvex.plot.layers import Truth, layers_of, shared_top
from femconvex.plot.sheet import drawing

Objects = list[tuple[Any, float]]

_MOST_LABELS = 8
# An object below this share of the colour scale is hard to see without an outline.
_FAINT = 0.15


def draw_view(result: Result, path: Path, truth: Truth = None) -> None:
    layers = layers_of(result, truth)
    if result.verdict == "no target":
        # Stage one then holds noise alone, which surfaces would turn into objects.
        layers = [layer for layer in layers if not layer.apart]
    objects = [object_surfaces(result, layer.c, layer.faintest) for layer in layers]
    labels = [wording.axis_label(name, result.length_unit) for name in "xyz"]
    box = _box_around(result, [surface for found in objects for surface, _ in found])
    plane = np.array([(box[0, i], box[1, j], result.plane) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))])
    # A lone image has its two views side by side; several images have a column each.
    lone = len(layers) == 1
    bars = (1,) if lone else tuple({len(layers) - 1 - layers[-1].apart, len(layers) - 1})
    footnote = "Each surface lies at half of its object's peak c − 1, and has the colour of that peak.\n"
    footnote += f"{wording.geometry(result, 'Detector plane (blue)')}."
    with (
        camera_on(box) as camera,
        drawing(
            path,
            1 if lone else 2,
            max(len(layers), 2),
            (3.5, 2.9),
            bars=bars,
            warning=wording.caveat(result),
            footnote=footnote,
        ) as sheet,
    ):
        for column, (layer, found) in enumerate(zip(layers, objects, strict=True)):
            # Headroom keeps the strongest object off the pale end of the map, which is faint on white.
            colours = layer.colours(1 + 1.15 * (shared_top(layers, layer) - 1))
            camera.plotter.clear_actors()
            for surface, peak in found:
                colour = colours.to_rgba(np.array([peak]))[0, :3]
                camera.plotter.add_mesh(
                    surface, color=colour, smooth_shading=True, ambient=0.12, specular=0.25
                )
            oblique = sheet.panel(0, column, f"{layer.title}: largest c = {layer.c.max():.2f}")
            camera.oblique(oblique, labels)
            in_front = result.plane > box[2].mean()
            oblique.fill(*OBLIQUE[:2] @ plane.T, color="#7f9fc4", alpha=0.22, lw=0, zorder=3 * in_front)
            place = (0, 1) if lone else (1, column)
            above = sheet.panel(*place, f"{layer.title}, maximum along z", *labels[:2])
            _draw_projection(above, result, layer.c, colours, found)
            if place[1] in bars:
                sheet.colour_bar(*place, colours, layer.bar_label)


def _box_around(result: Result, surfaces: list[Any]) -> NDArray:
    """The image and the detector plane, without the empty far half that would dwarf shallow objects."""
    box = image_box(result)
    near, far = sorted(box[2] - result.plane, key=abs)
    depths = [abs(z - result.plane) for surface in surfaces for z in surface.bounds[4:]]
    depth = np.clip(1.15 * max(depths, default=np.inf), abs(near + far) / 2, abs(far))
    box[2] = np.sort(np.array([0, np.sign(far) * depth]) + result.plane)
    return box


def _draw_projection(axes: Axes, result: Result, c: NDArray, colours: ScalarMappable, found: Objects) -> None:
    """Unlike a surface, this needs no level, so it shows the shape of a blurred object too."""
    largest, (left, right, bottom, top) = c.max(axis=2).T, image_box(result)[:2].ravel()
    axes.imshow(largest, colours.cmap, origin="lower", extent=(left, right, bottom, top)).set_norm(
        colours.norm
    )
    if not found:
        axes.text(0.5, 0.5, "nothing found", transform=axes.transAxes, ha="center", color="white")
    for surface, peak in found[:_MOST_LABELS]:
        if peak - 1 < _FAINT * (colours.get_clim()[1] - 1):
            axes.contour(result.x, result.y, largest, [(1 + peak) / 2], colors="white", linewidths=0.6)
        if len(found) > 1:
            axes.annotate(
                f"{peak:.2f}",
                (surface.center[0], surface.bounds[3]),
                (0, 3),
                textcoords="offset points",
                ha="center",
                color="white",
                size=9,
            )
