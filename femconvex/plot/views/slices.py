"""Three plane cuts through each target."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from femconvex.imaging.result import Result, Target
from femconvex.plot import wording
from femconvex.plot.canvas.colours import Overlay, Scale
from femconvex.plot.canvas.sheet import drawing
from femconvex.plot.content.layers import Layer, Layers, focus
from femconvex.plot.content.voxels import image_axes, nearest_voxel
from femconvex.plot.views.flat import Flat, key_to_colours

MOST_TARGETS = 5


class _Row(NamedTuple):
    """``shown`` is the scale of c, or what is drawn in place of c. ``target`` counts from 1."""

    title: str
    layer: Layer
    voxel: tuple[int, ...]
    shown: Scale | Overlay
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
    overlays, is_map = layers.overlays(layers.answer), layers.answer.continuous
    rows = [] if result.targets else [_Row(layer.title, layer, first, shared) for layer in layers.final]
    for number, target in enumerate(result.targets[:MOST_TARGETS], 1):
        name = f", target {number}" if len(result.targets) > 1 else ""
        voxel = nearest_voxel(result, target.centre)
        scale = shared if number == 1 or is_map else _own_scale(shared, target)
        rows += [_Row(layer.title + name, layer, voxel, scale, number) for layer in layers.final]
        if target.loss >= wording.VISIBLE_LOSS and not is_map and (loss := overlays.get("loss")):
            top = min(max(loss.values.max(), target.loss), 3 * target.loss)
            rows.append(_Row(f"Loss{name}", layers.answer, voxel, loss._replace(top=top), number))
        if target.density and not is_map and (density := overlays.get("density")):
            rows.append(_Row(f"Density{name}", layers.answer, voxel, density, number))
    if is_map:
        rows += [_Row(name.capitalize(), layers.answer, first, each) for name, each in overlays.items()]
    if layers.first:
        rows.append(_Row(layers.first.title, layers.first, first, layers.scale(layers.first)))
    return rows


def draw_slices(result: Result, layers: Layers, path: Path) -> None:
    rows = _rows(result, layers)
    footnote = f"{wording.geometry(result)}.{key_to_colours(layers)} {targets_left_out(result)}".strip()
    with drawing(
        path, len(rows), 3, (2.6, 2.6), bars=(2,), warning=wording.caveat(result), footnote=footnote
    ) as sheet:
        for row, (name, layer, voxel, shown, target) in enumerate(rows):
            shown = shown.converted(layer.c, layer.medium) if isinstance(shown, Overlay) else shown
            cuts = [Flat(result, normal, voxel[normal]) for normal in (2, 1, 0)]
            for column, cut in enumerate(cuts):
                position = wording.length(
                    image_axes(result)[cut.normal][voxel[cut.normal]], result.length_unit
                )
                title = f"{name}: {'xyz'[cut.normal]} = {position}"
                if isinstance(shown, Overlay):
                    axes = cut.overlay_panel(sheet, (row, column), title, layer, shown)
                else:
                    axes = cut.c_panel(sheet, (row, column), title, layer, shown)
                    cut.outline(axes, [] if layer is layers.first else layer.bodies)
                cut.label(axes, layer, only=target)
            bar = (
                shown.bar()
                if isinstance(shown, Overlay)
                else shown.bar([cut.c_of(layer) for cut in cuts], layer.medium)
            )
            sheet.colour_bar(axes, **bar)
