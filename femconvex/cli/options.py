"""Options that several commands share."""

import argparse
import math
from dataclasses import fields
from pathlib import Path

from femconvex.imaging.settings import InversionSettings


def add_noise_options(parser: argparse.ArgumentParser, default: str) -> None:
    """``--noise``, which is None unless given, and ``--seed``."""
    parser.add_argument(
        "--noise",
        type=_fraction,
        metavar="FRACTION",
        help=f"relative noise added to the simulated data (default: {default})",
    )
    parser.add_argument("--seed", type=_seed, default=0, help="seed of that noise (default: 0)")


def add_scan_output(parser: argparse.ArgumentParser, name: str) -> None:
    """``-o`` and ``--force``, for a command that writes a scan."""
    text = "the scan to write: .npz, .h5 or .mat"
    parser.add_argument("-o", "--output", type=Path, required=True, metavar=name, help=text)
    parser.add_argument("--force", action="store_true", help=f"replace {name} if it exists")


def add_inversion_options(parser: argparse.ArgumentParser) -> None:
    """The fields of ``InversionSettings``, and what to do with the result folder."""
    group = parser.add_argument_group("inversion")
    group.add_argument(
        "--model",
        choices=("map", "bodies"),
        help="the kind of answer: a free map of c, or a few uniform bodies (default: the data choose)",
    )
    group.add_argument(
        "--wave",
        choices=("sound",),
        help="let targets differ in density too, or be rigid (implied by a stated speed of sound)",
    )
    group.add_argument(
        "--no-refine",
        action="store_false",
        dest="refine",
        help="stop after stage one: an image and its targets, but no intervals and no verdict",
    )
    group.add_argument(
        "--depth",
        type=float,
        nargs=2,
        metavar=("MIN", "MAX"),
        help="distances from the detector plane between which the targets lie, in the scan's length unit",
    )
    group.add_argument(
        "--region",
        type=float,
        nargs="+",
        metavar="LIMIT",
        help="the box to search: XMIN XMAX YMIN YMAX, and in 3D ZMIN ZMAX (default: found from the data)",
    )
    group.add_argument(
        "--instrument-error",
        type=float,
        metavar="FRACTION",
        help="share of the scattered field that the instrument may get wrong (default: measured, if the "
        "scan has several sources)",
    )
    group.add_argument(
        "--method",
        choices=("radiating", "logarithmic", "linear"),
        help="stage one: radiating is contrast-source inversion, for any geometry; logarithmic is the "
        "paper's system on a DOLFINx mesh, for a planar scan or in transmission; linear is a quick Rytov or "
        "Born image with no stage two (default: logarithmic through a large, soft object, else radiating)",
    )
    group.add_argument(
        "--minimiser",
        choices=("gradient", "lbfgs", "gauss-newton"),
        help="for stage one; gradient is the paper's Algorithm 1 (default: lbfgs, or gauss-newton if "
        "logarithmic)",
    )
    group.add_argument(
        "--noise-level",
        type=float,
        metavar="FRACTION",
        help="root-mean-square noise of one sample, relative to the field (default: estimated)",
    )
    group.add_argument(
        "--carleman",
        type=float,
        metavar="LAMBDA",
        help="strength of the Carleman weight; 0 turns it off (default: 0.2; if logarithmic, 2 on a plane "
        "and 0.5 in transmission; 1.1 with --paper-settings)",
    )
    group.add_argument(
        "--assembly",
        choices=("tuned", "ufl"),
        default="tuned",
        help="evaluate stage one with NumPy (default), or with FEniCSx from its UFL forms, which is "
        "slower. In transmission the logarithmic method always takes its UFL form",
    )
    group.add_argument(
        "--paper-settings",
        action="store_true",
        dest="paper",
        help="run the logarithmic stage one with the paper's literal settings",
    )
    group = parser.add_argument_group("result folder")
    group.add_argument("--no-plots", action="store_true", help="draw no pictures")
    group.add_argument("--force", action="store_true", help="replace an earlier result or checkpoint in DIR")
    group.add_argument(
        "--resume", action="store_true", help="continue an interrupted run from its checkpoint"
    )


def settings_from_arguments(args: argparse.Namespace) -> InversionSettings:
    """The settings that the options of ``add_inversion_options`` describe."""
    given = {field.name: getattr(args, field.name) for field in fields(InversionSettings)}
    given |= {name: tuple(value) for name, value in given.items() if isinstance(value, list)}
    return InversionSettings(**given)


def _fraction(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < 1:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a fraction from 0 to below 1; write ten percent as 0.1"
        )
    return value


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 up")
    return int(text)
