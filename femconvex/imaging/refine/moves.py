"""The models that stage two starts from, and the changes that it tries on one."""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.imaging.image import Image, Piece, closed
from femconvex.imaging.refine.balls import LARGE, SMALL, Ball, Balls
from femconvex.imaging.refine.body import Body
from femconvex.imaging.refine.curvature import Curvature
from femconvex.imaging.refine.fit import Fit
from femconvex.imaging.refine.level_set import LevelSet, Plate
from femconvex.imaging.refine.part import LOSS, Part
from femconvex.imaging.refine.problem import Problem
from femconvex.scan.locate import Focus

type Model = tuple[Part, ...]

RESHAPE = "reshape"
_MOST_PARTS, _MOST_PIECES = 8, 4
# How far from a place along the line of sight a ball is looked for: near a target, and anywhere.
_NEAR, _ANYWHERE = 0.35, 0.7
# A piece of the image is a body if the ellipsoid with its moments shares this much of it.
_ROUND = 0.72
# A conductor starts as a body up to this size, and otherwise thicker than its image by this share of it.
_SMALL_METAL, _UNLIT = 0.9, 0.05
# A ball of another basin is tried if it explains all but this share of what the best one does.
_SLACK = 0.15
# The costlier changes wait until more than this share of the echo is left.
_ROUGH = 0.012
# A model that leaves more than this share of the echo is far from the truth.
FAR = 0.05
# The widest gap that is tried closed, and the widest neck that is tried cut.
_JOINED, _NECK = 0.3, 0.22


class Moves:
    """``pieces`` are those of stage one's image. The methods are collective."""

    def __init__(self, problem: Problem, pieces: Sequence[Piece]) -> None:
        self._problem = problem
        # Stage one fills a conductor's hollow with a weak medium, which is no target.
        self._pieces = [
            a for a in pieces if a.is_metal or not any(b.is_metal and _surrounds(b, a) for b in pieces)
        ]
        self._balls = Balls(problem, SMALL)
        self._focus = Focus(problem.experiments)
        self.curvature = lru_cache(maxsize=1)(partial(Curvature, problem))

    def starts(self, empty: Fit) -> Iterator[Model]:
        """The balls that best explain the data near the image's pieces, and its main pieces as they are."""
        balls, left = self._constellation(empty)
        if balls and (left < 0.1 * empty.excess or not self._pieces):
            yield balls
        if self._pieces and empty.worth(empty.excess - 3 * empty.chance, 5) > 0:
            # A fainter piece behind the strongest may be its ghost. It is tried when that has been fitted.
            first, far = self._pieces[0], self._problem.experiments.region.clearance
            strongest = min(abs(first.value), 5) if first.is_metal else abs(first.value)
            main = [
                a
                for a in self._pieces
                if a.is_wide
                or a.host
                or abs(a.value) > (0.6 if far(a.centre) > far(first.centre) else 0.2) * strongest
            ]
            yield tuple(_shaped_like(piece) for piece in main[:_MOST_PIECES])
            if balls and left >= 0.1 * empty.excess:
                yield balls
        if left > 0.3 * empty.excess > 30 * empty.chance:
            places = [part.middle for part in balls[:1]] + [piece.centre for piece in self._pieces[:1]]
            for ball in (
                Balls(self._problem, LARGE).best(empty.residual, places, _ANYWHERE)[:1] if places else []
            ):
                if ball.fall > 0.85 * empty.excess:
                    yield (ball.body,)

    def _constellation(self, empty: Fit) -> tuple[Model, float]:
        """Balls added in turn, each chosen again without the others' echoes; and the excess left."""
        balls, echoes, residual = list[Body](), list[NDArray](), empty.residual
        for _ in range(4):
            found = self.leftover(residual)
            excess = np.vdot(residual, residual).real - self._problem.experiments.noise
            if not found or empty.worth(found.fall, 5) <= 0 or (balls and found.fall < 0.3 * excess):
                break
            if any(
                np.linalg.norm(found.body.centre - a.centre) < found.body.radius + a.radius for a in balls
            ):
                break
            balls.append(found.body)
            echoes.append(self._balls.echo_of(found.body))
            residual = residual - echoes[-1]
            for number in range(len(balls) - 1):
                if again := self._balls.best(residual + echoes[number], [balls[number].centre], _NEAR):
                    balls[number], residual = again[0].body, residual + echoes[number]
                    echoes[number] = self._balls.echo_of(balls[number])
                    residual = residual - echoes[number]
            residual = self._problem.experiments.without_gain(residual)
        return tuple(balls), float(np.vdot(residual, residual).real - self._problem.experiments.noise)

    def leftover(self, residual: NDArray) -> Ball | None:
        """The ball that best explains a residual, at a piece of the image or where the residual focuses."""
        found = self._balls.best(residual, self._places(residual), _NEAR)
        return found[0] if found else None

    def _places(self, residual: NDArray) -> list[NDArray]:
        return [*(piece.centre for piece in self._pieces[:5]), *self._focus(residual)]

    def changes(self, fit: Fit) -> Iterator[tuple[str, Model]]:
        """Other models to try, the likeliest first. The name of each tells if it was tried before."""
        parts, sizes = fit.parts, np.linalg.norm(fit.echoes, axis=1)
        order, rough = np.argsort(-sizes), not fit.is_within(_ROUGH)
        # A part that was needed may not be once the fit is far better.
        level = f"{np.log(max(fit.excess, fit.chance)) / 2.5:.0f}"
        for n in order[:0:-1]:
            if fit.worth(-(sizes[n] ** 2) / 20, -parts[n].price) > 0:
                yield f"drop {_name(parts[n])} {level}", _with(parts, n)
        if parts:
            model = self.curvature(fit).reshaped()
            if changed := [(a, b) for a, b in zip(parts, model, strict=True) if (a.free != b.free).any()]:
                yield f"{RESHAPE} {[(_name(a), int(b.free.sum())) for a, b in changed]}", model
        for number, piece in enumerate(self._pieces[:_MOST_PIECES] if rough else []):
            if all(np.linalg.norm(part.middle - piece.centre) > 0.2 for part in parts):
                yield f"add piece {number}", (*parts, _shaped_like(piece))
        ball = self.leftover(fit.residual) if len(parts) < _MOST_PARTS else None
        if ball and not _is_speck(ball.body, parts) and fit.worth(ball.fall, ball.body.price) > 0:
            yield f"add {_name(ball.body)}", (*parts, ball.body)
        for n in order[:0:-1]:
            # A part that leans on another may only mend its shape, unless it is a strong guest.
            strong = abs(parts[n].contrast) / 2
            hosts = [
                a
                for a, size in zip(parts, sizes, strict=True)
                if sizes[n] < 0.4 * size or abs(a.contrast) >= strong
            ]
            if leaning := [a for a in hosts if a is not parts[n] and gap(parts[n], a) < 0.05]:
                freed = (a.freeing(a.stretch) if a in leaning and isinstance(a, Body) else a for a in parts)
                yield f"drop {_name(parts[n])} {level}", _with(tuple(freed), n)
        for n in order:
            for part in self._other_materials(
                fit, n, (_SLACK if fit.is_within(1.5 * FAR) else 2 * _SLACK) if rough else 0.02
            ):
                yield f"{_name(part)} for {_name(parts[n])}", _with(parts, n, part)
        yield from self._outlines(fit, rough)
        yield from joinings(parts)

    def _other_materials(self, fit: Fit, number: int, slack: float) -> Iterator[Body]:
        """Balls from other basins of the misfit, to stand in place of a body."""
        body, echo = fit.parts[number], fit.echoes[number]
        if not isinstance(body, Body) or body.radius > 1.1 * SMALL[-1]:
            return
        if found := self._balls.best(echo + fit.residual, [body.centre], _NEAR):
            least = max(
                (1 - slack) * found[0].fall - 30 * fit.unit, (1 - 2 * slack) * np.vdot(echo, echo).real
            )
            for ball in [each for each in found if differ(each.body, body) and each.fall > least][:2]:
                yield ball.body.freeing(body.stretch) if body.has(body.stretch) else ball.body

    def _outlines(self, fit: Fit, rough: bool) -> Iterator[tuple[str, Model]]:
        """With a piece of the image in place of the parts in it, a body for an outline, or the reverse."""
        left = rough or fit.excess > 1.5 * fit.chance + 30 * fit.unit
        for number, piece in enumerate(self._pieces[:3] if left else []):
            part = _shaped_like(piece)
            near = [
                a
                for a in fit.parts
                if np.linalg.norm(np.c_[piece.points, part.middle].T - a.middle, axis=1).min() < 0.15
            ]
            if isinstance(part, LevelSet) and near and not any(isinstance(a, LevelSet) for a in near):
                yield f"piece {number} for {len(near)}", (*(a for a in fit.parts if a not in near), part)
        for number in np.argsort(-np.linalg.norm(fit.echoes, axis=1)):
            part = fit.parts[number]
            size = np.ptp(part.bounds(), axis=0)
            if isinstance(part, LevelSet) and (bodies := _as_bodies(part)):
                yield f"{len(bodies)} for {_name(part)}", _with(fit.parts, number, *bodies)
            if (
                not fit.is_within(0)
                if isinstance(part, LevelSet)
                else rough and size.max() > np.clip(2 * size.min(), 0.6, 0.9)
            ):
                name = f"outline {_name(part)} {np.log(max(fit.excess, fit.chance)):.0f}"
                yield name, _with(fit.parts, number, outlined(part))


def joinings(parts: Model) -> Iterator[tuple[str, Model]]:
    """With one outline for the near islands of a dielectric. An electric field hardly sees a narrow gap."""
    outlines = [a for a in parts if isinstance(a, LevelSet) and not a.conductor]
    for first in outlines:
        group = [a for a in outlines if not differ(a, first) and gap(a, first) < _JOINED]
        if (islands := sum(a.islands for a in group)) > 1 and first is group[0]:
            corners = np.concatenate([a.bounds() for a in group])
            axes = [
                np.arange(a - 0.1, b + 0.1, 0.025)
                for a, b in zip(corners.min(0), corners.max(0), strict=True)
            ]
            mask = Image(axes, np.max([a.cover(axes, 0.01) for a in group], axis=0) > 0.5)
            joined = _outlined(Image(axes, closed(mask.values, mask.steps, _JOINED)), _material(first))
            if joined.islands < islands:
                yield f"join {islands} of {_name(first)}", (*(a for a in parts if a not in group), joined)


def _surrounds(outer: Piece, inner: Piece) -> bool:
    return bool(
        ((outer.points.min(axis=1) < inner.centre) & (inner.centre < outer.points.max(axis=1))).all()
        and inner.width < np.ptp(outer.points, axis=1).max()
    )


def _is_speck(ball: Body, parts: Model) -> bool:
    """Whether a ball is the smallest there is, on or in another part. It would only mend that one."""
    return ball.radius < 1.1 * SMALL[0] and any(gap(ball, part) < 0 for part in parts)


def outlined(part: Part) -> Part:
    """A free surface that starts from the part's. For a level set, that frees the knots around it anew."""
    mask = _mask_of(part)
    return _outlined(mask, _material(part)) if mask.values.sum() > 8 else part


def _as_bodies(part: Part) -> Model:
    """One for each of its islands, with or without their necks, if they are few and round. Otherwise none."""
    mask = _mask_of(part)
    for inside in (mask.values, ~closed(~mask.values, mask.steps, _NECK)):
        labels, count = ndimage.label(inside)
        islands = [Image(mask.axes, labels == n + 1) for n in range(count)]
        bodies = tuple(filter(None, (_round(a, _material(part)) for a in islands if a.values.sum() > 8)))
        if 0 < len(bodies) == count <= 3:
            return bodies
    return ()


def _mask_of(part: Part) -> Image:
    cover = part.sampled()
    return Image(cover.axes, cover.values > 0.5)


def _material(part: Part) -> complex:
    return complex(np.inf if part.conductor else part.contrast if part.has(LOSS) else part.contrast.real)


def _round(mask: Image, contrast: complex) -> Body | None:
    """The ellipsoid with a mask's moments, if the two are much alike."""
    body = Body.ellipsoid(mask.points(mask.values), contrast)
    cover = body.cover(list(mask.axes), 0.005)
    return body if cover[mask.values].sum() > _ROUND * max(cover.sum(), mask.values.sum()) else None


def differ(a: Part, b: Part) -> bool:
    """Whether two parts are of clearly different materials."""
    return a.conductor != b.conductor or abs(a.contrast - b.contrast) > 0.2 * (
        1 + min(abs(a.contrast), abs(b.contrast))
    )


def _shaped_like(piece: Piece) -> Part:
    """A body if the piece is round enough, and else an outline."""
    contrast = complex(np.inf) if piece.is_metal else piece.value - piece.host
    size = np.ptp(piece.points, axis=1).max()
    # Of a conductor the image shows only the lit side.
    if piece.is_metal and size < _SMALL_METAL:
        return Body.ellipsoid(piece.points, contrast)
    mask = Image(piece.image.axes, piece.thickened(_UNLIT * size) if piece.is_metal else piece.inside)
    return _round(mask, contrast) or _outlined(mask, contrast)


def _outlined(mask: Image, contrast: complex) -> LevelSet:
    spreads = mask.points(mask.values).std(axis=1)
    flat = len(spreads) == 3 and spreads[2] < 0.7 * spreads[:2].max()
    return (Plate if flat else LevelSet).around(mask, contrast)


def _with(parts: Model, number: int, *instead: Part) -> Model:
    return (*parts[:number], *instead, *parts[number + 1 :])


def _name(part: Part) -> str:
    """About where and what it is."""
    material = "metal" if part.conductor else f"{2 * np.log(abs(1 + part.contrast) + 0.1):.0f}"
    return f"{material} at {(part.middle / 0.25).round().astype(int).tolist()}"


def gap(a: Part, b: Part) -> float:
    """About how far apart two parts are; negative if they overlap."""
    offset = a.middle - b.middle
    distance = np.linalg.norm(offset) + 1e-9
    return float(
        distance - sum(np.linalg.norm(np.ptp(c.bounds(), axis=0) / 2 * offset / distance) for c in (a, b))
    )
