"""Stage two's search: change the model, a move at a time, until only noise is left."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from femconvex.imaging.refine import free_form
from femconvex.imaging.refine.body import STRETCH, Body, resonates
from femconvex.imaging.refine.complexity import QuadraticModel
from femconvex.imaging.refine.constellation import constellation, without_tiles
from femconvex.imaging.refine.descent import fit_parts
from femconvex.imaging.refine.finish import Refined, enriched, finish
from femconvex.imaging.refine.fit import HOPELESS_ABOVE, Fit
from femconvex.imaging.refine.layout import (
    NEIGHBOURLY_GAP,
    gap,
    has_faded,
    is_flat,
    is_shadowed,
    sprawls,
    strays,
)
from femconvex.imaging.refine.level_set import LevelSet, Plate
from femconvex.imaging.refine.part import Part
from femconvex.imaging.refine.problem import Problem
from femconvex.imaging.refine.restarts import from_low_band, with_other_values
from femconvex.imaging.refine.spheres import Candidate, SphereSearch, peaks
from femconvex.imaging.refine.state import restore_fit, store_fit
from femconvex.imaging.refine.voxels import Medium

logger = logging.getLogger(__name__)

# Shares of the echo that must be left before each of the costlier moves is tried.
_RESTART_ABOVE, _FREE_FORM_ABOVE, _LOW_BAND_ABOVE, _SEVERAL_ABOVE = 0.015, 0.02, 0.1, 0.2
# Spheres side by side that leave more than this share are pieces of one flat target.
_TILED_ABOVE = 0.05
_MOST_ROUNDS, _MOST_PARTS, _MOST_FREE_FORMS = 20, 8, 2


class Search:
    """``guides`` are stage one's images, on the grid ``axes``. The methods are collective."""

    def __init__(self, problem: Problem, guides: Sequence[NDArray], axes: list[NDArray]) -> None:
        self._problem, self._guides, self._axes = problem, guides, axes
        self._spheres = SphereSearch(problem)
        self._free_forms = 0
        self._swept = 0  # How many parts the model had when it was last fitted from the low band.

    def run(
        self, resumed: Mapping[str, NDArray], save: Callable[[dict[str, NDArray]], None] | None
    ) -> Refined:
        fit, first, effort = Fit.empty(self._problem.echo), 0, self._problem.effort
        if "refine/round" in resumed:
            fit, first = restore_fit(resumed), int(resumed["refine/round"])
            self._free_forms, self._swept = int(resumed["refine/free_forms"]), int(resumed["refine/swept"])
            effort.resume_at(int(resumed["refine/effort"]))
        for done in range(first + 1, _MOST_ROUNDS + 1):
            better = self._next_model(fit)
            if better is None:
                break
            fit = better
            if save is not None:
                counts = {
                    "round": done,
                    "effort": effort.spent(),
                    "free_forms": self._free_forms,
                    "swept": self._swept,
                }
                save({f"refine/{name}": np.array(count) for name, count in counts.items()} | store_fit(fit))
        return finish(self._problem, self._spheres, fit)

    def _next_model(self, fit: Fit) -> Fit | None:
        if self._has_strayed(fit.parts) and not fit.is_within(HOPELESS_ABOVE):
            return None
        moves = self._moves(fit) if fit.parts else self._starts(fit)
        while not self._problem.effort.is_low() and (new := next(moves, None)):
            if new.improves_on(fit) and fit.chi2 - new.chi2 > 0.03 * fit.excess:
                return new
        return None

    def _has_strayed(self, parts: Sequence[Part]) -> bool:
        return any(strays(part, self._problem.box) for part in parts)

    def _fit(self, parts: Sequence[Part], after: Fit, steps: int = 12, fine: bool = False) -> Fit:
        def abandon(parts: Sequence[Part]) -> bool:
            wide = self._free_forms == 0 and any(map(sprawls, parts))
            return wide or self._has_strayed(parts) or len(_unfaded(parts)) < len(parts)

        fit = fit_parts(self._problem, parts, steps, fine, after.history, abandon)
        if len(kept := _unfaded(fit.parts)) < len(parts):
            plain = self._fit(kept, fit, steps, fine)
            return fit if fit.improves_on(plain) else plain
        return fit

    def _leftover(self, fit: Fit, places: Sequence[NDArray] = ()) -> Candidate | None:
        """The sphere that best explains the residual."""
        found = self._spheres.best(fit.residual, [*self._spheres.places(fit.residual, 3), *places])
        logger.debug("excess %.0f of %.0f; left over: %s", fit.excess, fit.signal, found[:1])
        return found[0] if found else None

    def _starts(self, empty: Fit) -> Iterator[Fit]:
        """From the best sphere, or from several if they do much better."""
        places = [place for guide in self._guides for place in peaks(guide.max(axis=2), self._axes[:2], 1)]
        best = self._leftover(empty, places)
        if best is None or best.gain <= empty.least_gain:
            return
        single = self._fit([best.body], empty)
        if not single.is_within(_SEVERAL_ABOVE):
            yield from self._large_start(empty, best)
            spheres = constellation(self._spheres, empty.residual, best.body)
            separate = without_tiles(spheres)
            if len(separate) < len(spheres):
                yield from self._side_by_side(empty, spheres, len(spheres) - len(separate) + 1)
            if len(separate) > 1 and (several := self._fit(separate, empty)).excess < 0.6 * single.excess:
                yield several
        yield single

    def _large_start(self, empty: Fit, small: Candidate) -> Iterator[Fit]:
        """From a sphere over a wavelength wide, if it explains most: it could also cover several targets."""
        found = SphereSearch(self._problem, large=True).best(empty.residual, [small.body.centre])
        if found and found[0].gain > max(small.gain, 0.88 * empty.excess):
            yield self._fit([found[0].body], empty)

    def _side_by_side(self, empty: Fit, spheres: list[Body], count: int) -> Iterator[Fit]:
        """Spheres of which ``count`` lie side by side, unless they prove to be tiles of one flat target."""
        fit = self._fit(spheres, empty, steps=5)
        if fit.is_within(_TILED_ABOVE if count == 2 else _FREE_FORM_ABOVE):
            stretched = [part.freeing(STRETCH) for part in fit.parts if isinstance(part, Body)]
            if sum(map(is_flat, self._fit(stretched, fit, steps=6).parts)) < count - count // 3:
                yield fit

    def _moves(self, fit: Fit) -> Iterator[Fit]:
        """Other models to try, likeliest and cheapest first."""
        leftover = self._leftover(fit)
        new = (
            leftover if leftover and leftover.gain > fit.least_gain and len(fit.parts) < _MOST_PARTS else None
        )
        room = min(gap(part, new.body) for part in fit.parts) if new else 0.0
        clear, rough = room > 0.05, not fit.is_within(_FREE_FORM_ABOVE)

        def beside(candidate: Candidate) -> Iterator[Fit]:
            added = self._fit([*fit.parts, candidate.body], fit)
            # A real target gives about what its sphere promised. One that mends a shape does not.
            if fit.chi2 - added.chi2 > 0.4 * candidate.gain:
                yield added

        shadowed = new is not None and is_shadowed(new.body, fit.parts)
        distinct = new is not None and room > NEIGHBOURLY_GAP and new.gain > 0.3 * fit.excess and not shadowed
        flat = self._free_forms == 0 and any(map(sprawls, fit.parts))
        ringing = self._swept < len(fit.parts) and (shadowed or any(map(resonates, fit.parts)))
        # Voxels would soak up a distinct target, and a fit from the low band would bend toward it.
        if new and distinct and (flat or ringing):
            yield from beside(new)
            new = None
        # A flat target's echo may be a small share of the whole.
        if flat and leftover and not fit.is_within(_FREE_FORM_ABOVE if len(fit.parts) == 1 else 0.0):
            yield from self._free_form(fit, leftover)
            yield self._fit(fit.parts, fit)
        if ringing and not fit.is_within(_LOW_BAND_ABOVE):
            self._swept = len(fit.parts)
            yield self._fit(from_low_band(self._problem, fit), fit)
        richer = QuadraticModel(self._problem, fit, fine=False).richer()
        if new and clear and (richer is None or new.gain > richer.gain):
            yield from beside(new)
            new = None
        if richer and (new is None or clear or richer.gain > new.gain / 2):
            yield self._fit(richer.parts, fit)
            richer = None
        if new and clear:
            yield from beside(new)
            new = None
        if not fit.is_within(_RESTART_ABOVE):
            yield from self._restarted(fit)
        if rough and leftover and self._free_forms < _MOST_FREE_FORMS:
            yield from self._free_form(fit, leftover)
        if richer:
            yield self._fit(richer.parts, fit)
        if rough and new and new.gain > 0.25 * fit.excess:
            yield from beside(new)

    def _restarted(self, fit: Fit) -> Iterator[Fit]:
        """Plates from their present outline, flat and then in three dimensions; bodies from other values."""
        if any(isinstance(part, Plate) for part in fit.parts):
            for kind in (None, LevelSet):
                yield self._fit([free_form.renewed(part, kind) for part in fit.parts], fit, fine=True)
        for parts in with_other_values(self._spheres, fit, 0.15):
            yield self._fit(parts, fit, steps=8)

    def _free_form(self, fit: Fit, leftover: Candidate) -> Iterator[Fit]:
        """Voxels, then level sets, in place of the cluster of parts nearest to what is left over."""
        self._free_forms += 1
        nearest = min(fit.parts, key=lambda part: gap(part, leftover.body))
        loose = [part for part in fit.parts if sprawls(part)] or [nearest]
        loose += [part for part in fit.parts if isinstance(part, Medium) and part not in loose]
        for member in loose:
            loose += [part for part in fit.parts if part not in loose and gap(member, part) < NEIGHBOURLY_GAP]
        fixed = [part for part in fit.parts if part not in loose]
        voxels = free_form.outline(self._problem, loose, fixed, self._guides, self._axes)
        if voxels.excess > 0.3 * fit.excess:
            unguided = free_form.outline(self._problem, loose, fixed, [], self._axes)
            voxels = min(voxels, unguided, key=lambda each: each.chi2)
        if voxels.chi2 >= fit.chi2 or not voxels.is_within(HOPELESS_ABOVE):
            return
        voxels = replace(voxels, history=fit.history + voxels.history)
        sharp = free_form.sharpen(self._problem, voxels)
        # Voxels also soak up the echo of targets not yet found, so a sharp model may fall some way short.
        if sharp and (
            sharp.improves_on(voxels) or sharp.excess < 2 * voxels.excess or sharp.is_within(_FREE_FORM_ABOVE)
        ):
            yield self._simplified(sharp)
        yield voxels
        if sharp:
            yield sharp

    def _simplified(self, fit: Fit) -> Fit:
        """With bodies in place of those level sets that need no more."""
        for number, part in enumerate(fit.parts):
            if isinstance(part, LevelSet) and (body := free_form.as_body(part)):
                plain = self._fit([*fit.parts[:number], body, *fit.parts[number + 1 :]], fit)
                plain = enriched(self._problem, plain)[0]
                fit = plain if plain.improves_on(fit) else fit
        return fit


def _unfaded(parts: Sequence[Part]) -> Sequence[Part]:
    return [part for part in parts if not has_faded(part)] or parts
