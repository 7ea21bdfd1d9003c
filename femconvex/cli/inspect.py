"""``femconvex inspect``: what was understood of a scan, and a picture of it."""

import argparse
from pathlib import Path

from femconvex.cli.reading import add_reading_options, read_scan

_EPILOG = """\
example:
  femconvex inspect scan.csv --source 0 0 -400 --plane -100 --reference empty.csv"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.add_argument(
        "-o", "--output", type=Path, metavar="PICTURE", help="where to draw (default: NAME-inspect.png, here)"
    )
    parser.add_argument("--no-plots", action="store_true", help="print only")
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    from femconvex.cli.description import describe_scan
    from femconvex.plot.files import picture_path
    from femconvex.scan.traces import Traces

    picture = picture_path(args.output or f"{args.file.absolute().stem}-inspect.png")
    scan, findings, radargram = read_scan(args)
    print(args.file)
    for topic, finding in (findings | describe_scan(scan)).items():
        print(f"  {topic:<16} {finding}", flush=True)
    if not args.no_plots:
        from femconvex.plot.charts.radargram import draw_radargram, is_radargram
        from femconvex.plot.charts.scan import draw_scan

        if isinstance(scan, Traces) and is_radargram(scan):
            draw_radargram(scan, radargram, picture)
        else:
            draw_scan(scan, picture)
        print(f"Picture: {picture}")
