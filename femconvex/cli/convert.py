"""``femconvex convert``: a scan as a native file, which needs no options to be read."""

import argparse
from pathlib import Path

from femconvex.cli.reading import FILE_HELP, add_reading_options, read_from_arguments

_EPILOG = """\
example:
  femconvex convert scan.csv --source 0 0 -400 --plane -100 --reference empty.csv -o scan.npz"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.add_argument("file", type=Path, metavar="FILE", help=FILE_HELP)
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT", help="the file to write: .npz, .h5 or .mat"
    )
    parser.add_argument("--force", action="store_true", help="replace OUT if it exists")
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    from femconvex.errors import InputError
    from femconvex.io.atomic import check_new_file
    from femconvex.io.measurements import check_native_suffix, write_measurement

    check_native_suffix(args.output)
    if args.output.resolve() in [Path(name).resolve() for name in (args.file, args.reference) if name]:
        raise InputError(f"{args.output}: this is the raw data being read. Choose another name")
    check_new_file(args.output, force=args.force)
    measurement = read_from_arguments(args)
    write_measurement(args.output, measurement)
    *places, count = measurement.u.shape
    what = f"{places[0]} traces" if len(places) == 1 else "{} x {} detectors".format(*places)
    print(f"Wrote {args.output}: {what}, {count} wavenumbers.")
