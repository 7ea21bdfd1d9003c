"""One pass of stage one: a mesh, a part of the band, and the minimisations on them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.fem.hermite_grid import Line
from femconvex.fem.parallel import on_every_rank
from femconvex.imaging.image import Image
from femconvex.imaging.settings import InversionSettings
from femconvex.imaging.starts.contrast_source.data_term import DataTerm
from femconvex.imaging.starts.contrast_source.edges import Edges
from femconvex.imaging.starts.contrast_source.functional import Assembly, Functional, Material, TunedAssembly
from femconvex.imaging.starts.contrast_source.system import System
from femconvex.imaging.starts.descent import descend
from femconvex.limits import MAX_CELLS, require_at_most, require_memory
from femconvex.scan.experiments import FEWEST_DATA, Experiments
from femconvex.scan.region import Region

logger = logging.getLogger(__name__)

CARLEMAN = 0.2
"""The default λ."""
_MOST_WAVENUMBERS, FEWEST_SOURCES = 8, 8
# Past so many unknowns a pass leaves out sources, down to the fewest sources or to so many experiments.
# In the shadow of metal a source shows nothing, so it takes more.
_BUDGETS = {False: (80_000, 32), True: (300_000, 64)}
# The basis of an octave. It is complete where the scattered field needed more wavenumbers than a pass takes.
_BASIS_SIZE = 7
# A minimisation has settled when ten steps gain less than this, in χ². An instrument's own error is not
# white, and further steps would only fit it.
_SETTLED, _SETTLED_WITH_ERRORS = 2.0, 16.0
# Regularisation weights are those of a face of this width, and of a cube of twice that.
_UNIT_FACE = 0.05
_TAKE_UP_STEPS = 15


@dataclass(frozen=True)
class Regularisation:
    """The weights of the penalty in χ², for the edges of a target and for its inside."""

    edges: float
    filling: float


@dataclass(frozen=True, eq=False)
class Estimate:
    """Where a minimisation ended.

    Attributes:
        x: This rank's part of the vector. None stands for w = 0.
        sources: The size of w/u₀ over the experiments.
    """

    image: Image
    misfit: float = np.inf
    x: NDArray | None = None
    sources: Image | None = None


class Pass:
    """Collective to make, and so are the methods. ``on_step`` gets the functional after each step."""

    def __init__(
        self,
        experiments: Experiments,
        box: Region,
        cell: float,
        least_tau: float,
        settings: InversionSettings,
        comm: MPI.Comm,
        on_step: Callable[[float], None],
        focus: Image | None = None,
        shadowed: bool = False,
    ) -> None:
        lines = tuple(
            Line(a, b, max(3, round((b - a) / cell))) for a, b in zip(box.lower, box.upper, strict=True)
        )
        cells = float(np.prod([line.cells for line in lines], dtype=float))
        require_at_most(cells, MAX_CELLS, "cells in the mesh of the region (check the units)")
        values, k = cells * 2 ** len(lines) * experiments.components, experiments.k
        smooth = (
            len(k) <= _MOST_WAVENUMBERS and k[-1] < 2.05 * k[0] and len(experiments.soundings[0].sources) == 1
        )
        unknowns, least = _BUDGETS[shadowed]
        wavenumbers = min(len(k), _MOST_WAVENUMBERS)
        sources = max(min(FEWEST_SOURCES, least // wavenumbers), int(unknowns / values / wavenumbers))
        # The ground bends the rays toward the vertical, so half as many traces sample a line.
        fewest = FEWEST_DATA // 2 if experiments.background.interfaces else FEWEST_DATA
        experiments = experiments.thinned(_MOST_WAVENUMBERS, sources, fewest)
        needed = values * sum(
            8 * len(each.receivers) + 400 * len(each.sources) for each in experiments.soundings
        )
        on_every_rank(comm, lambda: require_memory(needed / comm.size, f"a mesh of {cells:,.0f} cells"))
        strength = CARLEMAN if settings.carleman is None else settings.carleman
        self.system = System(experiments, lines, _BASIS_SIZE if smooth else len(k), strength, comm, focus)
        self.data = DataTerm(self.system, least_tau)
        self._settings, self._on_step = settings, on_step
        self.zero = Estimate(
            Image(self.system.axes, np.zeros([len(axis) for axis in self.system.axes], complex))
        )

    def __enter__(self) -> "Pass":
        return self

    def __exit__(self, *error: object) -> None:
        self.system.team.Free()

    @property
    def noise(self) -> float:
        """What noise alone adds to the data's term."""
        return self.data.noise**2 * self.data.count

    def _assembly(self, material: Material) -> Assembly:
        if self._settings.assembly == "tuned":
            return TunedAssembly(self.system, material)
        if material.host_loss:
            raise InputError("the UFL form of this stage one is for a host with no loss: drop --assembly ufl")
        from femconvex.imaging.starts.contrast_source.forms import FormAssembly

        return FormAssembly(self.system, material)

    def take_up(self, image: Image, material: Material) -> Estimate:
        """The fields in the medium that an earlier pass found."""
        return self.minimise(Estimate(image.on(self.system.axes)), material, _TAKE_UP_STEPS, fixed=True)

    def minimise(
        self,
        start: Estimate,
        material: Material,
        steps: int,
        regularisation: Regularisation | None = None,
        fixed: bool = False,
    ) -> Estimate:
        system, shape = self.system, start.image.values.shape
        material = replace(material, host_loss=system.experiments.host(system.experiments.k.mean()).c.imag)
        r = material.nearest(material.contracted(start.image.values.ravel())) * system.allowed
        edges = None
        if regularisation and r.any():
            width = system.cell ** (1 / len(shape)) / _UNIT_FACE
            jump = float(np.quantile(abs(r[abs(r) >= abs(r).max() / 2]), 0.8))
            weight = regularisation.edges * width ** (len(shape) - 1) * self.data.noise**2
            edges = Edges(shape, weight, jump, regularisation.filling / regularisation.edges * width / 2)
        functional = Functional(
            system, self.data, self._assembly(material), material, edges, r if fixed else None
        )
        settled = _SETTLED_WITH_ERRORS if system.experiments.instrument_error else _SETTLED
        vector = functional.vector(start.x, r)
        try:
            descend(
                functional,
                vector,
                self._settings.minimiser or "lbfgs",
                evaluations=steps,
                least_fall=settled * self.data.noise**2,
                on_step=self._on_step,
                preconditioned=False,
            )
            functional.linearise(vector)
            x = functional.own_x(vector)
        finally:
            vector.destroy()
        r = functional.r if edges is None else material.nearest(functional.z) * system.allowed
        logger.debug(
            "%s on %s points, %d data: misfit %.3g, noise %.3g",
            material,
            shape,
            self.data.count,
            functional.misfit,
            self.noise,
        )
        image, sources = (
            Image(system.axes, a.reshape(shape)) for a in (material.contrast(r), functional.source_sizes())
        )
        return Estimate(image, functional.misfit, x, sources)
