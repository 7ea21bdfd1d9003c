"""Traces that look through a large, soft object: whether they do, and their gain, noise and hull.

Such an object only bends a wave a little. So u/u₀ is smooth along the receivers, and what is rough is noise.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from femconvex.errors import InputError
from femconvex.scan.compression import Layout
from femconvex.scan.experiments import Experiments, Sounding
from femconvex.scan.hull import Hull, shadow_hulls
from femconvex.scan.region import Region, grid_points
from femconvex.scan.sampling import evenly

# In wavelengths. An object with a narrower shadow is left to contrast-source inversion, and one with a wider
# shadow than the second number is beyond it. Receivers further apart than the third can show a false width.
_LARGE, _VERY_LARGE, _ALIASING = 6.0, 10.0, 0.7
# The root-mean-square sine of the angle through which a soft object scatters is below this.
_SOFT = 0.35
# Neighbouring samples of the scattered field whose difference has more of its power than this are unrelated.
# So are those of receivers that are more wavelengths apart than the second number.
_UNRELATED, _SPARSEST = 1.2, 1.6
_FEWEST_RUNS, _MOST_VIEWS, _MOST_WAVENUMBERS = 50, 64, 8
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])
# The noise is read from this share of the differences, the smallest, as those in the shadow hold signal too.
_QUIET = 0.3
# No sample is trusted to less than this share of the field.
_LEAST_NOISE = 2e-3
# Room around the shadow's hull for the faint rim of the object: in wavelengths, and as a share of its width.
_MARGIN, _MARGIN_SHARE = 0.6, 0.02


@dataclass(frozen=True, eq=False)
class Transmission:
    """A look at the top of the band.

    Attributes:
        layout: With the gain divided out.
        core, shadow: The hulls of the object's deep shadow, and of its faint one.
        runs: (n, 5), traces of one source whose receivers are next to each other in a row.
        spacing: Between such receivers, in wavelengths.
        deflection: The root-mean-square sine of the angle of scattering. Infinite if the receivers are too
            far apart to show it.
    """

    layout: Layout
    core: Hull
    shadow: Hull
    runs: NDArray
    spacing: float
    deflection: float

    @property
    def is_large(self) -> bool:
        return self.core.width > _LARGE

    @property
    def is_surely_large(self) -> bool:
        return self.core.width > _VERY_LARGE and self.spacing < _ALIASING

    @property
    def is_soft(self) -> bool:
        return self.deflection < _SOFT

    @property
    def cause(self) -> str:
        """What to suspect of the receivers if the scan stays unexplained. Often empty."""
        if not self.is_large or self.spacing < _ALIASING:
            return ""
        return (
            f"The receivers are {self.spacing:.1f} wavelengths apart. If the object is many wavelengths "
            "across, they are too sparse to unwrap the phase in its shadow: half a wavelength is enough."
        )

    def hull(self, box: NDArray | None) -> Hull:
        """Where the object may lie: around its shadow or in the user's ``box``, and clear of the antennas."""
        if box is None:
            margin = _MARGIN + _MARGIN_SHARE * self.shadow.width
            hull = replace(self.shadow, offsets=self.shadow.offsets + margin)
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
        layout, soundings, levels = self.layout, list[Sounding](), []
        filled = np.flatnonzero(np.isfinite(layout.fields[0]).any(axis=0))
        for index in filled[evenly(len(filled), _MOST_WAVENUMBERS)]:
            fields = layout.fields[:, :, index]
            power = _power(fields)
            variances = noise_level**2 * power if noise_level else _variances(fields, self.runs)
            levels.append(np.nanmean(variances + 0 * power) / np.nanmean(power))
            weights = np.maximum(variances, _LEAST_NOISE**2 * power) ** -0.5
            soundings += layout.soundings(np.array([index]), weights)
        places = layout.receivers.places
        places = places if layout.sources.plane_waves else np.r_[places, layout.sources.places]
        lower, upper = hull.bounds()
        return Experiments(
            soundings,
            Region(lower, upper, places),
            noise_level=float(np.sqrt(np.mean(levels))),
            noise_count=np.inf if noise_level else _QUIET * len(self.runs) / 5,
            instrument_error=instrument_error,
            notes=(f"Of the {len(filled)} frequencies, {len(soundings)} were used, evenly spread.",)
            * (len(soundings) < len(filled)),
        )


def transmission_in(layout: Layout) -> Transmission | None:
    """None for an electric field, or if no rows of receivers lie in the shadow of an object."""
    top = np.flatnonzero(np.isfinite(layout.fields[0]).any(axis=0))[-1:]
    usable = abs(layout.fields[1, :, top[0]]) > 0
    if layout.sources.components > 1 or len(runs := _runs(layout, usable)) < _FEWEST_RUNS:
        return None
    scattered, incident = layout.fields
    heard = abs(incident) > 0
    gain = _usual(1 + scattered[heard] / incident[heard])
    if not gain:
        return None
    layout = replace(layout, fields=np.array([(scattered + incident) / gain - incident, incident]))
    fields, pairs = layout.fields[:, :, top[0]], runs[:, 2:4]
    noise = float(np.mean(_variances(fields, runs)[pairs] / abs(fields[1, pairs]) ** 2))
    if (shadows := shadow_hulls(layout.soundings(top, np.ones(len(usable)))[0], noise**0.5)) is None:
        return None
    ratios, places = fields[0, pairs] / fields[1, pairs], layout.receivers.places[layout.heard[pairs]]
    spacing = float(np.linalg.norm(places[:, 0] - places[:, 1], axis=1).mean())
    change = max(np.mean(abs(np.diff(ratios)) ** 2) - 2 * noise, 0) / np.mean(abs(ratios) ** 2)
    followed = change < _UNRELATED and spacing < _SPARSEST
    deflection = change**0.5 / (layout.k[top[0]] * spacing) if followed else np.inf
    return Transmission(layout, *shadows, runs, spacing, float(deflection))


def _runs(layout: Layout, usable: NDArray) -> NDArray:
    runs, views = [np.zeros((0, 5), int)], [rows for rows in layout.by_source(usable) if len(rows) >= 5]
    for rows in (views[n] for n in evenly(len(views), _MOST_VIEWS)):
        tree = KDTree(places := layout.receivers.places[layout.heard[rows]])
        spacings, neighbours = (each[:, 1] for each in tree.query(places, 2))
        steps = np.arange(-2, 3)[:, None] * (places[neighbours] - places)[:, None]
        gaps, members = tree.query(places[:, None] + steps)
        runs.append(rows[members[gaps.max(axis=1) < 0.45 * spacings]])
    return np.concatenate(runs)


def _usual(ratios: NDArray) -> complex:
    """The value that they crowd around most, which is that of the traces outside the shadow."""
    ratios = ratios[evenly(len(ratios), 20_000)]
    tree = KDTree(np.c_[ratios.real, ratios.imag])
    centres = tree.data[evenly(len(ratios), 200)]
    distances, crowds = tree.query(centres, max(len(ratios) // 6, 2))
    # Against its size, lest a deep shadow pass for the densest.
    return complex(ratios[crowds[(distances[:, -1] / (np.hypot(*centres.T) + 1e-300)).argmin()]].mean())


def _power(fields: NDArray) -> NDArray:
    """Of each sample, but not so low in a null that the sample would count for too much."""
    return np.maximum(abs(fields.sum(axis=0)) ** 2, 0.1 * abs(fields[1]) ** 2) + 1e-300


def _variances(fields: NDArray, runs: NDArray) -> NDArray:
    """Of each sample's noise, which is the same in all or in proportion to each one's field."""
    runs = runs[np.isfinite(fields[0, runs]).all(axis=1)]
    squares = abs((fields[0, runs] / fields[1, runs]) @ _FOURTH_DIFFERENCE) ** 2 + 1e-300
    if not len(runs):
        return np.full(fields.shape[1], np.nanmean(abs(fields[0]) ** 2))

    def scaled(shape: NDArray) -> NDArray:
        return squares / ((shape[runs] / abs(fields[1, runs]) ** 2) @ _FOURTH_DIFFERENCE**2)

    shape = min(np.ones(fields.shape[1]), _power(fields), key=lambda each: np.log(scaled(each)).var())
    return shape * np.quantile(scaled(shape), _QUIET) / -np.log1p(-_QUIET)
