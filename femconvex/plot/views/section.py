"""The picture of a 2D result under the ground: a section, from the antennas down."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import PowerNorm
from matplotlib.lines import Line2D

from femconvex.imaging.result import Result
from femconvex.plot import wording
from femconvex.plot.canvas.sheet import drawing
from femconvex.plot.content.ground import interfaces
from femconvex.plot.content.layers import Layers
from femconvex.plot.content.setups import RECEIVER, SOURCE, Setup
from femconvex.plot.content.voxels import image_box
from femconvex.plot.views.flat import Flat, key_to_colours

_WIDTH, _LOWEST, _TALLEST = 9.0, 1.5, 4.2
# A line is cut into strips so many times as long as they are deep, but into no more than so many.
_STRIP, _MOST_STRIPS = 7.0, 8


def draw_section(result: Result, layers: Layers, path: Path) -> None:
    """The answer, with the truth, stage one and the rest under it. Of a long line, the answer in strips."""
    flat, setup, answer = Flat(result), Setup.of(result), layers.answer
    scale, migrated = layers.scale(answer), wording.is_migrated(result)
    points = np.r_[setup.receivers, setup.senders.places, image_box(result).T]
    (left, bottom), (right, top) = points.min(axis=0), points.max(axis=0)
    top = max(top, interfaces(result)[0]) + 0.08 * (top - bottom)
    ends = np.linspace(
        left, right, int(np.clip(np.ceil((right - left) / (top - bottom) / _STRIP), 1, _MOST_STRIPS)) + 1
    )
    others = [each for each in layers.every if each is not answer] if len(ends) == 2 else []
    overlays = list(layers.overlays(answer).values()) if len(ends) == 2 and not migrated else []
    height = float(np.clip(_WIDTH * (top - bottom) / (ends[1] - ends[0]), _LOWEST, _TALLEST))
    width = min(_WIDTH, height * (ends[1] - ends[0]) / (top - bottom))

    def finish(axes: Axes, strip: int = 0) -> None:
        for places, marker, colour in ((setup.senders.places, "^", SOURCE), (setup.receivers, ".", RECEIVER)):
            axes.plot(*places[:: len(places) // 150 + 1].T, marker, color=colour, ms=3)
        axes.set(xlim=ends[strip : strip + 2], ylim=(bottom, top), facecolor="0.93")

    key = setup.key()[:3]
    key += [Line2D([], [], color="black", ls="--", lw=1, label="true outline")] * bool(
        layers.truth and not migrated
    )
    footnote = "" if migrated else "Nothing was sought in the light grey part." + key_to_colours(layers)
    rows, options = (
        len(ends) - 1 + len(others) + len(overlays),
        {"warning": wording.caveat(result), "footnote": footnote},
    )
    with drawing(path, rows, 1, (max(width, 5.0), height), bars=(0,), key=key, **options) as sheet:
        for strip in range(len(ends) - 1):
            if migrated:
                greys = ScalarMappable(PowerNorm(0.7, 0, 1), "gray_r")
                axes = sheet.panel((strip, 0), "Migrated section", *flat.axis_labels)
                flat.draw(axes, np.maximum(result.c - 1, 0), greys)
                sheet.colour_bar(axes, greys, "reflection, against the strongest")
            else:
                axes = flat.c_panel(sheet, (strip, 0), answer.title, answer, scale)
                sheet.colour_bar(axes, **scale.bar([layer.c for layer in layers.every], answer.medium))
            finish(axes, strip)
            if not migrated:
                flat.outline(axes, answer.bodies, linewidths=0.7)
                if layers.truth:
                    flat.outline(
                        axes, layers.truth.bodies, colors="black", linestyles="dashed", linewidths=1.1
                    )
                flat.label(
                    axes, answer, size=9, intervals=len(ends) == 2, within=tuple(ends[strip : strip + 2])
                )
        for row, layer in enumerate(others, 1):
            finish(axes := flat.c_panel(sheet, (row, 0), layer.title, layer, scale))
            if layer is layers.truth:
                flat.label(axes, layer, size=9)
        for row, overlay in enumerate(overlays, 1 + len(others)):
            overlay = overlay.converted(answer.c, answer.medium)
            finish(
                axes := flat.overlay_panel(
                    sheet, (row, 0), f"{answer.title}: {overlay.name}", answer, overlay
                )
            )
            sheet.colour_bar(axes, **overlay.bar())
