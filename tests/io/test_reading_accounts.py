"""In every format, each sample of a file is either in the scan or counted in a warning."""

import re
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import test_reading_fresnel as fresnel
import test_reading_radar as radar
from lab_files import (
    ARRAY_WRITERS,
    DIMENSION_WRITERS,
    TABLE_WRITERS,
    save_comsol,
    save_gprmax,
    save_touchstone,
)
from lab_scans import PLANE, SOURCE, clean_scan, gigahertz
from test_reading_time_traces import POINTS, pulses
from test_reading_time_traces import SOURCE as PULSED

from femconvex import Measurement, read_measurement

SCAN = clean_scan((5, 4, 6))
OPTIONS = {"source": SOURCE, "polarisation": "none", "skip_missing": True}
_NOUNS = r"samples|numbers|rows|files|views|receivers|(?:time )?traces"
_COUNTS = (
    rf"(?P<count>\d+) (?:of (?:the |its )?\d+ )?(?P<noun>{_NOUNS})",
    rf"(?P<noun>{_NOUNS})[^:]* left out: (?P<count>\d+)",
)


@dataclass
class Written:
    """A file with room for ``held`` samples, and how many of them make one of the things that are counted.

    ``values`` are the samples, unless reading calibrates them. Then a sample stands for a whole trace.
    """

    path: Path
    options: dict
    held: int
    values: np.ndarray | None = None
    sizes: dict = field(default_factory=dict)


def some(random, count):
    return np.sort(random.choice(count, random.integers(1, 4), replace=False))


def sweeps(random, flaw):
    """Points on a plane's grid or scattered in space, frequencies, and a sweep for each point."""
    points = np.array([(x, y, PLANE) for x in SCAN.x for y in SCAN.y])
    points += random.integers(2) * random.uniform(-3, 3, points.shape)
    band, u = gigahertz(SCAN), SCAN.u.reshape(len(points), -1).copy()
    if flaw == "gaps":
        u.flat[some(random, u.size)] = np.nan
    if flaw == "0 Hz":
        band, u = np.r_[0, band], np.c_[np.full(len(u), 1e-4), u]
    return points, band, u


def columns_of(points, band, u, wide):
    if wide:
        named = {f"{axis}_mm": values for axis, values in zip("xyz", points.T, strict=True)}
        for f, values in zip(band, u.T, strict=True):
            named |= {f"re_{1e3 * f:.0f}MHz": values.real, f"im_{1e3 * f:.0f}MHz": values.imag}
        return named
    named = {f"{axis}_mm": np.repeat(values, len(band)) for axis, values in zip("xyz", points.T, strict=True)}
    return named | {"f_GHz": np.tile(band, len(u)), "re": u.real.ravel(), "im": u.imag.ravel()}


def named_arrays(name, folder, flaw, random):
    points, band, u = sweeps(random, flaw)
    wide = flaw == "odd name" or random.integers(2)
    named = columns_of(points, band, u, wide)
    if flaw == "no position":
        named["y_mm"] = named["y_mm"].copy()
        named["y_mm"][some(random, len(named["y_mm"]))] = np.nan
    if flaw == "odd name":
        piece = f"{1e3 * random.choice(band):.0f}MHz"
        named = {key.replace(piece, "again"): values for key, values in named.items()}
    if name in DIMENSION_WRITERS:
        if name == "v3.nc":  # Its library leaves this, and no attribute, where nothing was written.
            named = {key: np.nan_to_num(values, nan=9.969209968386869e36) for key, values in named.items()}
        DIMENSION_WRITERS[name](folder / name, named, dict.fromkeys(named, ("sample",)))
    else:
        (ARRAY_WRITERS | TABLE_WRITERS)[name](folder / name, named)
    return Written(folder / name, OPTIONS, u.size, u)


def text_table(folder, flaw, random):
    points, band, u = sweeps(random, flaw)
    if flaw == "no name":
        names = [f"{f:g} GHz" for f in band]
        names[random.integers(len(band) - 1)] = ""
        frame = pd.DataFrame(np.c_[points, u.real], columns=["x_mm", "y_mm", "z_mm", *names], dtype=object)
        frame.iloc[:, 3:] = u
        frame.to_csv(folder / "scan.txt", index=False)
        return Written(folder / "scan.txt", OPTIONS, u.size, u, {"numbers": 1})
    header, *rows = pd.DataFrame(columns_of(points, band, u, False)).to_csv(index=False, sep=" ").splitlines()
    for row in some(random, len(rows)) if flaw == "short rows" else ():
        rows[row] = rows[row].partition(" ")[2]
    rows.insert(random.integers(1, 9) if flaw == "late header" else 0, header)
    (folder / "scan.txt").write_text("\n".join(rows) + "\n")
    return Written(folder / "scan.txt", OPTIONS, u.size, u, {"rows": 1})


def workbook(folder, flaw, random):
    points, band, u = sweeps(random, flaw)
    frame, end = pd.DataFrame(columns_of(points, band, u, False)), random.integers(80, 110)
    with pd.ExcelWriter(folder / "scan.xlsx") as book:
        if flaw == "merged cells":
            frame.set_index(["x_mm", "y_mm", "z_mm", "f_GHz"]).to_excel(book)
        else:
            frame[:end].to_excel(book, sheet_name="Scan", index=False)
            frame[end:].to_excel(book, sheet_name="More", index=False, header=False)
    return Written(folder / "scan.xlsx", OPTIONS, u.size, u, {"rows": 1})


def comsol(folder, flaw, random):
    points, band, u = sweeps(random, flaw)
    columns = {f"emw.Ey @ freq={f:g} GHz": values.conj() for f, values in zip(band, u.T, strict=True)}
    save_comsol(folder / "scan.txt", points, columns)
    return Written(folder / "scan.txt", OPTIONS, u.size, u)


def touchstone(folder, flaw, random):
    points, band, u = sweeps(random, flaw)
    order = np.roll(np.arange(len(band)), random.integers(1, 5) * (flaw == "step down"))
    for number, sweep in enumerate(u):
        save_touchstone(folder / f"{number}.s2p", band[order], sweep[order].conj())
    listed = pd.DataFrame(points, columns=["x_mm", "y_mm", "z_mm"]).assign(file=range(len(u)))
    listed.drop(some(random, len(u)) if flaw == "no position" else []).to_csv(folder / "at.csv", index=False)
    return Written(folder, OPTIONS, u.size, u, {"files": len(band)})


def gprmax(folder, flaw, random):
    flawed = some(random, len(POINTS))
    for name, echo in (("scan.out", 0.05), ("empty.out", 0)):
        save_gprmax(folder / name, PULSED, POINTS, 4e-11, {"Ey": pulses(echo=echo), "Ex": pulses() / 50})
    with h5py.File(folder / "scan.out", "r+") as file:
        for name in (f"rxs/rx{number + 1}" for number in flawed):
            if flaw == "subgrid":
                file.move(name, f"subgrids/fine/{name}")
            elif flaw == "other component":
                del file[name]["Ey"]
            else:
                file[name]["Ey"][7] = np.nan
    options = {"reference": folder / "empty.out", "polarisation": "none", "skip_missing": True}
    return Written(folder / "scan.out", options, len(POINTS), sizes={"receivers": 1, "time traces": 1})


def institut_fresnel(folder, flaw, random):
    rows = fresnel.measurement()[0]
    kept = np.delete(rows, [2 * n + 1 for n in some(random, 40)], axis=0)
    (folder / "rodTM.exp").write_text(fresnel.text_of(kept))
    return Written(folder / "rodTM.exp", {}, len(rows) // 2, sizes={"samples": 1})


def sinogram(folder, flaw, random):
    views = np.ones((9, 40), complex)
    views[some(random, 9), random.integers(40)] = np.nan
    np.savez(folder / "views.npz", sinogram=views, angles=np.arange(9) / 2, pitch=0.5, distance=20, k=6.28)
    return Written(folder / "views.npz", {"skip_missing": True}, views.size, sizes={"views": 40})


def radar_line(name, folder, flaw, random):
    traces = radar.samples().copy()
    traces[some(random, len(traces))] = 0
    options = {"layers": [(0, 6, 0.01)]}
    return Written(radar.written(name, folder, traces), options, len(traces), sizes={"traces": 1})


FORMATS = {
    **{
        name: (partial(named_arrays, name), ("gaps", "0 Hz", "odd name", *["no position"] * is_table))
        for writers, is_table in ((ARRAY_WRITERS | DIMENSION_WRITERS, False), (TABLE_WRITERS, True))
        for name in writers
    },
    "text": (text_table, ("short rows", "late header", "no name")),
    "workbook": (workbook, ("merged cells", "no header")),
    "COMSOL": (comsol, ("gaps", "0 Hz")),
    "Touchstone": (touchstone, ("gaps", "0 Hz", "step down", "no position")),
    "gprMax": (gprmax, ("gaps", "subgrid", "other component")),
    "Institut Fresnel": (institut_fresnel, ("gaps",)),
    "sinogram": (sinogram, ("gaps",)),
    **{
        name: (partial(radar_line, name), ("dead",))
        for name in ("line.DZT", "line.DT1", "line.rd3", "line.sgy")
    },
}
WHOLE = ("merged cells", "step down")
"""Nothing need be lost from these."""


def counts(messages, sizes):
    """In samples, what each warning says is left out."""
    said = (message.lower().replace(",", "") for message in messages if "left out" in message)
    found = (each for text in said for pattern in _COUNTS for each in re.finditer(pattern, text))
    return {int(each["count"]) * ({"samples": 1} | sizes).get(each["noun"], 0) for each in found}


@pytest.mark.parametrize("name", FORMATS)
def test_each_sample_is_used_or_counted_in_a_warning(tmp_path, name, caplog, one_process):
    write, flaws = FORMATS[name]
    for seed, flaw in enumerate(flaws * 2):
        caplog.clear()
        (folder := tmp_path / str(seed)).mkdir()
        file = write(folder, flaw, np.random.default_rng([seed, *name.encode()]))
        scan = read_measurement(file.path, **file.options)
        used = np.isfinite(scan.u)
        if isinstance(scan, Measurement) and scan.valid is not None:
            used &= scan.valid
        if file.values is None:
            lost = file.held - used.all(axis=-1).sum()
        else:
            lost = file.held - used.sum()
            nearest = np.nanmin(abs(scan.u[used][:, None] - file.values.ravel()), axis=1)
            assert nearest.max() < 1e-9 * np.nanmax(abs(file.values)), flaw
        if flaw in WHOLE:
            assert not lost and not counts(caplog.messages, file.sizes), flaw
        else:
            assert lost and lost in counts(caplog.messages, file.sizes), (flaw, lost, caplog.messages)
