"""The region that a scan of any geometry looks at, found from its antennas and its data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femconvex.errors import InputError
from femconvex.scan.experiments import Sounding
from femconvex.scan.locate import explained_share, scatterers, widest_side
from femconvex.scan.region import Region

# Receivers within this many wavelengths of one plane or line make a flat array.
_FLAT = 0.15
# Room around the scatterers found, in wavelengths. They lie on a target's bright side, not all over it.
_MARGIN = 0.7
_BLIND_HALF_WIDTH = 1.5
# Among layers, targets are sought this share of the aperture beyond its ends.
_BESIDE = 0.25
# Pulse-echo looks farther if points near the array explain less than this share of the data. It looks through
# at most so many cubes, and a farther one must explain this many times as much as any before it.
_NEAR_ENOUGH, _MOST_CUBES, _CLEARLY_MORE = 0.6, 6, 1.15


def search_region(
    soundings: Sequence[Sounding],
    layer: tuple[float, float],
    origin: NDArray,
    box: NDArray | None,
    step: float,
) -> tuple[Region, list[str], bool]:
    """The user's ``box``, or one around the scatterers found; notes; and whether the box misses them.

    ``origin`` is the user's. The region lies between the heights of the ``layer``. ``step`` is the scan's
    own in k, of which the soundings may be only some.
    """
    sources, receivers = soundings[0].sources, soundings[0].receivers
    places = receivers.places if sources.plane_waves else np.r_[receivers.places, sources.places]
    centre = receivers.places.mean(axis=0)
    radii = np.linalg.norm(receivers.places - centre, axis=1)
    axes = np.linalg.svd(np.r_[receivers.places - centre, np.zeros((3, len(centre)))], full_matrices=False)[2]
    widths = abs((receivers.places - centre) @ axes.T).max(axis=0)
    offsets = sources.places if sources.plane_waves else sources.places - centre
    beside = abs(offsets @ axes.T).max(axis=0)
    if (blind := np.count_nonzero(np.maximum(widths, beside) < 0.03)) > 1:
        shape = "at one point" if blind == len(centre) else "on one line"
        raise InputError(
            f"its sources and receivers all lie {shape}, so the traces cannot tell where around it a "
            "target is: "
            "add traces from other places"
        )
    if sources.background.interfaces:
        return _in_layer(soundings, under_antennas(soundings, layer), box)
    flat, surround = widths[-1] < _FLAT, radii.min() > 0.7 * radii.max()
    reach = 0.0 if sources.plane_waves else np.linalg.norm(offsets, axis=1).max()
    half = (
        radii.max() if surround and not flat else max(2 * radii.max(), 3.0, reach if radii.max() < 1 else 0.0)
    )
    domain, notes = Region(centre - half, centre + half, places), []

    def facing(point: NDArray) -> NDArray:
        normal = axes[-1] * (1 if (point - centre) @ axes[-1] > 0 else -1)
        return np.r_[normal, -normal @ centre]

    # Self-calibration leaves a flat array a little uneven.
    mirrored = flat and beside[-1] < max(0.03, 1.5 * widths[-1])
    if mirrored:
        hint = origin if box is None else box.mean(axis=0)
        if abs((hint - centre) @ axes[-1]) < _FLAT:
            hint = centre + np.eye(len(centre))[abs(axes[-1]).argmax()]
        domain = _at_the_right_range(soundings, replace(domain, front=facing(hint)), 2 * radii.max())
        if box is None:
            notes.append(
                "The sources and receivers lie flat, so the data cannot tell a target from its mirror "
                "image in "
                "them. --region chooses the other side."
            )
    found = scatterers(soundings, domain)
    if flat and not mirrored and (len(found) or box is None):
        away = centre - (-1 if sources.plane_waves else 1) * offsets.mean(axis=0)
        domain = replace(domain, front=facing(found[0] if len(found) else away))
        found = found[domain.clearance(found) > 0]
        if len(found) and not sources.plane_waves:
            domain = _between(domain, sources.places, found[0])
            found = found[[domain.holds(each) for each in found]]
    if mirrored and len(found) and domain.clearance(found[0]) > np.pi / step:
        notes.append(
            "The target lies beyond the range that the step of the band tells apart, so only the curvature "
            "of its wave fixes its distance. A finer step in frequency would make that sure."
        )
    if box is not None:
        region = replace(domain, lower=box[0], upper=box[1])
        return region, notes, len(found) > 0 and not region.holds(found[0], 0.2)
    if len(found):
        region = domain.around(found.min(axis=0) - _MARGIN, found.max(axis=0) + _MARGIN)
    else:
        middle = centre if domain.front is None else centre + domain.front[:-1] * _BLIND_HALF_WIDTH
        region = domain.around(middle - _BLIND_HALF_WIDTH, middle + _BLIND_HALF_WIDTH)
    return _trimmed(region), notes, False


def _unambiguous_range(soundings: Sequence[Sounding]) -> float:
    """Echoes from this much farther off have the same phases over the band. Infinite for one wavenumber."""
    steps = np.diff([each.k for each in soundings])
    return float(np.pi / np.median(steps)) if len(steps) else np.inf


def _at_the_right_range(soundings: Sequence[Sounding], near: Region, aperture: float) -> Region:
    """The domain in front of a flat array, or one farther off if the echoes come from there.

    The range is told by the step of the band, and within the near field by the curvature of the wave.
    """
    best, share = near, explained_share(soundings, near)
    if share >= _NEAR_ENOUGH:
        return near
    side, farthest = (
        widest_side(len(near.size)),
        max(np.nan_to_num(_unambiguous_range(soundings), posinf=0), aperture**2),
    )
    for start in np.arange(near.size.max() / 2, farthest, side)[:_MOST_CUBES]:
        middle = near.middle + (start + side / 2) * near.line_of_sight(near.middle)
        cube = replace(near, lower=middle - side / 2, upper=middle + side / 2)
        if (own := explained_share(soundings, cube)) > _CLEARLY_MORE * share:
            best, share = replace(cube, lower=cube.lower - 2 * _MARGIN, upper=cube.upper + 2 * _MARGIN), own
    return best


def under_antennas(soundings: Sequence[Sounding], layer: tuple[float, float]) -> Region:
    """The part of a layer that the antennas can see, as deep as the step of the band tells depths apart."""
    places, (bottom, top) = np.r_[soundings[0].receivers.places, soundings[0].sources.places], layer
    lower, upper = places.min(axis=0), places.max(axis=0)
    width, front = max(float((upper - lower).max()), 3.0), None
    reach = np.full(len(lower), _BESIDE * width)
    if lower[-1] >= top:
        reach[-1] = lower[-1] - top + min(width, _unambiguous_range(soundings))
        front = np.r_[-np.eye(len(lower))[-1], top]
    elif upper[-1] < bottom:
        reach[-1], front = bottom - upper[-1] + width, np.r_[np.eye(len(lower))[-1], -bottom]
    elif not np.ptp(places[:, -1]) > _FLAT:
        reach[-1] = width
    return Region(lower - reach, upper + reach, places, front, layer).in_layer()


def _in_layer(
    soundings: Sequence[Sounding], domain: Region, box: NDArray | None
) -> tuple[Region, list[str], bool]:
    """As ``search_region``. An interface leaves no mirror image to choose."""
    found = scatterers(soundings, domain)
    if box is not None:
        region = replace(domain, lower=box[0], upper=box[1]).in_layer()
        return region, [], len(found) > 0 and not region.holds(found[0], 0.2)
    if len(found):
        return domain.around(found.min(axis=0) - _MARGIN, found.max(axis=0) + _MARGIN), [], False
    nearest = np.clip(domain.antennas.mean(axis=0), domain.lower, domain.upper)
    return domain.around(nearest - 2 * _BLIND_HALF_WIDTH, nearest + 2 * _BLIND_HALF_WIDTH), [], False


def _between(domain: Region, sources: NDArray, target: NDArray) -> Region:
    """If the sources face a flat array across the target, the part between the two."""
    normal = np.asarray(domain.front)[:-1]
    axis = int(abs(normal).argmax())
    beyond = np.sign(normal[axis]) * (sources[:, axis] - target[axis])
    if beyond.min() <= 0:
        return domain
    lower, upper = domain.lower.copy(), domain.upper.copy()
    (upper if normal[axis] > 0 else lower)[axis] = sources[beyond.argmax(), axis]
    return domain.around(lower, upper)


def _trimmed(region: Region) -> Region:
    """The smallest box that holds the region's part in front of a flat array."""
    if region.front is None:
        return region
    normal, lower, upper = region.front[:-1], region.lower.copy(), region.upper.copy()
    farthest = np.where(normal > 0, upper, lower)
    room = normal @ farthest + region.front[-1]
    for axis in np.flatnonzero(abs(normal) > 1e-6):
        limit = farthest[axis] - room / normal[axis]
        lower[axis], upper[axis] = (
            (max(lower[axis], limit), upper[axis])
            if normal[axis] > 0
            else (lower[axis], min(upper[axis], limit))
        )
    return replace(region, lower=lower, upper=upper)
