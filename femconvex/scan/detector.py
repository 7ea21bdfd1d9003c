"""A line or a plane of pixels that turns with a plane wave about the z axis, as in optical tomography.

At the angle φ the wave travels along (-sin φ, cos φ), the pixels run along (cos φ, sin φ), and rows along z.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.antennas import Antennas

# The padded detector is this many times as wide.
_PADDING = 3
# Pixels are left alone unless they are finer than this share of half a wavelength.
_WORTH_RESAMPLING = 0.9
# A shadow ends at this share of its depth. In wavelengths: the width of its mean, and the room around it.
_FAINT, _SMOOTHED, _ROOM = 0.03, 2.0, 2.5


def _centred(count: int, pitch: float) -> NDArray:
    return pitch * (np.arange(count) - (count - 1) / 2)


@dataclass(frozen=True)
class Detector:
    """Its ``shape`` is (pixels,) or (rows, pixels). It is centred ``distance`` behind the origin."""

    shape: tuple[int, ...]
    pitches: tuple[float, ...]
    distance: float

    @property
    def half_width(self) -> float:
        return self.shape[-1] * self.pitches[-1] / 2

    def antennas(self, angles: NDArray) -> tuple[NDArray, NDArray]:
        """The direction and the receiver of each trace, in the order of a flattened sinogram."""
        turn, *rows, along = np.meshgrid(angles, *map(_centred, self.shape, self.pitches), indexing="ij")
        cos, sin = np.cos(turn), np.sin(turn)
        directions = [-sin, cos, *(0 * row for row in rows)]
        receivers = [along * cos - self.distance * sin, along * sin + self.distance * cos, *rows]
        return np.reshape(directions, (len(directions), -1)).T, np.reshape(receivers, (len(receivers), -1)).T


def _reach(sinogram: NDArray, detector: Detector, k: float) -> float:
    """A radius that holds the object's shadow in every view. Noise makes it the detector's half-width."""
    from scipy import ndimage

    wavelength = 2 * np.pi / k
    sizes = [max(round(_SMOOTHED * wavelength / pitch), 1) for pitch in detector.pitches]
    columns = (abs(ndimage.uniform_filter(view - 1, sizes)).reshape(-1, view.shape[-1]) for view in sinogram)
    shadow = np.max([each.max(axis=0) for each in columns], axis=0)
    along = abs(_centred(len(shadow), detector.pitches[-1]))
    return min(along[shadow >= _FAINT * shadow.max()].max() + _ROOM * wavelength, detector.half_width)


def outside_object(sinogram: NDArray, detector: Detector, k: float) -> tuple[NDArray, Detector]:
    """u/u₀ on a detector that lies outside the object, with pixels of about half a wavelength or more.

    The angular spectrum of u/u₀ - 1 is carried just past the object's reach, since from farther off more
    waves would miss the detector. Cropping that spectrum drops only evanescent waves, and leaves white
    noise white.
    """
    from scipy import fft

    counts, pitches, periods, bins = [], [], [], []
    for count, pitch in zip(detector.shape, detector.pitches, strict=True):
        period = kept = fft.next_fast_len(_PADDING * count)
        if pitch < _WORTH_RESAMPLING * np.pi / k:
            kept = int(np.ceil(period * pitch * k / np.pi)) | 1
        counts.append(max(count * kept // period, 1))
        pitches.append(pitch * (period / kept))
        periods.append(period)
        bins.append(np.rint(fft.fftfreq(kept) * kept).astype(int))
    moved = Detector(tuple(counts), tuple(pitches), max(detector.distance, _reach(sinogram, detector, k)))
    if moved == detector:
        return sinogram, detector

    across = np.ix_(*(2 * np.pi * fft.fftfreq(len(a), b) for a, b in zip(bins, pitches, strict=True)))
    forward, step = np.sqrt(k**2 - sum(q**2 for q in across) + 0j), moved.distance - detector.distance
    transfer = np.exp(1j * (forward - k) * step) * forward.size / np.prod(periods)
    for axis, q in enumerate(across):
        first, old_first = (_centred(each.shape[axis], each.pitches[axis])[0] for each in (moved, detector))
        # A wave that moves aside by over a width misses the detector, and must not come round the padding.
        widths = step * abs(q) / (abs(forward) + 1e-9 * k) / (counts[axis] * pitches[axis])
        transfer *= np.exp(1j * q * (first - old_first)) * np.interp(widths, [1, _PADDING - 1], [1, 0])
    views = np.empty((len(sinogram), *counts), complex)
    for view, field in zip(views, sinogram - 1, strict=True):
        for axis in reversed(range(field.ndim)):
            field = fft.fft(field, periods[axis], axis).take(bins[axis], axis)
        view[...] = 1 + fft.ifftn(transfer * field)[tuple(map(slice, counts))]
    return views, moved


class Pixels(NamedTuple):
    """For each trace, the angle of its view in radians, and its place along the detector."""

    angles: NDArray
    along: NDArray


def pixels_of(senders: Antennas, receivers: NDArray) -> Pixels | None:
    """None unless the traces are those of a turning detector with several views."""
    travel = senders.places
    if (
        not senders.plane_waves
        or abs(travel[:, 2:]).max(initial=0) > 1e-6
        or np.ptp(travel, axis=0).max() < 1e-6
    ):
        return None
    along = receivers[:, 0] * travel[:, 1] - receivers[:, 1] * travel[:, 0]
    if np.ptp(senders.path(receivers)) >= 1e-4 * np.ptp(along):
        return None
    return Pixels(np.arctan2(-travel[:, 0], travel[:, 1]), along)
