"""The interactive window on a result."""

from functools import partial
from typing import Any

import numpy as np
import pyvista

from femconvex.imaging.result import Result
from femconvex.plot import wording
from femconvex.plot.camera import OBLIQUE
from femconvex.plot.grids import DIGITS, image_axes, image_box, isosurface, result_grid
from femconvex.plot.layers import Layer, layers_of
from femconvex.plot.rendering import new_plotter
from femconvex.plot.slices import focus

_WINDOW_SIZE = (1200, 850)
_PANEL_WIDTH = 0.22
_SOURCE_COLOUR, _PLANE_COLOUR = "#d9480f", "#7f9fc4"


class Viewer:
    """An isosurface and three slices, with the scan's geometry. Call ``plotter.show()`` to open it.

    Attributes:
        sliders: The VTK widgets "threshold", "x", "y" and "z".
        switches: The VTK widgets "surface", "slices", and "stage one" if the result was refined.
    """

    def __init__(self, result: Result) -> None:
        self._result, self._layers = result, layers_of(result)
        self._grid = result_grid(result)
        self._axes = dict(zip("xyz", image_axes(result), strict=True))
        self._voxel = dict(zip("xyz", focus(result), strict=True))
        self._stage = 0
        self._levels = [self._first_level(layer) for layer in self._layers]
        self._shown = {"surface": True, "slices": True}
        self.plotter = new_plotter(title="femconvex", window_size=_WINDOW_SIZE)
        # With multisampling, VTK blends see-through planes in the wrong order.
        self.plotter.disable_anti_aliasing()
        self.sliders: dict[str, Any] = {}
        self.switches: dict[str, Any] = {}
        self._add_geometry()
        self._add_controls()
        self._set_stage(False)
        self._frame_image()
        self.plotter.add_key_event("i", self._frame_image)

    def _first_level(self, layer: Layer) -> float:
        """Half the contrast of the weakest target, so that the first view hides none."""
        peaks = [] if layer.apart else [target.c_max for target in self._result.targets]
        return (1 + min([*peaks, self._top(layer)])) / 2

    @staticmethod
    def _top(layer: Layer) -> float:
        return float(layer.colours(layer.c.max()).get_clim()[1])

    def _add_geometry(self) -> None:
        result, plotter, box = self._result, self.plotter, image_box(self._result)
        width, centre = np.ptp(box, axis=1), np.array([*box[:2].mean(1), result.plane])
        plane = pyvista.Plane(center=centre, i_size=width[0], j_size=width[1])
        plotter.add_mesh(plane, color=_PLANE_COLOUR, opacity=0.3, lighting=False, name="plane")
        if result.source is None:
            origin = centre - 0.5 * width.max() * np.array(result.direction)
            mark, label = (
                pyvista.Arrow(start=origin, direction=result.direction, scale=0.4 * width.max()),
                "plane wave",
            )
        else:
            origin = np.array(result.source)
            mark = pyvista.Sphere(radius=0.025 * width.max(), center=origin)
            label = f"to the source at {wording.point(origin, result.length_unit)}".replace("−", "-")
            plotter.add_mesh(pyvista.Line(origin, centre), color=_SOURCE_COLOUR, name="ray")
        plotter.add_mesh(mark, color=_SOURCE_COLOUR, name="source")
        # The source may lie far out of sight, so its label stands on the way to it.
        way = (origin - centre) * min(
            1, (0.8 if origin[2] < centre[2] else 0.4) * width.max() / np.linalg.norm(origin - centre)
        )
        plotter.add_point_labels(
            np.array([centre + way, [box[0, 0], box[1, 0], result.plane]]),
            [f"   {label}", "   detector plane"],
            font_size=14,
            bold=False,
            shape=None,
            show_points=False,
            always_visible=True,
        )
        # VTK's axes drop what is not ASCII, which would turn µm into m.
        unit = result.length_unit.replace("µ", "u").replace("μ", "u").encode("ascii", "replace").decode()
        titles = {f"{name}title": wording.axis_label(name, unit) for name in "xyz"}
        self._ruler = partial(
            plotter.show_bounds,
            bounds=box.ravel(),
            grid="back",
            location="outer",
            fmt=DIGITS,
            font_size=12,
            bold=False,
            color="#57606a",
            **titles,
        )

    def _add_controls(self) -> None:
        self._add_slider("threshold", "surface at c", (1, 2), 1.5, self._set_level)
        for name, axis in self._axes.items():
            title = f"slice at {wording.axis_label(name, self._result.length_unit)}"
            self._add_slider(
                name, title, (axis[0], axis[-1]), axis[self._voxel[name]], partial(self._move_slice, name)
            )
        actions: dict[str, Any] = {name: (True, partial(self._set_shown, name)) for name in self._shown}
        if len(self._layers) > 1:
            actions["stage one"] = (False, self._set_stage)
        for number, (name, (state, action)) in enumerate(actions.items()):
            height = 130 - 40 * number
            self.switches[name] = self.plotter.add_checkbox_button_widget(
                action,
                value=state,
                position=(25, height),
                size=26,
                border_size=3,
                color_on="#1f5fa8",
                color_off="white",
                background_color="grey",
            )
            self.plotter.add_text(name, position=(62, height), font_size=9)
        keys = "drag: turn    wheel: zoom    r: whole scene    i: image    q: quit"
        self.plotter.add_text(keys, position=(25, 10), font_size=7, color="grey")

    def _add_slider(
        self, name: str, title: str, limits: tuple[float, float], value: float, action: Any
    ) -> None:
        height = 0.84 - 0.14 * len(self.sliders)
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
        box = image_box(self._result)
        centre = box.mean(1)
        self.plotter.camera_position = [
            centre + 2.5 * np.linalg.norm(np.ptp(box, axis=1)) * OBLIQUE[2],
            centre,
            (0, 0, 1),
        ]
        self.plotter.camera.SetWindowCenter(-0.1, 0)
        self.plotter.reset_camera_clipping_range()
        self.plotter.render()

    def _set_stage(self, first: bool) -> None:
        self._stage = int(first)
        layer = self._layers[self._stage]
        slider = self.sliders["threshold"].GetRepresentation()
        slider.SetMaximumValue(self._top(layer))
        slider.SetValue(self._levels[self._stage])
        warning = "Its values are not to be trusted." if layer.apart else wording.caveat(self._result)
        heading = f"{layer.title}: largest c = {layer.c.max():.3g}\n{warning}"
        self.plotter.add_text(
            heading, position=(0.02, 0.93), viewport=True, font_size=9, name="heading", render=False
        )
        for title in list(self.plotter.scalar_bars.keys()):
            self.plotter.remove_scalar_bar(title, render=False)
        self._draw_surface()
        for name in self._axes:
            self._draw_slice(name)
        colours = pyvista.LookupTable(layer.colours(1).cmap, scalar_range=(1, self._top(layer)))
        bar = self.plotter.add_scalar_bar(
            "c\n",
            vertical=True,
            position_x=0.91,
            position_y=0.25,
            height=0.5,
            width=0.06,
            fmt=DIGITS,
            title_font_size=18,
            label_font_size=15,
            mapper=pyvista.DataSetMapper(),
        )
        bar.SetLookupTable(colours)
        self.plotter.render()

    def _set_level(self, level: float) -> None:
        # PyVista calls this once as it makes the slider, before the slider has its range.
        if "threshold" in self.sliders:
            self._levels[self._stage] = level
            self._draw_surface()

    def _move_slice(self, name: str, position: float) -> None:
        self._voxel[name] = int(abs(self._axes[name] - position).argmin())
        self._draw_slice(name)

    def _set_shown(self, part: str, shown: bool) -> None:
        self._shown[part] = shown
        for name, actor in self.plotter.actors.items():
            if name.startswith(part):
                actor.visibility = shown

    def _put(self, name: str, part: str, mesh: Any, **look: Any) -> None:
        """Replace the actor of that name, and leave the camera and the axes as they are."""
        self.plotter.remove_actor(name, reset_camera=False, render=False)
        if mesh.n_points:
            actor = self.plotter.add_mesh(
                mesh, name=name, reset_camera=False, render=False, show_scalar_bar=False, **look
            )
            actor.visibility = self._shown[part]
        ruler = self._ruler()
        for lines in "XYZ":
            getattr(ruler, f"Get{lines}AxesGridlinesProperty")().SetColor(0.8, 0.8, 0.8)

    def _draw_surface(self) -> None:
        layer, level = self._layers[self._stage], max(self._levels[self._stage], 1 + 1e-6)
        colour = layer.colours(self._top(layer)).to_rgba(np.array([level]))[0, :3]
        look = {"color": colour, "smooth_shading": True, "ambient": 0.25, "specular": 0.25}
        self._put("surface", "surface", isosurface(self._result, layer.c, level), **look)

    def _draw_slice(self, name: str) -> None:
        layer = self._layers[self._stage]
        extent = np.reshape(self._grid.extent, (3, 2))
        extent["xyz".index(name)] = self._voxel[name]
        self._put(
            f"slices {name}",
            "slices",
            self._grid.extract_subset(extent.ravel()),
            scalars="c_convexified" if layer.apart else "c",
            cmap=layer.colours(1).cmap,
            clim=(1, self._top(layer)),
            # The background is see-through, or the slices would hide the surface and each other.
            opacity=np.minimum(0.1 + np.linspace(0, 3, 64), 1),
            lighting=False,
        )
