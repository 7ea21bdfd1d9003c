"""One scan of a plane, in the user's units and coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.scan.antennas import detectors, lamp
from femconvex.scan.checks import checked, checked_illumination, checked_speed
from femconvex.scan.incident import incident_wave, target_side
from femconvex.scan.traces import Traces


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement:
    """The total field on a rectangular grid of detectors, with time dependence exp(-iωt).

    The arguments are checked and become arrays of doubles. Axes are sorted, and the samples with them.

    Attributes:
        x, y: Detector positions, ascending. Steps may be uneven.
        z: The plane. The source is on one side of it and the targets on the other.
        k: Wavenumbers in the background, ascending.
        u: Total field, shape (nx, ny, nk). It may carry a constant complex gain.
        du_dn: Its derivative toward the source's side, if it was measured.
        source: The point source. Give this or ``direction``.
        direction: Unit vector along which a plane wave travels.
        valid: False where a sample is missing, shape of ``u``. None if all are there.
            What is stored at a missing sample is finite and means nothing.
        length_unit: Label of the unit of length, such as "mm". Empty if unknown.
        polarisation: Makes ``u`` that component of the electric field, from a source polarised alike.
        reference: The field measured with no target, on the scale of ``u``. It shows the source's beam.
            ``u`` is the ideal incident wave plus the scattered field, with or without it.
        speed: Of the wave in the background, in m/s, if that is known. It gives the results their units.
    """

    x: NDArray
    y: NDArray
    z: float
    k: NDArray
    u: NDArray
    du_dn: NDArray | None = None
    source: NDArray | None = None
    direction: NDArray | None = None
    valid: NDArray | None = None
    length_unit: str = ""
    polarisation: Literal["x", "y"] | None = None
    reference: NDArray | None = None
    speed: float | None = None

    def __post_init__(self) -> None:
        for name in ("x", "y", "k"):
            self._set(name, checked(name, getattr(self, name), (-1,), positive=name == "k"))
        self._set("z", float(checked("z", self.z)))
        source, direction = checked_illumination(self.z, self.source, self.direction, self.polarisation)
        self._set("source", source)
        self._set("direction", direction)
        self._set("speed", checked_speed(self.speed))
        self._check_samples()
        self._sort_axes()

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _on_grid(self, name: str, kinds: str) -> NDArray:
        array, shape = np.asarray(getattr(self, name)), (len(self.x), len(self.y), len(self.k))
        if array.dtype.kind not in kinds:
            raise InputError(f"{name} must hold {'booleans' if name == 'valid' else 'numbers'}")
        if array.shape != shape:
            raise InputError(
                f"{name} has shape {array.shape}, but the lengths of x, y and k call for {shape}"
            )
        return array

    def _check_samples(self) -> None:
        valid = np.True_ if self.valid is None else self._on_grid("valid", "biu").astype(bool, copy=False)
        if not valid.any():
            raise InputError("every sample is marked as missing: at least some must be valid")
        self._set("valid", None if valid.all() else valid)
        for name in (name for name in ("u", "du_dn", "reference") if getattr(self, name) is not None):
            values = np.ascontiguousarray(self._on_grid(name, "iufc"), dtype=complex)
            broken = ~np.isfinite(values)
            if count := np.count_nonzero(broken & valid):
                raise InputError(
                    f"{name} is NaN or infinite at {count} of its samples: mark them False in valid"
                )
            self._set(name, np.where(broken, 0, values) if broken.any() else values)

    def _sort_axes(self) -> None:
        for axis, name in enumerate(("x", "y", "k")):
            values = getattr(self, name)
            if (np.diff(values) > 0).all():
                continue
            order = np.argsort(values)
            repeated = values[order][1:][np.diff(values[order]) == 0]
            if repeated.size:
                raise InputError(f"{name} holds {repeated[0]:g} twice: keep one set of samples for it")
            self._set(name, values[order])
            for samples in ("u", "du_dn", "valid", "reference"):
                if getattr(self, samples) is not None:
                    self._set(samples, np.take(getattr(self, samples), order, axis))

    @property
    def side(self) -> int:
        """+1 if the targets lie at larger z than the plane, else -1."""
        return target_side(self.z, self.source, self.direction)

    def incident(self) -> tuple[NDArray, NDArray]:
        """``u`` and ``du_dn`` as they would be with no target and a gain of 1."""
        x, y = np.ix_(self.x, self.y)
        field, dz = incident_wave(
            self.source, self.direction, x[..., None], y[..., None], self.z, self.k, self.polarisation
        )
        return field, -self.side * dz

    def _recorded(self) -> NDArray:
        """Which samples were measured. This and the next three methods make it an ``Acquisition``."""
        return np.ones(self.u.shape, bool) if self.valid is None else self.valid

    def _as_traces(self) -> Traces:
        """One trace for each detector. Traces hold neither the flux nor the reference."""
        places = np.reshape(np.meshgrid(self.x, self.y, self.z, indexing="ij"), (3, -1)).T
        source = lamp(self.source, self.direction, self.polarisation)[np.zeros(len(places), int)]
        return Traces(
            receivers=places,
            k=self.k,
            u=np.where(self._recorded(), self.u, np.nan).reshape(len(places), -1),
            sources=None if source.plane_waves else source.places,
            directions=source.places if source.plane_waves else None,
            source_polarisations=source.polarisations,
            receiver_polarisations=detectors(places, self.polarisation).polarisations,
            length_unit=self.length_unit,
            speed=self.speed,
        )

    def _empty(self) -> "Measurement":
        u, du_dn = self.incident()
        return replace(self, u=u, du_dn=du_dn, reference=None)

    def _combined(self, function: Callable[..., NDArray], *others: "Measurement") -> "Measurement":
        """The flux is kept if all have one. A function of this scan alone applies to its reference too."""
        fluxes = [each.du_dn for each in (self, *others)]
        return replace(
            self,
            u=function(self.u, *(each.u for each in others)),
            du_dn=None if any(each is None for each in fluxes) else function(*fluxes),
            reference=self.reference if others or self.reference is None else function(self.reference),
        )
