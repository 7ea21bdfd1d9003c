"""The interactive window on a result."""

import textwrap
from functools import partial
from typing import Any

import numpy as np
import pyvista

from femconvex.imaging.result import Result
from femconvex.plot import wording
from femconvex.plot.canvas.camera import OBLIQUE
from femconvex.plot.canvas.colours import LEAST_CONTRAST, Overlay
from femconvex.plot.canvas.labels import deepest
from femconvex.plot.canvas.rendering import new_plotter
from femconvex.plot.content.grids import (
    DIGITS,
    body_surface,
    image_grid,
    in_space,
    surface_look,
    zero_surface,
)
from femconvex.plot.content.ground import as_drawn
from femconvex.plot.content.layers import Layer, focus, layers_of
from femconvex.plot.content.voxels import first_voxel, image_axes, image_box, nearest_voxel, voxel_size
from femconvex.plot.views.surroundings import add_antennas, add_labels, plain, rule_image

_WINDOW_SIZE = (1200, 850)
_PANEL_WIDTH = 0.22
_PARTS, _OVERLAYS = ("surface", "slices", "labels"), ("loss", "density", "uncertainty")
_KEYS = "wheel: zoom    r: whole set-up    i: image    q: quit"


class Viewer:
    """An isosurface and three slices, or in 2D a contour on the map. Call ``plotter.show()`` to open it.

    Attributes:
        sliders: The VTK widgets "threshold", and in 3D "x", "y" and "z".
        switches: The VTK widgets "surface", "slices", "labels", "loss", "density", "uncertainty" and
            "stage one", where they apply.
    """

    def __init__(self, result: Result) -> None:
        result = as_drawn(result)[0]
        self._result, self._layers, self._flat = result, layers_of(result), result.z is None
        self._voxel = list(focus(result, self._layers))
        self._levels = {layer: self._first_level(layer) for layer in self._layers.every}
        self._on = dict.fromkeys(_PARTS, True) | dict.fromkeys((*_OVERLAYS, "stage one"), False)
        self.plotter = new_plotter(title="femconvex", window_size=_WINDOW_SIZE)
        # With multisampling, VTK blends see-through planes in the wrong order.
        self.plotter.disable_anti_aliasing()
        self.sliders: dict[str, Any] = {}
        self.switches: dict[str, Any] = {}
        add_antennas(self.plotter, result)
        self._add_controls()
        self._draw_all()
        self._frame_image()
        self.plotter.add_key_event("i", self._frame_image)
        if self._flat:
            self.plotter.enable_2d_style()
            self.plotter.iren.add_observer("MouseMoveEvent", self._read_out)

    @property
    def _layer(self) -> Layer:
        return self._layers.first if self._on["stage one"] and self._layers.first else self._layers.answer

    @property
    def _overlay(self) -> Overlay | None:
        """What the slices show in place of c, if anything."""
        return next(
            (each for each in self._layers.overlays(self._layer).values() if self._on[each.name]), None
        )

    def _top(self, layer: Layer) -> float:
        return max(self._layers.scale(layer).high, 1 + LEAST_CONTRAST)

    def _first_level(self, layer: Layer) -> float:
        """Half the contrast of the weakest object, so that the first view hides none."""
        values = [body.value.real for body in layer.bodies if body.value.real > 1 + LEAST_CONTRAST]
        if layer.continuous and not values:
            return self._top(layer)  # any lower level would outline only ripples
        return (1 + min([*values, self._top(layer)])) / 2

    def _add_controls(self) -> None:
        result = self._result
        self._add_slider(
            "threshold", f"{'contour' if self._flat else 'surface'} at c", (1, 2), 1.5, self._set_level
        )
        for number, axis in enumerate([] if self._flat else image_axes(result)):
            title = f"slice at {wording.axis_label('xyz'[number], result.length_unit)}"
            move = partial(self._move_slice, number)
            self._add_slider(
                "xyz"[number], plain(title), (axis[0], axis[-1]), axis[self._voxel[number]], move
            )
        applies = {name: name in self._layers.overlays(self._layers.answer) for name in _OVERLAYS}
        applies |= {"slices": not self._flat, "stage one": bool(self._layers.first)}
        for number, name in enumerate(name for name in reversed(self._on) if applies.get(name, True)):
            height = 70 + 38 * number
            self.switches[name] = self.plotter.add_checkbox_button_widget(
                partial(self._switch, name),
                value=self._on[name],
                position=(25, height),
                size=26,
                border_size=3,
                color_on="#1f5fa8",
                color_off="white",
                background_color="grey",
            )
            text = "contour" if self._flat and name == "surface" else name
            self.plotter.add_text(text, position=(62, height), font_size=9)
        colours = "" if result.receivers is None else " (sources orange, receivers blue)"
        keys = f"drag: {'pan' if self._flat else 'turn'}    {_KEYS}"
        foot = plain(f"{wording.geometry(result)}{colours}\n{keys}")
        self.plotter.add_text(foot, position=(25, 10), font_size=7, color="#57606a")

    def _add_slider(
        self, name: str, title: str, limits: tuple[float, float], value: float, action: Any
    ) -> None:
        height = 0.82 - 0.13 * len(self.sliders)
        self.sliders[name] = self.plotter.add_slider_widget(
            action,
            limits,
            value=value,
            title=title,
            color="#39434f",
            pointa=(0.025, height),
            pointb=(_PANEL_WIDTH - 0.025, height),
            interaction_event="always",
            title_height=0.02,
            fmt=DIGITS,
            slider_width=0.025,
            tube_width=0.006,
        )
        look = self.sliders[name].GetRepresentation()
        look.SetLabelHeight(0.02)
        look.SetSliderLength(0.012)
        look.SetEndCapLength(0)

    def _frame_image(self) -> None:
        box, camera = image_box(self._result), self.plotter.camera
        centre, sizes = in_space(box.mean(1)), np.ptp(box, axis=1)
        toward, up = (np.array([0, 0, 1]), (0, 1, 0)) if self._flat else (OBLIQUE[2], (0, 0, 1))
        self.plotter.camera_position = [centre + 2.5 * np.linalg.norm(sizes) * toward, centre, up]
        camera.parallel_projection, camera.parallel_scale = self._flat, 0.72 * sizes.max()
        camera.SetWindowCenter(-0.13, 0)
        self.plotter.reset_camera_clipping_range()
        self.plotter.render()

    def _switch(self, name: str, on: bool) -> None:
        self._on[name] = on
        if on and name in _OVERLAYS:
            # The slices can show only one of them.
            for other in (self.switches.keys() & _OVERLAYS) - {name}:
                self._on[other] = False
                self.switches[other].GetRepresentation().SetState(0)
        if name not in _PARTS:
            self._draw_all()
        for actor_name, actor in self.plotter.actors.items():
            if actor_name.startswith(name):
                actor.SetVisibility(on)

    def _set_level(self, level: float) -> None:
        # PyVista calls this once as it makes the slider, before the slider has its range.
        if "threshold" in self.sliders:
            self._levels[self._layer] = level
            self._draw_surface()
            rule_image(self.plotter, self._result)

    def _move_slice(self, axis: int, position: float) -> None:
        self._voxel[axis] = int(abs(image_axes(self._result)[axis] - position).argmin())
        self._draw_slice(axis)
        rule_image(self.plotter, self._result)

    def _read_out(self, *event: Any) -> None:
        """The value under the pointer."""
        renderer, layer, box = self.plotter.renderer, self._layer, image_box(self._result)
        renderer.SetDisplayPoint(*self.plotter.iren.get_event_position(), 0)
        renderer.DisplayToWorld()
        place, text = np.array(renderer.GetWorldPoint()[:2]), ""
        if ((box[:, 0] <= place) & (place <= box[:, 1])).all():
            voxel = nearest_voxel(self._result, place)
            value = complex(layer.c[voxel], 0 if layer.loss is None else layer.loss[voxel])
            text = f"at {wording.point(place, self._result.length_unit)}\n"
            text += wording.material(value, layer.continuous or layer.medium is not None)
            if unsure := self._layers.overlays(layer).get("uncertainty"):
                text += f"\n95 % half-width {unsure.values[voxel]:.2g}"
        self._write("pointer", text, (0.02, 0.62))
        self.plotter.render()

    def _write(self, name: str, text: str, place: tuple[float, float], **look: Any) -> None:
        actor = self.plotter.add_text(
            plain(text), position=place, font_size=9, viewport=True, name=name, render=False, **look
        )
        actor.GetTextProperty().SetVerticalJustificationToTop()

    def _draw_all(self) -> None:
        layer = self._layer
        slider = self.sliders["threshold"].GetRepresentation()
        slider.SetMaximumValue(self._top(layer))
        slider.SetValue(self._levels[layer])
        warning = "Its values are not to be trusted." if layer.apart else wording.caveat(self._result)
        self._write("heading", layer.heading, (0.02, 0.98))
        self._write("warning", textwrap.fill(warning, 125), (0.02, 0.95), color="#a4260c")
        for name in [name for name in self.plotter.actors if name.startswith(("surface", "labels"))]:
            self.plotter.remove_actor(name, reset_camera=False, render=False)
        self._draw_surface()
        self._draw_labels()
        for axis in [2] if self._flat else range(3):
            self._draw_slice(axis)
        self._draw_bar()
        rule_image(self.plotter, self._result)
        self.plotter.render()

    def _draw_bar(self) -> None:
        for title in list(self.plotter.scalar_bars.keys()):
            self.plotter.remove_scalar_bar(title, render=False)
        overlay, scale = self._overlay, self._layers.scale(self._layer)
        colours = (overlay or scale).colours
        bar = self.plotter.add_scalar_bar(
            f"{overlay.name if overlay else 'c'}\n",
            vertical=True,
            position_x=0.92,
            position_y=0.25,
            height=0.5,
            width=0.06,
            fmt=DIGITS,
            title_font_size=18,
            label_font_size=15,
            mapper=pyvista.DataSetMapper(),
        )
        table = colours.cmap(np.linspace(0, 1, 256), bytes=True)
        bar.SetLookupTable(pyvista.LookupTable(values=table, scalar_range=colours.get_clim()))
        if not overlay:
            bar.SetCustomLabels(pyvista.convert_array(np.array(scale.ticks()), deep=True))
            bar.UseCustomLabelsOn()

    def _put(self, name: str, mesh: Any, **look: Any) -> None:
        """Replace the actor of that name, and leave the camera as it is."""
        self.plotter.remove_actor(name, reset_camera=False, render=False)
        if mesh.n_points:
            actor = self.plotter.add_mesh(
                mesh, name=name, reset_camera=False, render=False, show_scalar_bar=False, **look
            )
            actor.visibility = self._on[name.split()[0]]

    def _put_surface(self, name: str, mesh: Any, c: float, see_through: bool) -> None:
        if self._flat:
            # Lifted, or the map would cover it.
            mesh = mesh.translate((0, 0, voxel_size(self._result)[0]))
            self._put(name, mesh, color="#24292f", line_width=1.5, lighting=False)
        else:
            self._put(name, mesh, **surface_look(self._layers.scale(self._layer), c, see_through))

    def _draw_surface(self) -> None:
        """With it, the objects that it cannot show: metal, voids, and any that a host would hide."""
        layer = self._layer
        level = max(self._levels[layer], 1 + 1e-6)
        surface = zero_surface(self._result, np.where(np.isinf(layer.c), 1, layer.c) - level)
        in_host = any(body.see_through and body.value.real > level for body in layer.bodies)
        self._put_surface("surface", surface, level, in_host)
        for number, body in enumerate(layer.bodies):
            c, name = body.value.real, f"surface {number}"
            if (in_host and not body.see_through) or not 1 + LEAST_CONTRAST < c < np.inf:
                if name not in self.plotter.actors:
                    self._put_surface(name, body_surface(self._result, body), c, body.see_through)
            else:
                self.plotter.remove_actor(name, reset_camera=False, render=False)

    def _draw_labels(self) -> None:
        result, layer = self._result, self._layer
        if named := list(filter(layer.label, layer.bodies)):
            voxels = np.array([deepest(body.own) + [part.start for part in body.window] for body in named])
            places = in_space(first_voxel(result) + voxel_size(result) * voxels)
            look = {"shape": "rounded_rect", "shape_color": "white", "shape_opacity": 0.8, "margin": 2}
            labels = add_labels(self.plotter, places, list(map(layer.label, named)), name="labels", **look)
            labels.SetVisibility(self._on["labels"])

    def _draw_slice(self, axis: int) -> None:
        layer, overlay, corner = self._layer, self._overlay, np.zeros(self._result.c.ndim)
        image = overlay.values if overlay else layer.c
        if not self._flat:
            corner[axis] = self._voxel[axis]
            image = image.take([self._voxel[axis]], axis)
        grid = image_grid(self._result, corner, value=image)
        values, scale = np.asarray(grid["value"]), self._layers.scale(layer)
        if overlay:
            colours, strength = overlay.colours.to_rgba(values), values / overlay.top
        else:
            colours, strength = scale.paint(values), scale.strength(values)
        if not self._flat:
            # The background is see-through, or the slices would hide the surface and each other.
            colours[:, 3] = np.clip(0.1 + 3 * strength, 0, 1)
        grid["colours"] = np.rint(255 * colours).astype(np.uint8)
        self._put(f"slices {'xyz'[axis]}", grid, scalars="colours", rgb=True, lighting=False)
        self._put(f"slices edge {axis}", grid.outline(), color="#8c959f", lighting=False)
