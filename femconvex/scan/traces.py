"""A scan with any sources and any receivers, in the user's units and coordinates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femconvex.backgrounds.layers import (
    Layer,
    angular_frequencies,
    background_of,
    checked_layers,
    wavenumbers,
)
from femconvex.backgrounds.material import SPEED_OF_LIGHT, is_sound
from femconvex.backgrounds.protocol import Background
from femconvex.errors import InputError
from femconvex.scan.antennas import Antennas
from femconvex.scan.checks import checked, checked_speed, checked_wavenumbers, unit_vectors


@dataclass(frozen=True, eq=False, kw_only=True)
class Traces:
    """The total field for n pairs of a source and a receiver, with time dependence exp(-iωt).

    Points have d = 2 or 3 coordinates. A point source is exp(ikr)/4πr in 3D, and the line (i/4) H₀(kr)
    in 2D. The arguments are checked and become arrays of doubles, sorted by wavenumber.

    Attributes:
        receivers: (n, d), where each trace was recorded.
        k: (nk), wavenumbers in the medium around the antennas. If they are complex, their imaginary parts
            become the ``attenuation``.
        u: (n, nk), NaN where it was not measured. It may carry a constant complex gain. Where a
            receiver stands on its own source, it is the scattered field alone.
        sources: (n, d), each trace's point source. Give this or ``directions``.
        directions: (n, d), the unit vector along which each trace's plane wave travels.
        source_polarisations, receiver_polarisations: (n, d). With both, the sources are dipoles or
            polarised waves, and ``u`` is that component of the electric field.
        length_unit: Label of the unit of length, such as "mm". Empty if unknown.
        instrument_error: The share of the scattered field that the instrument is known to get wrong, beyond
            its noise.
        speed: Of the wave in the background, in m/s, if that is known. It gives the results their units.
        attenuation: (nk), the imaginary part of each wavenumber, in a medium that absorbs.
        layers: From the top down. The first is the medium around the antennas, and may be left out.
            With them, ``k`` is the real part of the wavenumber there, and they set the ``speed``.
        unknown_pulse: The gain differs from one frequency to the next, and only the direct wave shows it.
    """

    receivers: NDArray
    k: NDArray
    u: NDArray
    sources: NDArray | None = None
    directions: NDArray | None = None
    source_polarisations: NDArray | None = None
    receiver_polarisations: NDArray | None = None
    length_unit: str = ""
    instrument_error: float = 0.0
    speed: float | None = None
    attenuation: NDArray | None = None
    layers: Sequence[Layer] = ()
    unknown_pulse: bool = False

    def __post_init__(self) -> None:
        self._set("receivers", checked("receivers", self.receivers, (-1, -1)))
        shape = self.receivers.shape
        if shape[1] not in (2, 3):
            raise InputError(f"receivers has shape {shape}: give one row a trace, of 2 or 3 coordinates")
        if (self.sources is None) == (self.directions is None):
            raise InputError("give either sources or the directions of plane waves, and not both")
        if (self.source_polarisations is None) != (self.receiver_polarisations is None):
            raise InputError("give both source_polarisations and receiver_polarisations, or neither")
        for name in ("sources", "directions", "source_polarisations", "receiver_polarisations"):
            if (value := getattr(self, name)) is not None:
                self._set(name, (checked if name == "sources" else unit_vectors)(name, value, shape))
        if self.directions is not None and self.source_polarisations is not None:
            slant = abs((self.directions * self.source_polarisations).sum(axis=1))
            if slant.max() > 0.02:
                raise InputError(
                    f"the plane wave of trace {slant.argmax() + 1} is not polarised across its direction"
                )
        self._set("instrument_error", float(checked("instrument_error", self.instrument_error)))
        if not 0 <= self.instrument_error <= 0.3:
            raise InputError(f"instrument_error is {self.instrument_error:g}: give a fraction from 0 to 0.3")
        self._set("speed", checked_speed(self.speed))
        self._check_samples()
        self._check_layers()

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_samples(self) -> None:
        (k, attenuation), u = checked_wavenumbers("k", self.k, self.attenuation), np.asarray(self.u)
        if u.dtype.kind not in "iufc":
            raise InputError("u must hold numbers")
        if u.shape != (len(self.receivers), len(k)):
            raise InputError(
                f"u has shape {u.shape}, but there are {len(self.receivers)} receivers and {len(k)} "
                "wavenumbers: it needs one row a trace and one column a wavenumber"
            )
        order = np.argsort(k)
        if (repeated := k[order][1:][np.diff(k[order]) == 0]).size:
            raise InputError(f"k holds {repeated[0]:g} twice: keep one set of samples for it")
        u = u[:, order].astype(complex, copy=False)
        u[~np.isfinite(u)] = np.nan
        if np.isnan(u).all():
            raise InputError("every sample of u is NaN or infinite: at least some must be measured")
        self._set("k", k[order])
        self._set("u", u)
        self._set("attenuation", None if attenuation is None else attenuation[order])

    def _check_layers(self) -> None:
        self._set("layers", checked_layers(self.layers, self.length_unit, self.speed))
        if not self.layers:
            return
        if self.attenuation is not None:
            raise InputError("a complex k and a medium or layers both give the loss: keep one of the two")
        if len(self.layers) > 1 and self.directions is not None:
            raise InputError("layers need point sources: give a distant source in place of each plane wave")
        self._set("speed", SPEED_OF_LIGHT / self.layers[0].permittivity ** 0.5)

    def _wavenumbers(self, layers: Sequence[Layer] = ()) -> NDArray:
        """In each layer, or in other ``layers`` at the same frequencies: (layers, nk)."""
        if not self.layers:
            return (self.k if self.attenuation is None else self.k + 1j * self.attenuation)[None]
        angular = angular_frequencies(self.layers[0], self.k, self.length_unit)
        return wavenumbers(layers or self.layers, angular, self.length_unit)

    def _with_layers(self, layers: Sequence[Layer]) -> "Traces":
        """The same samples at the same frequencies, in other layers."""
        return replace(self, k=self._wavenumbers(layers)[0].real, layers=layers)

    def _with_rows(self, rows: NDArray) -> "Traces":
        names = "receivers", "u", "sources", "directions", "source_polarisations", "receiver_polarisations"
        return replace(self, **{a: getattr(self, a)[rows] for a in names if getattr(self, a) is not None})

    @property
    def _conducts(self) -> bool:
        """Whether a target's loss is a conductivity's. Otherwise it is the same at every frequency."""
        return bool(self.layers) or not (self.attenuation is None or is_sound(self.speed or SPEED_OF_LIGHT))

    @property
    def _background(self) -> Background:
        return background_of([a.top for a in self.layers[1:]], self._wavenumbers(), self.k, self._conducts)

    def incident(self) -> NDArray:
        """``u`` as it would be with no target and a gain of 1."""
        return senders(self).at(self.k, listeners(self))

    def _recorded(self) -> NDArray:
        """Which samples were measured. This and the next three methods make it an ``Acquisition``."""
        return np.isfinite(self.u)

    def _as_traces(self) -> "Traces":
        return self

    def _empty(self) -> "Traces":
        return replace(self, u=self.incident())

    def _combined(self, function: Callable[..., NDArray], *others: "Traces") -> "Traces":
        return replace(self, u=function(self.u, *(each.u for each in others)))


def senders(traces: Traces) -> Antennas:
    """The source of each trace."""
    if traces.directions is not None:
        return Antennas(traces.directions, traces.source_polarisations, True, traces._background)
    return Antennas(np.asarray(traces.sources), traces.source_polarisations, False, traces._background)


def listeners(traces: Traces) -> Antennas:
    """The receiver of each trace."""
    return Antennas(traces.receivers, traces.receiver_polarisations, False, traces._background)
