"""Writers for each format, by its own library where there is one. They take arrays by name."""

import h5py
import numpy as np
import pandas as pd
from scipy.io import netcdf_file, savemat


def save_hdf5(path, named):
    with h5py.File(path, "w") as file:
        file.update(named)


def save_matlab_73(path, named):
    """As MATLAB does: a text header, reversed axes, no vectors, and complex numbers as records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in named.items():
            text = isinstance(value, str)
            value = np.atleast_2d(np.array(list(map(ord, value)), np.uint16) if text else value).T
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            file[name] = value
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if text else "double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_netcdf_4(path, named, dims, attributes=None):
    """With a dimension scale for each dimension, which holds its coordinate if it has one."""
    with h5py.File(path, "w") as file:
        file.attrs["_NCProperties"] = "version=2"
        for name, values in named.items():
            file[name] = values
            file[name].attrs.update((attributes or {}).get(name, {}))
        for name in named:
            for axis, dim in enumerate(dims[name]):
                length = file[name].shape[axis]
                if dim not in file:
                    bare = f"This is a netCDF dimension but not a netCDF variable.{length:10}"
                    file.create_dataset(dim, (length,), "f4").make_scale(bare)
                elif not file[dim].is_scale:
                    file[dim].make_scale(dim)
                if dim != name:
                    file[name].dims[axis].attach_scale(file[dim])


def save_netcdf_3(path, named, dims, attributes=None):
    with netcdf_file(path, "w") as file:
        for name, values in named.items():
            for dim, length in zip(dims[name], values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, length)
            variable = file.createVariable(name, values.dtype, dims[name])
            variable[...] = values
            for key, value in (attributes or {}).get(name, {}).items():
                setattr(variable, key, value)


def octave_text(name, value):
    head = f"# name: {name}\n# type: "
    if isinstance(value, str):
        return f"{head}string\n# elements: 1\n# length: {len(value.encode())}\n{value}\n\n\n"
    if isinstance(value, dict):
        members = "".join(octave_text(*member) for member in value.items())
        return f"{head}scalar struct\n# ndims: 2\n 1 1\n# length: {len(value)}\n{members}\n\n"
    value, paired = np.atleast_2d(value), np.iscomplexobj(value)
    spell = (lambda z: f" ({z.real:.17g},{z.imag:.17g})") if paired else " {:.17g}".format
    head += "complex matrix\n" if paired else "matrix\n"
    if value.ndim == 2:
        rows = "".join("".join(map(spell, row)) + "\n" for row in value)
        return f"{head}# rows: {len(value)}\n# columns: {value.shape[1]}\n{rows}\n\n"
    values = "".join(spell(each) + "\n" for each in value.ravel("F"))
    return f"{head}# ndims: {value.ndim}\n {' '.join(map(str, value.shape))}\n{values}\n\n"


def save_octave(path, named):
    path.write_text("# Created by Octave 7.3.0\n" + "".join(octave_text(*each) for each in named.items()))


def save_workbook(path, named):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"Setting": ["IF bandwidth (Hz)"], "Value": [100]}).to_excel(book, sheet_name="Notes")
        pd.DataFrame(named).to_excel(book, sheet_name="Scan", index=False, startrow=2, startcol=1)


def save_comsol(path, points, columns, separator="   "):
    """``points`` are in millimetres, and ``columns`` complex."""
    colon = "," if separator == "," else ":   "
    settings = {"Model": "scan.mph", "Version": "COMSOL 6.1.0.252", "Nodes": len(points), "Length unit": "mm"}
    lines = [f"% {key}{colon}{value}" for key, value in settings.items()]
    lines.append("% " + separator.join([*"xyz", *columns]))
    for point, values in zip(points, np.transpose(list(columns.values())), strict=True):
        cells = [*(f"{x:.12g}" for x in point), *(f"{z.real:.12g}{z.imag:+.12g}i" for z in values)]
        lines.append(separator.join(cells))
    path.write_text("\n".join(lines) + "\n")


def save_touchstone(path, gigahertz, s21, form="RI"):
    """Two ports, in the format's order S11, S21, S12, S22."""
    values = np.stack([0.2 + 0 * s21, s21, 0.5 * s21, 0.1 + 0 * s21], axis=1)
    first = {"RI": values.real, "MA": abs(values), "DB": 20 * np.log10(abs(values))}[form]
    pairs = np.stack([first, values.imag if form == "RI" else np.angle(values, deg=True)], axis=2)
    rows = np.c_[1e3 * gigahertz, pairs.reshape(-1, 8)]
    np.savetxt(path, rows, "%.12g", header=f"! sweep\n# MHz S {form} R 50", comments="")


def save_gprmax(path, source, receivers, step, components, cells=(30, 30, 30)):
    """``components`` has a trace for each receiver under each name."""
    with h5py.File(path, "w") as file:
        count = np.shape(next(iter(components.values())))[1]
        file.attrs.update({"gprMax": "3.1.7", "Iterations": count, "dt": step, "nx_ny_nz": cells})
        file.create_group("srcs/src1").attrs["Position"] = source
        for number, position in enumerate(receivers):
            group = file.create_group(f"rxs/rx{number + 1}")
            group.attrs["Position"] = position
            group.update({name: traces[number] for name, traces in components.items()})


ARRAY_WRITERS = {
    "scan.npz": lambda path, named: np.savez_compressed(path, **named),
    "scan.h5": save_hdf5,
    "v5.mat": lambda path, named: savemat(path, named, do_compression=True),
    "v73.mat": save_matlab_73,
    "octave.mat": save_octave,
}
DIMENSION_WRITERS = {"v3.nc": save_netcdf_3, "v4.nc": save_netcdf_4}
TABLE_WRITERS = {
    "scan.csv": lambda path, named: pd.DataFrame(named).to_csv(path, index=False),
    "scan.xlsx": save_workbook,
    "scan.parquet": lambda path, named: pd.DataFrame(named).to_parquet(path),
}
