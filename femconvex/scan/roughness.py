"""The noise of a field that is smooth along rows of receivers, from its high differences."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from femconvex.scan.experiments import Sounding
from femconvex.scan.sampling import evenly

_DIFFERENCE = np.array([1, -6, 15, -20, 15, -6, 1])
_MOST_SOURCES = 64
# The noise is read from this share of the differences, the smallest, as those in a shadow hold signal too.
_QUIET = 0.3


def runs_in(sounding: Sounding) -> NDArray:
    """(n, 7): data of one source whose receivers follow each other in a row. Each datum is one sample."""
    runs = [np.zeros((0, len(_DIFFERENCE)), int)]
    sources = np.flatnonzero([mix.shape[0] >= len(_DIFFERENCE) for mix in sounding.mixes])
    for source in sources[evenly(len(sources), _MOST_SOURCES)]:
        tree = KDTree(places := sounding.receivers.places[sounding.mixes[source].indices])
        spacings, neighbours = (each[:, 1] for each in tree.query(places, 2))
        members, even = [np.arange(len(places)), neighbours], spacings > 0
        while len(members) < len(_DIFFERENCE):
            gaps, following = tree.query(2 * places[members[-1]] - places[members[-2]])
            members.append(following)
            even &= gaps < 0.4 * spacings
        runs.append(sounding.spans[source].start + np.transpose(members)[even])
    every = np.concatenate(runs)
    return every[(sounding.unit_gain[every] != 0).all(axis=1)]


def differences(field: NDArray, incident: NDArray, variances: NDArray, runs: NDArray) -> NDArray:
    """The squared differences of field/incident along the runs, over what noise of those variances gives."""
    squares = abs((field[runs] / incident[runs]) @ _DIFFERENCE) ** 2 + 1e-300
    return squares / ((variances[runs] / abs(incident[runs]) ** 2) @ _DIFFERENCE**2)


def noise_in(differences: NDArray) -> float:
    """The factor by which those variances were wrong. Any signal that is left can only raise it."""
    return float(np.quantile(differences, _QUIET) / -np.log1p(-_QUIET))


def independent(runs: NDArray) -> float:
    """About how many independent numbers ``noise_in`` rests on."""
    return _QUIET * len(runs) / len(_DIFFERENCE)
