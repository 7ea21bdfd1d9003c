"""The ``femconvex`` command: parses the arguments and hands them to the command's module.

Nothing heavy is imported here, so that ``--help`` answers at once.
"""

import argparse
import logging
import os
import re
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from importlib import import_module
from io import StringIO
from typing import Any, NoReturn

from femconvex import __version__
from femconvex.cli.failures import BAD_INPUT, after_first_rank, run_alone, run_together, stopping_on_signals
from femconvex.cli.launcher import (
    environment_without_launcher,
    launcher_rank,
    launcher_size,
    prepare_environment,
)
from femconvex.cli.terminal import spell_out_what_cannot_be_printed

COMMANDS = {
    "demo": "run a built-in example, from simulated data to pictures",
    "invert": "turn a scan into a 2D or 3D image of c, with its uncertainty and a verdict",
    "simulate": "compute the scan of a scene",
    "inspect": "say what a scan file holds, and plot it",
    "convert": "write a scan in the native format",
    "view": "look at a result in a window",
    "doctor": "check the installation",
}
_COLLECTIVE = ("demo", "invert", "simulate")

_TERMS = """\
c is the relative permittivity, or for sound the squared ratio of the background's speed to the
local speed. "The paper" is T. T. Le and L. H. Nguyen, "The gradient descent method for the
convexification to solve boundary value problems of quasi-linear PDEs and a coefficient inverse
problem"."""
_DESCRIPTION = f"""\
Image a medium from the microwaves or the sound that it scatters, with no first guess.

{_TERMS}

Stage one makes an image of c. Through a large, soft object it is the paper's system, on FEniCSx
('demo tissue'), and otherwise by default contrast-source inversion. Stage two fits a free map or a
few bodies to the data. Those two run on NumPy, SciPy and PETSc/TAO. FEniCSx also runs the
library's Carleman convexification ('demo cauchy') and '--assembly ufl'."""
_EPILOG = """\
examples:
  femconvex demo ring -o ring
  femconvex inspect scan.csv --source 0 0 -400 --plane -100
  mpirun -n 2 femconvex invert scan.npz -o result

'femconvex COMMAND --help' lists a command's options.
Exit status: 0 done, 1 the solver failed, 2 bad input, usage or installation."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would turn `invert --noise` into `--noise-level` without a word.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)
        # Before Python 3.14, argparse takes -4e-3 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"femconvex: error: {message}. See '{self.prog} --help'.\n")


class _LevelFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        label = "warning: " if record.levelno >= logging.WARNING else ""
        return label + record.message


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    prepare_environment()
    spell_out_what_cannot_be_printed()
    try:
        args = _parse(list(sys.argv[1:] if arguments is None else arguments))
    except SystemExit as stop:
        return after_first_rank(int(stop.code or 0))
    with ExitStack() as cleanup:
        _show_log(args.verbose, cleanup)
        if args.command in _COLLECTIVE:
            return _run_on_all_ranks(lambda: args.run(args))
        return _run_on_first_rank(lambda: args.run(args))


def build_parser(command: str | None) -> argparse.ArgumentParser:
    """The parser, with the options of ``command`` alone, so that no other module is imported."""
    parser = _Parser(prog="femconvex", description=_DESCRIPTION, epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=f"femconvex {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True, title="commands")
    for name, summary in COMMANDS.items():
        terms = f"\n\n{_TERMS}" if name in _COLLECTIVE else ""
        description = f"{summary[0].upper()}{summary[1:]}.{terms}"
        subparser = commands.add_parser(name, help=summary, description=description)
        if name == command:
            module = import_module(f"femconvex.cli.{name}")
            module.add_arguments(subparser)
            subparser.add_argument("-v", "--verbose", action="store_true", help="log each step of the work")
            subparser.set_defaults(run=module.run, parser=subparser)
    return parser


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = build_parser(next((word for word in arguments if not word.startswith("-")), None))
    with ExitStack() as silence:
        if launcher_rank() > 0:
            silence.enter_context(redirect_stdout(StringIO()))
            silence.enter_context(redirect_stderr(StringIO()))
        if not arguments:
            parser.exit(BAD_INPUT, parser.format_help())
        args, unknown = parser.parse_known_args(arguments)
        if unknown:
            args.parser.error(f"unrecognised arguments: {' '.join(unknown)}")
    return args


def _show_log(verbose: bool, cleanup: ExitStack) -> None:
    handler = logging.StreamHandler() if launcher_rank() == 0 else logging.NullHandler()
    handler.setFormatter(_LevelFormatter())
    logger = logging.getLogger("femconvex")
    cleanup.callback(logger.setLevel, logger.level)
    cleanup.callback(logger.removeHandler, handler)
    logger.setLevel(logging.INFO if verbose else logging.WARNING)
    logger.addHandler(handler)


def _run_on_first_rank(work: Callable[[], None]) -> int:
    if launcher_rank() > 0:
        return 0
    # The other ranks are gone, so MPI must not wait for them if something loads it.
    for name in os.environ.keys() - environment_without_launcher().keys():
        del os.environ[name]
    return run_alone(work)


def _run_on_all_ranks(work: Callable[[], None]) -> int:
    from femconvex.fem.backend import require_fenicsx

    # Until MPI has started, Ctrl-C must kill every rank outright: a survivor would wait for ever.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        from mpi4py import MPI
    except (ImportError, OSError, RuntimeError):
        return run_alone(require_fenicsx)  # which says what to install
    if MPI.COMM_WORLD.size == 1 < launcher_size():
        logging.getLogger("femconvex").warning(
            "%d processes were started, but MPI does not join them, so each runs alone. To share one run, "
            "give srun --mpi=pmix or --mpi=pmi2, or use the mpirun of this environment.",
            launcher_size(),
        )
    with stopping_on_signals():
        return run_together(MPI.COMM_WORLD, require_fenicsx) or run_together(MPI.COMM_WORLD, work)
