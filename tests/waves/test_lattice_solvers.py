import numpy as np
import pytest

from femconvex.backgrounds.convolution import Convolution
from femconvex.backgrounds.free_space import FREE_SPACE
from femconvex.scan.region import grid_points
from femconvex.waves.green import direct_potential
from femconvex.waves.lattice import Lattice
from femconvex.waves.lippmann_schwinger import by_gmres
from femconvex.waves.medium import Medium, Response


@pytest.mark.parametrize("shape", [(9, 12), (30, 41), (41, 30), (5, 300), (7, 6, 5), (4, 5, 80), (81, 4, 3)])
def test_a_convolution_is_the_sum_over_pairs_of_nodes(shape):
    rng, size = np.random.default_rng(0), np.prod(shape)
    kernel = rng.normal(size=(*shape, 2)) @ [1, 1j]
    moments = rng.normal(size=(3, 2 * size)).astype("f4").view("c8")
    matrix = kernel[tuple(abs(a[:, None] - a) for a in np.indices(shape).reshape(len(shape), -1))]
    exact = moments @ matrix
    assert np.linalg.norm(Convolution({(0, 0): kernel}, 1.0)(moments) - exact) < 1e-5 * np.linalg.norm(exact)


def disc(contrast):
    lattice, k = Lattice(0.12, (-15.5, -15.5), (32, 32)), 2 * np.pi
    points = grid_points(lattice.axes())
    values = contrast * (np.linalg.norm(points, axis=1) < 1.7) + 0j
    waves = np.exp(1j * k * points.T).astype(np.complex64)
    potential = direct_potential(FREE_SPACE, lattice, k, 1)
    return potential, Response(Medium(lattice, values, np.zeros(lattice.size)), k), waves


@pytest.mark.parametrize("contrast", [0.0, 0.1, 0.6 + 0.1j, 1.5], ids=["empty", "weak", "lossy", "restarted"])
def test_gmres_meets_its_tolerance_in_the_true_residual(contrast):
    potential, response, waves = disc(contrast)
    fields, solved = by_gmres(potential, response, waves, 0 * waves, 1e-3, 2000)
    residuals = np.linalg.norm(waves - fields + potential(response(fields)), axis=1)
    assert solved
    assert (residuals < 1.05e-3 * np.linalg.norm(waves, axis=1)).all()


@pytest.mark.parametrize("contrast", [8.0, np.nan])
def test_gmres_says_when_it_has_not_solved(contrast):
    potential, response, waves = disc(contrast)
    with np.errstate(invalid="ignore"):
        assert not by_gmres(potential, response, waves, waves, 1e-3, 10)[1]
