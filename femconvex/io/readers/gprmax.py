"""The output of gprMax: a file with many receivers, a merged B-scan, or a folder of runs."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby, product
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.io.options import ReadOptions
from femconvex.io.problems import listing
from femconvex.io.readers.radar import line_store
from femconvex.io.readers.store import Store, plain, require_room

_ELECTRIC = ("Ex", "Ey", "Ez")
_MOST_COMPARED = 64


@dataclass(frozen=True, eq=False)
class _Trace:
    """A receiver in a run, and the components of the electric field that it recorded."""

    run: Path
    name: str
    source: NDArray
    position: NDArray
    components: frozenset[str]


def read(path: Path, options: ReadOptions) -> Store:
    runs = (
        [path] if path.is_file() else sorted(f for f in path.iterdir() if re.search(r"\d\.(out|h5)$", f.name))
    )
    if path.is_file() and (merged := _merged(path)):
        return merged
    traces: list[_Trace] = []
    settings, doubts = set(), Counter[str]()
    for run in runs:
        with h5py.File(run, "r", locking=False) as file:
            source = _source(file, run)
            for name, receiver in file["rxs"].items():
                components = frozenset(each for each in _ELECTRIC if each in receiver)
                traces.append(_Trace(run, name, source, receiver.attrs["Position"], components))
            cells = tuple(file.attrs["nx_ny_nz" if "nx_ny_nz" in file.attrs else "nx, ny, nz"])
            settings.add((float(file.attrs["dt"]), int(file.attrs["Iterations"]), cells))
            doubts.update(_doubts(file))
    if len(settings) > 1:
        raise InputError("its runs differ in their grids or time steps: keep those of one model")
    store = Store("gprMax", electric=True, warnings=[text.format(n) for text, n in doubts.items() if n])
    _add_traces(store, traces, *settings.pop())
    return store


def _add_traces(store: Store, traces: list[_Trace], step: float, count: int, cells: tuple[int, ...]) -> None:
    """A component that only some receivers record gets a list of positions of its own."""
    require_room("the traces", (len(traces), count), 8)
    store.put("dt", step, units="s")
    groups, lacking = {tuple(traces): ""}, dict[tuple[str, ...], list[str]]()
    for name in _ELECTRIC:
        if not (own := tuple(trace for trace in traces if name in trace.components)):
            continue
        group = groups.setdefault(own, f"set {len(groups)}/")
        store.add(name, (len(own), count), float, partial(_load, own, name), [f"{group}trace", "time"])
        if others := tuple(trace.name for trace in traces if name not in trace.components):
            lacking.setdefault(others, []).append(name)
    store.warnings += [
        f"{len(others)} of {len(traces)} receivers do not record {' or '.join(names)}, and are left out of "
        f"such a scan: {listing(others, 3)}."
        for others, names in lacking.items()
    ]
    # A model that is one cell thick is two-dimensional, with the electric field along that axis.
    for (own, group), axis in product(groups.items(), np.flatnonzero(np.array(cells) > 1)):
        for owner, points in (("", [t.position for t in own]), ("source ", [t.source for t in own])):
            store.put(f"{group}{owner}{'xyz'[axis]}", np.array(points)[:, axis], [f"{group}trace"], units="m")
    store.channel = _strongest(traces)
    store.findings["component"] = (
        f"the strongest is {store.channel} (--polarisation or --name u=Ex picks another)"
    )


def _strongest(traces: list[_Trace]) -> str:
    """Among the usual kind of receiver, so that an antenna's own probe does not outweigh the array."""
    if not (kinds := Counter(trace.components for trace in traces if trace.components)):
        raise InputError("its receivers record no electric field: have each record Ex, Ey and Ez")
    ((usual, count),) = kinds.most_common(1)
    some = [trace for trace in traces if trace.components == usual][:: 1 + count // _MOST_COMPARED]
    return max(sorted(usual), key=lambda name: np.nansum(_load(some, name) ** 2))


def _merged(path: Path) -> Store | None:
    """A B-scan has a column for each run, and no positions."""
    with h5py.File(path, "r", locking=False) as file:
        receivers = list(file.get("rxs", {}).values())
        items = [receivers[0][name] for name in _ELECTRIC if name in receivers[0]] if receivers else []
        if not items or any(len(a.shape) != 2 or a.file != file or a.external or a.is_virtual for a in items):
            return None
        require_room("the traces", items[0].shape, 8 * len(items))
        fields = {item.name[-2:]: item[()].T for item in items}
        name = max(fields, key=lambda each: np.linalg.norm(np.nan_to_num(fields[each])))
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
    if not file.get("rxs") or any(map(_transmitters, file.get("subgrids", {}).values())):
        raise InputError(
            f"{run.name!r} has no receiver in its main grid, or a source in a subgrid, which is not read: "
            "put the source and the receivers in the main grid"
        )
    if len(found := _transmitters(file)) != 1:
        raise InputError(f"{run.name!r} must have one source, and has {len(found)}: run each by itself")
    return found[0].attrs["Position"]


def _transmitters(grid: h5py.Group) -> list[h5py.Group]:
    """A transmission line with no incident voltage is only the load of a receiving antenna."""
    lines = grid.get("tls", {}).values()
    driven = [line for line in lines if "Vinc" not in line or _samples(line, "Vinc", grid).any()]
    return [*grid.get("srcs", {}).values(), *driven]


def _doubts(file: h5py.File) -> dict[str, int]:
    """Warnings with a place for a count, and this run's part of that."""
    (source,), subgrids = _transmitters(file), file.get("subgrids", {}).values()
    return {
        # A subgrid has a time step of its own, and in some versions an origin too.
        "Receivers in a subgrid are left out: {}.": sum(len(grid.get("rxs", ())) for grid in subgrids),
        "The voltages on receiving transmission lines are left out: {}.": (
            len(file.get("srcs", ())) + len(file.get("tls", ())) - 1
        ),
        "The source is a magnetic dipole in {} of the runs. It is modelled as an electric one, so the image "
        "will be wrong. Use a Hertzian dipole.": int(plain(source.attrs.get("Type", "")) == "MagneticDipole"),
    }


def _samples(owner: h5py.Group, name: str, grid: h5py.Group) -> NDArray:
    item = owner[name]
    if (
        item.file != grid.file
        or item.external
        or item.is_virtual
        or item.shape != (grid.attrs["Iterations"],)
    ):
        raise ValueError(f"{owner.name} does not hold one trace")
    require_room(name, item.shape, 8)
    return item[()]


def _load(traces: Sequence[_Trace], component: str) -> NDArray:
    rows = []
    for run, group in groupby(traces, key=lambda trace: trace.run):
        with h5py.File(run, "r", locking=False) as file:
            rows += [_samples(file["rxs"][trace.name], component, file) for trace in group]
    return np.array(rows, float)
