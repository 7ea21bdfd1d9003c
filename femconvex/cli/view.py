"""``femconvex view``: the interactive window, or pictures where there is no display."""

import argparse
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", type=Path, metavar="DIR", help="a folder that 'invert' or 'demo' wrote")
    parser.epilog = (
        "The window has an isosurface with a threshold slider, three slices, and switches for the\n"
        "loss, a map's uncertainty and stage one. With no display, the pictures that DIR lacks are\n"
        "written there instead."
    )


def run(args: argparse.Namespace) -> None:
    from femconvex.io.results import load_result
    from femconvex.plot.canvas.rendering import window_problem

    result = load_result(args.directory)
    problem = window_problem()
    if problem is None:
        from femconvex.plot.viewer import Viewer

        Viewer(result).plotter.show()
        return

    from femconvex.io.atomic import atomic_write
    from femconvex.plot.pictures import write_pictures

    directory = args.directory if args.directory.is_dir() else args.directory.parent
    print(f"No window can open: {problem}. Pictures instead:", flush=True)
    with TemporaryDirectory() as scratch:
        for picture in write_pictures(result, Path(scratch)):
            path = directory / picture.name
            # A demo's pictures also show the truth, which the saved result does not hold.
            if path.exists():
                print(f"  {path} (already there)")
                continue
            with atomic_write(path) as draft:
                shutil.copyfile(picture, draft)
            print(f"  {path}")
