"""A radar line in SEG-Y, through segyio."""

from pathlib import Path

import numpy as np
import segyio

from femconvex.errors import InputError
from femconvex.io.options import ReadOptions
from femconvex.io.readers.radar import line_store
from femconvex.io.readers.store import Store, damaged, require_room

_KIND, _FOOT, _ARC_SECOND = "SEG-Y", 0.3048, 30.87


def read(path: Path, options: ReadOptions) -> Store:
    with path.open("rb") as stream:
        code = stream.read(3226)[3224:]
    if path.stat().st_size <= 3840:
        raise damaged(_KIND, "it ends before its first trace")
    try:
        # The code of the samples' type is a small number, which shows the order of the bytes.
        file = segyio.open(path, ignore_geometry=True, endian="little" if code[0] else "big")
    except RuntimeError as error:
        raise InputError(
            f"this {_KIND} file is cut short, or its traces differ in length ({error})"
        ) from None
    with file:
        require_room("the traces", (file.tracecount, len(file.samples)), 8)
        samples, field = file.trace.raw[:], segyio.TraceField
        interval = file.bin[segyio.BinField.Interval] or file.header[0][field.TRACE_SAMPLE_INTERVAL]
        scalars, units = file.attributes(field.SourceGroupScalar)[:], file.header[0][field.CoordinateUnits]
        scale = np.maximum(abs(scalars), 1.0) ** np.sign(scalars)
        scale *= _FOOT if file.bin[segyio.BinField.MeasurementSystem] == 2 else 1.0
        pairs = (field.SourceX, field.SourceY), (field.GroupX, field.GroupY), (field.CDP_X, field.CDP_Y)
        sources, receivers, middles = (
            scale * (file.attributes(x)[:] + 1j * file.attributes(y)[:]) for x, y in pairs
        )
    both = sources.any() and receivers.any()
    places = (
        (sources + receivers) / 2
        if both
        else sources
        if sources.any()
        else receivers
        if receivers.any()
        else middles
    )
    if units in (2, 3):
        # Longitude and latitude, in seconds of arc or in degrees.
        places = places * (3600 if units == 3 else 1)
        places, both = (
            _ARC_SECOND * (places.real * np.cos(np.radians(places.imag[0] / 3600)) + 1j * places.imag),
            False,
        )
    positions = np.r_[0, np.cumsum(abs(np.diff(places)))]
    store = line_store(
        _KIND,
        samples,
        # The standard's microseconds cannot hold a radar's interval, so its programs write picoseconds.
        1e-12 * (interval % 2**16),
        positions=positions if positions[-1] > 0 and units != 4 else None,
        offset=(float(np.median(abs(sources - receivers))) or None) if both else None,
    )
    store.findings["interval"] = "taken to be in picoseconds, as radars write it; --time-unit sets another"
    return store
