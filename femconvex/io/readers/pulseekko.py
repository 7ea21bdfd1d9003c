"""Sensors & Software's lines: the traces in a DT1 file, each behind 128 bytes, and a header in an HD file."""

from pathlib import Path

import numpy as np

from femconvex.io.options import ReadOptions
from femconvex.io.readers.radar import Header, beside, line_store, records
from femconvex.io.readers.store import Store, damaged

_KIND = "Sensors & Software DT1"
_METRES = {"m": 1.0, "ft": 0.3048, "fe": 0.3048, "cm": 0.01, "mm": 0.001, "in": 0.0254}
# Among the 32 numbers in front of a trace.
_POSITION, _COUNT, _BYTES = 1, 2, 5


def read(path: Path, options: ReadOptions) -> Store:
    header, path = (
        Header(beside(path, (".HD",), "header file"), "="),
        beside(path, (".DT1",), "file of traces"),
    )
    count, first = int(header.positive("NUMBER OF PTS/TRC")), np.fromfile(path, "<f4", 32)
    if len(first) < 32 or first[_COUNT] != count:
        raise damaged(_KIND, f"its traces do not have the {count} samples that its header file states")
    record = [("header", "<f4", 32), ("u", "<f4" if first[_BYTES] == 4 else "<i2", count)]
    traces, warnings = records(_KIND, path, 0, record, header.get("NUMBER OF TRACES"), options)
    unit = header.texts.get("POSITION UNITS", "m").lower()
    metres = _METRES.get(unit[:2], 1.0)
    if unit[:2] not in (*_METRES, "me"):
        warnings.append(f"Its unit of position, {unit!r:.20}, is unknown, and is taken as metres.")
    positions, offset = traces["header"][:, _POSITION].astype(float), header.get("ANTENNA SEPARATION")
    if not np.ptp(positions) > 0:
        positions = np.arange(len(traces)) * (header.get("STEP SIZE USED") or 0.0)
    store = line_store(
        _KIND,
        traces["u"],
        1e-9 * header.positive("TOTAL TIME WINDOW") / count,
        positions=metres * positions if np.ptp(positions) > 0 else None,
        offset=offset * metres if offset else None,
    )
    store.warnings += warnings
    return store
