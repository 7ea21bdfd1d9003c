"""MALÅ's lines: samples of 16 bits in an rd3 file or of 32 in an rd7 file, and a header in a rad file."""

from pathlib import Path

import numpy as np

from femconvex.io.options import ReadOptions
from femconvex.io.readers.radar import Header, beside, line_store, records
from femconvex.io.readers.store import Store


def read(path: Path, options: ReadOptions) -> Store:
    header = Header(beside(path, (".rad",), "header file"), ":")
    path = beside(path, (".rd3", ".rd7"), "file of traces")
    suffix = path.suffix.lower()[1:]
    kind, record = (
        f"MALÅ {suffix}",
        [("u", "<i2" if suffix == "rd3" else "<i4", int(header.positive("SAMPLES")))],
    )
    traces, warnings = records(kind, path, 0, record, header.get("LAST TRACE"), options)
    step = None if header.get("TIME FLAG") else header.get("DISTANCE INTERVAL")
    store = line_store(
        kind,
        traces["u"],
        # That is the sampling frequency in MHz. The stated time window does not always agree with it.
        1e-6 / header.positive("FREQUENCY"),
        positions=step * np.arange(len(traces)) if step else None,
        offset=header.get("ANTENNA SEPARATION") or None,
    )
    store.warnings += warnings
    return store
