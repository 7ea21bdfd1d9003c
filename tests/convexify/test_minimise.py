"""The Gauss-Newton driver, on Rosenbrock's valley as a sum of squares."""

from collections import Counter

import numpy as np
import pytest

from femconvex.convexify.minimise import PETSc, gauss_newton
from femconvex.convexify.tao import Reason, run_tao

START = [-0.3, 1.5, -0.5, 2.0]


class Valley:
    def __init__(self, floor=1.0):
        self.floor = floor
        self.calls = Counter()

    def residual(self, x):
        return np.r_[10 * (x[1:] - x[:-1] ** 2), 1 - x]

    def jacobian(self, x):
        identity = np.eye(len(x))
        return np.r_[10 * (identity[1:] - 2 * x[:-1, None] * identity[:-1]), -identity]

    def value(self, x):
        return self.floor + np.sum(self.residual(x.array_r) ** 2)

    def value_and_gradient(self, x, gradient):
        self.calls["gradient"] += 1
        gradient.array[:] = 2 * self.jacobian(x.array_r).T @ self.residual(x.array_r)
        return self.value(x)

    def linearise(self, x):
        self.calls["linearise"] += 1
        self.hessian = 2 * self.jacobian(x.array_r).T @ self.jacobian(x.array_r)

    def hessian_action(self, direction, out):
        self.calls["action"] += 1
        out.array[:] = self.hessian @ direction.array_r

    def precondition(self, residual, out):
        out.array[:] = residual.array_r / np.diag(self.hessian)


def vector(values):
    return PETSc.Vec().createWithArray(np.array(values, dtype=float), comm=PETSc.COMM_SELF)


def minimise(objective, x, **options):
    defaults = {
        "max_iterations": 99,
        "decrease_tolerance": 1e-12,
        "cg_tolerance": 1e-10,
        "max_cg_iterations": 20,
    }
    return gauss_newton(objective, x, **{**defaults, **options})


@pytest.mark.parametrize("floor", [0.0, 1.0])
def test_reaches_the_minimum_and_says_so(floor):
    x = vector(START)
    run = minimise(Valley(floor), x)
    assert run.converged
    assert np.allclose(x.array, 1, atol=1e-6)
    assert np.all(np.diff([each.value for each in run.history]) <= 0)


def test_a_full_step_costs_one_gradient_and_truncated_cg_still_steps():
    valley, steps = Valley(), []
    run = minimise(
        valley,
        vector([1.1, 1.1, 0.9, 1.0]),
        max_iterations=3,
        max_cg_iterations=2,
        on_iteration=lambda step, x: steps.append((step, valley.value(x))),
    )
    assert run.reason is Reason.MAX_ITERATIONS and not run.converged
    assert valley.calls == {"gradient": 4, "linearise": 3, "action": 6}
    assert [each.inner_iterations for each in run.history] == [0, 2, 2, 2]
    assert steps == [(step, run.history[step].value) for step in (1, 2, 3)]


def test_a_restart_continues_the_same_run():
    whole, parts = vector(START), vector(START)
    minimise(Valley(), whole, max_iterations=6, max_cg_iterations=3)
    for _ in range(3):
        minimise(Valley(), parts, max_iterations=2, max_cg_iterations=3)
    assert np.array_equal(whole.array, parts.array)


@pytest.mark.parametrize("method", ["value_and_gradient", "linearise", "hessian_action", "precondition"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_in_a_callback_comes_out_as_itself(method, error):
    def fail(*arguments):
        raise error

    valley, x = Valley(), vector(START)
    with pytest.raises(error):
        minimise(valley, x, on_iteration=lambda step, x: setattr(valley, method, fail) or fail())
    setattr(valley, method, fail)
    with pytest.raises(error):
        minimise(valley, x)
    assert minimise(Valley(), x).converged


def test_a_wrong_gradient_is_a_stall_not_a_success():
    class Wrong(Valley):
        def value_and_gradient(self, x, gradient):
            value = super().value_and_gradient(x, gradient)
            gradient.scale(-1)
            return value

    x = vector(START)
    assert minimise(Wrong(), x).reason is Reason.STALLED
    assert np.allclose(x.array, START)


def test_a_nan_at_the_start_is_named():
    assert minimise(Valley(np.nan), vector(START)).reason is Reason.NOT_FINITE


def test_options_pass_through_and_leave_no_trace():
    run = minimise(Valley(), vector(START), petsc_options={"tao_max_it": 2})
    assert len(run.history) == 3
    assert not [name for name in PETSc.Options().getAll() if name.startswith("femconvex")]


def test_other_tao_solvers_run_through_the_same_driver():
    x, lower, upper = vector(START), vector([-2] * 4), vector([0.5] * 4)
    run = run_tao(
        "bqnls",
        Valley().value_and_gradient,
        x,
        max_iterations=200,
        configure=lambda tao: tao.setVariableBounds(lower, upper),
        petsc_options={"tao_gatol": 1e-5},
    )
    assert run.reason is Reason.SMALL_GRADIENT
    assert x.array.max() == 0.5
