"""Draw the manual's pictures of the demos and the viewer anew: python scripts/docs-pictures.py"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pyvista
from PIL import Image

import femconvex
from femconvex.plot.viewer import Viewer

IMAGES = Path(__file__).parents[1] / "docs" / "images"
FLAT = {"ring-array": "map.png", "tissue": "methods.png"}


def keep(picture: Path, name: str) -> None:
    """With a palette, which makes the file a quarter of the size."""
    Image.open(picture).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1).save(
        IMAGES / name, optimize=True
    )


with TemporaryDirectory() as scratch:
    for demo in ("ellipsoid", "ring", "letter-y", "ring-array", "radar", "tissue"):
        subprocess.run([sys.executable, "-m", "femconvex", "demo", demo, "-o", demo], cwd=scratch, check=True)
        keep(Path(scratch, demo, FLAT.get(demo, "view3d.png")), f"demo-{demo}.png")
    for script in sorted((IMAGES.parents[1] / "demos" / "coefficients").glob("*.py")):
        subprocess.run([sys.executable, script], cwd=scratch, check=True)
        name = f"demo-{script.stem.replace('_', '-')}.png"
        keep(Path(scratch, name), name)
    pyvista.OFF_SCREEN = True
    Viewer(femconvex.load_result(Path(scratch, "letter-y"))).plotter.show(screenshot=IMAGES / "viewer.png")
