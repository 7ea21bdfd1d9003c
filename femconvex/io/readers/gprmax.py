"""The output of gprMax: a file with many receivers, a merged B-scan, or a folder of runs."""

import re
from functools import partial
from itertools import groupby
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.io.options import ReadOptions
from femconvex.io.readers.radar import line_store
from femconvex.io.readers.store import Store, require_room

_ELECTRIC = ("Ex", "Ey", "Ez")
_MOST_COMPARED = 64


def read(path: Path, options: ReadOptions) -> Store:
    runs = (
        [path] if path.is_file() else sorted(f for f in path.iterdir() if re.search(r"\d\.(out|h5)$", f.name))
    )
    if path.is_file() and (merged := _merged(path)):
        return merged
    store = Store("gprMax", electric=True)
    traces: list[tuple[Path, str]] = []
    sources, receivers, settings = [], [], set()
    for run in runs:
        with h5py.File(run, "r", locking=False) as file:
            source = _source(file, run)
            for name, receiver in file["rxs"].items():
                traces.append((run, f"rxs/{name}"))
                sources.append(source)
                receivers.append(receiver.attrs["Position"])
            components = tuple(name for name in _ELECTRIC if all(name in rx for rx in file["rxs"].values()))
            cells = tuple(file.attrs["nx_ny_nz" if "nx_ny_nz" in file.attrs else "nx, ny, nz"])
            settings.add((float(file.attrs["dt"]), int(file.attrs["Iterations"]), cells, components))
    if len(settings) > 1:
        raise InputError("its runs differ in their grids, time steps or outputs: keep those of one model")
    step, count, cells, components = settings.pop()
    if not components:
        raise InputError(
            "its receivers share no component of the electric field: have each record Ex, Ey and Ez"
        )
    # A model that is one cell thick is two-dimensional, with the electric field along that axis.
    kept = [axis for axis in range(3) if cells[axis] > 1]
    for axis in kept:
        store.put("xyz"[axis], np.array(receivers)[:, axis], ["trace"], units="m")
        store.put(f"source {'xyz'[axis]}", np.array(sources)[:, axis], ["trace"], units="m")
    store.put("dt", step, units="s")
    require_room("the traces", (len(traces), count), 8)
    for name in components:
        store.add(name, (len(traces), count), float, partial(_load, traces, name), ["trace", "time"])
    some = traces[:: 1 + len(traces) // _MOST_COMPARED]
    store.channel = max(components, key=lambda name: np.linalg.norm(_load(some, name)))
    store.findings["component"] = (
        f"the strongest is {store.channel} (--polarisation or --name u=Ex picks another)"
    )
    return store


def _merged(path: Path) -> Store | None:
    """A B-scan has a column for each run, and no positions."""
    with h5py.File(path, "r", locking=False) as file:
        receivers = list(file.get("rxs", {}).values())
        items = [receivers[0][name] for name in _ELECTRIC if name in receivers[0]] if receivers else []
        if not items or any(len(a.shape) != 2 or a.file != file or a.external or a.is_virtual for a in items):
            return None
        require_room("the traces", items[0].shape, 8 * len(items))
        fields = {item.name[-2:]: item[()].T for item in items}
        name = max(fields, key=lambda each: np.linalg.norm(fields[each]))
        # In a model that is one cell thick, the other components are 0.
        in_2d = sum(bool(each.any()) for each in fields.values()) == 1
        store = line_store("gprMax", fields[name], float(file.attrs["dt"]), simulated=1, in_2d=int(in_2d))
    store.findings["component"] = f"the strongest, which is {name}"
    store.warnings += [f"Of its {len(receivers)} receivers, only the first is read."] * (len(receivers) > 1)
    return store


def _source(file: h5py.File, run: Path) -> NDArray:
    if "gprMax" not in file.attrs:
        raise InputError(
            f"{run.name!r} is no output of gprMax: give the name of one file, or keep only its runs"
        )
    if not all("Position" in receiver.attrs for receiver in file.get("rxs", {}).values()):
        raise InputError(f"{run.name!r} is merged output: give it alone, or keep only the separate runs")
    found = [each.attrs["Position"] for group in ("srcs", "tls") for each in file.get(group, {}).values()]
    if len(found) != 1 or not file.get("rxs"):
        raise InputError(
            f"{run.name!r} must have one source, and has {len(found)}, and at least one receiver"
        )
    return found[0]


def _load(traces: list[tuple[Path, str]], component: str) -> NDArray:
    rows = []
    for run, group in groupby(traces, key=lambda trace: trace[0]):
        with h5py.File(run, "r", locking=False) as file:
            for _, name in group:
                item = file[name][component]
                if (
                    item.file != file
                    or item.external
                    or item.is_virtual
                    or item.shape != (file.attrs["Iterations"],)
                ):
                    raise ValueError(f"{name} does not hold one trace")
                rows.append(item[()])
    return np.array(rows, float)
