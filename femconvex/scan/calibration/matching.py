"""Which sample of a reference scan belongs to each sample of the scan."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from femconvex.errors import InputError
from femconvex.limits import require_memory
from femconvex.scan.calibration.direct_wave import numbered
from femconvex.scan.calibration.dropouts import without_empty_slices
from femconvex.scan.measurement import Measurement
from femconvex.scan.traces import Traces, senders

logger = logging.getLogger(__name__)

_GEOMETRY = ("sources", "directions", "receivers", "source_polarisations", "receiver_polarisations")
_SAME_PLACE = 0.2
"""Radians at the highest frequency. The direct wave is corrected for such a shift, and clutter is not."""


def on_common_samples(scan: Any, reference: Any) -> tuple[Any, Any]:
    """Two scans of one kind, both with the first one's samples, and measured only where both are."""
    require_memory(16 * scan.u.nbytes, "the calibration by a reference")
    common, reference = (_on_grid if isinstance(scan, Measurement) else _in_traces)(scan, reference)
    if lost := np.count_nonzero(scan._recorded()) - np.count_nonzero(common._recorded()):
        logger.warning("Samples that the reference lacks are left out of the scan: %d.", lost)
    return common, reference


def _nearest(wanted: NDArray, given: NDArray, noun: str) -> tuple[NDArray, NDArray]:
    """For each value on the scan's axis, the nearest on the reference's, and whether it is the same."""
    index = np.searchsorted((given[1:] + given[:-1]) / 2, wanted)
    step = np.diff(wanted).min() if len(wanted) > 1 else 0.01 * abs(wanted[0])
    close = abs(given[index] - wanted) <= (0.01 if noun == "frequencies" else 0.05) * step
    _require_most(close, noun)
    return index, close


def _require_most(found: NDArray, noun: str) -> None:
    """Refuse a reference that lacks much of the scan."""
    if found.mean() < 0.75:
        raise InputError(
            f"the reference has only {found.sum()} of the scan's {len(found)} {noun}: "
            "record it with the same settings"
        )


def _on_grid(scan: Measurement, reference: Measurement) -> tuple[Measurement, Measurement]:
    nouns = {"x": "x positions", "y": "y positions", "k": "frequencies"}
    pairs = [_nearest(getattr(scan, name), getattr(reference, name), noun) for name, noun in nouns.items()]
    nearest, matched = zip(*pairs, strict=True)
    window, (x, y, k) = np.ix_(*nearest), np.meshgrid(*matched, indexing="ij", sparse=True)
    valid = scan._recorded() & reference._recorded()[window] & x & y & k
    du_dn = None if reference.du_dn is None else reference.du_dn[window]
    scan, reference = (
        replace(scan, valid=valid, reference=None),
        replace(scan, u=reference.u[window], du_dn=du_dn, valid=valid, reference=None),
    )
    return without_empty_slices(scan), without_empty_slices(reference)


def _in_traces(scan: Traces, reference: Traces) -> tuple[Traces, Traces]:
    own, other = _phases(scan, scan.k[-1]), _phases(reference, scan.k[-1])
    if own.shape[1] != other.shape[1] or (scan.sources is None) != (reference.sources is None):
        raise InputError("the reference has other kinds of antenna than the scan: record it the same way")
    if own.shape == other.shape and abs(own - other).max() < 1e-9:
        rows, close = np.arange(len(own)), np.ones(len(own), bool)
    else:
        distances, rows = KDTree(other).query(own)
        close = distances < _SAME_PLACE
        if not close.all() and _is_towed(reference) and _is_towed(scan):
            # The empty scene is the same everywhere, so one shot serves a pair wherever it is moved.
            own, other = (_phases(_from_its_source(each), scan.k[-1]) for each in (scan, reference))
            distances, anywhere = KDTree(other).query(own)
            rows, close = np.where(close, rows, anywhere), close | (distances < _SAME_PLACE)
    _require_most(close, "traces")
    columns, in_band = _nearest(scan.k, reference.k, "frequencies")
    empty = reference.u[np.ix_(rows, columns)]
    both = np.isfinite(scan.u) & np.isfinite(empty) & close[:, None] & in_band
    geometry = {name: value[rows] for name in _GEOMETRY if (value := getattr(reference, name)) is not None}
    return (
        replace(scan, u=np.where(both, scan.u, np.nan)),
        replace(reference, u=np.where(both, empty, np.nan), k=scan.k, **geometry),
    )


def _is_towed(traces: Traces) -> bool:
    """Whether each source has a single receiver."""
    return traces.sources is not None and numbered(senders(traces)).max() + 1 == len(traces.u)


def _from_its_source(traces: Traces) -> Traces:
    return replace(traces, sources=0 * traces.receivers, receivers=traces.receivers - traces.sources)


def _phases(traces: Traces, k: float) -> NDArray:
    """A row for each trace, in which a difference of 1 changes the field by about its own size."""
    scales = {"sources": k, "receivers": k, "directions": 10.0}
    parts = {name: getattr(traces, name) for name in _GEOMETRY}
    return np.hstack([scales.get(name, 1.0) * part for name, part in parts.items() if part is not None])
