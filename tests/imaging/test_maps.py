"""Free maps: the posterior against dense algebra, whole inversions, and data that no medium can give."""

from dataclasses import replace

import numpy as np
import pytest
from exact_scans import exact_traces, ring_scene
from mpi4py import MPI

from femconvex import InversionSettings, Sphere, Voxels, invert, simulate
from femconvex.imaging.fit import fit
from femconvex.imaging.intake import take_in
from femconvex.imaging.verdict import held_out_error
from femconvex.models.image import Image
from femconvex.models.map import Map
from femconvex.models.map_prior import Posterior, precision
from femconvex.models.parametrisation import Linearised
from femconvex.waves.examples import ring_of
from femconvex.waves.lattice import Lattice
from femconvex.waves.model import Problem, Work

KNOTS = Lattice(0.11, (0.0, 0.0), (9, 8))
RING = {"sources": ring_of(12, 3.0, 0.1), "receivers": ring_of(64, 2.8), "wavenumbers": np.array([2 * np.pi])}
DISC = Sphere(c=2.0, centre=(0.2, -0.1), radius=0.3)


def linear_problem(edges, count, weight, seed=0):
    """A map, data from a draw of its prior at that weight, the draw, and the covariance at a weight of 1."""
    random = np.random.default_rng(seed)
    x, y = np.ix_(*KNOTS.axes())
    present = np.exp(-((x - 0.4) ** 2 + (y - 0.4) ** 2) / 0.08).ravel()
    covariance = np.linalg.inv(precision(KNOTS, present[None], edges)[0])
    truth = random.multivariate_normal(np.zeros(KNOTS.size), weight * covariance)
    jacobian = (random.normal(size=(count, KNOTS.size)) * 3 / np.trace(covariance) ** 0.5).astype(np.float32)
    residual = jacobian @ (truth - present) + random.normal(size=count)
    return present, Linearised(jacobian, residual), truth, covariance


@pytest.mark.parametrize("edges", [False, True])
@pytest.mark.parametrize("count", [30, 300])
def test_the_posterior_of_a_linear_problem_is_that_of_dense_algebra(edges, count):
    present, data, _, covariance = linear_problem(edges, count, 2.0)
    posterior = Posterior(KNOTS, present[None], [1], edges, data)
    rows, prior = data.jacobian.astype(float), posterior.prior()
    exact = np.linalg.inv(rows.T @ rows + np.linalg.inv(posterior.weight * covariance))
    (deviations,) = posterior.deviations([np.eye(n) for n in KNOTS.shape])
    np.testing.assert_allclose(deviations.ravel(), np.diag(exact) ** 0.5, rtol=2e-3)
    along = rows @ prior.directions
    step = np.linalg.solve(
        along.T @ along + prior.precision, along.T @ data.residual + prior.precision @ prior.mean
    )
    mean = exact @ rows.T @ (data.residual + rows @ present)
    np.testing.assert_allclose(present + prior.directions @ step, mean, atol=2e-3 * abs(mean).max())


@pytest.mark.parametrize("weight", [0.1, 1.0, 10.0])
def test_the_evidence_finds_the_weight_that_the_medium_was_drawn_with(weight):
    problems = [linear_problem(False, 600, weight, seed) for seed in range(5)]
    weights = [Posterior(KNOTS, present[None], [1], False, data).weight for present, data, *_ in problems]
    assert np.median(weights) == pytest.approx(weight, rel=0.4)


def medium_scene(loss=0.0, electric=False, sharp=False):
    x, y = np.ix_(*[np.linspace(-1.2, 1.2, 161)] * 2)
    depth = 0.8 + 0.08 * np.cos(3 * np.arctan2(y, x)) - np.hypot(x, y)
    spots = [((x - a) ** 2 + (y - b) ** 2) / size**2 for a, b, size in ((0.3, 0.2, 0.25), (-0.3, -0.25, 0.3))]
    if sharp:
        contrast = (depth > 0) * (0.3 + 0.15 * x + 0.3 * (spots[0] < 1) - 0.2 * (spots[1] < 1))
    else:
        contrast = (1 + np.tanh(depth / 0.15)) / 2 * (0.3 + 0.3 * np.exp(-spots[0]) - 0.2 * np.exp(-spots[1]))
    medium = Voxels(c=1 + contrast, loss=loss * contrast, centre=(0.05, 0), size=(2.4, 2.4))
    return ring_scene([medium], electric, **RING)


def error_of(c, truth):
    return np.linalg.norm(c - truth) / np.linalg.norm(truth - 1)


@pytest.mark.parametrize("changes", [{}, {"loss": 0.2}, {"electric": True}], ids=str)
def test_a_smooth_medium_is_explained_as_a_map_with_an_honest_uncertainty(changes):
    scene = medium_scene(**changes)
    result = invert(simulate(scene, noise=0.01))
    truth = scene.dielectric(result.x, result.y)
    assert (result.verdict, result.model) == ("explained", "map"), result.notes
    assert error_of(result.c, truth) < min(0.08, error_of(result.c_convexified, truth))
    inside, error = truth > 1.05, abs(result.c - truth)
    assert np.mean((error <= result.c_uncertainty)[inside]) > 0.85
    assert np.linalg.norm(result.c_uncertainty) < 6 * np.linalg.norm(error)
    assert result.loss[inside].sum() / (truth - 1)[inside].sum() == pytest.approx(
        changes.get("loss", 0), abs=0.02
    )
    assert any("predicts" in note for note in result.notes)
    (region,) = result.targets
    assert region.c_interval[0] < np.median(truth[truth > 1.25]) + 0.03 < region.c_interval[1]


def test_the_prior_that_keeps_edges_is_the_better_on_a_medium_that_has_them():
    scene = medium_scene(sharp=True)
    intake = take_in(simulate(scene, noise=0.01), InversionSettings())
    problem = Problem(intake.experiments, MPI.COMM_SELF, Work(MPI.COMM_SELF))
    box = intake.experiments.region.around(np.full(2, -1.1), np.full(2, 1.1))
    axes = box.voxel_centres(0.025, 100)
    truth = scene.dielectric(*axes)
    start = Image(axes, 0.3 * (np.hypot(*np.ix_(*axes)) < 0.7))
    smooth = fit(problem, Map.of(start, box)).medium
    edges = fit(problem, smooth.with_edges(True)).medium
    errors = [error_of(1 + each.contrast(axes).values, truth) for each in (smooth, edges)]
    assert errors[1] < 0.9 * errors[0] < 0.25


def test_a_map_that_the_data_fit_but_do_not_determine_is_unexplained():
    line = np.column_stack([np.linspace(-1, 1, 16), np.full(16, -1.2)])
    scene = ring_scene(
        [DISC], sources=np.array([[0.0, -2.0]]), receivers=line, wavenumbers=np.linspace(4, 6, 11)
    )
    result = invert(exact_traces(scene, 0.02), InversionSettings(model="map"))
    assert result.verdict == "unexplained"
    assert "do not determine" in result.notes[0]


def test_a_map_that_cannot_predict_what_it_was_not_fitted_to_fails():
    # In the mixed scan, the sources that are held out saw the disc in another place.
    scans = [
        exact_traces(ring_scene([replace(DISC, c=1.3, centre=centre)], **RING), 0.002)
        for centre in ((0.2, -0.1), (-0.2, 0.1))
    ]
    errors = []
    for mixed in (False, True):
        other = mixed & (np.arange(len(scans[0].u)) // 64 % 5 == 2)
        traces = replace(scans[0], u=np.where(other[:, None], scans[1].u, scans[0].u))
        experiments = take_in(traces, InversionSettings(region=(-0.7, 0.7, -0.7, 0.7))).experiments
        problem, axes = (
            Problem(experiments, MPI.COMM_SELF, Work(MPI.COMM_SELF)),
            [np.linspace(-0.7, 0.7, 29)] * 2,
        )
        start = Image(axes, 0.1 * (np.hypot(*np.ix_(*axes)) < 0.5))
        errors.append(held_out_error(problem, fit(problem, Map.of(start, experiments.region))))
    assert errors[0][1] and errors[0][0] < 0.02
    assert not errors[1][1] and errors[1][0] > 0.5


@pytest.mark.parametrize(("forced", "kind"), [(None, "bodies"), ("map", "map")])
def test_a_disc_is_a_body_unless_a_map_is_forced(forced, kind):
    result = invert(exact_traces(ring_scene([DISC]), 0.02), InversionSettings(model=forced))
    (target,) = result.targets
    assert (result.verdict, result.model, result.c_uncertainty is None) == (
        "explained",
        kind,
        kind == "bodies",
    )
    assert target.centre == pytest.approx(DISC.centre, abs=0.02)
    assert target.c_interval[0] < DISC.c < target.c_interval[1]


def test_noise_alone_gives_no_target_even_as_a_map():
    result = invert(exact_traces(ring_scene([replace(DISC, c=1.0)]), 0.05), InversionSettings(model="map"))
    assert (result.verdict, result.targets) == ("no target", ())


def too_early(traces):
    """By the time that the wave takes for 1.5 wavelengths."""
    return traces.incident() + (traces.u - traces.incident()) * np.exp(-1.5j * traces.k)


def shuffled_receivers(traces):
    scattered = (traces.u - traces.incident()).reshape(
        len(np.unique(traces.sources, axis=0)), -1, len(traces.k)
    )
    order = np.random.default_rng(0).permutation(scattered.shape[1])
    return traces.incident() + scattered[:, order].reshape(traces.u.shape)


@pytest.mark.parametrize("spoil", [too_early, shuffled_receivers, lambda traces: traces.u.conj()])
@pytest.mark.parametrize("model", [None, "map"])
def test_data_that_no_medium_can_give_are_unexplained(spoil, model, monkeypatch):
    monkeypatch.setattr("femconvex.imaging.selection._WORK", 3e7)
    traces = exact_traces(ring_scene([DISC]), 0.01)
    settings = InversionSettings(model=model, region=(-0.8, 0.8, -0.8, 0.8))
    assert invert(replace(traces, u=spoil(traces)), settings).verdict == "unexplained"
