"""The errors of an array that turns about the target, or of a target that turns in the array."""

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.antennas import Antennas
from femconvex.scan.traces import Traces

_FEWEST_VIEWS = 4
# As shares of the sources' radius: how exactly the views repeat, and how far off the axis is sought.
_ALIKE, REACH = 1e-3, 0.08
# In radians of the scattered wave's phase, at the top of the band.
_SEARCH_STEP = 0.5


def turning(traces: Traces) -> tuple[NDArray, float] | None:
    """If the scan in a plane is one view, turned about an axis: how its antennas may be off, and its radius.

    The shifts have the shape (3, 2, traces, 2). The first two move the whole view along and across the line
    from the axis to its source. The last moves its receivers about the axis.
    """
    if traces.sources is None or traces.receivers.shape[1] != 2:
        return None
    views, sent = Antennas(traces.sources).distinct()
    if len(views) < _FEWEST_VIEWS:
        return None
    axis = np.linalg.lstsq(np.c_[2 * views.places, np.ones(len(views))], (views.places**2).sum(axis=1))[0][:2]
    sources, receivers = ((each - axis) @ [1, 1j] for each in (traces.sources, traces.receivers))
    radius = float(abs(sources).mean())
    if np.ptp(abs(sources)) > _ALIKE * radius:
        return None
    seen = np.unique(np.round(receivers / sources / _ALIKE))
    if len(seen) > 2 * np.bincount(sent).max():
        return None
    along, about = sources / radius, 1j * receivers / radius
    shifts = np.array([[along, along], [1j * along, 1j * along], [0 * about, about]])
    return np.stack([shifts.real, shifts.imag], axis=-1), radius


def best_shift(products: NDArray, powers: NDArray, phases: NDArray, reach: float) -> tuple[float, float]:
    """The shift within that ``reach`` that fits best, with a gain for each wavenumber, and its fall of χ².

    A shift of a wavelength has false minima beside it, so all are tried. ``products`` (traces, k) are the
    model times the conjugate data, ``powers`` (k) the model's energies, and ``phases`` those of a unit shift.
    """
    count = int(reach * abs(phases).max() / _SEARCH_STEP) + 1
    shifts = np.linspace(-reach, reach, 2 * count + 1)
    terms, step, falls = products * np.exp(-1j * reach * phases), np.exp(1j * reach / count * phases), []
    # The sums run down the columns.
    terms, step = (np.asfortranarray(each) for each in (terms, step))
    for _ in shifts:
        falls.append(float((abs(terms.sum(axis=0)) ** 2 / (powers + 1e-300)).sum()))
        terms *= step
    best = int(np.argmax(falls))
    return float(shifts[best]), falls[best] - falls[count]
