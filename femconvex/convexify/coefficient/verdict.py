"""The uncertainty of a fitted c, from its posterior, and the reasons to doubt it."""

import numpy as np
from numpy.typing import NDArray

from femconvex.convexify.coefficient.fit import Fit
from femconvex.convexify.coefficient.splines import Splines
from femconvex.convexify.trust import TRUSTED_ERROR, Doubt

# A finer model corrects the samples. What it still gets wrong is taken for this share of its correction.
_LEFT_OF_DEFECT = 0.3
# A right fit shows the stated noise. This many times as much is a miss.
_LARGE_MISS = 1.5


def judge(fit: Fit, splines: Splines) -> tuple[NDArray, tuple[Doubt, ...], float]:
    """The 95 % half-width at the nodes of c, the doubts, and the samples' miss over their noise."""
    misfit, weights, parts = fit.misfit, fit.answer, splines.parts
    posterior, size = fit.choice.best(fit.variance)
    shift = _LEFT_OF_DEFECT * posterior.gain(size, fit.variance, misfit.correction())
    moments = {
        Doubt.UNSEEN: fit.choice.second_moment(weights.ravel(), fit.variance),
        Doubt.COARSE_MESH: np.outer(shift, shift),
    }
    moments = {
        cause: np.sum([each[n::parts, n::parts] for n in range(parts)], axis=0)
        for cause, each in moments.items()
    }
    errors = {cause: np.vdot(splines.mass, each) for cause, each in moments.items()}
    variation = weights - splines.background(weights)
    squared_size, squared_error = np.vdot(variation, splines.mass @ variation), sum(errors.values())
    # A c that is constant to within its error is judged against that constant.
    if squared_size < squared_error:
        squared_size = np.vdot(weights, splines.mass @ weights)
    (beyond, spare), shown = misfit.beyond_terms, fit.state.chi2 * misfit.sensors.noise**2
    miss = float(np.sqrt((beyond + shown) / (spare + fit.data.freedom)))
    doubts = [Doubt.NOT_CONVERGED] * (not fit.converged)
    doubts += [Doubt.FEW_TERMS] * bool(beyond > _LARGE_MISS**2 * spare + 20)
    doubts += [Doubt.MISSED_SAMPLES] * bool(fit.noise > _LARGE_MISS)
    if not squared_error <= TRUSTED_ERROR**2 * squared_size:
        doubts += [
            cause for cause in sorted(errors, key=lambda a: -errors[a]) if errors[cause] > squared_error / 4
        ]
    at_nodes = splines.at_nodes
    variances = (at_nodes * (at_nodes @ sum(moments.values()))).sum(axis=1)
    return 1.96 * np.sqrt(np.maximum(variances, 0.0)), tuple(doubts), miss
