"""The table of targets and the final image: place, size and value, in the user's coordinates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from femconvex.imaging.image import Image, Piece, closed, pieces
from femconvex.imaging.refine.fit import Fit
from femconvex.imaging.refine.level_set import LevelSet
from femconvex.imaging.refine.part import Part
from femconvex.imaging.refine.patch import whole_contrast
from femconvex.imaging.result import Target
from femconvex.scan.frame import Frame

# What the curvature of the misfit cannot see, as a share of c - 1: corners that a round body lacks,
# the lattice's error, detail below the knots, and a bump's profile.
_LEAST_DEVIATION = {"plate": 0.06, "level set": 0.08, "smooth bump": 0.2}
# A flat body may stand for a thinner and stronger plate of any outline, the more so the flatter it is.
_BODY_DEVIATION, _FLAT_BODY_DEVIATION = 0.04, 0.25
# An electric field is singular at edges, which a lattice resolves poorly.
_ELECTRIC_DEVIATION = 0.05
_LEAST_SHARE = 0.1
# Parts that meet are one target if they differ by less than this share of c.
_ALIKE = 0.15
_NARROW, _SKIN = 0.4, 0.05
# The data cannot tell two conductors this near from one with a neck.
_UNSEEN_GAP = 0.1


def _described(frame: Frame, piece: Piece, model: str, metal: bool) -> Target:
    points, steps, c = piece.points, piece.image.steps, np.inf if metal else max(1 + piece.value.real, 0.0)
    return Target(
        centre=tuple(frame.to_user(piece.centre).tolist()),
        extent=tuple((frame.wavelength * (np.ptp(points, axis=1) + steps)).tolist()),
        volume=piece.volume * frame.wavelength ** len(steps),
        c=c,
        c_max=c,
        model=model,
        loss=0.0 if metal else max(piece.value.imag, 0.0),
        kind="conductor" if metal else "dielectric",
    )


def targets_in_image(frame: Frame, image: Image) -> tuple[Target, ...]:
    """The pieces of stage one's image."""
    targets = []
    for piece in pieces(image):
        target = _described(frame, piece, "image", piece.is_metal)
        targets.append(replace(target, c_max=max(target.c, 1 + float(image.values[piece.inside].real.max()))))
    return tuple(targets)


def targets_of(
    frame: Frame, fit: Fit, deviations: Sequence[float] | None = None, rivals: Sequence[Fit] = ()
) -> tuple[Target, ...]:
    """One target for each connected piece of one material, strongest echo first.

    An interval for c reaches as far as the ``deviations`` say, and to the c of any rival fit.
    """
    found: list[list[tuple[Piece, Target]]] = []
    for number in np.argsort(-fit.strengths, kind="stable"):
        part = fit.parts[number]
        cover, contrast = part.sampled(), whole_contrast(part, fit.parts)
        interval = None
        if deviations is not None and not part.conductor:
            others = [
                end
                for a in rivals
                if not (other := a.parts[number]).conductor
                for end in _interval(
                    whole_contrast(other, a.parts), _least_deviation(other) * abs(other.contrast)
                )
            ]
            floor = _least_deviation(part) + fit.experiments.instrument_error / 6
            floor += _ELECTRIC_DEVIATION * (fit.experiments.components == 3 and part.model != "sphere")
            interval = _interval(
                contrast, float(np.hypot(deviations[number], floor * abs(part.contrast))), others
            )
        labels = ndimage.label(_solid(part, cover))[0]
        sizes = np.bincount(labels.ravel())[1:]
        for label in 1 + np.flatnonzero(sizes >= _LEAST_SHARE * sizes.max(initial=0)):
            piece = Piece(cover, labels == label, contrast)
            target = replace(_described(frame, piece, part.model, part.conductor), c_interval=interval)
            joined = [a for a in found if any(_continues(*other, piece, target) for other in a)]
            if joined:
                joined[0].append((piece, target))
            else:
                found.append([(piece, target)])
    return tuple(_as_one(frame, group) for group in found)


def _continues(a: Piece, first: Target, b: Piece, second: Target) -> bool:
    """Whether two pieces meet side by side, and are of one material."""
    if first.kind != second.kind or (
        first.kind == "dielectric" and abs(a.value - b.value) > _ALIKE * first.c
    ):
        return False
    if first.kind == "conductor":
        return bool(KDTree(a.points.T).query(b.points.T, distance_upper_bound=_UNSEEN_GAP)[0].min() < np.inf)
    shared = np.count_nonzero(Image(b.image.axes, b.inside * 1.0).on(a.image.axes).values[a.inside])
    return bool(0 < shared * a.image.steps.prod() < min(a.volume, b.volume) / 2)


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


def _solid(part: Part, cover: Image) -> NDArray:
    """Where a part is. A conductor's free outline also has its thinnest walls, and no narrow gaps.

    On a lattice a wall of no thickness still stops a wave, and so does one with narrow gaps.
    """
    inside = cover.values > cover.values.max() / 2
    if not (part.conductor and isinstance(part, LevelSet)):
        return inside
    swollen = part.cover(list(cover.axes), 0.01, _SKIN) > 0.5
    return closed(inside | (swollen & closed(~swollen, cover.steps, 4 * _SKIN)), cover.steps, _NARROW)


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


def image_of(parts: Sequence[Part], axes: list[NDArray]) -> tuple[NDArray, NDArray]:
    """c and the loss on a grid. c is infinite in a conductor."""
    shape = [len(axis) for axis in axes]
    contrast, metal = np.zeros(shape, complex), np.zeros(shape, bool)
    for part in parts:
        cover = part.cover(axes, 0.7 * (axes[0][1] - axes[0][0]))
        contrast += part.contrast * cover
        if part.conductor:
            metal |= _solid(part, Image(axes, cover))
    loss = np.where(metal | (contrast.imag < 1e-9), 0.0, contrast.imag)
    return np.where(metal, np.inf, np.maximum(1 + contrast.real, 0)), loss
