"""What stands still in the viewer: the antennas, and the axes around the image."""

from typing import Any

import numpy as np
import pyvista
from numpy.typing import NDArray

from femconvex.imaging.result import Result
from femconvex.plot import wording
from femconvex.plot.content.grids import DIGITS, in_space
from femconvex.plot.content.ground import INTERFACE
from femconvex.plot.content.setups import PLANE, RECEIVER, SOURCE, Setup
from femconvex.plot.content.voxels import image_box


def plain(text: str) -> str:
    """VTK's fonts drop what is not ASCII, which would turn µm into m."""
    return text.translate(str.maketrans("µμ−", "uu-")).encode("ascii", "replace").decode()


def add_labels(plotter: Any, places: NDArray, texts: list[str], **look: Any) -> Any:
    look = {"font_size": 14, "bold": False, "shape": None, "show_points": False} | look
    return plotter.add_point_labels(
        places,
        [f" {plain(text)} " for text in texts],
        always_visible=True,
        reset_camera=False,
        render=False,
        **look,
    )


def add_antennas(plotter: Any, result: Result) -> None:
    setup, box = Setup.of(result), image_box(result)
    # Of a fixed size on the screen, so that they show from any distance.
    dots = {"style": "points", "render_points_as_spheres": True}
    if setup.planar:
        plane = pyvista.PolyData(setup.receivers, [4, 0, 1, 2, 3])
        plotter.add_mesh(plane, color=PLANE, opacity=0.3, lighting=False, name="plane")
        add_labels(plotter, setup.receivers[:1], ["  detector plane"])
    else:
        points = pyvista.PolyData(in_space(setup.receivers))
        plotter.add_mesh(points, color=RECEIVER, point_size=6, name="receivers", **dots)
    for number, outline in enumerate(setup.interface_outlines()):
        plotter.add_mesh(
            pyvista.lines_from_points(in_space(outline)), color=INTERFACE["color"], name=f"top {number}"
        )
    places = in_space(setup.senders.places)
    if setup.senders.plane_waves:
        starts, length = setup.arrows()
        directions, places = places, in_space(starts)
        arrows = pyvista.vector_poly_data(places, directions).glyph(
            orient="vectors", scale=False, factor=length
        )
        plotter.add_mesh(arrows, color=SOURCE, name="sources")
    else:
        plotter.add_mesh(pyvista.PolyData(places), color=SOURCE, point_size=15, name="sources", **dots)
    if len(places) == 1:
        # It may lie far out of sight, so its label stands on the way to it.
        start = setup.receivers.mean(axis=0) if setup.planar else in_space(box.mean(axis=1))
        way, reach = places[0] - start, 0.7 * np.ptp(box, axis=1).max()
        plotter.add_mesh(pyvista.Line(start, places[0]), color=SOURCE, name="ray")
        label = "  plane wave" if setup.senders.plane_waves else "  to the source"
        add_labels(plotter, (start + way * reach / max(np.linalg.norm(way), reach))[None], [label])


def rule_image(plotter: Any, result: Result) -> None:
    """Axes around the image alone. PyVista stretches them over every actor whenever one is added."""
    ruler = plotter.show_bounds(
        bounds=in_space(image_box(result).T).T.ravel(),
        grid=None if result.z is None else "back",
        location="outer",
        fmt=DIGITS,
        font_size=12,
        bold=False,
        color="#57606a",
        show_zaxis=result.z is not None,
        **{f"{name}title": plain(wording.axis_label(name, result.length_unit)) for name in "xyz"},
    )
    for lines in "XYZ":
        getattr(ruler, f"Get{lines}AxesGridlinesProperty")().SetColor(0.8, 0.8, 0.8)
