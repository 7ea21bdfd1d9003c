"""Three plane cuts through each target."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging.result import Result, Target
from femconvex.plot import wording
from femconvex.plot.grids import first_voxel, image_axes, image_box, voxel_size
from femconvex.plot.layers import Layer, Truth, layers_of, shared_top
from femconvex.plot.sheet import drawing

_MOST_TARGETS = 5


class _Row(NamedTuple):
    title: str
    layer: Layer
    voxel: tuple[int, ...]
    top: float


def _nearest_voxel(result: Result, place: NDArray) -> NDArray:
    index = np.rint((place - first_voxel(result)) / voxel_size(result)).astype(int)
    return np.clip(index, 0, np.array(result.c.shape) - 1)


def _central_voxel(c: NDArray) -> tuple[int, ...]:
    """The middle one of the voxels where c is largest."""
    peaks = np.argwhere(c == c.max())
    return tuple(peaks[np.linalg.norm(peaks - peaks.mean(0), axis=1).argmin()])


def focus(result: Result) -> tuple[int, ...]:
    """The voxel to cut through first: in the strongest target, or else where stage one peaks."""
    if result.targets:
        return tuple(_nearest_voxel(result, np.array(result.targets[0].centre)))
    return _central_voxel(result.c if result.c.max() > 1 else result.c_convexified)


def _own_top(result: Result, layers: list[Layer], target: Target) -> float:
    """The top of a scale on which this target shows, however strong its neighbours are."""
    window = tuple(
        slice(low, high + 1)
        for low, high in zip(
            *(_nearest_voxel(result, target.centre + side * np.array(target.extent)) for side in (-0.5, 0.5)),
            strict=True,
        )
    )
    return min(max(shared_top(layers, layers[0], window), target.c_max), 1 + 2 * (target.c_max - 1))


def _rows(result: Result, layers: list[Layer]) -> list[_Row]:
    trusted = [layer for layer in layers if not layer.apart]
    missed = not result.targets and layers[0].c.max() > result.c.max()
    first = _central_voxel(layers[0].c) if missed else focus(result)
    name = ", target 1" if len(result.targets) > 1 else ""
    rows = [_Row(layer.title + name, layer, first, shared_top(layers, layer)) for layer in trusted]
    for number, target in enumerate(result.targets[1:_MOST_TARGETS], 2):
        voxel, top = tuple(_nearest_voxel(result, np.array(target.centre))), _own_top(result, layers, target)
        rows += [_Row(f"{layer.title}, target {number}", layer, voxel, top) for layer in trusted]
    return rows + [_Row(layer.title, layer, first, float(layer.c.max())) for layer in layers if layer.apart]


def draw_slices(result: Result, path: Path, truth: Truth = None) -> None:
    rows = _rows(result, layers_of(result, truth))
    box, unit = image_box(result), result.length_unit
    coordinates = image_axes(result)
    footnote = f"{wording.geometry(result)}."
    if len(result.targets) > _MOST_TARGETS:
        footnote += f" The {_MOST_TARGETS} strongest of {len(result.targets)} targets are shown."
    with drawing(
        path, len(rows), 3, (2.6, 2.6), bars=(2,), warning=wording.caveat(result), footnote=footnote
    ) as sheet:
        for number, row in enumerate(rows):
            colours, clipped = row.layer.colours(row.top), False
            for column, normal in enumerate((2, 1, 0)):
                a, b = (axis for axis in range(3) if axis != normal)
                position = wording.length(coordinates[normal][row.voxel[normal]], unit)
                axes = sheet.panel(
                    number,
                    column,
                    f"{row.title}: {'xyz'[normal]} = {position}",
                    *(wording.axis_label("xyz"[axis], unit) for axis in (a, b)),
                )
                cut = row.layer.c.take(row.voxel[normal], axis=normal)
                extent = (box[a, 0], box[a, 1], box[b, 0], box[b, 1])
                axes.imshow(
                    cut.T, colours.cmap, origin="lower", extent=extent, interpolation="nearest"
                ).set_norm(colours.norm)
                clipped |= bool(cut.max() > colours.get_clim()[1])
            sheet.colour_bar(number, 2, colours, row.layer.bar_label, clipped)
