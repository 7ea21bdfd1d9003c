"""Results made from known shapes, for tests of what is done with a result."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from femconvex.imaging.result import Comparison, Result, Target
from femconvex.scan.traces import listeners, senders
from femconvex.waves.scene import Scene, empty_traces, is_conductor, sample_contrast
from femconvex.waves.shapes import Voxels


def _ring(count, radius):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return radius * np.c_[np.cos(angles), np.sin(angles)]


def _dome(count, radius):
    height, turn = (np.arange(count) + 0.5) / count, 2.4 * np.arange(count)
    width = np.sqrt(1 - height**2)
    return radius * np.c_[width * np.cos(turn), width * np.sin(turn), -height]


_LINE = np.linspace((-1.5, -1.2), (1.5, -1.2), 31)
_GRID = np.array([(x, y, -1.2) for x in np.linspace(-1, 1, 25) for y in np.linspace(-1, 1, 25)])
# Around an image that reaches from -1 to 1.
SET_UPS = {
    "far ring": {"sources": _ring(8, 16.7), "receivers": _ring(360, 16.7)},
    "plane waves": {"directions": _ring(12, 1), "receivers": _ring(48, 2.5)},
    "line array": {"sources": _LINE[::6] - (0, 0.3), "receivers": _LINE},
    "towed pair": {"sources": _LINE - (0.3, 0), "receivers": _LINE, "paired": True},
    "dome": {"sources": _dome(4, 3), "receivers": _dome(100, 1.8)},
    "hand-held": {
        "sources": [(0, 0, -4)],
        "receivers": _GRID + np.random.default_rng(0).normal(0, 0.025, _GRID.shape),
    },
}


def _targets(shapes, flip):
    targets = []
    for shape in shapes:
        extent = abs(flip) * np.subtract(*shape.bounds()[::-1])
        metal = is_conductor(shape)
        targets.append(
            Target(
                centre=tuple(flip * shape.centre),
                extent=tuple(extent),
                volume=float(extent.prod()) * np.pi / (2 * len(extent)),
                c=shape.c,
                c_max=shape.c,
                c_interval=None if metal else (0.95 * shape.c, 1.05 * shape.c),
                loss=shape.loss,
                kind="conductor" if metal else "dielectric",
            )
        )
    return tuple(targets)


def _images(shapes, axes):
    contrast = sample_contrast(shapes, axes, axes[0][1] - axes[0][0])
    c = 1 + contrast.real
    for metal in filter(is_conductor, shapes):
        c[metal.distance(np.ix_(*axes)) <= 0] = np.inf
    return c, contrast.imag, gaussian_filter(contrast.real, len(axes[0]) / 30)


def made_up_result(shapes, *, voxels=32, verdict="explained", scale=1.0, side=1, **fields):
    """A planar scan's result with these shapes, and a logarithmic stage one: blurred, ten times too high."""
    axis = (np.arange(voxels) + 0.5) * 2 / voxels - 1
    axes = (axis, axis, axis[: voxels * 3 // 4])
    c, loss, blurred = (image[..., ::side] for image in _images(shapes, axes))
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
        "history": {"convexification": [90.0, 4.0, 1.2, 1.0], "waveform fit": [3.0, 1.5, 1.1]},
        "source": (0.0, 0.0, -4.0 * side * scale),
        "plane": -side * scale,
        "settings": {"refine": checked, "carleman": 2.0, "depth": None},
        "versions": {"femconvex": "0.1.0"},
    }
    return Result(
        x=scale * axis,
        y=scale * axis,
        z=(side * scale * axes[2])[::side],
        c=c,
        loss=loss,
        c_convexified=1 + 10 * blurred if checked else c,
        verdict=verdict,
        noise_level=0.05,
        targets=_targets(shapes, np.array([1, 1, side]) * scale),
        **defaults | fields,
    )


def made_up_echo(shapes, traces):
    """The echo of a point at each shape's centre."""
    paths = [senders(traces).path(s.centre) + listeners(traces).path(s.centre) for s in shapes]
    return sum(
        (0.01 / n * np.exp(1j * np.outer(path, traces.k)) for n, path in enumerate(paths, 1)), 0 * traces.u
    )


def made_up_traces_result(shapes, set_up="far ring", *, voxels=64, verdict="explained", scale=1.0, **fields):
    """The result of one of ``SET_UPS`` with these shapes, and a radiating stage one: blurred, and noisy."""
    traces = empty_traces(Scene(wavenumbers=np.linspace(3, 9, 13), **SET_UPS[set_up]))
    dimension, random = traces.receivers.shape[1], np.random.default_rng(0)
    axis = (np.arange(voxels) + 0.5) * 2 / voxels - 1
    c, loss, blurred = _images(shapes, [axis] * dimension)
    ripple = gaussian_filter(random.normal(size=c.shape), voxels / 30)
    first = 1 + blurred + 0.015 * ripple / ripple.std()
    echo = made_up_echo(shapes, traces)
    measured = echo + random.normal(0, 0.001, (*echo.shape, 2)) @ [1, 1j]
    measured[5, :7] = np.nan
    # On the far ring no receiver can stand near the source.
    kept = senders(traces).path(traces.receivers) > 16.69 if set_up == "far ring" else slice(None)
    checked = verdict != "not checked"
    passes = [start * (0.05 + np.exp(-np.arange(90) / 12)) for start in (1.0, 0.6, 0.8)]
    defaults = {
        "misfit": 1.01 if checked else None,
        "allowed_error": 0.04 if checked else None,
        "assumptions": "A scalar wave in a uniform background. That leaves out contrasts of density.",
        "comparison": Comparison(
            x=None, y=None, k=traces.k / scale, measured=measured[kept], predicted=echo[kept]
        )
        if checked
        else None,
        "history": {"convexification": np.concatenate(passes).tolist(), "waveform fit": [3.0, 1.5, 1.1]},
        "settings": {"refine": checked, "method": "radiating"},
        "versions": {"femconvex": "0.1.0"},
    }
    return Result(
        x=scale * axis,
        y=scale * axis,
        z=scale * axis if dimension == 3 else None,
        c=c if checked else first,
        loss=loss,
        c_convexified=first,
        verdict=verdict,
        noise_level=0.05,
        targets=_targets(shapes, np.full(dimension, scale)),
        plane=None,
        source=None,
        sources=None if traces.sources is None else scale * traces.sources[kept],
        directions=None if traces.directions is None else traces.directions[kept],
        receivers=scale * traces.receivers[kept],
        **defaults | fields,
    )


# The contrast, the centre and the radius of each region of a tissue: a host with two inclusions, and a pit.
TISSUE = [(0.3, (-0.35, 0.25, 0), 0.16), (0.12, (-0.2, 0.05, 0), 0.62), (-0.1, (0.7, -0.65, 0), 0.2)]


def made_up_map(set_up="far ring", *, voxels=64, regions=TISSUE, ripple=0.004, **fields):
    """The result of a continuous medium, with ripples everywhere, and the ``Voxels`` scene of its truth."""
    empty = made_up_traces_result([], set_up, voxels=voxels)
    dimension = empty.c.ndim
    points = np.stack(np.meshgrid(*[empty.x] * dimension, indexing="ij"), axis=-1)
    distances = [np.linalg.norm(points - place[:dimension], axis=-1) / radius for _, place, radius in regions]
    contrast = sum(
        (peak * 0.5 ** (r**4) for (peak, *_), r in zip(regions, distances, strict=True)), 0 * empty.c
    )
    noise = gaussian_filter(np.random.default_rng(1).normal(size=contrast.shape), voxels / 40, mode="wrap")
    c = 1 + contrast + ripple * noise / noise.std()
    targets = tuple(
        Target(
            centre=place[:dimension],
            extent=(2 * radius,) * dimension,
            volume=float((r < 1).mean()) * 2**dimension,
            c=(mean := float(c[r < 1].mean())),
            c_max=float(c[r < 1].max()),
            c_interval=(mean - 2 * ripple, mean + 2 * ripple),
            model="map",
        )
        for (_, place, radius), r in zip(regions, distances, strict=True)
    )
    images = {
        "c": c,
        "loss": 0.1 * np.maximum(contrast, 0) + ripple * noise[::-1] / noise.std(),
        "c_uncertainty": ripple * (2 + 8 * abs(contrast)),
        "c_convexified": empty.c_convexified + gaussian_filter(contrast, voxels / 30),
    }
    medium = Voxels(c=1 + contrast, centre=(0,) * dimension, size=(2,) * dimension)
    truth = Scene(targets=[medium], **SET_UPS[set_up])
    return replace(empty, **{**images, "targets": targets, "model": "map", **fields}), truth
