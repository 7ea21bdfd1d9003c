"""The modified Bessel functions in UFL, against SciPy's."""

import numpy as np
import pytest
import scipy.special
from cauchy_cases import ufl, unit_mesh

from femconvex import InputError
from femconvex.fem.fields import evaluate, owned_cells


def at_centres(field, mesh):
    return evaluate(field, mesh, owned_cells(mesh), np.array([[0.5, 0.5]]), 1, "f").ravel()


@pytest.mark.parametrize(("kind", "order"), [("K", 0), ("K", 1.5), ("I", 2)])
def test_values_and_slopes_hold_over_four_decades(kind, order):
    mesh = unit_mesh("hermite", 2, 12)
    r = 1e-3 * ufl.exp(10.5 * ufl.SpatialCoordinate(mesh)[0])
    function, name, places = getattr(ufl, f"bessel_{kind}")(order, r), f"{kind.lower()}v", at_centres(r, mesh)
    assert at_centres(function, mesh) == pytest.approx(getattr(scipy.special, name)(order, places), rel=1e-4)
    slopes = 10.5 * places * getattr(scipy.special, f"{name}p")(order, places)
    assert at_centres(function.dx(0), mesh) == pytest.approx(slopes, rel=1e-4)


def test_an_order_with_no_such_sum_is_named():
    mesh = unit_mesh("hermite", 2, 1)
    with pytest.raises(InputError, match="whole orders"):
        at_centres(ufl.bessel_I(0.5, ufl.SpatialCoordinate(mesh)[0]), mesh)
