"""``femconvex convert``: a scan as a native file, which needs no options to be read."""

import argparse
from pathlib import Path

from femconvex.cli.options import add_scan_output
from femconvex.cli.reading import add_reading_options, read_scan
from femconvex.errors import InputError

_EPILOG = """\
example:
  femconvex convert scan.csv --source 0 0 -400 --plane -100 --reference empty.csv -o scan.npz"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    add_scan_output(parser, "OUT")
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    from femconvex.cli.table import format_scan
    from femconvex.io.atomic import check_new_file
    from femconvex.io.measurements import check_native_suffix, write_measurement

    check_native_suffix(args.output)
    if args.output.resolve() in [Path(name).resolve() for name in (args.file, args.reference) if name]:
        raise InputError(f"{args.output}: this is the raw data being read. Choose another name")
    check_new_file(args.output, force=args.force)
    scan = read_scan(args).scan
    write_measurement(args.output, scan)
    print(f"Wrote {args.output}: {format_scan(scan)}.")
