"""The objects in an image, each with its own surface, so that a weak one shows around a strong one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.plot.content.voxels import Window

MOST_BODIES = 60
# Two materials that differ by less than this share of their contrast cannot be told apart by value.
_SAME_MATERIAL = 0.15
# A skirt that is this many times as large as a Gaussian bump's is another object.
_LARGEST_SKIRT = 1.4


class Hint(NamedTuple):
    """Where an object is said to be, in voxels, and its c + i loss. ``number`` is its row in the table."""

    centre: NDArray
    extent: NDArray
    value: complex
    number: int | None = None


@dataclass(frozen=True, eq=False)
class Body:
    """An object whose surface is where ``depth``, an array over ``window``, passes 0. Positive is inside.

    Attributes:
        value: Its c + i loss; infinite for a conductor.
        see_through: It holds or touches a smaller body, which it must not hide.
        own: Over ``window``, the voxels of its own material. Its surface also encloses what it holds.
    """

    value: complex
    number: int | None
    window: Window
    depth: NDArray
    own: NDArray
    see_through: bool = False

    def on_grid(self, shape: tuple[int, ...]) -> NDArray:
        depth = np.full(shape, -1, np.float32)
        depth[self.window] = self.depth
        return depth


def find_bodies(c: NDArray, loss: NDArray, hints: Sequence[Hint]) -> list[Body]:
    """A body for each hint that the image bears out. A voxel belongs to the material nearest in value."""
    hints = hints[:MOST_BODIES]
    bodies = [body for hint in hints if (body := _body(c, loss, hint, hints) or _speck(c.shape, hint))]
    taken = np.zeros(c.shape, bool)
    for index in np.argsort([np.count_nonzero(body.own) for body in bodies], kind="stable"):
        body = bodies[index]
        smaller = taken[body.window]
        if np.isfinite(body.value) and smaller.any():
            whole = ndimage.binary_fill_holes(body.own)
            if (smaller & ndimage.binary_dilation(whole, iterations=2)).any():
                bodies[index] = replace(body, see_through=True)
            # A hole that a guest fills has the guest's surface already.
            holes, near_guest = (
                _pieces(whole & ~body.own),
                ndimage.binary_dilation(smaller, iterations=3),
            )
            body.depth[(holes > 0) & ~np.isin(holes, holes[~near_guest])] = 1
        smaller |= body.own
    return bodies


def metal_depth(inside: NDArray) -> NDArray:
    """A smooth field that is positive on just these voxels, so that no wall is lost and no gap closed."""
    smooth = ndimage.gaussian_filter(2 * inside.astype(np.float32) - 1, 0.9, mode="nearest")
    return np.where(inside, np.maximum(smooth, 0.05), np.minimum(smooth, -0.05))


def _body(c: NDArray, loss: NDArray, hint: Hint, hints: Sequence[Hint]) -> Body | None:
    # A centroid lies within its object's box, but not always near the middle.
    window = tuple(
        slice(max(int(middle - size) - 2, 0), max(int(middle + size) + 4, 0))
        for middle, size in zip(hint.centre, hint.extent, strict=True)
    )
    metal = np.isinf(c[window])
    if not metal.size:
        return None
    if np.isinf(hint.value) and metal.any():
        depth = metal_depth(metal)
    else:
        image = np.where(metal, 1, c[window] + 1j * loss[window])
        # A small target falls short of its fitted value once it is averaged over voxels.
        value = image.flat[(-abs(image - 1) if np.isinf(hint.value) else abs(image - hint.value)).argmin()]
        if abs(value - 1) < 1e-6:
            return None
        neighbours = [
            other.value
            for other in hints
            if other is not hint
            and _SAME_MATERIAL * abs(value - 1) < abs(other.value - value) < np.inf
            and (abs(other.centre - hint.centre) < (other.extent + hint.extent) / 2 + 2).all()
        ]
        depth = np.min([(abs(image - v) - abs(image - value)) / abs(value - v) for v in (1, *neighbours)], 0)
        # The blurred rim of a stronger neighbour passes through this value too.
        if neighbours and (core := ndimage.binary_opening(depth > 0)).any():
            depth = _only(depth, ndimage.binary_dilation(core))
    depth = _only(depth, _best_piece(depth > 0, hint, np.array([part.start for part in window])))
    return Body(hint.value, hint.number, window, depth, depth > 0)


def _speck(shape: tuple[int, ...], hint: Hint) -> Body | None:
    """A listed target that is too thin for the voxels, such as a wire, still marks its place."""
    voxel = np.rint(hint.centre).astype(int)
    if hint.number is None or (voxel < 0).any() or (voxel >= shape).any():
        return None
    depth = np.ones((1,) * len(shape))
    return Body(hint.value, hint.number, tuple(slice(n, n + 1) for n in voxel), depth, depth > 0)


def _only(depth: NDArray, kept: NDArray) -> NDArray:
    return np.where(kept, depth, -abs(depth))


def _pieces(inside: NDArray) -> NDArray:
    return ndimage.label(inside, np.ones((3,) * inside.ndim))[0]


def _place(inside: NDArray) -> tuple[NDArray, NDArray]:
    """Centroid and extent."""
    voxels = np.argwhere(inside)
    return voxels.mean(axis=0), np.ptp(voxels, axis=0) + 1.0


def _best_piece(inside: NDArray, hint: Hint, corner: NDArray) -> NDArray:
    """The connected piece whose place and size are most like the hint's."""
    pieces, errors = _pieces(inside), []
    for number, part in enumerate(ndimage.find_objects(pieces), 1):
        centre, extent = _place(pieces[part] == number)
        centre += corner + [axis.start for axis in part]
        errors.append(np.linalg.norm(centre - hint.centre) + np.linalg.norm(extent - hint.extent) / 2)
    return pieces == 1 + np.argmin(errors)


def hints_in(c: NDArray, faintest: float, means: bool = False) -> list[Hint]:
    """The objects of an image that has no table: conductors, peaks and pits, down to that |c - 1|.

    With ``means`` each has its mean value and not its peak, as the regions of a map have.
    """
    metal = np.isinf(c)
    pieces = _pieces(metal)
    hints = [Hint(*_place(pieces == n), np.inf) for n in range(1, min(pieces.max(), MOST_BODIES) + 1)]
    for sign in (1, -1):
        contrast = np.where(metal, 0, sign * (c - 1))
        # ``heights`` holds the contrast of each object found so far, on its voxels.
        rest, heights = contrast.copy(), np.zeros(c.shape)
        for _ in range(MOST_BODIES):
            peak = np.unravel_index(rest.argmax(), c.shape)
            if not rest[peak] > 0 or rest[peak] < faintest:
                break
            pieces = _pieces(contrast > rest[peak] / 2)
            region = pieces == pieces[peak]
            known = heights[region & (heights > 0)]
            skirt = np.sum(np.log2(2 * known / rest[peak]) ** (c.ndim / 2))
            if np.count_nonzero(region) > _LARGEST_SKIRT * skirt:
                own = contrast[region & (heights == 0)]
                height = own.mean() if means else np.median(own) if known.size else rest[peak]
                hints.append(Hint(*_place(region), 1 + sign * float(height)))
                heights[region] = max(height, rest[peak])
            rest[region] = 0
    return sorted(hints, key=lambda hint: -abs(hint.value - 1))
