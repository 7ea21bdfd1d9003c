"""A quick look at any scan: the least-squares image in Born's approximation."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, lsqr

from femconvex.imaging.image import Convexified
from femconvex.models.image import Image
from femconvex.scan.experiments import Experiments
from femconvex.scan.region import grid_points

_MOST_WAVENUMBERS, _MOST_SOURCES = 10, 32
# In wavelengths: the spacing of the nodes, unless they would be too many, and their gap to the antennas.
_SPACING, _MOST_NODES, _NEAREST = 0.08, 15_000, 0.2
# Few steps are the regularisation, for the approximation is coarser than the noise.
_STEPS = 6


def born_image(experiments: Experiments) -> Convexified:
    """From one side the data hold no mean of c, and the image is the envelope, as a migrated section is."""
    experiments, region = experiments.thinned(_MOST_WAVENUMBERS, _MOST_SOURCES), experiments.region
    axes = region.voxel_centres(
        max(_SPACING, (region.size.prod() / _MOST_NODES) ** (1 / len(region.size))), 400
    )
    soundings, components, mesh = experiments.soundings, experiments.components, np.ix_(*axes)
    sent = [each.incident(mesh) for each in soundings]
    heard = [each.receivers.waves(each.k, mesh) * np.float32(each.k**2) for each in soundings]
    # Each node is scaled by how brightly it is lit and heard, lest those near the antennas take all.
    brightness = sum(
        (abs(a) ** 2).sum(axis=(0, 1)) * (abs(b) ** 2).sum(axis=(0, 1))
        for a, b in zip(sent, heard, strict=True)
    )
    scale = (region.clearance(grid_points(axes)) > _NEAREST) * brightness**-0.5
    heard = [each.reshape(len(each), -1) for each in heard]

    def forward(x: NDArray) -> NDArray:
        moments = ((a * (scale * x).astype(np.complex64)).reshape(len(a), -1) for a in sent)
        return experiments.without_gain(
            np.concatenate([*map(type(soundings[0]).heard, soundings, moments, heard)])
        )

    def adjoint(data: NDArray) -> NDArray:
        weights, total = experiments.without_gain(data).conj(), np.zeros(len(scale), complex)
        for sounding, span, incident, waves in zip(soundings, experiments.spans, sent, heard, strict=True):
            back = sounding.back_projected(weights[span], waves).reshape(len(incident), components, -1)
            total += (incident * back).sum(axis=(0, 1))
        return scale * total.conj()

    operator = LinearOperator((len(experiments.data), len(scale)), forward, adjoint, dtype=complex)
    moments = scale * lsqr(operator, experiments.without_gain(experiments.data), iter_lim=_STEPS)[0]
    image = Image(axes, moments.reshape([len(axis) for axis in axes]))
    contrast = image.values / image.steps.prod()
    if not experiments.look_through:
        contrast = abs(contrast) + 0j
    note = "This is the linear image of Born's approximation. Its values hold only for weak, small targets."
    return Convexified(Image(axes, contrast), [], {"method": "linear"}, note)
