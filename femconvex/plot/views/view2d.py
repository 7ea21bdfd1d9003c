"""The pictures of a 2D result: its map, and profiles through each target."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from femconvex.imaging.result import Result
from femconvex.plot import wording
from femconvex.plot.canvas.colours import LOSS, METAL, loss_colours
from femconvex.plot.canvas.sheet import drawing
from femconvex.plot.content.layers import Layer, Layers, focus
from femconvex.plot.content.setups import Setup
from femconvex.plot.content.voxels import image_axes, image_box, nearest_voxel
from femconvex.plot.views.flat import LOSS_LABEL, Flat, bar_of_c, key_to_colours
from femconvex.plot.views.slices import MOST_TARGETS, targets_left_out

_SMALL_PANEL = 2.15
# A profile is cut off at this many times its own target's contrast, which a neighbour would flatten.
_PROFILE_RANGE = 6


def draw_map(result: Result, layers: Layers, path: Path) -> None:
    """The answer, large. Beside it the truth, stage one, the loss and the set-up."""
    flat, setup, scale = Flat(result), Setup.of(result), layers.scale(layers.answer)
    small: list[Layer | str] = [*(layer for layer in layers.every if layer is not layers.answer), "set-up"]
    columns = 1 + (len(small) + bool(layers.largest_loss) > 2)
    if layers.largest_loss:
        # Its colour bar needs the end of a row.
        small.insert(3 if len(small) == 3 else columns - 1, "loss")
    width, height = np.ptp(image_box(result), axis=1)
    key = setup.key() + [Line2D([], [], color="black", ls="--", lw=1, label="true outline")] * bool(
        layers.truth
    )
    intervals = any(target.c_interval for target in result.targets)
    with drawing(
        path,
        2,
        2 + columns,
        (_SMALL_PANEL, _SMALL_PANEL * float(np.clip(height / width, 0.6, 1.3)) - 0.05),
        bars=(1, 1 + columns) if layers.largest_loss else (1,),
        warning=wording.caveat(result),
        footnote=("95 % intervals of c are in brackets." * intervals + key_to_colours(layers)).strip(),
        key=key,
    ) as sheet:
        axes = sheet.panel(0, 0, layers.answer.title, *flat.axis_labels, span=(2, 2))
        flat.draw_c(axes, layers.answer, scale)
        flat.outline(axes, layers.answer.bodies, linewidths=0.7)
        if layers.truth:
            flat.outline(axes, layers.truth.bodies, colors="black", linestyles="dashed", linewidths=1.1)
        flat.label(axes, layers.answer, size=11, intervals=True)
        if not result.targets:
            axes.text(0.5, 0.5, "nothing found", transform=axes.transAxes, ha="center", color="0.3")
        bar_of_c(sheet, 0, 1, scale, [layer.c for layer in layers.every], rows=2)
        for number, content in enumerate(small):
            row, column = number // columns, 2 + number % columns
            if isinstance(content, Layer):
                axes = sheet.panel(row, column, content.title, *flat.axis_labels)
                flat.draw_c(axes, content, scale)
                if content is layers.truth:
                    flat.outline(axes, content.bodies)
                    flat.label(axes, content, size=7.5)
            elif content == "loss":
                axes = sheet.panel(row, column, f"{layers.answer.title}: loss", *flat.axis_labels)
                flat.draw_loss(axes, layers.answer, layers.largest_loss)
                flat.outline(axes, layers.answer.bodies)
                sheet.colour_bar(row, column, loss_colours(layers.largest_loss), LOSS_LABEL)
            else:
                setup.draw(sheet, row, column, span={1: (2, 1), 3: (1, 2)}.get(len(small), (1, 1)))


def draw_profiles(result: Result, layers: Layers, path: Path) -> None:
    """c along x and along y through the centre of each target."""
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
    if layers.largest_loss:
        curves += [
            (f"{layer.title}: loss", layer.loss, looks[layer] | {"color": LOSS})
            for layer in layers.final
            if layer.loss is not None
        ]
    key: list[Any] = [Line2D([], [], label=name, **look) for name, _, look in curves]
    key += [Line2D([], [], color="0.4", ls=":", label="its centre")] * bool(result.targets)
    key += [Patch(fc=METAL, alpha=0.45, label="conductor")] * bool(np.isinf(result.c).any())
    unit, coordinates = result.length_unit, image_axes(result)
    options = {"warning": wording.caveat(result), "footnote": targets_left_out(result), "key": key}
    with drawing(path, len(rows), 2, (4.3, 1.7), **options) as sheet:
        for row, (name, voxel, contrast) in enumerate(rows):
            for along, across in ((0, 1), (1, 0)):
                x, index = coordinates[along], voxel[across]
                title = f"{name}, along {'xy'[across]} = {wording.length(coordinates[across][index], unit)}"
                axes = sheet.panel(row, along, title, wording.axis_label("xy"[along], unit), "c")
                for _, image, look in curves:
                    axes.plot(x, np.ma.masked_invalid(image.take(index, across)), **look)
                if result.targets:
                    axes.axvline(x[voxel[along]], color="0.4", linestyle=":", linewidth=0.9)
                _shade_metal(axes, x, result.c.take(index, across))
                low, high = axes.get_ylim()
                axes.set(xlim=x[[0, -1]], ylim=(low, min(high, 1 + _PROFILE_RANGE * (contrast or np.inf))))
                axes.grid(color="0.92", linewidth=0.6)
                axes.set_axisbelow(True)


def _shade_metal(axes: Axes, x: NDArray, c: NDArray) -> None:
    step = x[1] - x[0]
    for start, stop in np.flatnonzero(np.diff(np.isinf(c), prepend=False, append=False)).reshape(-1, 2):
        axes.axvspan(x[start] - step / 2, x[stop - 1] + step / 2, color=METAL, alpha=0.45, lw=0)
