"""The modified Bessel functions, which UFL knows and the C library lacks, as sums of exponentials."""

from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type

from femconvex.errors import InputError

# The trapezoidal rule on their integrals. It gives four digits for arguments from 0.001 to 30.
_STEP, _STEPS_OF_K, _STEPS_OF_I = 0.25, 48, 24


def without_modified_bessel(source: Any) -> Any:
    """A form or an expression, with K and I written out."""
    while _modified_bessel_in(source):
        source = expand_derivatives(source)
        source = ufl.replace(source, {each: _sum(each) for each in _modified_bessel_in(source)})
    return source


def _modified_bessel_in(source: Any) -> set[Any]:
    return extract_type(source, classes.BesselK) | extract_type(source, classes.BesselI)


def _sum(function: Any) -> Any:
    order, x = float(function.ufl_operands[0]), function.ufl_operands[1]
    if isinstance(function, classes.BesselK):
        s = _STEP * np.arange(_STEPS_OF_K)
        rates, weights = -np.cosh(s), _STEP * np.cosh(order * s) * np.where(s > 0, 1, 0.5)
    elif order.is_integer():
        s = np.pi * (np.arange(_STEPS_OF_I) + 0.5) / _STEPS_OF_I
        rates, weights = np.cos(s), np.cos(order * s) / _STEPS_OF_I
    else:
        raise InputError(f"ufl.bessel_I can be compiled for whole orders only, and {order:g} is none.")
    return sum(a * ufl.exp(b * x) for a, b in zip(weights.tolist(), rates.tolist(), strict=True))
