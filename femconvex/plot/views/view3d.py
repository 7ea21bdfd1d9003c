"""The 3D picture of a result: each object's surface seen obliquely, and the view along z."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging.result import Result
from femconvex.plot import wording
from femconvex.plot.canvas.camera import OBLIQUE, camera_on
from femconvex.plot.canvas.colours import loss_colours
from femconvex.plot.canvas.sheet import drawing
from femconvex.plot.content.grids import body_surface, surface_look
from femconvex.plot.content.layers import Layers
from femconvex.plot.content.setups import PLANE, Setup
from femconvex.plot.content.voxels import image_box
from femconvex.plot.views.flat import LOSS_LABEL, Flat, bar_of_c, key_to_colours

_SURFACES = (
    "Each surface lies halfway between its object's c and that around it, and has the colour of its c."
)


def draw_view(result: Result, layers: Layers, path: Path) -> None:
    # With no target stage one holds noise alone.
    shown = layers.final if result.verdict == "no target" else layers.every
    surfaces = [[body_surface(result, body) for body in layer.bodies] for layer in shown]
    box, plane = _box_around(result, [surface for found in surfaces for surface in found])
    setup, flat, loss = Setup.of(result), Flat(result), layers.largest_loss
    # A lone image has its views side by side; several images have a column each.
    lone, views = len(shown) == 1, 2 + bool(loss)
    rows, columns = (1, views) if lone else (views, len(shown))
    last_shared = max(number for number, layer in enumerate(shown) if not layer.apart)
    bars = tuple(range(1, views)) if lone else tuple({last_shared, columns - 1})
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
            footnote=f"{_SURFACES}\n{geometry}.{key_to_colours(layers)}",
            key=() if plane else setup.key(),
        ) as sheet,
    ):
        for number, (layer, found) in enumerate(zip(shown, surfaces, strict=True)):
            places = [(0, view) if lone else (view, number) for view in range(views)]
            scale = layers.scale(layer)
            camera.plotter.clear_actors()
            for body, surface in zip(layer.bodies, found, strict=True):
                camera.plotter.add_mesh(surface, **surface_look(scale, body.value.real, body.see_through))
            oblique = sheet.panel(*places[0], layer.heading)
            camera.oblique(oblique, [wording.axis_label(name, result.length_unit) for name in "xyz"])
            if plane:
                corners = np.array(plane)
                in_front = corners[0, 2] > box[2].mean()
                oblique.fill(*OBLIQUE[:2] @ corners.T, color=PLANE, alpha=0.22, lw=0, zorder=3 * in_front)
            above = sheet.panel(*places[1], f"{layer.title}, seen along z", *flat.axis_labels)
            flat.draw_c(above, layer, scale)
            if layer is not layers.first:
                flat.outline(above, layer.bodies)
            flat.label(above, layer)
            if not found:
                above.text(0.5, 0.5, "nothing found", transform=above.transAxes, ha="center", color="0.3")
            if places[1][1] in bars:
                bar_of_c(sheet, *places[1], scale, [each.c for each in shown if each.apart == layer.apart])
            if loss and layer is not layers.first:
                lossy = sheet.panel(*places[2], f"{layer.title}: largest loss along z", *flat.axis_labels)
                flat.draw_loss(lossy, layer, loss)
                flat.outline(lossy, layer.bodies)
                if layer is layers.answer:
                    sheet.colour_bar(*places[2], loss_colours(loss), LOSS_LABEL)
        for view in range(0 if plane else columns):
            setup.draw(sheet, rows, view, view)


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
