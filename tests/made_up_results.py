"""Results made from known shapes, for tests of what is done with a result."""

import numpy as np
from scipy.ndimage import gaussian_filter

from femconvex.imaging.result import Comparison, Result, Target
from femconvex.waves.scene import sample_contrast


def made_up_result(shapes, *, voxels=32, verdict="explained", scale=1.0, side=1, **fields):
    """A result that shows these shapes, with stage one's image blurred and ten times too high."""
    axis = (np.arange(voxels) + 0.5) * 2 / voxels - 1
    axes = (axis, axis, axis[: voxels * 3 // 4])
    contrast = sample_contrast(shapes, axes, 2 / voxels).real
    first = 10 * gaussian_filter(contrast, voxels / 30)
    flip = np.array([1, 1, side]) * scale
    targets = tuple(
        Target(
            centre=tuple(flip * shape.centre),
            extent=tuple(scale * np.subtract(*shape.bounds()[::-1])),
            volume=0.0335 * scale**3,
            c=shape.c,
            c_max=shape.c,
            c_interval=(0.95 * shape.c, 1.05 * shape.c),
        )
        for shape in shapes
    )
    x, k = np.linspace(-1, 1, 21), np.array([3.2, 4.7, 6.2])
    distance = np.sqrt(x[:, None] ** 2 + x**2 + 0.1)[..., None]
    echo = 0.2 * bool(shapes) * np.exp(1j * k * distance) / distance
    noise = np.random.default_rng(0).normal(0, 0.04, (*echo.shape, 2)) @ [1, 1j]
    noise[3, 4] = np.nan
    checked = verdict != "not checked"
    defaults = {
        "misfit": 1.01 if checked else None,
        "comparison": Comparison(x=scale * x, y=scale * x, k=k / scale, measured=echo + noise, predicted=echo)
        if checked
        else None,
        "history": {"convexification": [90.0, 4.0, 1.2, 1.0], "refinement": [3.0, 1.5, 1.1]},
        "source": (0.0, 0.0, -4.0 * side * scale),
        "settings": {"refine": checked, "carleman": 2.0, "depth": None},
        "versions": {"femconvex": "0.1.0"},
    }
    return Result(
        x=scale * axis,
        y=scale * axis,
        z=(side * scale * axes[2])[::side],
        c=1 + contrast[..., ::side],
        c_convexified=1 + (first if checked else contrast)[..., ::side],
        verdict=verdict,
        noise_level=0.05,
        targets=targets,
        plane=-side * scale,
        **defaults | fields,
    )
