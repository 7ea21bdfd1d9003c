"""Three plane cuts through each target."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from femconvex.imaging.result import Result, Target
from femconvex.plot import wording
from femconvex.plot.canvas.colours import Scale, loss_colours
from femconvex.plot.canvas.sheet import drawing
from femconvex.plot.content.layers import Layer, Layers, focus
from femconvex.plot.content.voxels import image_axes, nearest_voxel
from femconvex.plot.views.flat import LOSS_LABEL, Flat, bar_of_c, key_to_colours

MOST_TARGETS = 5


class _Row(NamedTuple):
    """``scale`` is that of c, or else the top of the scale of loss. ``target`` counts from 1."""

    title: str
    layer: Layer
    voxel: tuple[int, ...]
    scale: Scale | float
    target: int = 0


def targets_left_out(result: Result) -> str:
    count = len(result.targets)
    return f"The {MOST_TARGETS} strongest of {count} targets are shown." if count > MOST_TARGETS else ""


def _own_scale(shared: Scale, target: Target) -> Scale:
    """Narrow enough for this target to show, however strong its neighbours are."""
    reach = 2 * max(abs(target.c_max - 1), abs(target.c - 1), target.loss)
    return Scale.around(np.clip([shared.low, shared.high], 1 - reach, 1 + reach))


def _rows(result: Result, layers: Layers) -> list[_Row]:
    first, shared = focus(result, layers), layers.scale(layers.answer)
    rows = [] if result.targets else [_Row(layer.title, layer, first, shared) for layer in layers.final]
    for number, target in enumerate(result.targets[:MOST_TARGETS], 1):
        name = f", target {number}" if len(result.targets) > 1 else ""
        voxel = nearest_voxel(result, target.centre)
        scale = shared if number == 1 else _own_scale(shared, target)
        rows += [_Row(layer.title + name, layer, voxel, scale, number) for layer in layers.final]
        if target.loss >= wording.VISIBLE_LOSS:
            top = min(max(layers.answer.largest_loss, target.loss), 3 * target.loss)
            rows.append(_Row(f"Loss{name}", layers.answer, voxel, top, number))
    if layers.first:
        rows.append(_Row(layers.first.title, layers.first, first, layers.scale(layers.first)))
    return rows


def draw_slices(result: Result, layers: Layers, path: Path) -> None:
    rows = _rows(result, layers)
    footnote = f"{wording.geometry(result)}.{key_to_colours(layers)} {targets_left_out(result)}".strip()
    with drawing(
        path, len(rows), 3, (2.6, 2.6), bars=(2,), warning=wording.caveat(result), footnote=footnote
    ) as sheet:
        for number, (title, layer, voxel, scale, target) in enumerate(rows):
            cuts = []
            for column, normal in enumerate((2, 1, 0)):
                flat = Flat(result, normal, voxel[normal])
                position = wording.length(image_axes(result)[normal][voxel[normal]], result.length_unit)
                axes = sheet.panel(
                    number, column, f"{title}: {'xyz'[normal]} = {position}", *flat.axis_labels
                )
                if isinstance(scale, Scale):
                    cuts.append(flat.draw_c(axes, layer, scale))
                else:
                    flat.draw_loss(axes, layer, scale)
                if layer is not layers.first:
                    flat.outline(axes, layer.bodies)
                    flat.label(axes, layer, only=target)
            if isinstance(scale, Scale):
                bar_of_c(sheet, number, 2, scale, cuts)
            else:
                extend = "max" if layer.largest_loss > scale else "neither"
                sheet.colour_bar(number, 2, loss_colours(scale), LOSS_LABEL, extend=extend)
