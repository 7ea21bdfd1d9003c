"""The wave that lights a plane in free space, and its slope, with time dependence exp(-iωt).

``Antennas`` give the same field to rounding. A checkpoint holds a digest of the bits of the calibrated scan,
so the order of the arithmetic here must not change.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def incident_wave(
    source: ArrayLike | None,
    direction: ArrayLike | None,
    x: ArrayLike,
    y: ArrayLike,
    z: ArrayLike,
    k: ArrayLike,
    polarisation: str | None = None,
) -> tuple[NDArray, NDArray]:
    """The field u₀ and its z derivative at broadcast points and wavenumbers.

    A point source gives exp(ikr)/4πr. With no source it is the plane wave exp(ik direction·x).
    With a ``polarisation``, "x" or "y", it is that component of the electric field of a dipole along
    that axis, or of the plane wave polarised nearest to it.
    """
    x, y, z, k = (np.asarray(a) for a in (x, y, z, k))
    if source is None:
        d = np.asarray(direction)
        field = np.exp(1j * k * (d[0] * x + d[1] * y + d[2] * z))
        if polarisation:
            field *= np.sqrt(1 - d["xy".index(polarisation)] ** 2)
        return field, 1j * k * d[2] * field
    s = np.asarray(source)
    r = np.sqrt((x - s[0]) ** 2 + (y - s[1]) ** 2 + (z - s[2]) ** 2)
    field = np.exp(1j * k * r) / (4 * np.pi * r)
    slope = field * (1j * k - 1 / r)
    if polarisation:
        cosine = ((x - s[0]) if polarisation == "x" else (y - s[1])) / r
        t = 1 / (1j * k * r)
        pattern = 1 - t + t * t - cosine**2 * (1 - 3 * t + 3 * t * t)
        pattern_slope = (t - 2 * t * t + cosine**2 * (2 - 9 * t + 12 * t * t)) / r
        field, slope = field * pattern, slope * pattern + field * pattern_slope
    return field, slope * ((z - s[2]) / r)


def target_side(plane: float, source: ArrayLike | None, direction: ArrayLike | None) -> int:
    """+1 if the targets lie at larger z than the plane, else -1."""
    travel = np.asarray(direction)[2] if source is None else plane - np.asarray(source)[2]
    return 1 if travel > 0 else -1
