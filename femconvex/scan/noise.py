"""The noise of traces, from the part of them that no target gives.

Whatever the targets are, a trace is a sum over pairs of points x and y of the source's wave at x times the
receiver's wave at y, and by reciprocity the weight of (x, y) is that of (y, x). So all the traces together
hold fewer independent numbers than there are traces, and the other combinations of them are noise.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from femconvex.scan.antennas import Antennas
from femconvex.scan.band import gain_between
from femconvex.scan.experiments import Sounding

# A region has a margin around its targets, so it is also tried shrunk to these shares of its size.
_SHARES = (1.0, 0.7, 0.5)
# Against the mean, the power that the region sends into a combination which counts as noise.
_FAINT, _DARK = 1e-3, 1e-4
# The traces must hold this many times that noise. Otherwise a field that fills them all would pass for it.
_CLEAR = 10
_FEWEST, _POOLED = 30, 60
# A larger share of the scattered field than any instrument gets wrong.
_DISORDER = 0.3


def joint_noise(
    k: float, sources: Antennas, receivers: Antennas, weights: NDArray, fields: NDArray, points: NDArray
) -> tuple[NDArray, int]:
    """The part of the ``fields`` that no target among the ``points`` gives, and how many numbers it holds.

    Trace i goes from ``sources[i]`` to ``receivers[i]``. The ``fields`` are the scattered and the incident
    wave, (2, traces), times the ``weights``. It holds no numbers if the noise cannot be told.
    """
    middle, best = (points.min(axis=0) + points.max(axis=0)) / 2, (np.inf, 0 * fields, 0)
    for share in _SHARES:
        shrunk = middle + share * (points - middle)
        powers, patterns = np.linalg.eigh(_covariance(k, sources, receivers, shrunk) * _outer(weights))
        count = min(int(np.count_nonzero(powers < _FAINT * powers.mean())), len(powers) // 2)
        while count >= _FEWEST:
            faint = fields @ patterns[:, :count].conj()
            change = gain_between(*faint)
            energies = abs(faint[0] - change * faint[1]) ** 2
            clear = np.mean(abs(fields[0] - change * fields[1]) ** 2) > _CLEAR * energies.mean()
            # Noise is as strong in the faintest combinations as in the others, and a field is not.
            fainter, brighter = (each.mean() for each in np.array_split(energies, 2))
            if clear and brighter < fainter * (1 + 5 / count**0.5):
                if (most := energies.mean() * (1 + 6 / count**0.5)) < best[0]:
                    best = most, faint @ patterns[:, :count].T, count
                break
            count = count * 2 // 3
        if best[2] == len(powers) // 2:
            break
    return best[1:]


def dark_patterns(
    k: float, sources: Antennas, receivers: Antennas, weights: NDArray, points: NDArray
) -> NDArray:
    """The combinations (traces, any) that no target among the points reaches, however strong it is."""
    powers, patterns = np.linalg.eigh(_covariance(k, sources, receivers, points) * _outer(weights))
    return patterns[:, powers < _DARK * powers.mean()]


def spectrum_of_noise(powers: NDArray, spare: NDArray, counts: NDArray) -> NDArray:
    """Its variance at each k, over its mean. Neighbours are pooled until they hold enough numbers.

    Among them the noise is taken to be even, or in proportion to the field's ``powers`` if that is likelier.
    """
    energies = np.nansum(abs(spare[0] - gain_between(*spare) * spare[1]) ** 2, axis=0)
    energies, numbers = energies * counts.sum() / (energies.sum() + 1e-300), np.arange(len(counts))
    apart = abs(numbers - numbers[:, None])
    enough = (apart[..., None] <= numbers).transpose(0, 2, 1) @ counts >= min(_POOLED, counts.sum())
    near = apart <= enough.argmax(axis=1)[:, None]
    shapes = np.ones(len(counts)), powers + 1e-6 * powers.mean()
    spectra = [shape * (near @ (energies / shape)) / (near @ counts) + 1e-6 for shape in shapes]
    return min(spectra, key=lambda each: float(np.sum(counts * np.log(each) + energies / each)))


def _outer(values: NDArray) -> NDArray:
    return np.outer(values, values.conj())


def _covariance(k: float, sources: Antennas, receivers: Antennas, points: NDArray) -> NDArray:
    """Of the traces, if the weights of the pairs of points are random but reciprocal."""
    (sources, s), (receivers, r) = sources.distinct(), receivers.distinct()
    sent, heard = (
        each.waves(k, list(points.T)).reshape(len(each), -1).astype(complex) for each in (sources, receivers)
    )
    crossed = (sent @ heard.conj().T)[np.ix_(s, r)]
    straight = (sent @ sent.conj().T)[np.ix_(s, s)] * (heard @ heard.conj().T)[np.ix_(r, r)]
    return straight + crossed * crossed.conj().T


def surer(*spares: tuple[NDArray, int]) -> tuple[NDArray, int]:
    """Of pairs of a part that is left out and its count, the one that bounds the noise the lowest."""
    return min(spares, key=lambda pair: most_variance(*pair) if pair[1] else np.inf)


def is_disordered(soundings: Sequence[Sounding], noise: NDArray, count: float) -> bool:
    """Whether much of the ``noise`` (traces, k) is alike from one wavenumber to the next, as a wave is."""
    noise = np.nan_to_num(noise)
    chance = (np.linalg.norm(noise, axis=0)[1:] * np.linalg.norm(noise, axis=0)[:-1]) ** 0.5
    chance *= np.linalg.norm(noise) / count**0.5
    alike = abs((noise[:, 1:] * noise[:, :-1].conj()).sum(axis=0)) - chance
    scattered = sum(np.linalg.norm(each.data) ** 2 - len(each.data) for each in soundings)
    return bool(alike.sum() > max(2.5 * np.linalg.norm(chance), _DISORDER**2 * scattered))


def most_variance(spare: NDArray, count: float) -> float:
    return energy(spare, gain_between(*spare)) / count * (1 + 6 / count**0.5)


def energy(spare: NDArray, excess_gain: complex) -> float:
    return float(np.nansum(abs(spare[0] - excess_gain * spare[1]) ** 2))
