"""Where pictures go."""

import os
from pathlib import Path

from femconvex.errors import InputError

VIEW, SLICES, DATA, CONVERGENCE = "view3d.png", "slices.png", "data.png", "convergence.png"
MAP = "map.png"
PICTURES = (MAP, VIEW, SLICES, DATA, CONVERGENCE)
FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def picture_path(path: str | os.PathLike[str]) -> Path:
    """``path``, if its ending names a format that we write."""
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"{path}: the ending names no picture format: use one of {', '.join(FORMATS)}")
    return Path(path)
