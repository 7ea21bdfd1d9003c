"""Traces that look through a large, soft object: whether they do, and their gain, noise and hull.

Such an object only bends a wave a little. So u/u₀ is smooth along the receivers, and what is rough is noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from femconvex.errors import InputError
from femconvex.scan.compression import Layout
from femconvex.scan.experiments import Experiments, Sounding
from femconvex.scan.hull import Hull, shadow_hulls
from femconvex.scan.region import Region, grid_points
from femconvex.scan.roughness import differences, independent, noise_in, runs_in
from femconvex.scan.sampling import evenly

# In wavelengths. An object with a narrower shadow is left to contrast-source inversion, and one with a wider
# shadow than the second number is beyond it. Receivers further apart than the third can show a false width.
_LARGE, _VERY_LARGE, _ALIASING = 6.0, 10.0, 0.7
# The root-mean-square sine of the angle through which a soft object scatters is below this.
_SOFT = 0.35
# Neighbouring samples of the scattered field whose difference has more of its power than this are unrelated.
# So are those of receivers that are more wavelengths apart than the second number.
_UNRELATED, _SPARSEST = 1.2, 1.6
# More noise than this share of the wave is taken for a field that changes too fast between the receivers.
# The largest loss tangent of a medium in which the phase is unwrapped as if it had none.
_CLEAR = 0.01
_NOISIEST = 0.25
_FEWEST_RUNS, _MOST_WAVENUMBERS = 50, 8
# The gain is read from this share of the traces.
_OUTER = 0.15
# No sample is trusted to less than this share of the field.
_LEAST_NOISE = 2e-3
# Room around the shadow's hull for the faint rim of the object: in wavelengths, and as a share of its width.
_MARGIN, _MARGIN_SHARE = 0.6, 0.02


@dataclass(frozen=True, eq=False)
class Transmission:
    """A look at the top of the band.

    Attributes:
        layout: With the gain divided out.
        samples: Of that layout, at the top of the band.
        noise: That of u/u₀.
        spacing: Between neighbouring receivers, in wavelengths.
        deflection: The root-mean-square sine of the angle of scattering. Infinite if the receivers are too
            far apart to show it.
    """

    layout: Layout
    samples: Sounding
    noise: float
    spacing: float
    deflection: float

    @cached_property
    def shadows(self) -> tuple[Hull, Hull] | None:
        """The hulls of the object's deep shadow and of its faint one. They are dear, and often needless."""
        return shadow_hulls(self.samples, min(self.noise, _NOISIEST))

    @property
    def is_large(self) -> bool:
        return self.shadows is not None and self.shadows[0].width > _LARGE

    @property
    def is_surely_large(self) -> bool:
        return self.shadows is not None and self.shadows[0].width > _VERY_LARGE and self.spacing < _ALIASING

    @property
    def is_soft(self) -> bool:
        return self.deflection < _SOFT

    @property
    def cause(self) -> str:
        """What to suspect of the receivers if the scan stays unexplained. Often empty."""
        if self.spacing < _ALIASING or not self.is_large:
            return ""
        return (
            f"The receivers are {self.spacing:.1f} wavelengths apart. If the object is many wavelengths "
            "across, they are too sparse to unwrap the phase in its shadow: half a wavelength is enough."
        )

    def hull(self, box: NDArray | None) -> Hull:
        """Where the object may lie: around its shadow or in the user's ``box``, and clear of the antennas."""
        if box is None:
            assert self.shadows is not None
            faint = self.shadows[1]
            hull = replace(faint, offsets=faint.offsets + _MARGIN + _MARGIN_SHARE * faint.width)
        else:
            hull = Hull.around(grid_points(list(box.T)))
        hull = hull.clear_of(self.layout.sources, self.layout.receivers)
        if not (hull.offsets > 0).all():
            raise InputError(
                "the middle of the region lies among the antennas: give a region around the object"
            )
        return hull

    def experiments(
        self, hull: Hull, noise_level: float | None, instrument_error: float = 0.0
    ) -> Experiments:
        """The samples as they are, each over its noise, at a few of the wavenumbers."""
        layout, soundings, levels, count = self.layout, list[Sounding](), [], 0.0
        filled = np.flatnonzero(np.isfinite(layout.fields[0]).any(axis=0))
        for index in filled[::-1][evenly(len(filled), _MOST_WAVENUMBERS)][::-1]:
            samples, weights = _samples(layout, index), np.zeros(len(layout.sent))
            if len(runs := runs_in(samples)) < _FEWEST_RUNS:
                continue
            power, count = _power(samples), count + independent(runs)
            variances = noise_level**2 * power if noise_level else _variances(samples, runs)
            levels.append(variances.mean() / power.mean())
            rows = np.concatenate(list(layout.by_source(np.isfinite(layout.fields[0, :, index]))))
            weights[rows] = np.maximum(variances, _LEAST_NOISE**2 * power) ** -0.5
            soundings += layout.soundings(np.array([index]), weights)
        places = layout.receivers.places
        places = places if layout.sources.plane_waves else np.r_[places, layout.sources.places]
        lower, upper = hull.bounds()
        return Experiments(
            soundings,
            Region(lower, upper, places),
            noise_level=float(np.sqrt(np.mean(levels))),
            noise_count=np.inf if noise_level else count,
            instrument_error=instrument_error,
            notes=(f"Of the {len(filled)} frequencies, {len(soundings)} were used, evenly spread.",)
            * (len(soundings) < len(filled)),
        )


def transmission_in(layout: Layout) -> Transmission | None:
    """None for an electric field or a medium that is not clear, or if the receivers stand in no rows."""
    background = layout.sources.background
    if background.interfaces or background.host(2 * np.pi, 0.0).c.imag > _CLEAR:
        return None
    top = np.flatnonzero(np.isfinite(layout.fields[0]).any(axis=0))[-1]
    if layout.sources.components > 1 or len(runs := runs_in(_samples(layout, top))) < _FEWEST_RUNS:
        return None
    scattered, incident = layout.fields
    heard = (abs(incident) > 0) & _is_outer(layout, abs(incident[:, top]) > 0)[:, None]
    if not (gain := _usual(1 + scattered[heard] / incident[heard])):
        return None
    layout = replace(layout, fields=np.array([(scattered + incident) / gain - incident, incident]))
    samples, pairs = _samples(layout, top), runs[:, :2]
    noise = float(np.mean(_variances(samples, runs)[pairs] / abs(samples.unit_gain[pairs]) ** 2))
    ratios = samples.data[pairs] / samples.unit_gain[pairs]
    places = samples.receivers.places[np.concatenate([mix.indices for mix in samples.mixes])[pairs]]
    spacing = float(np.linalg.norm(places[:, 0] - places[:, 1], axis=1).mean())
    change = max(np.mean(abs(np.diff(ratios)) ** 2) - 2 * noise, 0) / np.mean(abs(ratios) ** 2)
    followed = change < _UNRELATED and spacing < _SPARSEST and noise < _NOISIEST**2
    deflection = change**0.5 / (samples.k * spacing) if followed else np.inf
    return Transmission(layout, samples, noise**0.5, spacing, float(deflection))


def _samples(layout: Layout, index: int) -> Sounding:
    return layout.soundings(np.array([index]), np.ones(len(layout.sent)))[0]


def _is_outer(layout: Layout, usable: NDArray) -> NDArray:
    """Which traces have the rays that pass farthest from the middle, and so most likely miss the object."""
    ends, sources = layout.receivers.places[layout.heard], layout.sources.places[layout.sent]
    along = sources if layout.sources.plane_waves else ends - sources
    along = along / (np.linalg.norm(along, axis=1, keepdims=True) + 1e-12)
    distances = np.linalg.norm(ends - np.vecdot(ends, along)[:, None] * along, axis=1)
    return distances >= np.quantile(distances[usable], 1 - _OUTER)


def _usual(ratios: NDArray) -> complex:
    """The value that they crowd around most."""
    ratios = ratios[evenly(len(ratios), 20_000)]
    tree = KDTree(np.c_[ratios.real, ratios.imag])
    centres = tree.data[evenly(len(ratios), 200)]
    distances, crowds = tree.query(centres, max(len(ratios) // 3, 2))
    # Against its size, lest a deep shadow pass for the densest.
    return complex(ratios[crowds[(distances[:, -1] / (np.hypot(*centres.T) + 1e-300)).argmin()]].mean())


def _power(samples: Sounding) -> NDArray:
    """Of each, but not so low in a null that the sample would count for too much."""
    power = np.maximum(abs(samples.data + samples.unit_gain) ** 2, 0.1 * abs(samples.unit_gain) ** 2)
    # A receiver on its own source records the scattered field alone.
    return np.where(samples.unit_gain == 0, np.median(power), power)


def _variances(samples: Sounding, runs: NDArray) -> NDArray:
    """Of each one's noise, which is the same in all or in proportion to each one's field."""
    shapes = np.ones(len(samples.data)), _power(samples)
    scaled = [differences(samples.data, samples.unit_gain, shape, runs) for shape in shapes]
    best = int(np.log(scaled).var(axis=1).argmin())
    return shapes[best] * noise_in(scaled[best])
