"""The table of targets: place, size and value, in the user's coordinates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from femconvex.imaging.evidence import Fit
from femconvex.imaging.image import Piece, pieces
from femconvex.imaging.result import Target
from femconvex.models.bodies import Bodies
from femconvex.models.body import ROUND_MODELS
from femconvex.models.image import Image
from femconvex.models.part import TOUCHING, Part, twin_of, whole_contrast, whole_density
from femconvex.scan.frame import Frame

type Interval = tuple[float, float]

# What the curvature of the misfit cannot see, as a share of c - 1: corners that a round body lacks,
# the lattice's error, detail below the knots, and a bump's profile. It is a bias, so it adds to the rest.
_LEAST_DEVIATION = {"ring": 0.04, "plate": 0.06, "level set": 0.08, "smooth bump": 0.2}
# A flat body may stand for a thinner and stronger plate of any outline, the more so the flatter it is.
_BODY_DEVIATION, _FLAT_BODY_DEVIATION = 0.03, 0.25
# An electric field is singular at edges, which a lattice resolves poorly.
_ELECTRIC_DEVIATION = 0.05
# The posterior has longer tails than its curvature shows.
_WIDENING = 1.3
_LEAST_SHARE = 0.1
# Two pieces meet if this share of the smaller one's volume lies within reach of the other.
_LEAST_CONTACT = 0.003


def _described(frame: Frame, piece: Piece, model: str, metal: bool) -> Target:
    points, steps, c = piece.points, piece.image.steps, np.inf if metal else max(1 + piece.value.real, 0.0)
    return Target(
        centre=tuple(frame.to_user(piece.centre).tolist()),
        extent=tuple((frame.wavelength * (np.ptp(points, axis=1) + steps)).tolist()),
        volume=piece.volume * frame.wavelength ** len(steps),
        c=c,
        c_max=c,
        model=model,
        loss=0.0 if metal else piece.value.imag,
        kind="conductor" if metal else "dielectric",
    )


def targets_in_image(frame: Frame, image: Image) -> tuple[Target, ...]:
    """The pieces of stage one's image."""
    targets = []
    for piece in pieces(image):
        target = _described(frame, piece, "image", piece.is_metal)
        targets.append(replace(target, c_max=max(target.c, 1 + float(image.values[piece.inside].real.max()))))
    return tuple(targets)


def targets_in_map(
    frame: Frame, contrast: Image, uncertainty: Image, log_density: tuple[Image, Image] | None = None
) -> tuple[Target, ...]:
    """The pieces of a map that stand out from its ``uncertainty``, a 95 % half-width.

    ``log_density`` comes with its own half-width, on the same grid.

    c varies across a piece, so its interval reaches from its mean to its peak, and the uncertainty beyond.
    """
    found, targets, widths = pieces(contrast), [], uncertainty.values
    for number, piece in enumerate(found):
        own = piece.inside & ~np.any([0 * piece.inside, *(guest.inside for guest in found[:number])], axis=0)
        values, width = contrast.values[own], float(widths[own].mean())
        # A piece that is mostly a stronger one is only that one's rim.
        if abs(piece.value) > width and own.sum() > piece.inside.sum() / 2:
            ends = 1 + np.array([values.mean(), values[abs(values).argmax()], piece.value]).real
            interval = max(float(ends.min()) - width, 0.0), float(ends.max()) + width
            target = _described(frame, piece, "map", False)
            if log_density:
                own_values, reach = log_density[0].values[own], log_density[1].values[own].mean()
                spread = reach + own_values.std()
                density, *limits = np.exp(own_values.mean() + np.array([0, -spread, spread])).tolist()
                target = replace(target, density=density, density_interval=(limits[0], limits[1]))
            targets.append(replace(target, c_max=1 + float(values.real.max()), c_interval=interval))
    return tuple(targets)


def targets_of(
    frame: Frame, fit: Fit[Bodies], deviations: Sequence[NDArray] | None = None, rivals: Sequence[Fit] = ()
) -> tuple[Target, ...]:
    """One target for each connected piece of one material, strongest scatterer first.

    An interval reaches as far as the ``deviations`` of ``Curvature`` say, and to the value of any rival fit.
    """
    found: list[list[tuple[Piece, Target]]] = []
    for number in np.argsort(-fit.strengths, kind="stable"):
        part = fit.medium.parts[number]
        cover, contrast = part.sampled(), whole_contrast(part, fit.medium.parts)
        values: dict[str, Any] = {"kind": "rigid"} if part.rigid else {}
        if part.fluid:
            values["density"] = whole_density(part, fit.medium.parts)
        if deviations is not None and not part.conductor:
            floor = fit.experiments.instrument_error / 6
            floor += _ELECTRIC_DEVIATION * (fit.experiments.components == 3 and part.model != "sphere")
            twins = [(twin_of(part, a.medium.parts), a.medium.parts) for a in rivals]
            each = [_intervals(part, fit.medium.parts, _WIDENING * deviations[number], floor)]
            each += [_intervals(twin, parts, np.zeros(2), 0.0) for twin, parts in twins if not twin.conductor]
            values |= {name: _spanning([a.get(name) for a in each]) for name in each[0]}
        labels = ndimage.label(part.solid(cover))[0]
        sizes = np.bincount(labels.ravel())[1:]
        for label in 1 + np.flatnonzero(sizes >= _LEAST_SHARE * sizes.max(initial=0)):
            piece = Piece(cover, labels == label, contrast - 1j * fit.experiments.host_loss)
            target = replace(_described(frame, piece, part.model, part.conductor), **values)
            joined = [a for a in found if any(_continues(*other, piece, target) for other in a)]
            if joined:
                joined[0].append((piece, target))
            else:
                found.append([(piece, target)])
    return tuple(_as_one(frame, group) for group in found)


def _continues(a: Piece, first: Target, b: Piece, second: Target) -> bool:
    """Whether two pieces meet side by side, and may be of one material."""
    (low, high), (other_low, other_high) = (each.c_interval or (each.c, each.c) for each in (first, second))
    if first.kind != second.kind or low > other_high or other_low > high:
        return False
    shared = np.count_nonzero(Image(b.image.axes, b.inside * 1.0).on(a.image.axes).values[a.inside] > 0.5)
    nested = first.kind == "dielectric" and shared * a.image.steps.prod() > min(a.volume, b.volume) / 2
    gaps = KDTree(a.points.T).query(b.points.T, distance_upper_bound=2 * TOUCHING)[0]
    # A wave hardly enters a narrow gap between walls of metal.
    if first.kind != "dielectric" and not (_is_round(first) and _is_round(second)):
        return bool(gaps.min() < np.inf)
    # Round targets that nearly touch at a point are still two.
    contact = np.count_nonzero(gaps < TOUCHING) * b.image.steps.prod()
    return not nested and contact > _LEAST_CONTACT * min(a.volume, b.volume)


def _is_round(target: Target) -> bool:
    return target.model in ROUND_MODELS and max(target.extent) < 2 * min(target.extent)


def _as_one(frame: Frame, group: list[tuple[Piece, Target]]) -> Target:
    members, targets = zip(*group, strict=True)
    if len(targets) == 1:
        return targets[0]
    volumes, points = [a.volume for a in targets], np.concatenate([a.points for a in members], axis=1)
    c, loss, *centre = np.average(
        [(a.c, a.loss, *a.centre) for a in targets], axis=0, weights=volumes
    ).tolist()
    return replace(
        targets[0],
        centre=tuple(centre),
        extent=tuple((frame.wavelength * (np.ptp(points, axis=1) + members[0].image.steps)).tolist()),
        volume=sum(volumes),
        c=c,
        c_max=max(a.c_max for a in targets),
        c_interval=_spanning([a.c_interval for a in targets]),
        loss=loss,
        density=targets[0].density and float(np.average([a.density or 1 for a in targets], weights=volumes)),
        density_interval=_spanning([a.density_interval for a in targets]),
    )


def _least_deviation(part: Part) -> float:
    size = part.size
    if part.model not in _LEAST_DEVIATION and size.max() > 2 * size.min() and len(size) == 3:
        return _FLAT_BODY_DEVIATION * float(np.log2(size.max() / size.min()))
    return _LEAST_DEVIATION.get(part.model, _BODY_DEVIATION)


def _intervals(part: Part, parts: Sequence[Part], deviations: NDArray, floor: float) -> dict[str, Interval]:
    """95 %, by their names in a ``Target``. ``floor`` is a further deviation, as a share of the contrast."""
    contrast, floor = whole_contrast(part, parts), floor + _least_deviation(part)
    if part.fluid:
        # An error of its shape passes for either value, however small that value's own contrast is.
        strength = float(np.hypot(np.log(abs(1 + part.contrast)), np.log(part.density)))
        values = np.array([max(1 + contrast.real, 1e-3), whole_density(part, parts)])
        spreads = np.exp(np.minimum(1.96 * (deviations / [values[0], 1] + floor * strength), 4))
        c, density = zip((values / spreads).tolist(), (values * spreads).tolist(), strict=True)
        return {"c_interval": c, "density_interval": density}
    # The data fix size times contrast, so the error of a contrast is a factor.
    size = max(abs(contrast), 1e-9)
    spread = np.exp(1.96 * min((deviations[0] + floor * abs(part.contrast)) / size, 2.0))
    ends = [1 + contrast.real + np.copysign(size, contrast.real) * (a - 1) for a in (1 / spread, spread)]
    return {"c_interval": (float(max(min(ends), 0.0)), float(max(ends)))}


def _spanning(intervals: Sequence[Interval | None]) -> Interval | None:
    ends = [end for each in intervals for end in each or ()]
    return (min(ends), max(ends)) if ends else None
