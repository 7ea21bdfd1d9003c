import numpy as np
import pytest

from femconvex.imaging.large import posterior
from femconvex.imaging.large.posterior import LatticePosterior, LatticePrior


@pytest.mark.parametrize("edges", [False, True])
def test_few_steps_solve_with_a_prior_that_varies_much(edges, monkeypatch):
    x, y = np.ix_(*[np.linspace(-1, 1, 64)] * 2)
    inside, contrast = x**2 + y**2 < 0.9, 0.1 * np.exp(-((x - 0.3) ** 2 + y**2) / 0.02)
    waves = np.hypot(*np.ix_(np.fft.fftfreq(64), np.fft.rfftfreq(64)))
    symbol = 1e5 / (waves + 0.02)
    covariance = LatticePosterior(LatticePrior(contrast, inside, edges, 2.0), symbol, 10.0)
    load = np.random.default_rng(0).normal(size=inside.shape) * inside
    monkeypatch.setattr(posterior, "_MOST_STEPS", 25)
    found = covariance.solve(load)
    reached = np.fft.irfft2(np.fft.rfft2(found) * symbol) * inside + covariance.pull(found)
    assert np.linalg.norm(reached - load) < 0.011 * np.linalg.norm(load)
