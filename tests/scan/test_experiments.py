"""Soundings form the data of the pairs that were recorded, and of no others."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from femconvex.scan.antennas import Antennas
from femconvex.scan.experiments import Sounding

RNG = np.random.default_rng(0)


def random(*shape):
    return RNG.normal(size=(*shape, 2)).view(complex)[..., 0]


def sounding_of(table):
    """One datum for each entry of a sparse (sources, receivers) table, which is its weight."""
    table = scipy.sparse.csr_array(table)
    mixes = [
        scipy.sparse.csr_array(
            (table.data[a:b], (np.arange(b - a), table.indices[a:b])), (b - a, table.shape[1])
        )
        for a, b in zip(table.indptr, table.indptr[1:], strict=False)
    ]
    sources, receivers = (Antennas(RNG.normal(size=(n, 2))) for n in table.shape)
    return Sounding(1.0, sources, receivers, mixes, random(table.nnz), random(table.nnz))


@pytest.mark.parametrize("share", [0.02, 0.9])
def test_data_and_their_transpose_equal_those_from_all_pairs(share):
    table = random(40, 60) * (RNG.random((40, 60)) < share)
    sounding, moments, waves = sounding_of(table), random(40, 3000), random(60, 3000)
    data = sounding.heard(moments, waves)
    np.testing.assert_allclose(data, (table * (moments @ waves.T))[table != 0])
    weights = random(len(data))
    assert np.sum(sounding.back_projected(weights, waves) * moments) == pytest.approx(weights @ data)


def test_paired_antennas_take_memory_in_proportion_to_their_number():
    count = 3000
    sounding, moments, waves = sounding_of(scipy.sparse.eye_array(count)), random(count, 9), random(count, 9)
    tracemalloc.start()
    sounding.back_projected(sounding.heard(moments, waves), waves)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 16 * count**2
