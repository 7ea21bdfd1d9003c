"""Past calibration, a scan is a list of experiments: one source at one wavenumber, and its data.

Lengths are in the scan's shortest wavelength, so k ends at 2π, and one set of constants serves every scan.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from femconvex.backgrounds.protocol import Background, Host
from femconvex.scan.antennas import Antennas
from femconvex.scan.gains import Gains
from femconvex.scan.region import Region
from femconvex.scan.sampling import evenly

# At one wavenumber, when sources are left out.
FEWEST_DATA = 60
# Below this share of all pairs of a source and a receiver, single products beat one product of matrices.
FEW_PAIRS = 1 / 16
# So many values of the pairs' waves fit in a core's cache.
_IN_CACHE = 50_000


@dataclass(frozen=True, eq=False)
class Beam:
    """A real antenna's wave, as that of several ideal ``emitters`` with these ``strengths``."""

    emitters: Antennas
    strengths: NDArray


@dataclass(frozen=True, eq=False)
class Sounding:
    """The experiments at one wavenumber.

    Attributes:
        mixes: For each source, the matrix from the scattered field at the receivers to its data.
        data: Of each source in turn. Their noise is white, with the variance ``variance``.
        unit_gain: What ``data`` gains when the instrument's gain rises by 1.
        variance: 1, or less where the instrument's own error has lowered the weight of these data.
        beam: The true wave of the one source, if it is not ideal.
        own_gain: Whether its gain is unknown apart from that of the other wavenumbers, as a pulse's is.
    """

    k: float
    sources: Antennas
    receivers: Antennas
    mixes: Sequence[Any]
    data: NDArray
    unit_gain: NDArray
    variance: float = 1.0
    beam: Beam | None = None
    own_gain: bool = False

    @property
    def background(self) -> Background:
        return self.sources.background

    @cached_property
    def spans(self) -> list[slice]:
        """Where each source's data lie."""
        ends = np.cumsum([0, *(mix.shape[0] for mix in self.mixes)]).tolist()
        return [slice(a, b) for a, b in zip(ends, ends[1:], strict=False)]

    def incident(self, points: Sequence[NDArray]) -> NDArray:
        """Each source's wave, (sources, components, points)."""
        if self.beam is None:
            return self.sources.waves(self.k, points)
        waves = self.beam.emitters.waves(self.k, points)
        return np.tensordot(self.beam.strengths.astype(np.complex64), waves, 1)[None]

    def recorded(self, fields: NDArray) -> NDArray:
        """The data (n, ...) of scattered fields (sources, receivers, ...)."""
        if self._pairs is not None:
            sent, heard, mix = self._pairs
            return (mix @ fields[sent, heard].reshape(len(sent), -1)).reshape(-1, *fields.shape[2:])
        flat = fields.reshape(*fields.shape[:2], -1)
        data = np.concatenate([mix @ field for mix, field in zip(self.mixes, flat, strict=True)])
        return data.reshape(-1, *fields.shape[2:])

    def heard(self, moments: NDArray, waves: NDArray) -> NDArray:
        """The data of ``moments`` (sources, nodes), given the receivers' ``waves`` (receivers, nodes).

        It equals ``recorded(moments @ waves.T)``, but the pairs that were not recorded are not formed.
        """
        if self._pairs is None:
            return self.recorded(moments @ waves.T)
        sent, heard, mix = self._pairs
        return mix @ pair_products(moments, waves, sent, heard)

    def back_projected(self, weights: NDArray, waves: NDArray) -> NDArray:
        """The transpose of ``heard``, with no conjugate: (sources, nodes), in the precision of the waves."""
        if self._pairs is None:
            strengths = [weights[span] @ mix for span, mix in zip(self.spans, self.mixes, strict=True)]
            return np.array(strengths, waves.dtype) @ waves
        sent, heard, mix = self._pairs
        shape = len(self.sources), len(self.receivers)
        return scipy.sparse.csr_array(((weights @ mix).astype(waves.dtype), (sent, heard)), shape) @ waves

    @cached_property
    def _pairs(self) -> tuple[NDArray, NDArray, Any] | None:
        """If few pairs were recorded: their sources and receivers, and the matrix from them to the data."""
        if not 0 < sum(mix.size for mix in self.mixes) < FEW_PAIRS * len(self.sources) * len(self.receivers):
            return None
        whole = scipy.sparse.coo_array(scipy.sparse.block_diag(self.mixes))
        pairs, columns = np.unique(whole.col, return_inverse=True)
        mix = scipy.sparse.csr_array((whole.data, (whole.row, columns)), (whole.shape[0], len(pairs)))
        return *np.divmod(pairs, len(self.receivers)), mix

    def with_sources(self, chosen: NDArray) -> "Sounding":
        rows = np.r_[*(self.spans[number] for number in chosen)]
        mixes = [self.mixes[number] for number in chosen]
        return replace(
            self,
            sources=self.sources[chosen],
            mixes=mixes,
            data=self.data[rows],
            unit_gain=self.unit_gain[rows],
        )

    def without_idle_receivers(self) -> "Sounding":
        """Without the receivers that no source's data use."""
        if not all(map(scipy.sparse.issparse, self.mixes)):
            return self
        used = np.unique(np.concatenate([mix.indices for mix in self.mixes]))
        return replace(self, receivers=self.receivers[used], mixes=[mix[:, used] for mix in self.mixes])

    def weighted(self, factor: float) -> "Sounding":
        return replace(
            self,
            mixes=[mix * factor for mix in self.mixes],
            data=self.data * factor,
            unit_gain=self.unit_gain * factor,
            variance=self.variance * factor**2,
        )


@dataclass(frozen=True, eq=False)
class Experiments:
    """All the soundings, by ascending wavenumber, and what is known of their errors.

    Attributes:
        region: Where targets are looked for.
        gain_precision: How firmly the samples that compression left out hold the gain at 1, in χ².
        rest, rest_count: The squared norm of those samples in units of their noise, and their number.
        unresolved: The part of ``rest`` that is a field too sharp in k to be kept, as at a resonance.
        noise_level: Root-mean-square noise of one sample, relative to the field.
        noise_count: From how many numbers that was measured, if they may be few.
        instrument_error: The share of the scattered field that the instrument gets wrong, beyond its noise.
        disordered: Whether what was taken for noise looks like scattered waves at the wrong receivers.
        notes: What the user should know of how the scan was taken in.
        missed: Whether the scattered field seems to come from outside the region.
        sound: Whether the targets may differ in density, or be rigid.
        is_window: Whether they are a stretch of a longer line, whose others answer for what lies beside.
    """

    soundings: Sequence[Sounding]
    region: Region
    gain_precision: float = 0.0
    rest: float = 0.0
    rest_count: int = 0
    unresolved: float = 0.0
    noise_level: float = 0.0
    noise_count: float = np.inf
    instrument_error: float = 0.0
    disordered: bool = False
    notes: tuple[str, ...] = ()
    missed: bool = False
    sound: bool = False
    is_window: bool = False

    @property
    def dimension(self) -> int:
        return len(self.region.lower)

    @property
    def components(self) -> int:
        return self.soundings[0].sources.components

    @property
    def background(self) -> Background:
        return self.soundings[0].background

    @property
    def are_rough(self) -> bool:
        """Whether they come from a real radar, whose pulse and antennas are known only roughly."""
        return bool(self.instrument_error and self.soundings[0].own_gain)

    @property
    def look_through(self) -> bool:
        """Whether some receiver lies behind the region, as a source sees it."""
        sources, middle = self.soundings[0].sources, self.region.middle
        onward = self.soundings[0].receivers.places - middle
        incoming = sources.places if sources.plane_waves else middle - sources.places
        onward, incoming = (
            a / (np.linalg.norm(a, axis=1, keepdims=True) + 1e-12) for a in (onward, incoming)
        )
        return bool((incoming[evenly(len(incoming), 200)] @ onward.T).max() > 0.8)

    def host(self, k: float) -> Host:
        """The material of the region."""
        return self.background.host(k, self.region.middle[-1])

    @property
    def host_loss(self) -> float:
        """Its loss at the top of the band, at which the loss of every target is given too."""
        return float(self.host(2 * np.pi).c.imag)

    @cached_property
    def k(self) -> NDArray:
        return np.array([each.k for each in self.soundings])

    @cached_property
    def data(self) -> NDArray:
        return np.concatenate([each.data for each in self.soundings])

    @cached_property
    def unit_gain(self) -> NDArray:
        return np.concatenate([each.unit_gain for each in self.soundings])

    @cached_property
    def spans(self) -> list[slice]:
        """Where each sounding's data lie."""
        ends = np.cumsum([0, *(len(each.data) for each in self.soundings)]).tolist()
        return [slice(a, b) for a, b in zip(ends, ends[1:], strict=False)]

    @cached_property
    def noise(self) -> float:
        """The expected squared norm of the noise in ``data``."""
        return float(sum(each.variance * len(each.data) for each in self.soundings))

    def without_gain(self, data: NDArray) -> NDArray:
        """What is left of data after the best change of the gain."""
        return Gains(*self.gain_patterns([each.unit_gain for each in self.soundings])).removed(data)

    def gain_patterns(self, fields: Sequence[NDArray]) -> tuple[NDArray, NDArray]:
        """From the field at each wavenumber to the patterns and the precisions of the ``Gains``."""
        patterns = by_gain(fields, self.soundings[0].own_gain)
        return patterns, np.full(patterns.shape[1], self.gain_precision / patterns.shape[1])

    def keeping(self, chosen: Callable[[Sounding], bool]) -> "Experiments":
        return replace(self, soundings=[each for each in self.soundings if chosen(each)])

    def thinned(self, wavenumbers: int, sources: int, fewest_data: int = FEWEST_DATA) -> "Experiments":
        """With evenly fewer of each. Sources with few receivers each must make up for that in number.

        The sources take turns over the wavenumbers, so that as many as possible are heard.
        """
        soundings = [self.soundings[number] for number in evenly(len(self.k), wavenumbers)]
        count = len(soundings[0].sources)
        wanted = max(sources, int(fewest_data * count / np.mean([len(a.data) for a in soundings])))
        turns = _in_turns(soundings[0].sources.places, wanted)
        soundings = [each.with_sources(next(turns)) for each in soundings]
        return replace(
            self, soundings=[each.without_idle_receivers() for each in soundings if len(each.data)]
        )


def by_gain(fields: Sequence[NDArray], each_its_own: bool) -> NDArray:
    """The fields at all the wavenumbers, in a column for each unknown gain."""
    columns = [each[:, None] for each in fields]
    return scipy.linalg.block_diag(*columns) if each_its_own else np.concatenate(columns)


def pair_products(left: NDArray, right: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
    """Those entries of ``left @ right.T``. If they are few, the others are not formed."""
    if len(rows) >= FEW_PAIRS * len(left) * len(right):
        return (left @ right.T)[rows, columns]
    blocks = np.array_split(np.arange(len(rows)), len(rows) * left.shape[1] // _IN_CACHE + 1)
    return np.concatenate([left[rows[a], None] @ right[columns[a], :, None] for a in blocks]).ravel()


def _in_turns(places: NDArray, most: int) -> Iterator[NDArray]:
    """Again and again the numbers of at most so many places.

    Each is, of those that have had the fewest turns, the farthest from the ones before it.
    """
    turns = np.zeros(len(places), int)
    while most < len(places):
        chosen, distances = [], np.full(len(places), np.inf)
        for _ in range(most):
            is_due = turns == turns[distances >= 0].min()
            chosen.append(int(np.where(is_due, distances.round(9), -1).argmax()))
            distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
            distances[chosen[-1]] = -1
        turns[chosen] += 1
        yield np.sort(chosen)
    yield from repeat(np.arange(len(places)))
