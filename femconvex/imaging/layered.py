"""The inversion in a stated medium or among layers: their estimated numbers, and long lines."""

import itertools
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.backgrounds.layers import estimated_in, with_numbers
from femconvex.fem.parallel import on_every_rank
from femconvex.hooks import no_progress
from femconvex.imaging.ground import Ground, improved, with_doubt
from femconvex.imaging.intake import take_in
from femconvex.imaging.result import Result
from femconvex.imaging.selection import strongest_bodies
from femconvex.imaging.settings import InversionSettings
from femconvex.imaging.stages import Outcome, Run, both_stages
from femconvex.imaging.starts.linear import born_image
from femconvex.imaging.starts.migrated import migrated
from femconvex.imaging.units import in_units_of
from femconvex.imaging.windows import Window, cropped, joined, loudest, windows_of
from femconvex.models.bodies import Bodies
from femconvex.scan.calibration.ground import has_one_offset
from femconvex.scan.frame import Frame
from femconvex.scan.migration import is_line
from femconvex.scan.surroundings import host_layer
from femconvex.scan.traces import Traces
from femconvex.waves.model import Problem, Work

logger = logging.getLogger(__name__)

_MOST_ROUNDS = 5


def invert_among_layers(traces: Traces, settings: InversionSettings, run: Run) -> Result:
    """In the user's units. On a long line, the loudest window decides the host and the layers. Collective."""
    if settings.method == "linear" and is_line(traces) and traces.source_polarisations is None:
        return in_units_of(traces, on_every_rank(run.comm, lambda: migrated(traces, settings)), 1)
    densest = int(traces._wavenumbers()[:, -1].real.argmax())
    windows = windows_of(traces, Frame.of(traces, densest).wavelength, settings.region)
    pilot = traces._with_rows(loudest(traces, windows).rows) if windows else traces
    layer = on_every_rank(run.comm, lambda: host_layer(pilot, settings.region))
    outcome = ground = None
    if estimated_in(traces.layers) and settings.refine:
        pilot, outcome, ground = _with_settled_layers(
            pilot, _within(settings, pilot) if windows else settings, run, layer
        )
        traces = traces._with_layers(pilot.layers)
    if windows:
        result = _by_windows(traces, windows, settings, run, layer, Frame.of(traces, densest).wavelength)
    else:
        result = (outcome or both_stages(traces, settings, run, layer)).result
    result = in_units_of(traces, result, layer)
    return result if ground is None else with_doubt(result, traces.layers, ground)


def _with_settled_layers(
    traces: Traces, settings: InversionSettings, run: Run, layer: int
) -> tuple[Traces, Outcome, Ground | None]:
    """The targets and the layers in turn, until the layers stay within their doubt."""
    if "layers/numbers" in run.state:
        traces = traces._with_layers(with_numbers(traces.layers, run.state["layers/numbers"]))
    else:
        traces = _with_rough_layers(traces, settings, run.comm, layer)
    for number in itertools.count(int(run.state.get("layers/round", 0)) + 1):
        outcome = both_stages(_as_searched(traces), settings, run, layer)
        ground = None if outcome.best is None else improved(traces, outcome.intake, outcome.best, run.comm)
        logger.debug("Round %d is %s, and leads to %s", number, outcome.result.verdict, ground)
        if ground is None or ground.is_settled or number >= _MOST_ROUNDS:
            break
        traces = traces._with_layers(ground.layers)
        # Otherwise the next round starts from this one's image and targets, as a resumed run does.
        if ground.is_far:
            run.state.clear()
        numbers = [getattr(ground.layers[n], name) for n, name in estimated_in(ground.layers)]
        run.save({"layers/numbers": np.array(numbers), "layers/round": np.array(number)})
    return traces, outcome, ground


def _with_rough_layers(traces: Traces, settings: InversionSettings, comm: MPI.Comm, layer: int) -> Traces:
    """From the strongest bodies alone. A full search would take up their error with needless parts."""
    for _ in range(_MOST_ROUNDS):
        intake = on_every_rank(comm, partial(take_in, _as_searched(traces), settings, layer))
        image = on_every_rank(comm, partial(born_image, intake.experiments)).image
        *_, bodies = strongest_bodies(Problem(intake.experiments, comm, Work(comm)), image, Bodies())
        ground = improved(traces, intake, bodies, comm)
        logger.debug("%s leads to %s", bodies.medium, ground)
        if ground.is_settled or (abs(ground.steps) <= ground.deviations).all():
            break
        traces = traces._with_layers(ground.layers)
    return traces


def _as_searched(traces: Traces) -> Traces:
    """With one offset, a gain for each frequency takes up what a wrong guess leaves of the direct wave."""
    return replace(traces, unknown_pulse=True) if has_one_offset(traces) else traces


def _within(settings: InversionSettings, traces: Traces) -> InversionSettings:
    """With the user's region cut to the stretch of a window."""
    if settings.region is None:
        return settings
    x, (low, high, *heights) = traces.receivers[:, 0], settings.region
    return replace(
        settings, region=(max(low, x.min() - np.ptp(x) / 4), min(high, x.max() + np.ptp(x) / 4), *heights)
    )


def _by_windows(
    traces: Traces,
    windows: Sequence[Window],
    settings: InversionSettings,
    run: Run,
    layer: int,
    wavelength: float,
) -> Result:
    """Each rank takes one window at a time, alone."""
    comm, results = run.comm, list[Result]()

    def one(number: int) -> tuple[Result, Mapping[str, NDArray]] | None:
        if number >= len(windows):
            return None
        prefix, part = f"window {number}/", traces._with_rows(windows[number].rows)
        state = {name.removeprefix(prefix): a for name, a in run.state.items() if name.startswith(prefix)}
        result = both_stages(
            part,
            _within(settings, part),
            Run(MPI.COMM_SELF, no_progress, state, state.update, is_window=True),
            layer,
        ).result
        return cropped(result, windows[number], wavelength), {prefix + name: a for name, a in state.items()}

    for first in range(0, len(windows), comm.size):
        run.progress("inverting windows", first, len(windows))
        done = [each for each in comm.allgather(on_every_rank(comm, partial(one, first + comm.rank))) if each]
        results += [result for result, _ in done]
        run.save({name: array for _, state in done for name, array in state.items()})
    whole = joined(traces, windows, results, wavelength)
    return replace(
        whole,
        settings=whole.settings | {"ranks": comm.size, "region": settings.region and list(settings.region)},
    )
