"""Traces of a point scatterer, for each kind of layout."""

from dataclasses import replace

import numpy as np
import pandas as pd

from femconvex.scan.antennas import Antennas
from femconvex.scan.traces import Traces, listeners, senders

K = np.linspace(np.pi, 2 * np.pi, 15)


def circle(count, radius, start=0.0):
    angles = start + np.linspace(0, 2 * np.pi, count, endpoint=False)
    return radius * np.c_[np.cos(angles), np.sin(angles)]


def every_pair(lights, receivers, name="sources"):
    return {name: np.repeat(lights, len(receivers), 0), "receivers": np.tile(receivers, (len(lights), 1))}


def with_echo(geometry, k=K, centre=(0.2, -0.3, 0.1), strength=1.5):
    empty = Traces(**geometry, k=k, u=np.ones((len(geometry["receivers"]), len(k))))
    count, dimension = empty.receivers.shape
    along = None if empty.source_polarisations is None else np.ones((count, dimension))
    target = Antennas(np.tile(centre[:dimension], (count, 1)), along)
    echo = strength * senders(empty).at(k, target) * target.at(k, listeners(empty))
    return replace(empty, u=empty.incident() + echo)


_RANDOM = np.random.default_rng(0)
_LINE = np.c_[np.linspace(-1.5, 1.5, 16), np.full(16, -1.0)]
_PLANE = np.c_[np.mgrid[-1:1:6j, -1:1:6j].reshape(2, -1).T, np.full(36, -1.0)]
_HAND_HELD = _PLANE + _RANDOM.uniform(-0.1, 0.1, _PLANE.shape)
_DIPOLES = {
    "source_polarisations": np.tile([1.0, 0, 0], (72, 1)),
    "receiver_polarisations": np.eye(3)[[0, 1] * 36],
}
LAYOUTS = {
    "ring": with_echo(every_pair(circle(4, 3, 0.1), circle(24, 2.5))),
    "towed pair": with_echo({"sources": _LINE - [0.3, 0], "receivers": _LINE}),
    "plane waves": with_echo(every_pair(circle(3, 1), circle(20, 2.5), "directions")),
    "hand-held": with_echo(every_pair([[0.0, 0, -4]], _HAND_HELD)),
    "two sources on a grid": with_echo(every_pair([[0.5, 0, -4], [0, -1, -3]], _PLANE)),
    "dipoles": with_echo(every_pair([[0.5, 0.3, -4]], np.repeat(_PLANE, 2, 0)) | _DIPOLES),
}
RING = LAYOUTS["ring"]
VECTORS = ("sources", "directions", "receivers", "source_polarisations", "receiver_polarisations")


def trace_arrays(traces, **changes):
    named = vars(traces) | {"length_unit": None} | changes
    return {name: value for name, value in named.items() if value is not None}


def trace_table(traces):
    columns = {}
    for name in (name for name in VECTORS if getattr(traces, name) is not None):
        prefix = "" if name == "receivers" else name[:-1].replace("_", " ") + " "
        for axis, values in zip("xyz", getattr(traces, name).T, strict=False):
            columns[prefix + axis] = np.repeat(values, len(traces.k))
    k, u = np.tile(traces.k, len(traces.u)), traces.u.ravel()
    return pd.DataFrame(columns | {"k": k, "re": u.real, "im": u.imag})


def in_order(traces):
    """The geometry and the samples, sorted by the geometry."""
    rows = np.hstack([getattr(traces, name) for name in VECTORS if getattr(traces, name) is not None])
    order = np.lexsort(np.round(rows, 7).T)
    return rows[order], traces.u[order]


def assert_same_traces(read, expected, tolerance=1e-9):
    assert isinstance(read, Traces)
    assert [getattr(read, name) is None for name in VECTORS] == [
        getattr(expected, n) is None for n in VECTORS
    ]
    for actual, wanted in zip((read.k, *in_order(read)), (expected.k, *in_order(expected)), strict=True):
        np.testing.assert_allclose(actual, wanted, rtol=0, atol=tolerance * np.nanmax(abs(wanted)))


def trace_echo_error(read, expected):
    """Relative to the true echo. Both have their traces in one order."""
    return np.sqrt(np.nansum(abs(read.u - expected.u) ** 2)) / np.linalg.norm(
        expected.u - expected.incident()
    )
