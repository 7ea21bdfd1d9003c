"""Compare a result's targets with the truth."""

import numpy as np
import pytest


def assert_found(result, *truths, length=1.0):
    assert (result.verdict, len(result.targets)) == ("explained", len(truths)), result.notes
    for truth in truths:
        found = min(
            result.targets,
            key=lambda a: np.linalg.norm(np.subtract(a.centre, truth.centre)) + abs(1 / a.c - 1 / truth.c),
        )
        assert found.centre == pytest.approx(truth.centre, abs=0.03 * length)
        assert found.c == pytest.approx(truth.c, rel=0.07)
        assert np.isinf(truth.c) or found.c_interval[0] < truth.c < found.c_interval[1]
