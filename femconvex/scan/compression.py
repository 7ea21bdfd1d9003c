"""The experiments of traces in any geometry: their region, gain and noise, in as few numbers as they need.

Whatever lies in the region sends out few distinct waves. So the field at a few of the receivers fixes
it at all the others, and what the traces hold beyond that is noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.limits import require_memory
from femconvex.scan.antennas import Antennas
from femconvex.scan.band import Band, gain_between, over_band, pulse_in
from femconvex.scan.experiments import FEW_PAIRS, Experiments, Sounding
from femconvex.scan.frame import Frame
from femconvex.scan.noise import (
    dark_patterns,
    energy,
    is_disordered,
    joint_noise,
    most_variance,
    spectrum_of_noise,
    surer,
)
from femconvex.scan.region import Region
from femconvex.scan.sampling import evenly
from femconvex.scan.survey import search_region
from femconvex.scan.traces import Traces, listeners, senders

# Waves weaker than this, against the strongest that the region sends, are dropped.
_WEAKEST_WAVE = 3e-4
# Those below this hold less of a target well inside the region than any instrument's noise.
_FAINT_WAVE = 0.05
_NEAREST_SOURCE = 0.25
# Cleaner data than this, against their scattered field, are weighted as if they had this noise.
_LEAST_NOISE = 2e-3
# Fewer numbers than this measure no noise.
_FEWEST_SPARE, _FEWEST_SPARE_AT_ONE_K = 30, 150
_FEWEST_SAMPLES = 40
# The noise that traces show only together is sought in so many of them.
_MOST_JOINT, _MOST_POOLED = 600, 250
# Noise whose variance changes by this factor over the band is not white.
_COLOURED = 6.0
# In χ². A gain less sure than this is left to the fit.
_SURE_GAIN = 25
# No change of the gain moves the incident wave by more than this many times the field that was measured.
_LOUDEST_GAIN = 5.0


@dataclass(frozen=True, eq=False)
class Layout:
    """Traces in the solver's frame. Trace i goes from source ``sent[i]`` to receiver ``heard[i]``.

    ``fields`` has the shape (2, traces, k): the scan less the incident wave, and the incident wave.
    ``layer`` holds the heights between which the targets lie. ``own_gains`` is as in ``Sounding``.
    """

    sources: Antennas
    receivers: Antennas
    sent: NDArray
    heard: NDArray
    k: NDArray
    fields: NDArray
    layer: tuple[float, float] = (-np.inf, np.inf)
    own_gains: bool = False

    @classmethod
    def of(cls, traces: Traces, frame: Frame) -> "Layout":
        """With the scan divided by a rough gain."""
        if (count := np.count_nonzero(np.isfinite(traces.u))) < _FEWEST_SAMPLES or len(traces.u) < 4:
            raise InputError(
                f"{len(traces.u)} traces with {count} samples in all are too few to invert: "
                f"it takes 4 traces and {_FEWEST_SAMPLES} samples"
            )
        require_memory(16 * traces.u.nbytes, "taking in the traces")
        every = [
            replace(each.in_frame(frame.origin, frame.steps), background=frame.background(traces))
            for each in (senders(traces), listeners(traces))
        ]
        (sources, sent), (receivers, heard) = (each.distinct() for each in every)
        k, (top, bottom) = frame.wavenumbers(traces), frame.heights(traces.layers)[frame.layer :][:2]
        incident = np.where(np.isfinite(traces.u), every[0].at(k, every[1]), np.nan)
        u = traces.u / users_unit(traces, frame)
        u = u / pulse_in(u, incident) if traces.unknown_pulse else u
        gain = gain_between(u, incident)
        # Scattered fields mostly cancel in that mean. Where they are all there is, no gain can be measured.
        if abs(gain) ** 2 * np.nansum(abs(incident) ** 2) < 0.25 * np.nansum(abs(u) ** 2):
            gain = 1.0
        # A target's shadow biases it too. A gain that the scattered field could explain is taken to be 1.
        if (
            np.nansum(abs((gain - 1) * incident) ** 2) < 2 * np.nansum(abs(u - gain * incident) ** 2)
            and abs(gain - 1) < 0.9
        ):
            gain = 1.0
        fields = np.array([u / gain - incident, incident])
        return cls(sources, receivers, sent, heard, k, fields, (bottom, top), traces.unknown_pulse)

    def powers(self) -> NDArray:
        """The mean power of each trace, which is never 0."""
        measured = np.isfinite(self.fields[0])
        power = np.nansum(abs(self.fields.sum(axis=0)) ** 2, axis=1) / np.maximum(measured.sum(axis=1), 1)
        if not power.any():
            raise InputError("every sample of u is 0: check the export")
        return power + 1e-4 * power.mean()

    def overview(self, most: int = 24) -> list[Sounding]:
        """The samples at so many wavenumbers, with weights that suit any kind of noise."""
        power, some = self.powers(), np.flatnonzero(np.isfinite(self.fields[0]).any(axis=0))
        return self.soundings(some[evenly(len(some), most)], (power + np.median(power)) ** -0.5)

    def by_source(self, usable: NDArray) -> Iterator[NDArray]:
        """For each source, its usable traces, in an order that does not depend on the file's."""
        order = np.lexsort((self.heard, self.sent))
        for rows in np.split(order, np.cumsum(np.bincount(self.sent))[:-1]):
            yield rows[usable[rows]]

    def picking(self, rows: NDArray, weights: NDArray) -> scipy.sparse.csr_array:
        """The matrix from the field at all the receivers to those traces of one source, weighted."""
        shape = len(rows), len(self.receivers)
        return scipy.sparse.csr_array((weights, self.heard[rows], np.arange(len(rows) + 1)), shape)

    def soundings(self, chosen: NDArray, weights: NDArray) -> list[Sounding]:
        """The samples at those of the wavenumbers, with one weight a trace."""
        soundings = []
        for index in chosen:
            groups = list(self.by_source(np.isfinite(self.fields[0, :, index])))
            mixes = [self.picking(rows, weights[rows]) for rows in groups]
            rows = np.concatenate(groups)
            data, unit_gain = self.fields[:, rows, index] * weights[rows]
            soundings.append(
                Sounding(
                    float(self.k[index]),
                    self.sources,
                    self.receivers,
                    mixes,
                    data,
                    unit_gain,
                    own_gain=self.own_gains,
                )
            )
        return [each for each in soundings if len(each.data)]


def users_unit(traces: Traces, frame: Frame) -> NDArray:
    """The factor from a field in the solver's frame to the user's: (traces or 1, wavenumbers)."""
    if traces.directions is None:
        return np.full((1, len(traces.k)), frame.wavelength ** (2 - len(frame.origin)))
    return np.exp(1j * np.outer(traces.directions @ frame.origin, traces._wavenumbers()[0]))


def trace_experiments(
    layout: Layout, frame: Frame, box: NDArray | None, noise_level: float | None
) -> tuple[Experiments, Layout]:
    """Also gives the layout, with the gain that the experiments have."""
    power = layout.powers()
    origin, step = -frame.origin / frame.steps, np.ptp(layout.k) / max(len(layout.k) - 1, 1) + 1e-9
    region, notes, missed = search_region(layout.overview(), layout.layer, origin, box, step)

    # The noise is the same in every trace, or in proportion to each one's field.
    experiments, gain, spare = _compressed(layout, region, np.ones(len(power)), noise_level)
    seen = spare > 0
    even, proportional = (
        np.log(np.mean(spare[seen] / a[seen])) + np.mean(np.log(a[seen])) if seen.any() else 0.0
        for a in (np.ones(len(power)), power)
    )
    if proportional < even or noise_level or not seen.any():
        experiments, gain, _ = _compressed(layout, region, power**-0.5, noise_level)
    scattered, incident = layout.fields
    fields = np.array([(scattered - (gain - 1) * incident) / gain, incident])
    return replace(experiments, notes=tuple(notes), missed=missed), replace(layout, fields=fields)


def _compressed(
    layout: Layout, region: Region, weights: NDArray, noise_level: float | None
) -> tuple[Experiments, complex, NDArray]:
    """Also gives the gain, and the mean power of what was left out of each trace."""
    fields = layout.fields * weights[:, None]
    delays = (
        layout.sources.path(region.middle)[layout.sent] + layout.receivers.path(region.middle)[layout.heard]
    )
    # Dividing by a pulse leaves noise that is far from white, so its frequencies stay as they are.
    band = Band.of(layout.k, fields) if layout.own_gains else over_band(layout.k, fields, delays)
    points = samples_of(region)
    filled = np.flatnonzero(np.isfinite(band.values[0]).any(axis=0)).tolist()
    soundings, rests, counts, faint = zip(
        *(_reduced(layout, band, n, weights, points) for n in filled), strict=True
    )
    # What is left out across the receivers, and over the band: (scattered and incident wave, traces, k).
    spares = [(np.stack(rests, axis=-1), float(sum(counts)))]
    if band.rough is not None:
        spares.append((band.rough, band.rough_share * np.count_nonzero(np.isfinite(band.rough[0]))))
    left_out = spares if len(band.k) < len(layout.k) else spares[:1]

    scarce = sum(counts) < len(soundings) * _FEWEST_SPARE_AT_ONE_K / 4
    if scarce and band.rough is None and not noise_level:
        joint = [_joint(layout, band, n, weights, points) for n in filled]
        rests, counts = zip(*map(surer, zip(rests, counts, strict=True), joint), strict=True)
        spares = [(np.stack(rests, axis=-1), float(sum(counts)))]
    usable = [(spare, count) for spare, count in spares if count >= _FEWEST_SPARE]
    faintest = np.stack([each for each, _ in faint], axis=-1), float(sum(count for _, count in faint))
    if scarce and faintest[1] >= _FEWEST_SPARE:
        usable.append(faintest)
    pooled, spectrum = None, np.ones(len(filled))
    if not noise_level and (layout.sources.background.interfaces or not usable):
        pooled = _pooled(layout, band, filled, weights, points)
        if pooled[1].sum() >= _FEWEST_SPARE:
            powers = np.nanmean(abs(band.values.sum(axis=0) / band.weights)[:, filled] ** 2, axis=0)
            spectrum = spectrum_of_noise(powers, *pooled)
            # The other estimates take the noise to be white.
            usable = usable * bool(spectrum.max() < _COLOURED * spectrum.min())
            usable.append((pooled[0], float(pooled[1].sum())))
    if not usable and not noise_level:
        raise InputError(
            "there are too few traces and frequencies to tell the noise from the scattered field: "
            "add more of either, or give --noise-level"
        )
    # A scattered field that is left out counts as noise, so the least estimate is the truest, but for chance.
    best = min(usable, key=lambda pair: most_variance(*pair), default=None)
    change = 0j if best is None or layout.own_gains else gain_between(*best[0])
    field_power = float(np.nanmean(abs(fields.sum(axis=0)) ** 2))
    # If hardly any of the incident wave is left out, what is left of the scattered field passes for any gain.
    if np.nanmean(abs(change * fields[1]) ** 2) > _LOUDEST_GAIN**2 * field_power:
        change = 0j
    variance = 0.0 if best is None else energy(best[0], change) / best[1]
    if best is not None and abs(change) ** 2 * np.nansum(abs(best[0][1]) ** 2) < _SURE_GAIN * variance:
        change = 0j
    variances = np.full(len(soundings), noise_level**2 * field_power if noise_level else variance)
    if not noise_level and min(counts) >= _FEWEST_SPARE_AT_ONE_K:
        each = np.array([energy(rest, change) / count for rest, count in zip(rests, counts, strict=True)])
        variances = each * min(1, variance / np.average(each, weights=counts) * 1.1)
    elif pooled is not None and best is not None and (layout.own_gains or best[0] is pooled[0]):
        variances = variances * spectrum
    noise = float(np.sqrt(variances.mean() / field_power))
    scattered_power = float(np.nanmean(abs(fields[0] - change * fields[1]) ** 2))
    variances = np.maximum(variances, _LEAST_NOISE**2 * scattered_power + 1e-12 * field_power)

    gain = 1 + change
    whitened = [
        replace(
            each.weighted(abs(gain) / v**0.5),
            data=(each.data - change * each.unit_gain) / gain * abs(gain) / v**0.5,
            variance=1.0,
        )
        for each, v in zip(soundings, variances, strict=True)
    ]
    scales = [variances, variances.mean()]
    rest = sum(
        np.nansum(abs(a[0] - change * a[1]) ** 2 / v) for (a, _), v in zip(left_out, scales, strict=False)
    )
    precision = sum(np.nansum(abs(gain * a[1]) ** 2 / v) for (a, _), v in zip(left_out, scales, strict=False))
    experiments = Experiments(
        whitened,
        region,
        gain_precision=float(precision) * (not layout.own_gains),
        rest=float(rest),
        rest_count=round(sum(count for _, count in left_out)),
        noise_level=noise,
        noise_count=np.inf if noise_level or best is None else best[1],
        disordered=band.rough is None
        and best is not None
        and is_disordered(whitened, (best[0][0] - change * best[0][1]) / variances**0.5, best[1]),
    )
    spare = (
        np.zeros(len(weights))
        if best is None
        else np.nansum(abs(best[0][0] - change * best[0][1]) ** 2, axis=1)
    )
    return experiments, gain, spare / weights**2 / np.maximum(np.isfinite(fields[0]).sum(axis=1), 1)


def _joint(layout: Layout, band: Band, index: int, weights: NDArray, points: NDArray) -> tuple[NDArray, int]:
    """The noise that the traces of the first sources show together at one node, and its count."""
    values = band.values[:, :, index]
    rows = np.concatenate(list(layout.by_source(np.isfinite(values[0]))))[:_MOST_JOINT]
    antennas, noise = (layout.sources[layout.sent[rows]], layout.receivers[layout.heard[rows]]), 0 * values
    noise[:, rows], count = joint_noise(band.k[index], *antennas, weights[rows], values[:, rows], points)
    return noise, count


def _pooled(
    layout: Layout, band: Band, filled: list[int], weights: NDArray, points: NDArray
) -> tuple[NDArray, NDArray]:
    """As ``_joint`` at all the nodes, for traces that have too few spare numbers at any one of them."""
    noise, counts = np.zeros((2, len(weights), len(filled)), complex), np.zeros(len(filled), int)
    for column, index in enumerate(filled):
        values, own = band.values[:, :, index], weights * band.weights[:, index]
        rows = np.concatenate(list(layout.by_source(np.isfinite(values[0]))))[:_MOST_POOLED]
        antennas = layout.sources[layout.sent[rows]], layout.receivers[layout.heard[rows]]
        patterns = dark_patterns(band.k[index], *antennas, own[rows], points)
        if layout.own_gains and patterns.size:
            patterns = patterns @ scipy.linalg.null_space(values[1:, rows].conj() @ patterns)
        noise[:, rows, column], counts[column] = (
            values[:, rows] @ patterns.conj() @ patterns.T,
            patterns.shape[1],
        )
    return noise, counts


def samples_of(region: Region, nearest: float = _NEAREST_SOURCE) -> NDArray:
    """Points whose waves span those of the whole region, and of a rim that a target may reach into."""
    rng = np.random.default_rng(0)
    size = region.size + 0.4
    surface = 2 * sum(np.delete(size, axis).prod() for axis in range(len(size)))
    count = int(np.clip(surface / 0.17 ** (len(size) - 1), 150, 1500))
    # Mostly on its faces: the waves of the inside are among theirs.
    points = region.middle + size * np.clip(rng.uniform(-0.8, 0.8, (3 * count, len(size))), -0.5, 0.5)
    points = points[region.clearance(points) > nearest][:count]
    if len(points) < 10:
        raise InputError(
            "the region lies among the sources and receivers, or behind them: give one where the targets are"
        )
    return points


def _reduced(
    layout: Layout, band: Band, index: int, weights: NDArray, points: NDArray
) -> tuple[Sounding, NDArray, int, tuple[NDArray, int]]:
    """The sounding at one node of the band; what it leaves out of each trace; and how many numbers that is.

    Last come the same two for the faintest waves that it keeps. Few receivers leave nothing else to show the
    noise.
    """
    k, weights = float(band.k[index]), weights * band.weights[:, index]
    # A source with one trace has nothing to leave out.
    paired = len(layout.sent) == len(layout.sources)
    receivers, spread, patterns = (
        (layout.receivers, *np.empty((2, 0))) if paired else _skeleton(layout.receivers, k, points)
    )
    # Where each source is heard by few receivers, those few are cheaper than a skeleton of them all.
    few = paired or len(layout.sent) < FEW_PAIRS * len(layout.sources) * len(receivers)
    values, rest = band.values[:, :, index], np.full((2, len(weights)), np.nan, complex)
    mixes, kept, spare, faint, faint_count = [], [], 0, rest.copy(), 0
    for rows in layout.by_source(np.isfinite(values[0])):
        own, heard = weights[rows, None], layout.heard[rows]
        mix = layout.picking(rows, weights[rows]) if few else own * spread[heard]
        part, rest[:, rows], faint[:, rows] = values[:, rows], 0, 0
        if len(rows) > 1:
            # The region's waves, as this source's receivers see them.
            seen, strengths, _ = np.linalg.svd(own * patterns[heard], full_matrices=False)
            bright = seen[
                :, : max(np.count_nonzero(strengths > _FAINT_WAVE * strengths[0]), len(rows) * 3 // 4)
            ]
            faint[:, rows] = part - part @ bright.conj() @ bright.T
            faint_count += len(rows) - bright.shape[1]
            seen = seen[:, strengths > _WEAKEST_WAVE / 3 * strengths[0]]
            mix, part = seen.conj().T @ mix, part @ seen.conj()
            rest[:, rows] = values[:, rows] - part @ seen.T
        mixes.append(scipy.sparse.csr_array(mix) if few else mix)
        kept.append(part)
        spare += len(rows) - mix.shape[0]
    data, unit_gain = np.concatenate(kept, axis=1)
    return (
        Sounding(
            k,
            layout.sources,
            layout.receivers if few else receivers,
            mixes,
            data,
            unit_gain,
            own_gain=layout.own_gains,
        ),
        rest,
        spare,
        (faint, faint_count),
    )


def _skeleton(receivers: Antennas, k: float, points: NDArray) -> tuple[Antennas, NDArray, NDArray]:
    """The few receivers that fix the field of sources at those points at all the others.

    Also gives the matrix from them to all the receivers, and the patterns of those sources on all of them.
    """
    waves = receivers.waves(k, list(points.T)).reshape(len(receivers), -1)
    waves /= np.linalg.norm(waves, axis=0) + 1e-30
    if waves.shape[1] > len(waves):
        waves = scipy.linalg.qr(waves.T, mode="r")[0][: len(waves)].T
    triangle, order = scipy.linalg.qr(waves.T, mode="r", pivoting=True)
    sizes = abs(np.diag(triangle))
    rank = np.count_nonzero(sizes > _WEAKEST_WAVE * sizes[0])
    spread = np.zeros((len(receivers), rank), complex)
    spread[order] = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    return receivers[order[:rank]], spread, spread @ triangle[:rank, :rank].T
