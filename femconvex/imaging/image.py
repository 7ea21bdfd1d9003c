"""Stage one's image, and the pieces that an image falls into."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from femconvex.models.image import Image
from femconvex.scan.region import FEWEST_A_SIDE, Region

_MOST_PIECES, _MOST_PEAKS = 8, 40
# Fainter than this against the strongest, a piece is ripple.
FAINTEST_PEAK, FAINTEST_MASS = 0.035, 0.025
STRONGEST = 5.0
"""No piece counts as stronger. Metal has the most that stage one allows, which says nothing of ripple."""
# A piece fades into the background over this distance.
_RIM = 0.1
# What surrounds or touches a stronger piece is a target of its own if it is thicker than a blur, and with
# that piece has room for a ball this wide.
_SKIRT_WIDTH, _HOST_WIDTH = 0.3, 0.7


@dataclass(frozen=True, eq=False)
class Convexified:
    """Stage one's image, its functional at each step, what it ran with, and a note on trusting it."""

    image: Image
    history: list[float]
    settings: Mapping[str, object]
    note: str


def blank_image(region: Region) -> Image:
    axes = region.voxel_centres(1.0, FEWEST_A_SIDE)
    return Image(axes, np.zeros([len(axis) for axis in axes], complex))


@dataclass(frozen=True, eq=False)
class Piece:
    """Where ``inside`` is true, the image is about ``value``, on top of the ``host`` that surrounds it.

    ``ambient_loss`` is that of the medium, against which the image shows only the excess.
    """

    image: Image
    inside: NDArray
    value: complex
    host: complex = 0
    ambient_loss: float = 0.0

    @property
    def points(self) -> NDArray:
        return self.image.points(self.inside)

    @property
    def centre(self) -> NDArray:
        return self.points.mean(axis=1)

    @property
    def is_metal(self) -> bool:
        """Whether the field dies out in it, as it does where loss outweighs c."""
        return abs(self.value) > 0.9 and self.value.imag > 0.7 * (1 + self.value.real)

    @property
    def width(self) -> float:
        """Of the largest ball inside it."""
        return 2 * float(
            ndimage.distance_transform_edt(
                np.pad(self.inside[_window(self.inside, 0)], 1), self.image.steps
            ).max()
        )

    @property
    def is_wide(self) -> bool:
        """Whether it has room for a stronger target inside."""
        return self.width > _HOST_WIDTH

    def thickened(self, depth: float) -> NDArray:
        """``inside``, grown by that much on its hollow side."""
        return self.inside | _hull_part(self, _within(self.inside, self.image.steps, depth))

    @property
    def volume(self) -> float:
        return float(self.inside.sum() * self.image.steps.prod())


def pieces(image: Image, ambient_loss: float = 0.0) -> list[Piece]:
    """The regions where an even image exceeds half of a peak of its own, strongest first."""
    size, steps = abs(image.values), image.steps
    left, taken, found = size.copy(), np.zeros(size.shape, bool), list[Piece]()
    for _ in range(_MOST_PEAKS):
        top = np.unravel_index(left.argmax(), left.shape)
        if left[top] <= FAINTEST_PEAK * min(float(size.max()), STRONGEST) or len(found) == _MOST_PIECES:
            break
        inside = _connected(left > left[top] / 2, top)
        inside = _connected(left > np.quantile(left[inside], 0.8) / 2, top)
        near = _within(inside, steps, _RIM)
        whole = Piece(image, inside, _plateau(image.values[inside]))
        touches = taken[_within(inside, steps, 1.01 * steps.max())].any()
        piece = _as_host(whole, found, left) if touches else whole
        left[near], taken = 0, taken | near
        if piece and (not found or _mass(piece) > FAINTEST_MASS * max(map(_mass, found))):
            found.append(piece)
    for number, guest in enumerate(found):
        hosts = [a.value for a in found[number + 1 :] if a.inside[guest.inside].mean() > 0.8]
        found[number] = Piece(image, guest.inside, guest.value, hosts[0] if hosts else 0, ambient_loss)
    return found


def _as_host(piece: Piece, stronger: list[Piece], left: NDArray) -> Piece | None:
    """A piece beside a stronger one is that one's skirt, unless it is wide or has a peak of its own."""
    steps, values = piece.image.steps, piece.image.values[piece.inside]
    if piece.width > _SKIRT_WIDTH:
        whole, close = piece.inside.copy(), _within(piece.inside, steps, 2 * _RIM)
        for other in stronger:
            if (close & other.inside).any():
                whole |= _hull_part(piece, _within(other.inside, steps, _RIM))
        host = Piece(piece.image, whole, complex(np.median(values.real), np.median(values.imag)))
        if host.is_wide:
            return host
    window = _window(piece.inside, 1)
    contact = ndimage.binary_dilation(left[window] == 0) & piece.inside[window]
    return piece if left[window][contact].max(initial=0) < 0.8 * abs(values).max() else None


def _window(mask: NDArray, margin: int) -> tuple[slice, ...]:
    return tuple(
        slice(max(a.start - margin, 0), a.stop + margin)
        for a in ndimage.find_objects(mask.astype(np.uint8))[0]
    )


def _within(mask: NDArray, steps: NDArray, distance: float) -> NDArray:
    """The points so near to a mask."""
    window, near = _window(mask, int(distance / steps.min()) + 1), np.zeros_like(mask)
    near[window] = ndimage.distance_transform_edt(~mask[window], steps) <= distance
    return near


def _hull_part(piece: Piece, other: NDArray) -> NDArray:
    """The part of another region that lies between points of the piece, along some axis."""
    between = np.zeros_like(other)
    for axis in range(other.ndim):
        before = np.logical_or.accumulate(piece.inside, axis)
        between |= before & np.flip(np.logical_or.accumulate(np.flip(piece.inside, axis), axis), axis)
    return other & between


def _connected(mask: NDArray, at: tuple) -> NDArray:
    labels = ndimage.label(mask)[0]
    return labels == labels[at]


def _plateau(values: NDArray) -> complex:
    """The typical value away from the edge."""
    return complex(np.mean(values[abs(values) >= np.median(abs(values))]))


def _mass(piece: Piece) -> float:
    return abs(piece.value) * piece.volume
