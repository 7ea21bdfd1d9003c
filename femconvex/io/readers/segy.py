"""A radar line in SEG-Y: 3,600 bytes of headers, and then each trace behind 240 bytes of its own.

segyio would read it, but its build on conda-forge needs NumPy 1. The tests write their files with it.
"""

import struct
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from femconvex.io.options import ReadOptions
from femconvex.io.readers.radar import line_store, records
from femconvex.io.readers.store import Store, damaged

_KIND, _TEXT, _HEADERS, _TRACE_HEADER = "SEG-Y", 3200, 3600, 240
_IBM = 1
_SAMPLES = {_IBM: "u4", 2: "i4", 3: "i2", 5: "f4", 6: "f8", 8: "i1", 10: "u4", 11: "u2", 16: "u1"}
# In a trace's header: the type of each field, and its first byte.
_FIELDS = {
    "scalar": ("i2", 70),
    "source": ("2i4", 72),
    "receiver": ("2i4", 80),
    "units": ("i2", 88),
    "interval": ("u2", 116),
    "middle": ("2i4", 180),
}
_FOOT, _ARC_SECOND = 0.3048, 30.87
# The codes of the units of coordinates that are no lengths.
_SECONDS, _DEGREES, _SEXAGESIMAL = 2, 3, 4


def read(path: Path, options: ReadOptions) -> Store:
    with path.open("rb") as stream:
        header = stream.read(_HEADERS)
    if len(header) < _HEADERS:
        raise damaged(_KIND, "it ends within its header")
    # The code of the samples' type is a small number, which shows the order of the bytes.
    order: Literal["<", ">"] = "<" if header[3224] else ">"
    interval, _, count, _, code = struct.unpack_from(f"{order}5H", header, 3216)
    system, revision, extended = (struct.unpack_from(f"{order}h", header, n)[0] for n in (3254, 3500, 3504))
    if code not in _SAMPLES or not count:
        raise damaged(_KIND, f"its header states traces of {count} samples with the type code {code}")
    fields = _FIELDS | {"u": (f"({count},){_SAMPLES[code]}", _TRACE_HEADER)}
    kinds, offsets = zip(*fields.values(), strict=True)
    record = np.dtype({"names": list(fields), "formats": kinds, "offsets": offsets}).newbyteorder(order)
    start = _HEADERS + _TEXT * max(extended, 0) * bool(revision)
    traces, warnings = records(_KIND, path, start, record, None, options)
    positions, offset = _geometry(traces, _FOOT if system == 2 else 1.0)
    store = line_store(
        _KIND,
        _from_ibm(traces["u"]) if code == _IBM else traces["u"],
        # The standard's microseconds cannot hold a radar's interval, so its programs write picoseconds.
        1e-12 * (interval or int(traces["interval"][0])),
        positions=positions,
        offset=offset,
    )
    store.findings["interval"] = "taken to be in picoseconds, as radars write it; --time-unit sets another"
    store.warnings += warnings
    return store


def _from_ibm(words: NDArray) -> NDArray:
    """A sign, seven bits of a power of 16, and 24 of a fraction."""
    return (1 - 2.0 * (words >> 31)) * (words & 0xFFFFFF) * 16.0 ** ((words >> 24 & 0x7F) - 70.0)


def _geometry(traces: NDArray, metres: float) -> tuple[NDArray | None, float | None]:
    """The distance of each trace along the line, and the antennas' offset, as far as the file has them."""
    scalars, units = traces["scalar"].astype(float), int(traces["units"][0])
    scale = np.maximum(abs(scalars), 1) ** np.sign(scalars)
    sources, receivers, middles = (
        scale * (traces[name] @ [1, 1j]) for name in ("source", "receiver", "middle")
    )
    known = [each for each in (sources, receivers) if each.any()] or [middles]
    if units in (_SECONDS, _DEGREES):
        seconds = 3600 if units == _DEGREES else 1
        shrunk = np.cos(np.radians(known[0][0].imag * seconds / 3600))
        known, metres = [shrunk * each.real + 1j * each.imag for each in known], _ARC_SECOND * seconds
    positions = metres * np.r_[0, np.cumsum(abs(np.diff(np.mean(known, axis=0))))]
    if units == _SEXAGESIMAL or not positions[-1]:
        return None, None
    return positions, metres * float(np.median(abs(known[0] - known[-1]))) or None
