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
    x**-7 * y**5 + (x / y) ** 70 / 1e30 + fn.power(sympy.S.Zero, y) + fn.power(x, 1.5),
    sympy.Float(3),
]


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=str)
def test_values_and_slopes(expression):
    tape, points = Tape(32), np.random.default_rng(0).uniform(0.5, 2, (5000, 2))
    node = tape.record(expression)
    found = tape.function([x, y], [node, *tape.gradient(node, [x, y])])
    expected = vectorize([x, y], [expression, expression.diff(x), expression.diff(y)], 32)
    np.testing.assert_allclose(found(points), expected(points), atol=1e-12)
