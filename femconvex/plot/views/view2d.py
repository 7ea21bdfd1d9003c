"""The pictures of a 2D result: its map, and profiles through each target."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from femconvex.backgrounds.material import Material
from femconvex.imaging.result import Result
from femconvex.plot import units, wording
from femconvex.plot.canvas.colours import LOSS, METAL, marks_in
from femconvex.plot.canvas.sheet import drawing
from femconvex.plot.content.ground import interfaces
from femconvex.plot.content.layers import Layer, Layers, focus
from femconvex.plot.content.setups import Setup
from femconvex.plot.content.voxels import image_axes, image_box, nearest_voxel
from femconvex.plot.views.flat import Flat, key_to_colours
from femconvex.plot.views.section import draw_section
from femconvex.plot.views.slices import MOST_TARGETS, targets_left_out

_SMALL_PANEL = 2.15
# A profile is cut off at this many times its own target's contrast, which a neighbour would flatten.
_PROFILE_RANGE = 6
_BAND: dict[str, Any] = {"color": "#a50f2d", "alpha": 0.2, "lw": 0}


def draw_map(result: Result, layers: Layers, path: Path) -> None:
    """The answer, large. Beside it the truth, stage one, the loss, the uncertainty and the set-up."""
    if interfaces(result):
        draw_section(result, layers, path)
        return
    flat, setup, answer, scale = Flat(result), Setup.of(result), layers.answer, layers.scale(layers.answer)
    others, overlays = [layer for layer in layers.every if layer is not answer], layers.overlays(answer)
    # The small panels fill columns of two, in that order.
    places = [(n % 2, 2 + n // 2) for n in range(len(others) + len(overlays) + 1)]
    overlay_places = places[len(others) : -1]
    width, height = np.ptp(image_box(result), axis=1)
    dashes = Line2D([], [], color="black", ls="--", lw=1, label="true outline")
    footnote = "Labels give the typical value of each region. " * (answer.continuous and bool(result.targets))
    footnote += "95 % intervals are in brackets." * any(target.c_interval for target in result.targets)
    with drawing(
        path,
        2,
        places[-1][1] + 1,
        (_SMALL_PANEL, _SMALL_PANEL * float(np.clip(height / width, 0.6, 1.3)) - 0.05),
        bars={1, *(column for _, column in overlay_places)},
        warning=wording.caveat(result),
        footnote=(footnote + key_to_colours(layers)).strip(),
        key=setup.key() + [dashes] * bool(layers.truth),
    ) as sheet:
        axes = flat.c_panel(sheet, (0, 0), answer.title, answer, scale, span=(2, 2))
        flat.outline(axes, answer.bodies, linewidths=0.7)
        if layers.truth:
            flat.outline(axes, layers.truth.bodies, colors="black", linestyles="dashed", linewidths=1.1)
        flat.label(axes, answer, size=11, intervals=True)
        sheet.colour_bar(axes, **scale.bar([layer.c for layer in layers.every], answer.medium))
        for place, layer in zip(places, others, strict=False):
            axes = flat.c_panel(sheet, place, layer.title, layer, scale)
            if layer is layers.truth:
                flat.outline(axes, layer.bodies)
                flat.label(axes, layer, size=7.5)
        for place, overlay in zip(overlay_places, overlays.values(), strict=True):
            overlay = overlay.converted(answer.c, answer.medium)
            axes = flat.overlay_panel(sheet, place, f"{answer.title}: {overlay.name}", answer, overlay)
            sheet.colour_bar(axes, **overlay.bar())
        setup.draw(sheet, places[-1], span=(2 - places[-1][0], 1))


def draw_profiles(result: Result, layers: Layers, path: Path) -> None:
    """c along x and along y through the centre of each target, in a band of its uncertainty."""
    rows = [
        (f"Target {number}", nearest_voxel(result, target.centre), abs(complex(target.c - 1, target.loss)))
        for number, target in enumerate(result.targets[:MOST_TARGETS], 1)
    ] or [("Profile", focus(result, layers), np.inf)]
    looks: dict[Layer | None, dict[str, Any]] = {
        layers.truth: {"color": "black", "alpha": 0.22, "lw": 5},
        layers.first: {"color": "#e69f00", "lw": 1.3},
        layers.answer: {"color": "#a50f2d", "lw": 1.5, "zorder": 2.5},
    }
    curves = [(layer.title, layer.c, looks[layer]) for layer in layers.every]
    # A map's loss is mostly far below its c, which it would flatten. It has its panel in map.png.
    for layer in [] if layers.answer.continuous else layers.final:
        if "loss" in layers.overlays(layer):
            curves.append((f"{layer.title}: loss", np.asarray(layer.loss), looks[layer] | {"color": LOSS}))
    key: list[Any] = [Line2D([], [], label=name, **look) for name, _, look in curves]
    key += [Patch(label="95 % interval", **_BAND)] * (layers.uncertainty is not None)
    key += [Line2D([], [], color="0.4", ls=":", label="target's centre")] * bool(result.targets)
    solid = "impenetrable" if wording.is_sound(result) else "conductor"
    key += [Patch(fc=METAL, alpha=0.45, label=solid)] * bool(np.isinf(result.c).any())
    unit, coordinates = result.length_unit, image_axes(result)
    options = {"warning": wording.caveat(result), "footnote": targets_left_out(result), "key": key}
    medium = layers.answer.medium
    with drawing(path, len(rows), 2, (4.3, 1.7), bars=(0, 1) if medium else (), **options) as sheet:
        for row, (name, voxel, contrast) in enumerate(rows):
            for along, across in ((0, 1), (1, 0)):
                x, index = coordinates[along], voxel[across]
                title = f"{name}, along {'xy'[across]} = {wording.length(coordinates[across][index], unit)}"
                axes = sheet.panel((row, along), title, wording.axis_label("xy"[along], unit), "c")
                for _, image, look in curves:
                    axes.plot(x, np.ma.masked_invalid(image.take(index, across)), **look)
                if layers.uncertainty is not None:
                    c, half_width = (image.take(index, across) for image in (result.c, layers.uncertainty))
                    axes.fill_between(x, c - half_width, c + half_width, **_BAND)
                if result.targets:
                    axes.axvline(x[voxel[along]], color="0.4", linestyle=":", linewidth=0.9)
                _shade_metal(axes, x, result.c.take(index, across))
                low, high = axes.get_ylim()
                axes.set(xlim=x[[0, -1]], ylim=(low, min(high, 1 + _PROFILE_RANGE * (contrast or np.inf))))
                axes.grid(color="0.92", linewidth=0.6)
                axes.set_axisbelow(True)
                if medium:
                    _add_scale(axes, medium)


def _add_scale(axes: Axes, medium: Material) -> None:
    """On the right, in the medium's units."""
    right = axes.twinx()
    right.set(ylim=axes.get_ylim(), ylabel=units.headings(medium)[0])
    right.set_yticks(*marks_in(medium, *axes.get_ylim(), most=5))


def _shade_metal(axes: Axes, x: NDArray, c: NDArray) -> None:
    step = x[1] - x[0]
    for start, stop in np.flatnonzero(np.diff(np.isinf(c), prepend=False, append=False)).reshape(-1, 2):
        axes.axvspan(x[start] - step / 2, x[stop - 1] + step / 2, color=METAL, alpha=0.45, lw=0)
