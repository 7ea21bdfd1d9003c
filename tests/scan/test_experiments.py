"""Soundings form the data of the pairs that were recorded, and of no others."""

import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse
from trace_scans import with_echo

from femconvex import Cylinder, Ellipsoid, InversionSettings, Scene, simulate
from femconvex.imaging.evidence import empty_fit
from femconvex.imaging.intake import take_in
from femconvex.scan.antennas import Antennas
from femconvex.scan.experiments import Sounding

RNG = np.random.default_rng(0)


def random(*shape):
    return RNG.normal(size=(*shape, 2)).view(complex)[..., 0]


def sounding_of(table):
    """One datum for each entry of a sparse (sources, receivers) table, which is its weight."""
    table = scipy.sparse.csr_array(table)
    picks = scipy.sparse.csr_array(
        (table.data, (np.arange(table.nnz), table.indices)), (table.nnz, table.shape[1])
    )
    mixes = [picks[a:b] for a, b in pairwise(table.indptr)]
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


@pytest.mark.parametrize("offsets", [[0.3], [0.2, 0.5]], ids=["towed pair", "streamer"])
def test_no_source_of_a_long_line_is_dropped_and_each_keeps_its_own_receivers(offsets):
    sources = np.repeat(np.c_[np.linspace(-5, 5, 200), np.full(200, -1.0)], len(offsets), axis=0)
    receivers = sources + np.tile(np.c_[offsets, np.zeros(len(offsets))], (200, 1))
    centre, band = (0.2, -0.3), np.linspace(np.pi, 2 * np.pi, 24)
    traces = with_echo({"sources": sources, "receivers": receivers}, band, centre)
    settings = InversionSettings(region=(-5, 5, -0.8, 1), noise_level=0.01)
    intake = take_in(traces, settings)
    point = (np.array(centre) - intake.frame.origin)[:, None]
    for each in intake.experiments.soundings:
        assert len(each.sources) == 200
        assert sum(mix.size for mix in each.mixes) <= 200 * len(offsets) ** 2
        field = 1.5 * each.heard(each.incident(point)[:, 0], each.receivers.waves(each.k, point)[:, 0])
        assert np.linalg.norm(field - each.data) < 0.02 * np.linalg.norm(each.data)


def test_a_gain_that_the_left_out_data_cannot_measure_does_not_swamp_the_targets():
    """The region reaches the sources here, so hardly any of their wave is left out to measure a gain by."""
    places = np.random.default_rng([4033, 1]).normal(size=(102, 3))
    places *= np.sign(-places[:, 2:]) / np.linalg.norm(places, axis=1, keepdims=True)
    targets = [
        Cylinder(
            c=3.221,
            loss=0.485,
            centre=(-0.33, 0.487, -0.374),
            radius=0.197,
            height=0.351,
            rotation=(73.632, 18.294, 29.836),
        ),
        Ellipsoid(
            c=9.375,
            centre=(-0.138, -0.196, -0.36),
            radii=(0.249, 0.142, 0.167),
            rotation=(6.501, -32.877, -28.07),
        ),
    ]
    antennas = {"sources": 3.5 * places[:2] - [0, 0, 0.3], "receivers": 1.7 * places[2:] - [0, 0, 0.3]}
    scene = Scene(targets=targets, wavenumbers=np.linspace(np.pi, 2 * np.pi, 21), **antennas)
    experiments = take_in(simulate(scene, noise=0.00434, seed=4033), InversionSettings()).experiments
    assert empty_fit(experiments).excess > 100 * experiments.noise
