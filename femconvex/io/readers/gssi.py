"""GSSI's DZT files: a header of 1,024 bytes for each channel, and then the traces."""

import struct
from pathlib import Path

import numpy as np

from femconvex.errors import InputError
from femconvex.io.options import ReadOptions
from femconvex.io.readers.radar import line_store, records
from femconvex.io.readers.store import Store, damaged

_KIND, _HEADER = "GSSI DZT", 1024
# By bits a sample: its type, and the value of no signal.
_SAMPLES = {8: ("u1", 2**7), 16: ("<u2", 2**15), 32: ("<i4", 0)}
# The first samples of a trace hold its number and its marks.
_BOOKKEEPING = 2


def read(path: Path, options: ReadOptions) -> Store:
    with path.open("rb") as stream:
        header = stream.read(4 * _HEADER)
    if len(header) < _HEADER:
        raise damaged(_KIND, "it ends within its header")
    _, start, count, bits = struct.unpack_from("<4H", header)
    channels = struct.unpack_from("<H", header, 52)[0]
    if bits not in _SAMPLES or not 1 <= channels <= 4 or count <= _BOOKKEEPING:
        raise damaged(_KIND, f"its header states {channels} channels of {count} samples of {bits} bits")
    names, wanted = [str(n + 1) for n in range(channels)], (options.names or {}).get("u", "1")
    if wanted not in names:
        raise InputError(f"it has no channel {wanted!r:.20}: give --name u= one of {', '.join(names)}")
    channel, (kind, zero) = names.index(wanted), _SAMPLES[bits]
    # A small number counts the header's blocks.
    start = _HEADER * (start if 0 < start < _HEADER else channels)
    traces, warnings = records(_KIND, path, start, [("u", kind, (channels, count))], None, options)
    samples = traces["u"][:, channel] - float(zero)
    samples[:, :_BOOKKEEPING] = samples[:, _BOOKKEEPING, None]
    per_metre, _, _, nanoseconds = struct.unpack_from("<4f", header, channel * _HEADER + 14)
    permittivity = struct.unpack_from("<f", header, channel * _HEADER + 54)[0]
    store = line_store(
        _KIND,
        samples,
        1e-9 * nanoseconds / count,
        positions=np.arange(len(samples)) / per_metre if 0 < per_metre < 1e6 else None,
        permittivity=permittivity if 1 < permittivity <= 100 else None,
    )
    store.warnings += warnings
    if channels > 1:
        store.warnings.append(
            f"Of its {channels} channels, number {wanted} is read. "
            f"--name u={names[channel - 1]} reads another."
        )
    return store
