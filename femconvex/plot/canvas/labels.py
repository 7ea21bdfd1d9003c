"""Labels on a map, each placed where it hides nothing, with a line to its object."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy import ndimage

# Places are tried on a grid of this many cells a side.
_CELLS = 60
_MOST_LABELS = 8


def deepest(inside: NDArray) -> NDArray:
    """The voxel farthest from the edge. Unlike the centroid of a ring or a U, it lies in the object."""
    depth = ndimage.distance_transform_edt(np.pad(inside, 1))
    # Of those about as deep, the one nearest the centroid.
    voxels = np.argwhere(depth >= 0.9 * depth.max()) - 1
    return voxels[np.linalg.norm(voxels - np.argwhere(inside).mean(axis=0), axis=1).argmin()]


def as_shown(mask: NDArray, box: NDArray, axes: Axes) -> NDArray:
    """A mask over that box (2, 2), padded or cut to the limits of the axes."""
    limits, steps = np.array([axes.get_xlim(), axes.get_ylim()]), np.ptp(box, axis=1) / mask.shape
    ends = np.rint((limits - box[:, :1]) / steps[:, None]).astype(int)
    rows = (np.clip(np.arange(*span), -1, count) + 1 for span, count in zip(ends, mask.shape, strict=True))
    return np.pad(mask, 1)[np.ix_(*rows)]


def label_regions(axes: Axes, regions: Sequence[tuple[str, NDArray]], size: float) -> None:
    """Each region is a text, and a mask indexed (x, y) that fills the axes. ``size`` is in points.

    A region with no text is only kept clear.
    """
    regions = [(text, mask) for text, mask in regions if mask.any()]
    named = [number for number, (text, _) in enumerate(regions) if text][:_MOST_LABELS]
    if not named:
        return
    shape, middles = np.array(regions[0][1].shape), (np.arange(_CELLS) + 0.5) / _CELLS
    coarse = [mask[np.ix_(*((middles * n).astype(int) for n in shape))] for _, mask in regions]
    axes.apply_aspect()
    points = np.array(axes.bbox.size) * 72 / axes.figure.dpi
    places = np.stack(np.meshgrid(middles, middles, indexing="ij"), axis=-1)
    covered, written = np.any(coarse, axis=0), np.zeros((_CELLS, _CELLS))
    for number in named:
        text, mask = regions[number]
        others = np.any([other for _, other in regions if other.sum() < mask.sum()], axis=0)
        anchor = (deepest(own if (own := mask & ~others).any() else mask) + 0.5) / shape
        lines = text.splitlines()
        half = size * np.array([0.29 * max(map(len, lines)) + 0.9, 0.6 * len(lines) + 0.8]) / points
        footprint = 2 * np.rint(half * _CELLS).astype(int) + 1
        way = (_CELLS * np.linspace(anchor, places, 16)).astype(int)
        # What a label would hide, what its line would cross, how far it stands, and how far over the edge.
        cost = (
            2 * np.sqrt(abs(ndimage.uniform_filter(covered + 20 * written, footprint)))
            + 0.2 * ndimage.maximum_filter(covered, footprint)
            + (written + (covered & ~coarse[number]))[way[..., 0], way[..., 1]].mean(axis=0)
            + np.linalg.norm(np.maximum(abs(places - anchor) - half, 0), axis=-1)
            + 0.2 * np.linalg.norm(places - anchor, axis=-1)
            + 50 * np.maximum(abs(places - 0.5) + half - 0.5, 0).sum(axis=-1)
        )
        best = np.unravel_index(cost.argmin(), cost.shape)
        written[(abs(places - places[best]) <= half).all(axis=-1)] = 1
        written[way[:, *best, 0], way[:, *best, 1]] = 1
        axes.annotate(
            text,
            tuple(anchor),
            tuple(places[best]),
            xycoords="axes fraction",
            ha="center",
            va="center",
            size=size,
            bbox={"boxstyle": "round,pad=0.3", "fc": "white", "ec": "0.75", "lw": 0.5, "alpha": 0.92},
            arrowprops={"arrowstyle": "-", "color": "0.15", "lw": 0.7, "shrinkA": 0, "shrinkB": 0},
        )
        axes.plot(*anchor, "o", ms=size / 3, mfc="white", mec="0.15", mew=0.6, transform=axes.transAxes)
