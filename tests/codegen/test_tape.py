"""The tape's values and slopes against SymPy's own."""

import numpy as np
import pytest
import sympy

from sfl import functions as fn
from sfl.codegen.numeric import vectorize
from sfl.codegen.tape import Tape

x, y, s = sympy.symbols("x y s")
SHARED = fn.exp(x * y - 1)
EXPRESSIONS = [
    SHARED * (SHARED + x) ** 2 / (1 + y),
    fn.power(x, y) + fn.power(x, x) + fn.sqrt(x + y) * fn.log(y),
    fn.fmax(x, y) ** 3 - fn.fabs(x - 2 * y) + fn.tanh(x) * fn.erf(y),
    x * sympy.Integral(fn.sin(s * y), (s, 0, x)),
    sympy.Float(3),
]


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=str)
def test_values_and_slopes(expression):
    tape, points = Tape(32), np.random.default_rng(0).uniform(0.5, 2, (5000, 2))
    slopes = tape.gradient(expression, [x, y])
    expected = vectorize([x, y], [expression, expression.diff(x), expression.diff(y)], 32)
    np.testing.assert_allclose(
        tape.function([x, y], [expression, *slopes])(points), expected(points), atol=1e-12
    )
