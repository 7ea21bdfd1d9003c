"""One module a format, each with ``read(path, options) -> Store``. None decides what the arrays mean."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from femconvex.errors import InputError, InstallationError
from femconvex.io.options import ReadOptions
from femconvex.io.readers.store import Store, reporting_damage
from femconvex.io.text import open_text

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")


@dataclass(frozen=True)
class Format:
    """A kind of file.

    Attributes:
        module: Its reader, in this package.
        claims: Whether a file is of this kind, from its path and first bytes.
        suffixes: A file with such a name is damaged if no format claims it.
        package: What the reader needs from the extra ``[formats]``.
        isolated: Damaged files can crash or stall its library, so it runs in a process of its own.
    """

    name: str
    module: str
    claims: Callable[[Path, bytes], bool]
    suffixes: tuple[str, ...] = ()
    package: str = ""
    isolated: bool = False


def _starts(*marks: bytes) -> Callable[[Path, bytes], bool]:
    return lambda path, start: start.startswith(marks)


def _folder_of(pattern: str) -> Callable[[Path, bytes], bool]:
    return lambda path, start: path.is_dir() and any(re.search(pattern, file.name) for file in path.iterdir())


def _says(pattern: str) -> Callable[[Path, bytes], bool]:
    def claims(path: Path, start: bytes) -> bool:
        with open_text(path) as stream:
            return bool(re.search(pattern, stream.read(2000)))

    return claims


def _named(*suffixes: str) -> Callable[[Path, bytes], bool]:
    """These formats begin with no mark of their own."""
    return lambda path, start: path.suffix.lower() in suffixes


def _is_workbook(path: Path, start: bytes) -> bool:
    return start.startswith(_ZIP_MARKS) and bool(re.match(rb"\[Content_Types|_rels|docProps|xl/", start[30:]))


def _is_hdf5(path: Path, start: bytes) -> bool:
    """Its mark may follow a block of the user's, of 512 bytes times a power of two."""
    with path.open("rb") as stream:
        for offset in (0, *(1 << power for power in range(9, path.stat().st_size.bit_length()))):
            stream.seek(offset)
            if stream.read(len(_HDF5_MARK)) == _HDF5_MARK:
                return True
    return False


def _is_matlab_73(path: Path, start: bytes) -> bool:
    return start.startswith(b"MATLAB") and _is_hdf5(path, start)


def _is_matlab_5(path: Path, start: bytes) -> bool:
    return start[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def _is_fresnel(path: Path, start: bytes) -> bool:
    from femconvex.io.readers.fresnel import recognises

    return recognises(path)


_FOLDERS = (
    Format("Touchstone", "touchstone", _folder_of(r"(?i)\.(s\d+p|ts)$"), package="scikit-rf"),
    Format("gprMax", "gprmax", _folder_of(r"\d\.(out|h5)$"), isolated=True),
)
_FRESNEL = Format("Institut Fresnel", "fresnel", _is_fresnel)
_TABLE = Format("text", "tables", lambda path, start: True)
_RADAR = (
    Format("GSSI DZT", "gssi", _named(".dzt")),
    Format("Sensors & Software DT1", "pulseekko", _named(".dt1", ".hd")),
    Format("MALÅ", "mala", _named(".rd3", ".rd7", ".rad")),
    Format("SEG-Y", "segy", _named(".sgy", ".segy")),
)
FILES = (
    Format("Excel", "excel", _is_workbook, (".xlsx", ".xlsm"), package="openpyxl"),
    Format("NumPy", "npz", _starts(*_ZIP_MARKS), (".npz",)),
    Format("MATLAB v7.3", "matlab73", _is_matlab_73, isolated=True),
    Format("HDF5", "hdf5", _is_hdf5, (".h5", ".hdf5"), isolated=True),
    Format("MATLAB", "matlab", _is_matlab_5, (".mat",), isolated=True),
    Format("NetCDF", "netcdf3", _starts(b"CDF\x01", b"CDF\x02"), (".nc",)),
    Format("Parquet", "parquet", _starts(b"PAR1"), (".parquet",), package="pyarrow", isolated=True),
    Format("Octave", "octave", _says(r"\A(?:[#%].*\n)?[#%] name: .*\n[#%] type: ")),
    Format("COMSOL", "comsol", _says(r"(?m)^% Version[:,]\s*\"?COMSOL")),
    _FRESNEL,
)
"""In the order in which they are tried. Any other file is taken for a text table."""

_REFUSED = {
    b"\x93NUMPY": "a single NumPy array, with no axes: save x, y, k and u together with numpy.savez",
    b"\xd0\xcf\x11\xe0": "a spreadsheet in the old format, or with a password: save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip: unpack it first",
    b"\x80\x04": "a pickle, which is never loaded: save the arrays with numpy.savez",
    b"\x80\x05": "a pickle, which is never loaded: save the arrays with numpy.savez",
    b"CDF\x05": "NetCDF in the format CDF-5: convert it with 'nccopy -k nc4'",
    b"Octave-1-": "in Octave's own binary format: write it with 'save -v7' or 'save -text'",
}


@contextmanager
def open_scan(path: Path, options: ReadOptions) -> Iterator[Store]:
    """The named arrays of a file or a folder. They can be loaded until the block ends."""
    found = _format_of(path, options)
    if found.isolated:
        from femconvex.io.readers.isolation import read_in_child

        store = read_in_child(found, path)
    else:
        store = read_here(found, path, options)
    with store.resources:
        yield store


def read_here(found: Format, path: Path, options: ReadOptions) -> Store:
    """Run a format's reader in this process."""
    try:
        reader = import_module(f"{__name__}.{found.module}")
    except ImportError as error:
        remedy = "pip install 'femconvex[formats]'" if found.package else "install femconvex again"
        raise InstallationError(
            f"{found.name} files need {found.package or error.name}, which cannot be loaded ({error}): "
            + remedy
        ) from None
    with reporting_damage(found.name):
        return reader.read(path, options)


def _format_of(path: Path, options: ReadOptions) -> Format:
    if path.exists() and not path.is_file():
        for found in _FOLDERS:
            if found.claims(path, b""):
                return found
        raise InputError(
            "it is a pipe, a device, or a folder with no Touchstone or gprMax files: give the name of a file"
        )
    with path.open("rb") as stream:
        start = stream.read(520)
    if not start:
        raise InputError("it is empty: save the scan again")
    # A radar's samples may begin with any bytes.
    if not options.format and (radar := next((each for each in _RADAR if each.claims(path, start)), None)):
        return radar
    for mark, what in _REFUSED.items():
        if start.startswith(mark):
            raise InputError(f"it is {what}")
    if options.format:
        return {"fresnel": _FRESNEL, "table": _TABLE}[options.format]
    for found in FILES:
        if found.claims(path, start):
            return found
    for found in FILES:
        if path.suffix.lower() in found.suffixes:
            raise InputError(f"it is no {found.name} file, or is damaged: save or copy it again")
    if re.fullmatch(r"(?i)\.s\d+p", path.suffix):
        raise InputError("a Touchstone file holds one position: give the folder that has them all")
    return _TABLE
