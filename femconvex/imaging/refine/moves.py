"""The changes that stage two tries on a model."""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging.image import Piece
from femconvex.imaging.refine import outlines
from femconvex.imaging.refine.balls import LARGE, SMALL, Ball, Balls
from femconvex.imaging.refine.body import Body
from femconvex.imaging.refine.curvature import Curvature
from femconvex.imaging.refine.expansion import expands
from femconvex.imaging.refine.fit import FAR, ROUGH, Fit
from femconvex.imaging.refine.hidden import hidden_balls
from femconvex.imaging.refine.level_set import LevelSet
from femconvex.imaging.refine.part import LOSS, Model, Part, differ, gap
from femconvex.imaging.refine.problem import Problem
from femconvex.scan.locate import Focus

_MOST_PARTS, _MOST_PIECES = 8, 4
# How far from a place along the line of sight a ball is looked for: near a target, and anywhere.
_NEAR, _ANYWHERE = 0.35, 0.7
# A ball of another basin is tried if it explains all but this share of what the best one does: if the fit
# is near the data, rough, or far from them.
_SLACKS = (0.02, 0.15, 0.5)


class Moves:
    """``pieces`` are those of stage one's image. The methods are collective.

    The ``last`` search, on the finest lattices, leaves out the changes that look for another basin.
    """

    def __init__(self, problem: Problem, pieces: Sequence[Piece], last: bool = False) -> None:
        self._problem, self.last = problem, last
        # Stage one fills a conductor's hollow with a weak medium, which is no target.
        self._pieces = [
            a for a in pieces if a.is_metal or not any(b.is_metal and _surrounds(b, a) for b in pieces)
        ]
        self._balls = Balls(problem, SMALL)
        self._focus = Focus(problem.experiments, problem.comm)
        self.curvature = lru_cache(maxsize=1)(partial(Curvature, problem))

    def leftover(self, residual: NDArray) -> Ball | None:
        """The ball that best explains a residual."""
        return next(iter(self._balls_in(residual)), None)

    def _balls_in(self, residual: NDArray) -> list[Ball]:
        """At the pieces of the image, or where the residual focuses."""
        places = [*(piece.centre for piece in self._pieces[:5]), *self._focus(residual)]
        return self._balls.best(residual, places, _NEAR)

    def of_bodies(self, fit: Fit) -> Iterator[Model]:
        """Other models to try, the likeliest first: a part fewer, other parameters, one more, or another."""
        parts, order, far = fit.parts, np.argsort(-fit.strengths), not fit.is_within(FAR)
        yield from self._removals(fit)
        reshaped = self.curvature(fit).reshaped() if parts else ()
        changed = any((a.free != b.free).any() for a, b in zip(parts, reshaped, strict=True))
        if changed and not self._is_loose(fit):
            yield reshaped
        balls = self._balls_in(fit.residual) if len(parts) < _MOST_PARTS else []
        balls = [
            a
            for a in balls
            if not _is_speck(a.body, parts) and fit.worth(a.fall, a.body.price / (1 + far)) > 0
        ]
        apart = [a for a in balls if _is_apart(a.body, parts)]
        for ball in (apart if far else balls)[:1]:
            yield (*parts, self._loosened(ball.body, fit))
        if balls and not parts:
            yield from self._starts(fit, balls[0])
        if changed and far:
            yield reshaped
        if not far:
            yield from _without_leaners(fit)
        if self.last:
            return
        if parts and len(parts) < _MOST_PARTS and expands(self._problem.sketch, parts):
            for ball in hidden_balls(self._problem, fit):
                yield (*parts, self._loosened(ball.body, fit))
        rounds = [self._swaps(fit, n) for n in order]
        if not fit.is_within(ROUGH):
            more = [a.body for a in apart[int(far) : 10] if a.fall > 0.25 * apart[0].fall]
            rounds.append((*parts, self._loosened(a, fit)) for a in more)
            rounds.append(self._blocks(fit))
        rounds.insert(0 if any(map(_is_swollen, parts)) else len(rounds), self._splits(fit))
        yield from _in_turn(rounds)

    def _removals(self, fit: Fit) -> Iterator[Model]:
        """The faintest part first. Even a strong one may be needless, if it lies in another's shadow."""
        near = fit.is_within(ROUGH)
        for n in np.argsort(fit.strengths)[:-1]:
            energy, rest = fit.strengths[n] ** 2, _with(fit.parts, n)
            faint = fit.worth(-energy / 20, -fit.parts[n].price) > 0
            if (faint and (near or energy < 3 * fit.excess)) or (
                near and not self.last and expands(self._problem, rest)
            ):
                yield rest

    def _blocks(self, fit: Fit) -> Iterator[Model]:
        """The misfit hardly slopes toward corners that are turned far from a body's axes."""
        for n in np.argsort(-fit.strengths):
            part = fit.parts[n]
            if (
                isinstance(part, Body)
                and not part.has(part.corners)
                and fit.strengths[n] ** 2 > 10 * fit.excess
            ):
                models = [_with(fit.parts, n, part.as_block(turn)) for turn in (0, np.pi / 4)]
                yield from (each for each in models if expands(self._problem.sketch, each))

    def _is_loose(self, fit: Fit) -> bool:
        """Far from the data, a new body's shape and loss are free from the start, if that can be cheap."""
        return not fit.is_within(FAR) and self._problem.experiments.components == 1

    def _loosened(self, body: Body, fit: Fit) -> Body:
        if not self._is_loose(fit):
            return body
        return body.freeing(body.stretch, *[LOSS] * (not body.conductor))

    def _starts(self, nothing: Fit, best: Ball) -> Iterator[Model]:
        """The image as ellipsoids, and one large ball."""
        model = tuple(self._loosened(outlines.ellipsoid_like(a), nothing) for a in self._main_pieces())
        if model and expands(self._problem.sketch, model):
            yield model
        if best.fall < 0.7 * nothing.excess:
            places = [best.body.centre, *(piece.centre for piece in self._pieces[:1])]
            for ball in Balls(self._problem, LARGE).best(nothing.residual, places, _ANYWHERE)[:1]:
                if ball.fall > 0.85 * nothing.excess:
                    yield (ball.body,)

    def _swaps(self, fit: Fit, number: int) -> Iterator[Model]:
        """With balls from other basins of the misfit in place of a part."""
        part, rough, far = fit.parts[number], not fit.is_within(ROUGH), not fit.is_within(FAR)
        if not rough and (not isinstance(part, Body) or part.radius > 1.1 * SMALL[-1]):
            return
        places = [part.middle, *(a.centre for a in (outlines.halves(part) if far else ()))]
        found = self._balls.best(fit.echoes[number] + fit.residual, places, _NEAR)
        if _may_be_metal(part):
            metal = [a.body.freeing(a.body.stretch) for a in found if a.body.conductor]
            yield from (_with(fit.parts, number, ball) for ball in metal[:1])
        slack = _SLACKS[rough + far]
        least = (1 - slack) * max((a.fall for a in found), default=0) - 30 * fit.unit
        least = max(least, (1 - 2 * slack) * fit.strengths[number] ** 2)
        for ball in [a.body for a in found if a.fall > least and _is_other(a.body, part)][: 6 if far else 2]:
            if not far or _is_apart(ball, _with(fit.parts, number)):
                stretched = isinstance(part, Body) and part.has(part.stretch)
                yield _with(fit.parts, number, self._loosened(ball.freeing(*[ball.stretch] * stretched), fit))

    def _splits(self, fit: Fit) -> Iterator[Model]:
        """The longest part first. A body may have swollen over two targets."""
        for n in np.argsort([-part.size.max() for part in fit.parts]):
            part = fit.parts[n]
            model = _with(fit.parts, n, *(self._loosened(a, fit) for a in outlines.halves(part)))
            cheap = isinstance(part, LevelSet) and expands(self._problem.sketch, model)
            if len(model) > len(fit.parts) and (cheap or _is_swollen(part) or not fit.is_within(ROUGH)):
                yield model

    def _main_pieces(self) -> list[Piece]:
        """A fainter piece behind the strongest may be its ghost. It is tried when that has been fitted."""
        if not self._pieces:
            return []
        first, depth = self._pieces[0], self._problem.experiments.region.clearance
        strongest = min(abs(first.value), 5) if first.is_metal else abs(first.value)
        return [
            a
            for a in self._pieces
            if a.is_wide
            or a.host
            or abs(a.value) > (0.6 if depth(a.centre) > depth(first.centre) else 0.2) * strongest
        ][:_MOST_PIECES]

    def of_outlines(self, fit: Fit) -> Iterator[Model]:
        """With pieces of the image as they are, a body for an outline, or the reverse."""
        rough = not fit.is_within(ROUGH)
        unfinished = not self.last and (rough or fit.excess > 1.5 * fit.chance + 30 * fit.unit)
        if (
            unfinished
            and self._pieces
            and not fit.is_within(FAR)
            and fit.worth(fit.excess - 3 * fit.chance, 5) > 0
        ):
            yield tuple(map(outlines.shaped_like, self._main_pieces()))
        if unfinished or (not self.last and all(isinstance(a, LevelSet) for a in fit.parts)):
            yield from outlines.joinings(fit.parts)
        shaped = self._shaped if unfinished and fit.parts else []
        for piece, part in shaped:
            points = np.c_[piece.points, part.middle].T
            near = [a for a in fit.parts if np.linalg.norm(points - a.middle, axis=1).min() < 0.15]
            if isinstance(part, LevelSet) and near and not any(isinstance(a, LevelSet) for a in near):
                yield (*(a for a in fit.parts if a not in near), part)
        for number in np.argsort(-fit.strengths):
            part = fit.parts[number]
            if isinstance(part, LevelSet):
                if not self.last and (bodies := outlines.as_bodies(part)):
                    yield _with(fit.parts, number, *bodies)
                if not fit.is_within(0):
                    yield _with(fit.parts, number, outlines.outlined(part))
                continue
            size = part.size
            if unfinished and size[:2].min() > max([0.6, *2 * size[2:]]):
                yield _with(fit.parts, number, outlines.hollowed(part))
            if rough and size.max() > np.clip(2 * size.min(), 0.6, 0.9 if len(size) == 3 else 0.6):
                yield _with(fit.parts, number, outlines.outlined(part))
        for piece, part in shaped:
            if rough and all(np.linalg.norm(a.middle - piece.centre) > 0.2 for a in fit.parts):
                yield (*fit.parts, part)

    @cached_property
    def _shaped(self) -> list[tuple[Piece, Part]]:
        return [(piece, outlines.shaped_like(piece)) for piece in self._pieces[:_MOST_PIECES]]


def _without_leaners(fit: Fit) -> Iterator[Model]:
    """A part that leans on another may only mend its shape, unless it is a strong guest."""
    for n in np.argsort(-fit.strengths)[:0:-1]:
        part = fit.parts[n]
        hosts = [
            a
            for a, strength in zip(fit.parts, fit.strengths, strict=True)
            if a is not part
            and gap(part, a) < 0.05
            and (fit.strengths[n] < 0.4 * strength or abs(a.contrast) >= abs(part.contrast) / 2)
        ]
        if hosts:
            freed = (a.freeing(a.stretch) if a in hosts and isinstance(a, Body) else a for a in fit.parts)
            yield _with(tuple(freed), n)


def _in_turn(rounds: list[Iterator[Model]]) -> Iterator[Model]:
    while rounds:
        if (model := next(changes := rounds.pop(0), None)) is not None:
            yield model
            rounds.append(changes)


def _surrounds(outer: Piece, inner: Piece) -> bool:
    return bool(
        ((outer.points.min(axis=1) < inner.centre) & (inner.centre < outer.points.max(axis=1))).all()
        and inner.width < np.ptp(outer.points, axis=1).max()
    )


def _may_be_metal(part: Part) -> bool:
    """A wave dies out in a medium whose c is near 0, or whose loss is large."""
    return abs(1 + part.contrast) < 0.3 or part.contrast.imag > 5


def _is_swollen(part: Part) -> bool:
    return isinstance(part, Body) and part.size.max() > max(1, 2 * np.sort(part.size)[-2])


def _is_apart(ball: Body, parts: Model) -> bool:
    return all(gap(ball, part) > -0.05 for part in parts)


def _is_other(ball: Body, part: Part) -> bool:
    return (
        not isinstance(part, Body)
        or differ(ball, part)
        or bool(np.linalg.norm(ball.centre - part.middle) > 0.2)
    )


def _is_speck(ball: Body, parts: Model) -> bool:
    """Whether a ball is the smallest there is, on or in another part. It would only mend that one."""
    return ball.radius < 1.1 * SMALL[0] and any(gap(ball, part) < 0 for part in parts)


def _with(parts: Model, number: int, *instead: Part) -> Model:
    return (*parts[:number], *instead, *parts[number + 1 :])
