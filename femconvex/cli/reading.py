"""The options shared by the commands that read a measurement."""

import argparse
import dataclasses
import logging
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from femconvex.errors import InputError
from femconvex.io.options import CHOICES, ReadOptions, spelled

if TYPE_CHECKING:
    from femconvex.io.measurements import Reading

logger = logging.getLogger(__name__)

_FILE_HELP = "the scan: a table, NumPy, HDF5, MATLAB, a radar line and more, or a folder of Touchstone files"


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add the argument ``file``, and the options that say what a file does not."""
    parser.add_argument("file", type=Path, metavar="FILE", help=_FILE_HELP)

    def add_choice(group: Any, option: str, text: str) -> None:
        flag = "--" + option.replace("_", "-")
        group.add_argument(flag, type=partial(spelled, option), choices=CHOICES[option], help=text)

    setup = parser.add_argument_group("the set-up of the scan (lengths in the file's unit)")
    point: dict[str, Any] = {"nargs": 3, "type": float, "metavar": ("X", "Y", "Z")}
    setup.add_argument("--source", **point, help="position of the point source")
    setup.add_argument("--direction", **point, help="where a plane wave travels, in place of --source")
    setup.add_argument("--plane", type=float, metavar="Z", help="z of the detector plane")
    setup.add_argument(
        "--speed", type=float, metavar="M/S", help="wave speed in the background (default: light in vacuum)"
    )
    setup.add_argument(
        "--reference", metavar="FILE", help="the same scan with no target; removes gain and fixed clutter"
    )
    add_choice(
        setup,
        "polarisation",
        "the scan is that component of the electric field, from a source polarised alike; none for a scalar "
        "field; tm or te for an Institut Fresnel file",
    )
    setup.add_argument(
        "--band",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="frequencies to keep, in the file's unit, or Hz for time traces (default: all, or the pulse's)",
    )
    add_choice(setup, "field", "whether the samples include the incident wave (default: total)")
    add_choice(
        setup,
        "time_convention",
        "physics is exp(-iwt); engineering is exp(+jwt), as in network analysers (default: detected)",
    )

    ground = parser.add_argument_group("the surroundings (auto in place of a number estimates it)")
    ground.add_argument(
        "--medium",
        nargs=2,
        metavar=("PERMITTIVITY", "CONDUCTIVITY"),
        help="the medium around the antennas, with its conductivity in S/m (default: air)",
    )
    ground.add_argument(
        "--layer",
        nargs=3,
        action="append",
        dest="layers",
        metavar=("TOP", "PERMITTIVITY", "CONDUCTIVITY"),
        help="a flat layer from the height TOP (y in 2D, z in 3D) down to the next; repeat it for more",
    )
    radar = parser.add_argument_group("a radar line (default: as its header says)")
    radar.add_argument("--step", type=float, metavar="METRES", help="distance from one trace to the next")
    radar.add_argument("--offset", type=float, metavar="METRES", help="distance between the two antennas")

    layout = parser.add_argument_group("the layout of the file (an error says when one is needed)")
    add_choice(layout, "format", "how to read a text file that does not show it")
    add_choice(layout, "length_unit", "unit of x and y")
    add_choice(layout, "frequency_unit", "unit of the frequencies")
    add_choice(layout, "time_unit", "unit of the times")
    add_choice(layout, "magnitude_unit", "scale of the magnitudes")
    add_choice(layout, "phase_unit", "unit of the phases")
    layout.add_argument(
        "--name",
        action="append",
        dest="names",
        metavar="ROLE=NAME",
        help="the array or column that plays a role, such as u=S21 or reference=air; may be repeated",
    )
    layout.add_argument(
        "--columns",
        type=lambda text: text.split(","),
        metavar="A,B,...",
        help="the header of a table that has none, such as x,y,frequency,re,im",
    )
    layout.add_argument(
        "--axes",
        metavar="LETTERS",
        help="order of the axes of the field's array, such as yxk: k is frequency or time, r a list of "
        "receivers, s the sources",
    )
    add_choice(layout, "decimal", "decimal mark of a table")
    layout.add_argument(
        "--skip-missing",
        action="store_true",
        help="leave out what is NaN in a plane's array, or cut short, and do not refuse the file",
    )


def _options(args: argparse.Namespace) -> ReadOptions:
    options = {field.name: getattr(args, field.name) for field in dataclasses.fields(ReadOptions)}
    for pair in options["names"] or ():
        if "=" not in pair:
            raise InputError(f"--name {pair} has no role: write ROLE=NAME, such as u=S21")
    options["names"] = dict(pair.split("=", 1) for pair in options["names"] or ())
    return ReadOptions(**options)


def read_scan(args: argparse.Namespace) -> "Reading":
    """The scan in ``args.file``, and what was understood about it. Serial. Logs warnings."""
    from femconvex.io.measurements import read_with_findings
    from femconvex.scan.calibration.survey import sampling_warnings

    reading = read_with_findings(args.file, _options(args))
    for warning in sampling_warnings(reading.scan):
        logger.warning("%s", warning)
    return reading
