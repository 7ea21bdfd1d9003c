"""Options that several commands share."""

import argparse
import math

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


def add_inversion_options(parser: argparse.ArgumentParser) -> None:
    """The fields of ``InversionSettings``, and what to do with the result folder."""
    group = parser.add_argument_group("inversion")
    group.add_argument(
        "--model",
        choices=("map", "bodies"),
        help="the kind of answer: a free map of c, or a few uniform bodies (default: the data choose)",
    )
    group.add_argument(
        "--no-refine",
        action="store_true",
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
        help="share of the echo that the instrument may get wrong (default: measured, if it has several "
        "sources)",
    )
    group.add_argument(
        "--method",
        choices=("radiating", "logarithmic"),
        help="stage one: for any geometry (default), or the paper's system for a planar scan",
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
        help="strength of the Carleman weight; 0 turns it off (default: 0.2; 2 if logarithmic; the "
        "paper's 1.1)",
    )
    group.add_argument(
        "--assembly",
        choices=("tuned", "ufl"),
        default="tuned",
        help="evaluate stage one by batched matrix products (default), or by the slower compiled UFL forms",
    )
    group.add_argument(
        "--paper-settings",
        action="store_true",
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
    return InversionSettings(
        refine=not args.no_refine,
        carleman=args.carleman,
        assembly=args.assembly,
        noise_level=args.noise_level,
        depth=tuple(args.depth) if args.depth else None,
        paper=args.paper_settings,
        method=args.method,
        minimiser=args.minimiser,
        region=tuple(args.region) if args.region else None,
        instrument_error=args.instrument_error,
        model=args.model,
    )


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
