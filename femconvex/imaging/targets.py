"""The table of targets: place, size and value, in the user's coordinates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from femconvex.imaging.evidence import Fit
from femconvex.imaging.image import Piece, pieces
from femconvex.imaging.result import Target
from femconvex.models.bodies import Bodies
from femconvex.models.image import Image
from femconvex.models.part import TOUCHING, Part, twin_of, whole_contrast
from femconvex.scan.frame import Frame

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


def targets_in_map(frame: Frame, contrast: Image, uncertainty: Image) -> tuple[Target, ...]:
    """The pieces of a map that stand out from its ``uncertainty``, a 95 % half-width.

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
            targets.append(replace(target, c_max=1 + float(values.real.max()), c_interval=interval))
    return tuple(targets)


def targets_of(
    frame: Frame, fit: Fit[Bodies], deviations: Sequence[float] | None = None, rivals: Sequence[Fit] = ()
) -> tuple[Target, ...]:
    """One target for each connected piece of one material, strongest scatterer first.

    An interval for c reaches as far as the ``deviations`` say, and to the c of any rival fit.
    """
    found: list[list[tuple[Piece, Target]]] = []
    for number in np.argsort(-fit.strengths, kind="stable"):
        part = fit.medium.parts[number]
        cover, contrast = part.sampled(), whole_contrast(part, fit.medium.parts)
        interval = None
        if deviations is not None and not part.conductor:
            twins = [(twin_of(part, a.medium.parts), a.medium.parts) for a in rivals]
            others = [
                end
                for twin, parts in twins
                if not twin.conductor
                for end in _interval(whole_contrast(twin, parts), _least_deviation(twin) * abs(twin.contrast))
            ]
            floor = _least_deviation(part) + fit.experiments.instrument_error / 6
            floor += _ELECTRIC_DEVIATION * (fit.experiments.components == 3 and part.model != "sphere")
            interval = _interval(
                contrast, _WIDENING * deviations[number] + floor * abs(part.contrast), others
            )
        labels = ndimage.label(part.solid(cover))[0]
        sizes = np.bincount(labels.ravel())[1:]
        for label in 1 + np.flatnonzero(sizes >= _LEAST_SHARE * sizes.max(initial=0)):
            piece = Piece(cover, labels == label, contrast - 1j * fit.experiments.host_loss)
            target = replace(_described(frame, piece, part.model, part.conductor), c_interval=interval)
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
    # A wave hardly enters a narrow gap in metal.
    if first.kind == "conductor":
        return bool(gaps.min() < np.inf)
    # Round targets that nearly touch at a point are still two.
    contact = np.count_nonzero(gaps < TOUCHING) * b.image.steps.prod()
    return not nested and contact > _LEAST_CONTACT * min(a.volume, b.volume)


def _as_one(frame: Frame, group: list[tuple[Piece, Target]]) -> Target:
    members, targets = zip(*group, strict=True)
    if len(targets) == 1:
        return targets[0]
    volumes, points = [a.volume for a in targets], np.concatenate([a.points for a in members], axis=1)
    ends = [end for a in targets for end in a.c_interval or ()]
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
        c_interval=(min(ends), max(ends)) if ends else None,
        loss=loss,
    )


def _least_deviation(part: Part) -> float:
    size = part.size
    if part.model not in _LEAST_DEVIATION and size.max() > 2 * size.min() and len(size) == 3:
        return _FLAT_BODY_DEVIATION * float(np.log2(size.max() / size.min()))
    return _LEAST_DEVIATION.get(part.model, _BODY_DEVIATION)


def _interval(contrast: complex, deviation: float, others: Sequence[float] = ()) -> tuple[float, float]:
    """95 %. The data fix size times contrast, so the error of a contrast is a factor."""
    size = max(abs(contrast), 1e-9)
    spread = np.exp(1.96 * min(deviation / size, 2.0))
    ends = [
        1 + contrast.real + np.copysign(size, contrast.real) * (factor - 1) for factor in (1 / spread, spread)
    ]
    return float(max(min(*ends, *others), 0.0)), float(max(*ends, *others))
