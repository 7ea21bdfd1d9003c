"""The candidates of stage two: starts from stage one's image, and the moves that change a fit."""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging import outlines
from femconvex.imaging.curvature import Curvature
from femconvex.imaging.evidence import Fit, empty_fit
from femconvex.imaging.image import Piece, pieces
from femconvex.imaging.misfit import Misfit
from femconvex.imaging.spheres import LARGE, SMALL, Ball, Balls, foci
from femconvex.models.bodies import Bodies
from femconvex.models.body import Body
from femconvex.models.image import Image
from femconvex.models.level_set import LevelSet
from femconvex.models.map import Map
from femconvex.models.material import CONDUCTOR
from femconvex.models.parametrisation import Parametrisation
from femconvex.models.part import LOSS, Part, differ, gap
from femconvex.scan.locate import Focus
from femconvex.waves.model import Problem
from femconvex.waves.t_matrices import TMatrices, has_t_matrices

_MOST_PARTS, _MOST_PIECES = 8, 4
# About the least complexity of one more body.
BODY_COMPLEXITY = 12.0
# And about the least that a ring, a split, an outline or a map adds. Each is dear to try.
INTRICACY = 60.0
# Of the balls that the exact series scores, so many are tried, if they explain this share of the best one's.
_MOST_BALLS, _RUNNER_UP = 4, 0.5
# No ball replaces a part that fits, unless it gives this share of that part's field. It must give more
# where there are no T-matrices, as a trial is then dear.
_ROUND_ENOUGH = {True: 0.75, False: 0.97}
# In wavelengths: parts this near are in one place, and a map reaches this far past its start.
SAME_PLACE, _MAP_MARGIN = 0.2, 0.2
# A part is faint beside another if its field is below this share of that one's.
_FAINT = 0.05
# The largest contrast that a map starts with. A stronger one is resonant, and dear to solve for.
_MAP_START = 6.0
# From this contrast on, a dielectric in the ground may be metal. Below this radius it hardly rings.
LIKE_METAL, _SMALL = 2.0, 0.25
# In wavelengths. With rough data, a weaker part this near a target only stands for the antennas' error.
ROUGH_RESOLUTION = 0.6


class Moves:
    """``image`` is stage one's. The methods are collective, and give the likeliest candidates first."""

    def __init__(self, problem: Problem, image: Image) -> None:
        self._problem, self._image, self._host_loss = problem, image, problem.experiments.host_loss
        self._pieces = outlines.credible(pieces(image, self._host_loss))
        self._balls = Balls(problem, SMALL)
        self.curvature = lru_cache(maxsize=1)(partial(Curvature, problem))
        self.balls_in = lru_cache(maxsize=1)(self._balls_in)

    @cached_property
    def _focus(self) -> Focus:
        return Focus(self._problem.experiments, self._problem.comm)

    def _balls_in(self, fit: Fit[Bodies]) -> list[Ball]:
        """In its residual: at the pieces of the image, or where the residual focuses."""
        among, residual = self._among(fit.medium)[0], fit.residual
        places = [*(piece.centre for piece in self._pieces[:_MOST_PIECES]), *self._focus(residual)]
        places += foci(self._problem, fit.medium, among, residual) if among else []
        return self._balls.best(residual, _distinct(places), among, lambda a: fit.gain(a) > BODY_COMPLEXITY)

    def _among(self, medium: Bodies) -> tuple[TMatrices | None, NDArray | None]:
        """The waves of those bodies and their scattered field, if they have T-matrices."""
        if not medium.parts or not has_t_matrices(self._problem.coarse, medium):
            return None, None
        misfit = Misfit(self._problem, medium, model := TMatrices(self._problem.coarse, medium))
        misfit.evaluate(medium)
        return model, misfit.shares().sum(axis=0)

    def starts(self, nothing: Fit[Bodies]) -> Iterator[Bodies]:
        """The best ball, the image as ellipsoids, one large ball, the image as outlines, and other balls."""
        additions = self.additions(nothing)
        if (first := next(additions, None)) is None:
            return
        yield first
        main = self._main
        ellipsoids = Bodies(tuple(self._loose(outlines.ellipsoid_like(a), nothing) for a in main))
        if main and has_t_matrices(self._problem.coarse, ellipsoids):
            yield ellipsoids
        places = [first.parts[0].middle, *(piece.centre for piece in main[:1])]
        for ball in Balls(self._problem, LARGE).best(nothing.residual, places)[:1]:
            if ball.fall > _RUNNER_UP * nothing.excess:
                yield Bodies((ball.body,))
        if main:
            yield self._as_outlines
        yield from additions

    @cached_property
    def _main(self) -> list[Piece]:
        return outlines.main(self._pieces, self._problem.experiments.region)[:_MOST_PIECES]

    @cached_property
    def _as_outlines(self) -> Bodies:
        return Bodies(tuple(map(outlines.shaped_like, self._main)))

    @cached_property
    def chi2_of_outlines(self) -> float:
        """That of the image's outlines, before they are fitted."""
        bodies = self._as_outlines
        return Misfit(self._problem, bodies).evaluate(bodies) if bodies.parts else np.inf

    def free_map(self, best_bodies: Callable[[], Fit[Bodies]]) -> Iterator[Map]:
        """From the best bodies if they are separate dielectrics near the data, or else from the image.

        A map is dear, so there is none if it starts further from the data than an empty medium is, or if
        the bodies and the image agree on a target that is too strong for it.
        """
        bodies = best_bodies()
        image, parts = self._image, bodies.medium.parts
        strong = [(a, shaped) for a, shaped in self._shaped if _is_strong(shaped)]
        if any(_is_strong(part) and _lies_on(part, *each) for part in parts for each in strong):
            return
        near = bool(parts) and not bodies.is_far
        corners = [[axis[end] for axis in image.axes] for end in (0, -1)]
        corners += [corner for part in parts * near for corner in part.bounds()]
        region = self._problem.experiments.region
        box = region.around(np.min(corners, axis=0) - _MAP_MARGIN, np.max(corners, axis=0) + _MAP_MARGIN)
        if near and bodies.medium.are_apart and not any(part.conductor for part in parts):
            c, loss = bodies.medium.on_grid(axes := box.voxel_centres(0.02, 100), self._host_loss)
            image = Image(axes, c - 1 + 1j * loss)
        start = Map.of(Image(image.axes, image.values / np.maximum(abs(image.values) / _MAP_START, 1)), box)
        if Misfit(self._problem, start).evaluate(start) < empty_fit(self._problem.experiments).chi2:
            yield start

    def of(self, fit: Fit, exploring: bool) -> Iterator[Parametrisation]:
        """Unless ``exploring``, the moves that look for another basin of the misfit are left out."""
        if isinstance(fit.medium, Map):
            yield from self._of_map(fit) if exploring else ()
            return
        additions, weakest_first = (
            self.additions(fit),
            [fit.medium.parts[n] for n in np.argsort(fit.strengths)],
        )
        unclaimed = self._unclaimed(fit) if exploring and fit.room > BODY_COMPLEXITY else iter(())
        yield from _first(self._removals(fit, likely=True))
        if not has_t_matrices(self._problem.coarse, fit.medium):
            yield from _first(unclaimed)
        if fit.room > BODY_COMPLEXITY:
            yield from self._blocks(fit)
        if fit.is_far:
            yield from _first(additions)
        if weakest_first:
            yield self.curvature(fit).reshaped()
        yield from _first(additions)
        if not exploring:
            return
        yield from self._bumps(fit)
        may_pay = fit.most_gain > INTRICACY
        rounds = [self._rings(fit)] * may_pay + [self._replacements(fit, a) for a in reversed(weakest_first)]
        rounds += [unclaimed, self._simplifications(fit), self._corners(fit)]
        if fit.room > BODY_COMPLEXITY or not fit.medium.are_apart:
            rounds += [additions] + [self.splits(fit), self._outlines(fit)] * may_pay
        yield from _in_turn(rounds)

    def _of_map(self, fit: Fit[Map]) -> Iterator[Parametrisation]:
        """With the other prior, with or without a density or loss, and its strongest regions as bodies."""
        medium = fit.medium
        yield medium.with_edges(not medium.edges)
        if self._problem.experiments.sound and len(self._problem.experiments.k) > 1:
            yield medium.with_density(not medium.has_density)
        yield medium.with_loss(not medium.lossy)
        regions = [
            outlines.shaped_like(a)
            for a in pieces(medium.contrast(medium.knots.fine_axes(2)), self._host_loss)[:_MOST_PIECES]
        ]
        yield from (Bodies(tuple(regions[:count])) for count in range(len(regions), 0, -1))

    def _loose(self, body: Body, fit: Fit) -> Body:
        """Far from the data, a new body's shape and loss are free from the start, if that can be cheap."""
        experiments = self._problem.experiments
        if experiments.are_rough:
            # They cannot tell a small, strong target from metal, which is far likelier.
            return (
                body.made_of(CONDUCTOR) if abs(body.contrast) > LIKE_METAL and body.radius < _SMALL else body
            )
        if not fit.is_far or experiments.components > 1:
            return body
        return body.freeing(body.stretch, *[LOSS] * (not body.conductor))

    def additions(self, fit: Fit[Bodies]) -> Iterator[Bodies]:
        """With a ball in the residual. Far from the data, one that overlaps a part would only mend it."""
        if len(fit.medium) < _MOST_PARTS:
            balls = [a for a in self.balls_in(fit) if fit.gain(a.fall) > BODY_COMPLEXITY]
            balls = [a for a in balls if not fit.is_far or self._is_apart(a.body, fit.medium)]
            for ball in _leading(balls):
                yield fit.medium.changed([], self._loose(ball, fit))

    def _is_apart(self, ball: Body, others: Bodies) -> bool:
        least = ROUGH_RESOLUTION if self._problem.experiments.are_rough else -0.05
        return all(gap(ball, part) > least for part in others)

    def _unclaimed(self, fit: Fit[Bodies]) -> Iterator[Bodies]:
        """With a piece of the image that has no part, in place of the weakest part that has no piece.

        Behind a strong target a ball is sought in the wrong wave, but stage one had the right one.
        """
        weakest_first = (fit.medium.parts[n] for n in np.argsort(fit.strengths)[:-1])
        strays = [a for a in weakest_first if not any(_lies_on(a, *each) for each in self._shaped)]
        for piece, shaped in self._shaped:
            if fit.medium.parts and not any(_lies_on(a, piece, shaped) for a in fit.medium):
                yield fit.medium.changed(
                    strays[:1], shaped if piece.is_wide else outlines.ellipsoid_like(piece)
                )

    def _bumps(self, fit: Fit[Bodies]) -> Iterator[Bodies]:
        """One smooth bump, for a body whose soft edge the faint parts around it may stand for."""
        if len(fit.medium) > 1 and np.sort(fit.strengths)[-2] < _FAINT * fit.strengths.max():
            part = fit.medium.parts[fit.strengths.argmax()]
            if isinstance(part, Body) and part.may_be_soft:
                yield Bodies((part.without(part.corners).softened(),))

    def _replacements(self, fit: Fit[Bodies], part: Part) -> Iterator[Bodies]:
        """With a ball of another material or place for a part."""
        rest = fit.medium.changed([part])
        among, of_rest = self._among(rest)
        own = (
            fit.fields[fit.medium.parts.index(part)] if of_rest is None else fit.fields.sum(axis=0) - of_rest
        )
        places = [part.middle, *(a.centre for a in (outlines.halves(part) if fit.is_far else ()))]
        balls = self._balls.best(own + fit.residual, places, among)
        # A ball is not much worse than the best one if a better shape could make up the difference.
        slack = max(4 * fit.excess, 0.03 * np.linalg.norm(own) ** 2)
        share = _ROUND_ENOUGH[has_t_matrices(self._problem.coarse, fit.medium)]
        least = max([a.fall for a in balls[:1]] + [share * np.linalg.norm(own) ** 2]) - slack
        balls = [a for a in balls if a.fall > least and _is_other(a.body, part)]
        for ball in _leading([a for a in balls if not fit.is_far or self._is_apart(a.body, rest)]):
            stretched = not isinstance(part, Body) or part.has(part.stretch)
            yield rest.changed([], self._loose(ball.freeing(*[ball.stretch] * stretched), fit))

    def _removals(self, fit: Fit[Bodies], likely: bool) -> Iterator[Bodies]:
        """Without a part whose field is no more than what is unexplained, or that a neighbour can make up.

        Unless they must be so ``likely``, any removal that is cheap to try will do.
        """
        for number in np.argsort(fit.strengths)[:-1]:
            rest = fit.medium.changed([part := fit.medium.parts[number]])
            faint = fit.strengths[number] ** 2 < 3 * max(fit.excess, fit.chance)
            near = [a for a in rest if not fit.is_far and gap(part, a) < SAME_PLACE]
            # A neighbour needs a loss of its own to make up for the part's.
            heirs = [a for a in near if part.has(LOSS) and not a.conductor]
            if faint or near or (not likely and has_t_matrices(self._problem.coarse, rest)):
                yield rest.changed(heirs, *(a.freeing(LOSS) for a in heirs))

    def _simplifications(self, fit: Fit[Bodies]) -> Iterator[Bodies]:
        """A part fewer, one outline for parts that touch, and bodies for an outline."""
        yield from self._removals(fit, likely=False)
        if not fit.is_far:
            yield from outlines.merged(fit.medium)
        for part in fit.medium:
            if isinstance(part, LevelSet):
                yield from (fit.medium.changed([part], *each) for each in outlines.as_bodies(part))

    def splits(self, fit: Fit[Bodies]) -> Iterator[Bodies]:
        """A body may have swollen over two targets."""
        for part in _widest_first(fit):
            if pair := outlines.halves(part):
                yield fit.medium.changed([part], *(self._loose(half, fit) for half in pair))

    def _corners(self, fit: Fit[Bodies]) -> Iterator[Bodies]:
        """The misfit hardly slopes toward corners that are turned far from a body's axes."""
        for number in np.argsort(-fit.strengths):
            part = fit.medium.parts[number]
            if (
                isinstance(part, Body)
                and fit.strengths[number] ** 2 > 10 * fit.excess
                and not part.has_corners
            ):
                blocks = (fit.medium.changed([part], part.as_block(turn)) for turn in (0, np.pi / 4))
                yield from (each for each in blocks if has_t_matrices(self._problem.coarse, each))

    def _blocks(self, fit: Fit[Bodies]) -> Iterator[Bodies]:
        """A flat body that no wave enters may be the face of a deep one. No slope leads there."""
        for part in fit.medium:
            flat = isinstance(part, Body) and part.conductor
            if flat and (block := outlines.deepened(part, self._problem.experiments.region)):
                other = fit.medium.changed([part], block)
                yield from [other] * has_t_matrices(self._problem.coarse, other)

    def _rings(self, fit: Fit[Bodies]) -> Iterator[Bodies]:
        """No slope of the misfit leads from a solid part to a hollow one. Closed metal hides its inside."""
        for part in _widest_first(fit):
            if not part.conductor and (ring := outlines.hollowed(part)):
                yield fit.medium.changed([part], ring)

    def _outlines(self, fit: Fit[Bodies]) -> Iterator[Bodies]:
        """A piece of the image for the parts on it, and a free outline for a large part."""
        for piece, shaped in self._shaped:
            near = [a for a in fit.medium if _lies_on(a, piece, shaped)]
            if near and not isinstance(shaped, Body) and all(isinstance(a, Body) for a in near):
                yield fit.medium.changed(near, shaped)
        for number in np.argsort(-fit.strengths):
            part = fit.medium.parts[number]
            yield from (fit.medium.changed([part], each) for each in outlines.freed(part))

    @cached_property
    def _shaped(self) -> list[tuple[Piece, Part]]:
        return [(piece, outlines.shaped_like(piece)) for piece in self._pieces[:_MOST_PIECES]]


def _first(candidates: Iterator[Bodies]) -> list[Bodies]:
    return [] if (first := next(candidates, None)) is None else [first]


def _distinct(places: list[NDArray]) -> list[NDArray]:
    return [
        a for n, a in enumerate(places) if all(np.linalg.norm(a - b) > SAME_PLACE / 2 for b in places[:n])
    ]


def _leading(balls: list[Ball]) -> list[Body]:
    return [ball.body for ball in balls[:_MOST_BALLS] if ball.fall > _RUNNER_UP * balls[0].fall]


def _in_turn(rounds: list[Iterator[Bodies]]) -> Iterator[Bodies]:
    while rounds:
        if (candidate := next(candidates := rounds.pop(0), None)) is not None:
            yield candidate
            rounds.append(candidates)


def _is_strong(part: Part) -> bool:
    return part.conductor or abs(part.contrast) > _MAP_START


def _lies_on(part: Part, piece: Piece, shaped: Part) -> bool:
    return bool(np.linalg.norm(np.c_[piece.points, shaped.middle].T - part.middle, axis=1).min() < SAME_PLACE)


def _widest_first(fit: Fit[Bodies]) -> list[Part]:
    """The parts whose shape may be of the wrong kind. An outline near the data has found its own."""
    return sorted(
        (a for a in fit.medium if fit.is_far or isinstance(a, Body) or a.conductor),
        key=lambda a: -a.size.max(),
    )


def _is_other(ball: Body, part: Part) -> bool:
    moved = np.linalg.norm(ball.centre - part.middle) > SAME_PLACE
    return bool(moved or not isinstance(part, Body) or differ(ball, part))
