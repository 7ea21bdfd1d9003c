"""What calibration and compression need to know of a scan, whatever its geometry."""

from collections.abc import Callable
from typing import Protocol, Self

from numpy.typing import NDArray

from femconvex.scan.traces import Traces


class Acquisition(Protocol):
    """A total field u = gain × (incident + scattered field) + noise. ``Measurement`` and ``Traces`` are such.

    Each is a list of traces. A plane's grid only lets the same steps be taken more quickly or more exactly.
    The methods begin with an underscore only to keep them out of the public interface of those classes.
    """

    @property
    def k(self) -> NDArray: ...

    @property
    def u(self) -> NDArray:
        """The samples, with the wavenumbers along the last axis."""

    def _recorded(self) -> NDArray:
        """Which of the samples were measured."""

    def _as_traces(self) -> Traces:
        """Which source was heard where, what was heard, and the instrument's known error."""

    def _empty(self) -> Self:
        """The same scan with no target and no noise, at a gain of 1."""

    def _combined(self, function: Callable[..., NDArray], *others: Self) -> Self:
        """With each recorded field replaced by a function of it and of the same field of other scans."""
