"""The linear image of a sinogram: Devaney's filtered backpropagation, in Rytov's approximation.

By the Fourier diffraction theorem, the spectrum of log(u/u₀) across one view gives that of the contrast on a
half sphere.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from mpi4py import MPI
from numpy.typing import NDArray

from femconvex.backgrounds.green import phasor
from femconvex.fem.direct import summed
from femconvex.fem.parallel import on_every_rank, share
from femconvex.models.image import Image
from femconvex.scan.experiments import Experiments
from femconvex.scan.hull import Hull, View, views_of
from femconvex.scan.region import grid_points

# In wavelengths, by dimension: the spacing of the image.
_SPACING = {2: 0.1, 3: 0.28}
# The padded detector is this many times as wide, and its field is taken at so many points a pixel.
_PADDING, _SPLIT = 2, 2
# In wavelengths: how far a receiver may lie from its place on the detector's grid.
_ON_GRID = 0.02
_FEWEST_VIEWS = 8
# No view stands for more than this many times the mean angle between views.
_WIDEST_GAP = 4.0
# The error of Rytov's approximation is least a sixth of a ray's chord behind the chord's middle. So the
# logarithm is taken this share of the hull's width behind the hull's middle.
_BEHIND = 0.1


@dataclass(frozen=True, eq=False)
class _View:
    """Of a plane wave that travels along ``travel``, which is x + iy. The pixels run along i times that.

    Attributes:
        field: u/u₀ - 1, as (pixels,) or (pixels, rows). It is 0 where a sample is missing.
        distance: Of the detector behind the origin.
        first, pitches: The place of its first sample, and its steps.
    """

    travel: complex
    field: NDArray
    distance: float
    first: NDArray
    pitches: NDArray

    @classmethod
    def of(cls, view: View, origin: NDArray) -> "_View | None":
        """None unless its receivers lie on a grid that faces the wave."""
        direction, places = view.source.places[0], view.receivers.places - origin
        travel = complex(*direction[:2])
        turned = (places[:, :2] @ [1, 1j]) / travel
        if abs(travel) < 1 - 1e-9 or np.ptp(turned.real) > _ON_GRID:
            return None
        across = np.c_[turned.imag, places[:, 2:]]
        first, gaps = across.min(axis=0), np.diff(np.sort(across, axis=0), axis=0)
        pitches = np.where(gaps > _ON_GRID, gaps, np.inf).min(axis=0)
        numbers = np.rint((across - first) / pitches).astype(int)
        shape = numbers.max(axis=0) + 1
        if shape.min() < 2 or shape.prod(dtype=float) > 2 * len(places):
            return None
        pitches = np.ptp(across, axis=0) / (shape - 1)
        if abs(first + numbers * pitches - across).max() > _ON_GRID:
            return None
        field = np.zeros(shape, np.complex64)
        field[*numbers.T] = view.ratios
        return cls(travel, field, float(turned.real.mean()), first, pitches)

    def spectrum(self, k: float, plane: float) -> tuple[list[NDArray], NDArray]:
        """Of log(u/u₀), carried from that ``plane`` to the origin: its wavenumbers, and its series' terms."""
        shape = [scipy.fft.next_fast_len(_PADDING * n) for n in self.field.shape]
        waves = [
            2 * np.pi * scipy.fft.fftfreq(n, pitch) for n, pitch in zip(shape, self.pitches, strict=True)
        ]
        forward = np.sqrt(np.maximum(k * k - sum(q * q for q in np.ix_(*waves)), 0))
        spectrum = scipy.fft.fftn(self.field, shape, norm="forward")
        spectrum *= phasor((k - forward) * (self.distance - plane))
        finer = np.zeros(_SPLIT * np.array(shape), np.complex64)
        kept = np.ix_(*(np.rint(scipy.fft.fftfreq(n) * n).astype(int) for n in shape))
        finer[kept] = spectrum * (forward > 0)
        spectrum = _spectrum_of_logarithm(1 + scipy.fft.ifftn(finer, norm="forward"))[kept]
        shift = sum(q * x for q, x in zip(np.ix_(*waves), self.first, strict=True))
        return waves, spectrum * phasor((k - forward) * plane - shift)


def _spectrum_of_logarithm(field: NDArray) -> NDArray:
    """From its differences by least squares, which unwraps the phase. The field is periodic, and mostly 1."""
    steps = np.ix_(*(np.expm1(2j * np.pi * scipy.fft.fftfreq(n)).astype(np.complex64) for n in field.shape))
    spectrum, powers = np.zeros_like(field), sum(abs(step) ** 2 for step in steps)
    for axis, step in enumerate(steps):
        ratios = np.roll(field, -1, axis) / field
        spectrum += step.conj() * scipy.fft.fftn(np.log(abs(ratios)) + 1j * np.angle(ratios), norm="forward")
    spectrum /= np.maximum(powers, 1e-20)
    spectrum.flat[0] = -np.median(scipy.fft.ifftn(spectrum, norm="forward").imag) * 1j
    return spectrum


def backpropagated(experiments: Experiments, hull: Hull, comm: MPI.Comm) -> Image | None:
    """The contrast in the hull, from the top of the band. None unless that is a sinogram. Collective."""
    sounding, region = experiments.soundings[-1], experiments.region
    numbers = views_of(sounding)
    if not sounding.sources.plane_waves or len(numbers) < _FEWEST_VIEWS:
        return None
    views = on_every_rank(
        comm, lambda: [_View.of(View(sounding, numbers[n]), hull.middle) for n in share(len(numbers), comm)]
    )
    if not comm.allreduce(all(views), op=MPI.LAND):
        return None
    weights = _angles_stood_for(sounding.sources.places[numbers, :2] @ [1, 1j])[share(len(numbers), comm)]
    axes = region.voxel_centres(_SPACING[len(hull.middle)], 10_000)
    offsets = [(axis - middle).astype(np.float32) for axis, middle in zip(axes, hull.middle, strict=True)]
    values = np.zeros([len(axis) for axis in axes], np.complex64)
    for view, weight in zip(filter(None, views), weights, strict=True):
        values += np.float32(weight) * _filtered(view, sounding.k, _BEHIND * hull.width, offsets)
    inside = hull.depth(grid_points(axes)).reshape(values.shape) > 0
    return Image(axes, summed(comm, values).astype(complex) * inside)


def _filtered(view: _View, k: float, plane: float, axes: list[NDArray]) -> NDArray:
    """What a view adds to the image for each radian."""
    across, spectrum = view.spectrum(k, plane)
    along, rows = [*across, np.zeros(1)][:2]
    squares = k * k - along**2 - rows[:, None] ** 2
    # The ramp filter, with the trapezoidal rule's correction at its kink.
    terms = spectrum.reshape(len(along), -1).T * np.maximum(abs(along), along[1] / 6) / (2j * np.pi * k)
    image = np.empty((len(rows), len(axes[0]), len(axes[1])), np.complex64)
    for n, (own, square) in enumerate(zip(terms, squares, strict=True)):
        seen = square > 0
        waves = (view.travel * (np.sqrt(square[seen]) - k + 1j * along[seen])).astype(np.complex64)
        x, y = phasor(np.outer(axes[0], waves.real)), phasor(np.outer(waves.imag, axes[1]))
        image[n] = (x * own[seen].astype(np.complex64)) @ y
    if len(axes) == 2:
        return image[0]
    return np.tensordot(image, phasor(np.outer(rows.astype(np.float32), axes[2])), (0, 0))


def _angles_stood_for(directions: NDArray) -> NDArray:
    """By each view, of a whole turn. Opposite views show the same of a real contrast."""
    angles = np.angle(directions) % np.pi
    order, weights = np.argsort(angles), np.empty(len(angles))
    gaps = np.diff(angles[order], append=angles.min() + np.pi)
    gaps = np.minimum(gaps, _WIDEST_GAP * np.pi / len(angles))
    weights[order] = gaps + np.roll(gaps, 1)
    return weights
