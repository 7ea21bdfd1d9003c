"""The framework on two ranks: the same answers, no rank left waiting, and no leak."""

import json
from pathlib import Path

import pytest
from launch import run


def report_on(ranks):
    return json.loads(run(ranks, Path(__file__).parents[1] / "cauchy_ranks.py").stdout.splitlines()[-1])


@pytest.fixture(scope="module")
def parallel():
    return report_on(2)


def test_one_and_two_ranks_give_the_same_answers(parallel):
    for case, serial in report_on(1)["answers"].items():
        assert parallel["answers"][case] == pytest.approx(serial, rel=1e-5, abs=1e-9), case


def test_a_failure_on_one_rank_is_raised_on_both(parallel):
    for cause, cases in parallel["failures"].items():
        for first, second in cases:
            assert cause in first and first == second


def test_petsc_objects_do_not_pile_up_in_parallel(parallel):
    assert parallel["growth"] < 8
