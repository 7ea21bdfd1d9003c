"""Parts made from the shape of a piece of the image, or of other parts."""

import itertools
from collections.abc import Iterator
from typing import cast

import numpy as np
from scipy import ndimage

from femconvex.imaging.image import STRONGEST, Piece
from femconvex.models.bodies import Bodies
from femconvex.models.body import Body
from femconvex.models.image import Image
from femconvex.models.level_set import LevelSet, Plate
from femconvex.models.material import Fluid, Material
from femconvex.models.part import TOUCHING, Part, gap
from femconvex.models.tube import Tube
from femconvex.scan.region import Region

# A mask is a body if the ellipsoid with its moments shares this much of it.
_ROUND = 0.72
# A conductor starts as a body up to this size, and otherwise thicker than its image by this share of it.
_SMALL_METAL, _UNLIT = 0.9, 0.05
# The widest gap that is tried closed.
_JOINED = 0.3
# The necks of an outline that are tried cut, in shares of its greatest width.
_NECKS, _MOST_LOBES = np.array([0, 0.4, 0.5, 0.6, 0.7]), 4
# A shorter part is not split or given a free outline: the data hardly show more than a body's shape.
_LARGE = 0.6
# Of a smaller part the data fix only the product of its volume and its contrast.
_POINT = 0.2
# A mask of so few points has no shape.
_FEW_POINTS = 8
# A piece is no target if it is below this share of the strongest: in front of that, and behind it.
_FAINT, _GHOST = 0.2, 0.6


def credible(pieces: list[Piece]) -> list[Piece]:
    """Stage one fills a conductor's hollow with a weak medium, which is no target."""

    def surrounds(outer: Piece, inner: Piece) -> bool:
        lower, upper = outer.points.min(axis=1), outer.points.max(axis=1)
        return bool(
            ((lower < inner.centre) & (inner.centre < upper)).all() and inner.width < max(upper - lower)
        )

    return [a for a in pieces if a.is_metal or not any(b.is_metal and surrounds(b, a) for b in pieces)]


def main(pieces: list[Piece], region: Region) -> list[Piece]:
    """Those to start from. A fainter piece behind the strongest may be its ghost."""
    if not pieces:
        return []
    first, depth = pieces[0], region.clearance
    strongest = min(abs(first.value), STRONGEST) if first.is_metal else abs(first.value)
    shares = [_GHOST if depth(a.centre) > depth(first.centre) else _FAINT for a in pieces]
    return [
        a for a, s in zip(pieces, shares, strict=True) if a.is_wide or a.host or abs(a.value) > s * strongest
    ]


def ellipsoid_like(piece: Piece) -> Body:
    return Body.ellipsoid(piece.points, _contrast(piece))


def shaped_like(piece: Piece) -> Part:
    """A body if the piece is round enough, and else an outline."""
    size = np.ptp(piece.points, axis=1).max()
    # Of a conductor the image shows only the lit side.
    if piece.is_metal and size < _SMALL_METAL:
        return ellipsoid_like(piece)
    mask = Image(piece.image.axes, piece.thickened(_UNLIT * size) if piece.is_metal else piece.inside)
    return _round(mask, _contrast(piece)) or _outlined(mask, _contrast(piece)) or ellipsoid_like(piece)


def outlined(part: Part) -> Part:
    """A free surface that starts from the part's. For a level set, that frees the knots around it anew."""
    return _outlined(_mask_of(part), part.material) or part


def freed(part: Part) -> Iterator[Part]:
    """Wide metal as a hollow outline, a weak part as a smooth bump, and a large one with a free outline."""
    if part.conductor and part.covers(part.middle) and _is_wide_and_flat(part):
        # Metal hides its inside, so a cavity with an opening is reached only from a wall that can open.
        mask = _mask_of(part)
        x, y = np.ix_(*mask.axes)[:2]
        hole = np.hypot((x - part.middle[0]) / part.size[0], (y - part.middle[1]) / part.size[1]) < 0.26
        yield _outlined(Image(mask.axes, mask.values & ~hole), part.material) or part
    if part.may_be_soft and part.model != "smooth bump":
        yield from (a.softened() for a in [_round(_mask_of(part), part.material)] if isinstance(a, Body))
    if part.size.max() > _LARGE:
        yield outlined(part)


def renewed(medium: Bodies) -> Bodies:
    """With conductors or rigid bodies for the parts that mimic one, and with the outlines begun again.

    The prior holds an outline near where it began, which biases c.
    """
    parts = tuple(
        a.made_of(a.mimicked) if a.mimicked is not None else outlined(a) if isinstance(a, LevelSet) else a
        for a in medium
    )
    return medium if parts == medium.parts else Bodies(parts)


def _is_wide_and_flat(part: Part) -> bool:
    return bool(part.size[:2].min() >= max([_LARGE - _POINT / 2, *1.5 * part.size[2:]]))


def hollowed(part: Part) -> Tube | None:
    """A ring with about its size and its mass, if it is wide and flat."""
    if isinstance(part, Tube) or not _is_wide_and_flat(part):
        return None
    mask, material = _mask_of(part), part.material
    offsets = mask.points(mask.values) - part.middle[:, None]
    radii = np.linalg.norm(offsets, axis=0)
    points = part.middle[:, None] + 0.92 * offsets[:, radii > np.quantile(radii, 0.3)]
    denser = not isinstance(material, Fluid) and part.contrast.real > 0
    return Tube.like(points, 1.4 * cast(complex, material) if denser else material)


def halves(part: Part) -> list[Body]:
    """Two bodies of its material, one to each side along its length. None, if it is short."""
    if part.size.max() <= _LARGE:
        return []
    mask = _mask_of(part)
    points = mask.points(mask.values)
    if points.shape[1] <= _FEW_POINTS:
        return []
    side = np.linalg.eigh(np.cov(points))[1][:, -1] @ (points - points.mean(axis=1, keepdims=True)) > 0
    pair = [Body.ellipsoid(points[:, side == each], part.material) for each in (False, True)]
    reach = 0.45 * float(np.linalg.norm(pair[0].centre - pair[1].centre))
    return [Body.ball(a.centre, min(a.radius, reach), part.material).freeing(a.stretch) for a in pair]


def deepened(part: Part, region: Region) -> Body | None:
    """A block whose face toward the antennas is that flat part. None, if it is not flat."""
    mask = _mask_of(part)
    if (points := mask.points(mask.values)).shape[1] <= _FEW_POINTS:
        return None
    variances, axes = np.linalg.eigh(np.cov(points))
    thin, *others = np.sqrt((len(points) + 2) * np.maximum(variances, 0))
    if 2 * thin > others[0]:
        return None
    radius = float(np.mean(others))
    centres = part.middle + np.outer([-1, 1], (0.85 * radius - thin) * axes[:, 0])
    return Body.ball(centres[region.clearance(centres).argmax()], radius, part.material).as_block(0.0)


def as_bodies(part: Part) -> Iterator[tuple[Part, ...]]:
    """One for each of its lobes, if they are few and round, with ever wider necks between them cut."""
    mask, counts = _mask_of(part), set()
    depth = ndimage.distance_transform_edt(mask.values, mask.steps)
    for neck in _NECKS * depth.max():
        labels, count = ndimage.label(depth > neck)
        if count <= _MOST_LOBES and count not in counts:
            lobes = (
                ndimage.distance_transform_edt(labels != n + 1, mask.steps) <= neck for n in range(count)
            )
            bodies = tuple(filter(None, (_round(Image(mask.axes, a), part.material) for a in lobes)))
            if 0 < len(bodies) == count:
                counts.add(count)
                yield bodies


def merged(parts: Bodies) -> Iterator[Bodies]:
    """With one body, and then one outline, for several parts or islands that may be one target."""
    for first in parts:
        group = [a for a in parts if _may_join(a, first)]
        islands = sum(a.islands for a in group)
        if islands > 1 and first is max(group, key=lambda a: a.size.prod()):
            corners = np.concatenate([a.bounds() for a in group])
            axes = [
                np.arange(a - 0.1, b + 0.1, 0.025)
                for a, b in zip(corners.min(0), corners.max(0), strict=True)
            ]
            mask = Image(axes, np.max([a.cover(axes, 0.01) for a in group], axis=0) > 0.5)
            mask = _bridged(mask)
            if body := _round(mask, first.material):
                yield parts.changed(group, body)
            if (joined := _outlined(mask, first.material)) and joined.islands < islands:
                yield parts.changed(group, joined)


def _may_join(a: Part, b: Part) -> bool:
    """Near parts that may be of one material. The data hardly show a thin gap."""
    alike = abs(a.contrast - b.contrast) <= 1.5 * min(abs(a.contrast), abs(b.contrast))
    alike |= min(a.size.max(), b.size.max()) < _POINT
    return a is b or (alike and (a.conductor, a.rigid) == (b.conductor, b.rigid) and gap(a, b) < _JOINED)


def _bridged(mask: Image) -> Image:
    """With a neck across each gap between its islands that is no wider than ``_JOINED``."""
    labels, count = ndimage.label(mask.values)
    distances = [ndimage.distance_transform_edt(labels != n + 1, mask.steps) for n in range(count)]
    ways = [a + b for a, b in itertools.combinations(distances, 2)]
    necks = [way < way.min() + TOUCHING for way in ways if way.min() < _JOINED]
    return Image(mask.axes, np.any([mask.values, *necks], axis=0))


def _contrast(piece: Piece) -> complex:
    if piece.is_metal:
        return complex(np.inf)
    if piece.host or not piece.ambient_loss:
        return piece.value - piece.host
    return complex(piece.value.real, max(piece.value.imag + piece.ambient_loss, 0))


def _mask_of(part: Part) -> Image:
    cover = part.sampled()
    return Image(cover.axes, cover.values > 0.5)


def _round(mask: Image, material: Material) -> Part | None:
    """The ellipsoid or the ring with a mask's moments, if the two are much alike."""
    if mask.values.sum() <= _FEW_POINTS:
        return None

    def likeness(part: Part) -> float:
        cover = part.cover(list(mask.axes), 0.005)
        return cover[mask.values].sum() / max(cover.sum(), mask.values.sum())

    body = Body.ellipsoid(points := mask.points(mask.values), material)
    hollow = Image(mask.axes, mask.values * 1.0).on([np.array([a]) for a in body.centre]).values.item() < 0.5
    best = max([body, Tube.like(points, material)][: 1 + (hollow and not body.conductor)], key=likeness)
    return best if likeness(best) > _ROUND else None


def _outlined(mask: Image, material: Material) -> LevelSet | None:
    if mask.values.sum() <= _FEW_POINTS:
        return None
    spreads = mask.points(mask.values).std(axis=1)
    flat = len(spreads) == 3 and spreads[2] < 0.7 * spreads[:2].max()
    return (Plate if flat else LevelSet).around(mask, material)
