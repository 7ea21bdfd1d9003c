"""The 3D picture of a result: each object's surface seen obliquely, and the view along z."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging.result import Result
from femconvex.plot import wording
from femconvex.plot.canvas.camera import OBLIQUE, camera_on
from femconvex.plot.canvas.sheet import drawing
from femconvex.plot.content.grids import body_surface, surface_look
from femconvex.plot.content.layers import Layer, Layers
from femconvex.plot.content.setups import PLANE, Setup
from femconvex.plot.content.voxels import image_box
from femconvex.plot.views.flat import Flat, key_to_colours

_SURFACES = (
    "Each surface lies halfway between its object's c and that around it, and has the colour of its c."
)
_CORES = " A region with a clear peak has a second one, halfway to that peak."


def draw_view(result: Result, layers: Layers, path: Path) -> None:
    # With no target stage one holds noise alone.
    shown = layers.final if result.verdict == "no target" else layers.every
    surfaces = [list(_surfaces(result, layers, layer)) for layer in shown]
    box, plane = _box_around(result, [surface for found in surfaces for surface, _ in found])
    setup, flat = Setup.of(result), Flat(result)
    # A lone image has its views side by side; several images have a column each.
    lone, views = len(shown) == 1, 2 + any("loss" in layers.overlays(layer) for layer in shown)
    rows, columns = (1, views) if lone else (views, len(shown))
    last_shared = max(number for number, layer in enumerate(shown) if not layer.apart)
    bars = range(1, views) if lone else {last_shared, columns - 1}
    geometry = wording.geometry(result).replace("plane at", "plane (shaded) at" if plane else "plane at")
    with (
        camera_on(box) as camera,
        drawing(
            path,
            rows + (not plane),
            columns,
            (3.5, 2.9),
            bars=bars,
            warning=wording.caveat(result),
            footnote=f"{_SURFACES}{_CORES * layers.answer.continuous}\n{geometry}.{key_to_colours(layers)}",
            key=() if plane else setup.key(),
        ) as sheet,
    ):
        for number, (layer, found) in enumerate(zip(shown, surfaces, strict=True)):
            places = [(0, view) if lone else (view, number) for view in range(views)]
            scale = layers.scale(layer)
            camera.plotter.clear_actors()
            for surface, look in found:
                camera.plotter.add_mesh(surface, **look)
            oblique = sheet.panel(places[0], layer.heading)
            camera.oblique(oblique, [wording.axis_label(name, result.length_unit) for name in "xyz"])
            if plane:
                corners = np.array(plane)
                in_front = corners[0, 2] > box[2].mean()
                oblique.fill(*OBLIQUE[:2] @ corners.T, color=PLANE, alpha=0.22, lw=0, zorder=3 * in_front)
            above = flat.c_panel(sheet, places[1], f"{layer.title}, seen along z", layer, scale)
            if layer is not layers.first:
                flat.outline(above, layer.bodies)
            flat.label(above, layer)
            if places[1][1] in bars:
                images = [each.c for each in shown if each.apart == layer.apart]
                sheet.colour_bar(above, **scale.bar(images, layer.medium))
            if loss := layers.overlays(layer).get("loss"):
                loss = loss.converted(layer.c, layer.medium)
                lossy = flat.overlay_panel(
                    sheet, places[2], f"{layer.title}: largest loss along z", layer, loss
                )
                if layer is layers.answer:
                    sheet.colour_bar(lossy, **loss.bar())
        for view in range(0 if plane else columns):
            setup.draw(sheet, (rows, view), view)


def _surfaces(result: Result, layers: Layers, layer: Layer) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each with its options of ``add_mesh``. One isosurface alone would make a smooth region look uniform."""
    scale = layers.scale(layer)
    for body in layer.bodies:
        core = layers.core(layer, body)
        yield body_surface(result, body), surface_look(scale, body.value.real, body.see_through or bool(core))
        if core:
            depth = np.where(body.own, (layer.c[body.window] - core) / (core - 1), -1)
            yield body_surface(result, replace(body, depth=depth)), surface_look(scale, core)


def _box_around(result: Result, surfaces: list[Any]) -> tuple[NDArray, list[tuple[float, ...]]]:
    """The box to draw, and the corners of the detector plane if that is in it.

    With a plane near by, the box leaves out an empty far half, which would dwarf shallow objects.
    """
    box = image_box(result)
    if result.plane is None or abs(box[2] - result.plane).min() > np.ptp(box[2]) / 2:
        return box, []
    near, far = sorted(box[2] - result.plane, key=abs)
    depths = [abs(z - result.plane) for surface in surfaces for z in surface.bounds[4:]]
    depth = np.clip(1.15 * max(depths, default=np.inf), abs(near + far) / 2, abs(far))
    box[2] = sorted((result.plane, result.plane + np.sign(far) * depth))
    return box, [(box[0, i], box[1, j], result.plane) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))]
