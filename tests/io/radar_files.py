"""Writers of radar lines, after the formats' published layouts. Samples are (traces, times), within ±1."""

import struct

import h5py
import numpy as np
import segyio


def dzt(path, samples, interval, step, permittivity=6.0, bits=16, channels=1):
    count, header = samples.shape[1], bytearray(1024)
    struct.pack_into("<4H", header, 0, 0x00FF, 1024, count, bits)
    struct.pack_into("<5f", header, 10, 100, step and 1 / step, 1, 0, 1e9 * interval * count)
    struct.pack_into("<Hf", header, 52, channels, permittivity)
    values = np.stack([samples * (-1) ** n for n in range(channels)], axis=1) * (2 ** (bits - 1) - 2)
    values = (
        values.round().astype("<i4")
        if bits == 32
        else (values + 2 ** (bits - 1)).round().astype(f"<u{bits // 8}")
    )
    values[..., 0], values[..., 1] = np.arange(len(samples))[:, None], 0
    path.write_bytes(bytes(header) * channels + values.tobytes())
    return path


def dt1(path, samples, interval, step, offset, unit="m", floats=False):
    count, metres = samples.shape[1], {"m": 1, "ft": 0.3048}[unit]
    traces = np.zeros(len(samples), [("header", "<f4", 32), ("u", "<f4" if floats else "<i2", count)])
    traces["header"][:, 1] = 3 + np.arange(len(samples)) * step / metres
    traces["header"][:, 2], traces["header"][:, 5], traces["u"] = (
        count,
        4 if floats else 2,
        np.round(32000 * samples),
    )
    traces.tofile(path)
    stated = {
        "NUMBER OF TRACES": len(samples),
        "NUMBER OF PTS/TRC": count,
        "TOTAL TIME WINDOW": 1e9 * interval * count,
        "POSITION UNITS": unit,
        "ANTENNA SEPARATION": offset / metres,
    }
    path.with_suffix(".HD").write_text(
        "1234\r\nA line\r\n" + "".join(f"{a:19}= {b} \r\n" for a, b in stated.items())
    )
    return path


def rd(path, samples, interval, step, offset):
    np.round(32000 * samples).astype("<i2" if path.suffix == ".rd3" else "<i4").tofile(path)
    stated = {
        "SAMPLES": samples.shape[1],
        "FREQUENCY": 1e-6 / interval,
        "TIME FLAG": 0,
        "LAST TRACE": len(samples),
    }
    stated |= {"DISTANCE INTERVAL": step, "ANTENNA SEPARATION": offset}
    path.with_suffix(".rad").write_text("".join(f"{name}:{value}\n" for name, value in stated.items()))
    return path


def segy(path, samples, interval, step, offset, endian="big", code=1):
    spec = segyio.spec()
    spec.samples, spec.tracecount, spec.format, spec.endian = (
        range(samples.shape[1]),
        len(samples),
        code,
        endian,
    )
    with segyio.create(path, spec) as file:
        file.bin[segyio.BinField.Interval] = round(1e12 * interval)
        for number, trace in enumerate(samples):
            middle, field = 50 + number * step, segyio.TraceField
            places = {field.SourceY: middle - offset / 2, field.GroupY: middle + offset / 2}
            file.header[number] = {field.SourceGroupScalar: -10000} | {
                a: round(1e4 * b) for a, b in places.items()
            }
            file.trace[number] = np.round(32000 * trace).astype(file.dtype)
    return path


def merged(path, samples, interval):
    with h5py.File(path, "w") as file:
        file.attrs.update({"gprMax": "3.1.7", "Iterations": samples.shape[1], "dt": interval, "nrx": 1})
        file.update({"rxs/rx1/Ex": 0 * samples.T, "rxs/rx1/Ey": 0 * samples.T, "rxs/rx1/Ez": samples.T})
    return path
