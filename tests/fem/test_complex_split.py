"""Complex UFL, split into real parts, equals Python's complex arithmetic."""

import cmath

import basix.ufl
import numpy as np
import pytest
import ufl

from femconvex import InputError
from femconvex.fem.complex_split import is_complex, split_complex

x = ufl.SpatialCoordinate(ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))))
z = x[0] + 1j * x[1]
FUNCTIONS = ("sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")
CASES = [(getattr(ufl, name)(z), getattr(cmath, name)) for name in FUNCTIONS] + [
    (ufl.ln(z), cmath.log),
    ((2 - 1j) / z + z**3 - z**-2 + z / 4, lambda z: (2 - 1j) / z + z**3 - z**-2 + z / 4),
    (z**0.3 + 2**z, lambda z: z**0.3 + 2**z),
    (
        abs(z) ** 2 * ufl.conj(z) + ufl.real(z) * ufl.imag(z),
        lambda z: abs(z) ** 2 * z.conjugate() + z.real * z.imag,
    ),
    (ufl.inner(ufl.grad(z**2), ufl.grad(z**2)), lambda z: 8 * abs(z) ** 2),
    (ufl.div(ufl.grad(z**2 * ufl.conj(z))), lambda z: 8 * z),
    (
        ufl.conditional(ufl.lt(abs(z), 1), z, 1j) + ufl.atan(ufl.real(z)),
        lambda z: (z if abs(z) < 1 else 1j) + np.arctan(z.real),
    ),
]


@pytest.mark.parametrize(("expression", "function"), CASES, ids=range(len(CASES)))
def test_the_parts_are_those_of_the_complex_value(expression, function):
    parts = split_complex(expression)
    assert not is_complex(parts)
    for point in np.random.default_rng(0).normal(size=(8, 2)).tolist():
        assert complex(parts[0](point), parts[1](point)) == pytest.approx(function(complex(*point)))


def test_an_unsupported_function_is_named():
    with pytest.raises(InputError, match="Erf of a complex argument"):
        split_complex(ufl.erf(z))
