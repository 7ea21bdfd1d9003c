"""Stage one from end to end: from w = 0, in passes up the band and in toward the targets."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.hooks import Progress, Saver
from femconvex.imaging.image import Convexified, Image, pieces
from femconvex.imaging.settings import InversionSettings
from femconvex.imaging.starts.contrast_source.functional import LARGEST_CONTRAST, Material
from femconvex.imaging.starts.contrast_source.passes import (
    CARLEMAN,
    FEWEST_SOURCES,
    Estimate,
    Pass,
    Regularisation,
)
from femconvex.scan.experiments import Experiments
from femconvex.scan.locate import scatterers
from femconvex.scan.region import Region

_MOST_POINTS, _FEWEST_POINTS, _MOST_VALUES = {2: 9000, 3: 6000}, 2500, 45_000
# The next mesh holds what is joined to a piece by this share of its value, as foam is to a rod inside it.
# A blurred image of that is wider in 3D, and a mesh dearer.
_SKIRT = {2: 0.1, 3: 0.25}
_FEWEST_WAVENUMBERS, _BAND_RATIO = 3, 2.1
# Loss, voids and metal are kept if the misfit falls so much with them.
_CLEARLY_BETTER = 1.4
# A dielectric this strong may stand for metal, however well it fits.
_STRONG = 8
# A piece rings inside if it is this many of its own wavelengths across. That holds even while it is too wide.
_RINGING = 0.75
# In wavelengths: the width over which ``_concentrated`` draws a target together.
_BLUR = 0.12


@dataclass(frozen=True)
class _Kind:
    """Of pass. ``cell`` is in its shortest wavelengths, and ``focused`` is whether the weight follows w.

    A small τ finds the targets soonest. A larger one weighs the data more nearly by their noise, which
    fixes c.
    """

    cell: float
    tau: float
    regularisation: Regularisation
    focused: bool


_SEEKING = _Kind(0.24, 0.08, Regularisation(edges=0.3, filling=0.9), focused=False)
_CLOSING = _Kind(0.17, 0.04, Regularisation(edges=0.03, filling=0.09), focused=True)
_FINAL = _Kind(0.1, 0.25, Regularisation(edges=1.2, filling=0.36), focused=False)
_FINAL_IF_RINGING = _Kind(0.1, 0.12, Regularisation(edges=0.6, filling=0.18), focused=True)


@dataclass
class _State:
    """Between two passes.

    ``top`` is the highest k of the last one, and ``passes`` is -1 after the final one.
    """

    box: Region
    image: Image | None = None
    sources: Image | None = None
    general: bool = False
    top: float = 0.0
    passes: int = 0
    basis_size: int = 0
    history: list[float] = field(default_factory=list)

    def stored(self) -> dict[str, NDArray]:
        assert self.image is not None and self.sources is not None
        named = {name: getattr(self, name) for name in ("general", "top", "passes", "basis_size", "history")}
        named |= {
            "box": [self.box.lower, self.box.upper],
            "image": self.image.values,
            "sources": self.sources.values,
        }
        named |= {f"axis {number}": axis for number, axis in enumerate(self.image.axes)}
        return {f"radiating/{name}": np.array(value) for name, value in named.items()}

    @classmethod
    def restored(cls, stored: Mapping[str, NDArray], region: Region) -> "_State":
        values = stored["radiating/image"]
        image = Image([stored[f"radiating/axis {number}"] for number in range(values.ndim)], values)
        plain = (
            stored[f"radiating/{name}"].tolist()
            for name in ("general", "top", "passes", "basis_size", "history")
        )
        sources = Image(image.axes, stored.get("radiating/sources", abs(values)))
        return cls(region.around(*stored["radiating/box"]), image, sources, *plain)


def convexify(
    experiments: Experiments,
    settings: InversionSettings,
    comm: MPI.Comm,
    progress: Progress,
    resumed: Mapping[str, NDArray],
    save: Saver,
) -> Convexified:
    """Goes on from the last pass that ``resumed`` holds, if any. Collective."""
    resuming = "radiating/image" in resumed
    state = _State.restored(resumed, experiments.region) if resuming else _State(_first_box(experiments))
    progress("convexifying", len(state.history), None)

    def on_step(value: float) -> None:
        state.history.append(value)
        progress("convexifying", len(state.history), None)

    while state.passes >= 0:
        reach = _highest_k(experiments, state.box, (_CLOSING if state.passes else _SEEKING).cell)
        rings = state.image is not None and _rings(state.image)
        if state.passes == 0:
            work, kind, state.top = _seek, _SEEKING, _lowest_band(experiments, reach)
        elif state.passes <= 1 + rings or reach > 1.3 * state.top:
            work, kind, state.top = _close_in, _CLOSING, min(reach, _BAND_RATIO * state.top)
        else:
            work, kind, state.top = _finish, _FINAL_IF_RINGING if rings else _FINAL, reach
        wavelength = 2 * np.pi / state.top
        affordable = 2 * (state.box.size.prod() / _most_points(experiments)) ** (1 / experiments.dimension)
        band = experiments.keeping(lambda each: each.k <= state.top)
        cell = float(np.clip(affordable, kind.cell * wavelength, _SEEKING.cell * wavelength))
        focus = state.sources if kind.focused else None
        with Pass(band, state.box, cell, kind.tau, settings, comm, on_step, focus, state.general) as run:
            estimate, state.basis_size = work(run, state, kind.regularisation), run.system.basis_size
            state.image, state.sources = estimate.image, estimate.sources
            silent = (
                run.data.energy < run.noise * (1 + 4 / np.sqrt(max(run.data.count, 1))) and state.top == reach
            )
        state.box = _around(estimate, state.box, (0.2 if state.passes == 0 else 0.12) * wavelength)
        # Further passes would only fit the errors of rough data.
        state.passes = -1 if work is _finish or silent or experiments.are_rough else state.passes + 1
        save(state.stored())
    assert state.image is not None
    used = {
        "method": "radiating",
        "minimiser": settings.minimiser or "lbfgs",
        "carleman": CARLEMAN if settings.carleman is None else settings.carleman,
        "basis_size": state.basis_size,
        "cells": [len(axis) // 2 for axis in state.image.axes],
    }
    note = (
        "This is the convexified image alone. Its values are low for strong or deep targets, and unchecked."
    )
    return Convexified(_levelled(state.image), state.history, used, note)


def _seek(run: Pass, state: _State, regularisation: Regularisation) -> Estimate:
    plain = run.minimise(run.minimise(run.zero, Material(2.0), 30), Material(1.3), 30, regularisation)
    if plain.misfit < run.noise and abs(plain.image.values).max() < _STRONG:
        return plain
    material = Material(1.0, general=True)
    return _either(
        state, plain, run.minimise(run.minimise(run.zero, material, 25), material, 25, regularisation)
    )


def _either(state: _State, plain: Estimate, general: Estimate) -> Estimate:
    """The estimate with loss, voids and metal, if the data call for them."""
    state.general = bool(plain.misfit > (0.5 if _is_saturated(plain) else _CLEARLY_BETTER) * general.misfit)
    return general if state.general else plain


def _close_in(run: Pass, state: _State, regularisation: Regularisation) -> Estimate:
    assert state.image is not None
    concentrate = state.passes == 1 and run.system.experiments.dimension == 3
    start = run.take_up(
        _concentrated(state.image) if concentrate else state.image, Material(1.0, state.general)
    )
    estimate = _either(
        state, *(run.minimise(start, Material(1.0, a), 20, regularisation) for a in (False, True))
    )
    return run.minimise(estimate, Material(1.0, state.general), 20, regularisation)


def _finish(run: Pass, state: _State, regularisation: Regularisation) -> Estimate:
    assert state.image is not None
    # Contraction would make a spike cheap. Metal needs it all the same.
    material = Material(1.0 if state.general else 0.1, state.general)
    # Free steps first make the image too sharp. From that side, the penalties reach their balance sooner.
    estimate = run.minimise(run.take_up(state.image, material), material, 30)
    if _is_saturated(estimate) and not state.general:
        material = Material(1.0, general=True)
        estimate = run.minimise(run.take_up(state.image, material), material, 30)
    # Among layers this stage lacks the waves that come back from an interface, so it stops sooner.
    return run.minimise(
        estimate, material, 40 if run.system.experiments.background.interfaces else 150, regularisation
    )


def _rings(image: Image) -> bool:
    found = pieces(image.evenly(image.steps.min() / 1.5))
    return any(
        each.volume ** (1 / len(image.axes)) * abs(1 + each.value) ** 0.5 > _RINGING
        for each in found
        if abs(each.value) > abs(found[0].value) / 2
    )


def _first_box(experiments: Experiments) -> Region:
    """The region, or if that is too large to mesh, its part around the scatterers that the data show."""
    region = experiments.region
    if _highest_k(experiments, region, _SEEKING.cell) >= experiments.k[-1] or not len(
        found := scatterers(experiments.soundings, region)
    ):
        return region
    return region.around(found.min(axis=0) - 0.7, found.max(axis=0) + 0.7)


def _highest_k(experiments: Experiments, box: Region, cell: float) -> float:
    """The most at which a mesh of the box, with cells of that share of a wavelength, is small enough."""
    dimension = len(box.size)
    affordable = np.pi * cell * (_most_points(experiments) / box.size.prod()) ** (1 / dimension)
    return float(np.clip(affordable, experiments.k[:_FEWEST_WAVENUMBERS][-1], 2 * np.pi + 1e-9))


def _lowest_band(experiments: Experiments, top: float) -> float:
    """The top of the first pass's band: about an octave, at which a large target is still simple."""
    while np.count_nonzero(experiments.k <= top / _BAND_RATIO) >= _FEWEST_WAVENUMBERS:
        top /= _BAND_RATIO
    return top


def _around(estimate: Estimate, box: Region, margin: float) -> Region:
    """The part of the box that holds the image's pieces, what faintly clings to them, and strong sources."""
    assert estimate.sources is not None
    image, sources = estimate.image.evenly(estimate.image.steps.min() / 1.5), estimate.sources
    size, kept = abs(image.values), np.zeros(image.values.shape, bool)
    for piece in pieces(image):
        labels = ndimage.label(
            size > min(_SKIRT[size.ndim] * abs(piece.value), size[piece.inside].max() / 2)
        )[0]
        kept |= piece.inside | np.isin(labels, labels[piece.inside & (labels > 0)])
    if not kept.any():
        return box
    points = np.c_[
        image.points(kept), sources.points(sources.values > _SKIRT[size.ndim] * sources.values.max())
    ]
    return box.around(points.min(axis=1) - margin, points.max(axis=1) + margin)


def _is_saturated(estimate: Estimate) -> bool:
    """Metal shows first as a dielectric with the largest c that is allowed."""
    return bool(np.count_nonzero(estimate.image.values.real > 0.95 * LARGEST_CONTRAST) > 3)


def _most_points(experiments: Experiments) -> float:
    """In a mesh. With many experiments there must be fewer."""
    fields = len(experiments.thinned(1, FEWEST_SOURCES).soundings[0].sources) * experiments.components
    return float(np.clip(_MOST_VALUES / fields, _FEWEST_POINTS, _MOST_POINTS[experiments.dimension]))


def _concentrated(image: Image) -> Image:
    """With each target smaller and stronger. A descent widens one far sooner than it narrows it."""
    image = image.evenly(_BLUR / 2.5)
    size = abs(image.values)
    blurred = ndimage.gaussian_filter(size, 2.5, mode="constant")
    core = (blurred / (ndimage.maximum_filter(blurred, 11) + 1e-9)) ** 4
    before, after = (ndimage.gaussian_filter(a, 6, mode="constant") for a in (size, size * core))
    return Image(image.axes, image.values * core * np.minimum(before / (after + 1e-9), 4))


def _levelled(image: Image) -> Image:
    """Without the overshoot of each piece: its highest tenth is cut to the level of the rest."""
    image = image.evenly(image.steps.min() / 1.5, image.steps.min() / 2)
    limits = np.full(image.values.shape, np.inf)
    for piece in reversed(pieces(image)):
        limits[piece.inside] = np.quantile(abs(image.values[piece.inside]), 0.9)
    return Image(image.axes, image.values / np.maximum(abs(image.values) / limits, 1))
