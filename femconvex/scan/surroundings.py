"""Which layer holds the targets, and what a scan suggests of surroundings that nobody stated."""

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.antennas import Antennas
from femconvex.scan.compression import Layout
from femconvex.scan.frame import Frame
from femconvex.scan.locate import explained_share
from femconvex.scan.survey import under_antennas
from femconvex.scan.traces import Traces

# A flat reflector is named if it gives this share of the scattered field. It is sought so far off.
_FLAT_SHARE, _FARTHEST_REFLECTOR = 0.6, 8.0
# Unless the traces' midpoints span this many wavelengths, a small target reflects just as a surface does.
_LEAST_LIT = 2.0
# Absorption is named if the far traces are weaker by this many nepers, and the distance explains this share.
_ABSORBED, _ABSORBED_SHARE = 0.2, 0.5
_MOST_TRACES, _MOST_WAVENUMBERS = 300, 8

ONE_SIDED = (
    "The scan looks from one side and no layers were given, so the targets are taken to lie in the same "
    "medium as the antennas. If they lie in the ground, in a slab or behind a wall, give --layer."
)
_GROUND = (
    "Most of the scattered field is what a flat surface would reflect. If the targets lie in the ground, "
    "in a slab or behind a wall, give its layers with --layer."
)
_LIQUID = (
    "The waves fade with distance, as they do in a liquid or a soil that absorbs. Give --medium, or "
    "--reference with the same scan of the liquid alone."
)
_LAYERS = (
    "Check the layers too: a wrong permittivity spoils the fit, and 'auto' estimates it. Targets are sought "
    "in one layer, which --region chooses, and must not cross its surfaces."
)


def host_layer(traces: Traces, region: tuple[float, ...] | None) -> int:
    """The number of the layer to search: that of the user's region, or where points best explain the data."""
    if len(traces.layers) < 2:
        return 0
    tops = np.array([layer.top for layer in traces.layers])
    if region is not None:
        return int(np.count_nonzero(tops > np.mean(region[-2:])) - 1)
    if len(tops) == 2:
        return 1

    def explained(layer: int) -> float:
        layout = Layout.of(traces, Frame.of(traces, layer))
        soundings = layout.overview()
        return explained_share(soundings, under_antennas(soundings, layout.layer))

    return max(range(1, len(tops)), key=explained)


def likely_surroundings(layout: Layout, one_sided: bool) -> str:
    """What to suspect of the medium if the scan stays unexplained. Often empty."""
    if layout.sources.background.interfaces:
        return _LAYERS
    if layout.sources.plane_waves:
        return ""
    rows = np.random.default_rng(0).permutation(len(layout.sent))[:_MOST_TRACES]
    columns = slice(None, None, len(layout.k) // _MOST_WAVENUMBERS + 1)
    sources, receivers = layout.sources[layout.sent[rows]], layout.receivers[layout.heard[rows]]
    scattered, incident = np.nan_to_num(layout.fields[:, rows, columns])
    distances = sources.path(receivers.places)
    if one_sided:
        lit = np.ptp(sources.places + receivers.places, axis=0).max() / 2 * abs(layout.k).max() / (2 * np.pi)
        share = _as_from_a_mirror(distances, layout.k[columns], scattered, sources)
        return _GROUND * bool(lit > _LEAST_LIT and share > _FLAT_SHARE)
    sizes = np.linalg.norm(scattered + incident, axis=1), np.linalg.norm(incident, axis=1)
    if np.count_nonzero(heard := (sizes[0] > 0) & (sizes[1] > 0)) < 3 or not np.ptp(distances[heard]):
        return ""
    levels, distances = np.log(sizes[0][heard] / sizes[1][heard]), distances[heard] - distances[heard].mean()
    slope = distances @ levels / (distances @ distances)
    fades = (
        -slope * np.ptp(distances) > _ABSORBED and np.var(slope * distances) > _ABSORBED_SHARE * levels.var()
    )
    return _LIQUID * bool(fades)


def _as_from_a_mirror(offsets: NDArray, k: NDArray, scattered: NDArray, sources: Antennas) -> float:
    """The largest share of the field that the sources' images give, with any spectrum."""
    paths = np.hypot(offsets, 2 * np.arange(0.05, _FARTHEST_REFLECTOR, 0.1)[:, None])[..., None]
    waves = np.exp(-1j * k * paths) * paths ** ((1 - sources.dimension) / 2)
    shares = abs((waves * scattered).sum(axis=1)) ** 2 / (abs(waves) ** 2).sum(axis=1)
    return float(shares.sum(axis=1).max() / (np.linalg.norm(scattered) ** 2 + 1e-300))
