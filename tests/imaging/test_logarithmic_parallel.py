"""The same answer on 1 to 8 ranks, each of which holds only its share."""

from pathlib import Path

import numpy as np
import pytest
from launch import run

# The forward solver works in single precision, to a tolerance; stage one does not use it.
TOLERANCES = {"simulated": 1e-3, "refined": 1e-3, "continued": 1e-6, "two cells": 1e-6, "image": 1e-6}


def answers_on(ranks, folder):
    run(ranks, Path(__file__).parents[1] / "fourier_ranks.py", folder / "answers.npz", timeout=600)
    return dict(np.load(folder / "answers.npz"))


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return answers_on(1, tmp_path_factory.mktemp("serial"))


@pytest.mark.parametrize("ranks", [2, 3, 4, 8])
def test_more_ranks_give_the_same_answer_from_smaller_shares(ranks, serial, tmp_path):
    parallel = answers_on(ranks, tmp_path)
    assert parallel["verdict"] == serial["verdict"] == "explained"
    for name, tolerance in TOLERANCES.items():
        assert abs(parallel[name] - serial[name]).max() <= tolerance * abs(serial[name]).max(), name

    cells, owned, with_ghosts, factor = (parallel["shares"] / serial["shares"]).T
    for share, slack in ((cells, 1.1), (owned, 1.2), (factor, 1.05)):
        assert share.sum() == pytest.approx(1) and share.max() <= slack / ranks
    assert with_ghosts.max() <= 1.5 / ranks
