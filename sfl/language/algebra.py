"""SymPy expressions that are known to be sound: finite where constant, and of bounded size.

Params stay symbols, so SymPy alone would not see that t/p divides by zero when p is 0. Each new
expression is therefore measured from the measures of its parts, which takes linear time in all.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cmp_to_key, reduce
from typing import Any, NamedTuple

import sympy
from sympy import Expr, Symbol

from sfl import functions as fn
from sfl.errors import ModelError, Span
from sfl.language.limits import MAX_DEPTH, MAX_SIZE, STEPS_TO_BUILD, Meter, too_deep, too_large
from sfl.language.quadrature import integrate
from sfl.language.wording import quoted, some

ROUNDING = 1e-12  # constants this close, relative to their size, are equal: 0.1 + 0.2 and 0.3

_CONSTANT = frozenset[Symbol]()  # the variables of a constant
_EXACT = 2**53  # whole numbers beyond this are floats, as they will be on every backend
_LARGEST_WHOLE_POWER = 1000  # SymPy would work out the coefficient of (2*x)^n to the last digit


def number(value: float) -> Expr:
    """`value` in SymPy, as an integer if it is one."""
    is_whole = value.is_integer() and abs(value) <= _EXACT
    return sympy.Integer(int(value)) if is_whole else sympy.Float(value)


def finite(literal: str, span: Span) -> float:
    if math.isinf(value := float(literal)):
        raise _overflow(span)
    return value


class _Measure(NamedTuple):
    variables: frozenset[Symbol]  # the free symbols but for params
    value: float | None  # if there are none
    depth: int = 1
    size: int = 1


class Algebra:
    """Builds expressions. Each operation takes the span to blame if its result is unsound."""

    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self._measures: dict[Expr, _Measure] = {}
        self._literals: dict[str, Expr] = {}  # as SymPy studies each new float afresh

    def param(self, name: str, value: float) -> Symbol:
        symbol = Symbol(name)
        self._measures[symbol] = _Measure(_CONSTANT, value)
        return symbol

    def variables(self, expression: Expr, span: Span) -> frozenset[Symbol]:
        return self._measure(expression, span).variables

    def value(self, expression: Expr, span: Span) -> float | None:
        """The value of an expression that holds only numbers and params."""
        return self._measure(expression, span).value

    def size(self, expression: Expr, span: Span) -> int:
        return self._measure(expression, span).size

    def literal(self, text: str, span: Span) -> Expr:
        if text not in self._literals:
            kind = number if text.lstrip("+-").isdigit() else sympy.Float
            self._literals[text] = kind(finite(text, span))
        return self._literals[text]

    def add(self, terms: Sequence[Expr], span: Span) -> Expr:
        return self._build(span, _sum, *terms)

    def multiply(self, factors: Sequence[Expr], span: Span) -> Expr:
        return self._build(span, _product, *factors)

    def reciprocal(self, divisor: Expr, span: Span) -> Expr:
        if self.value(divisor, span) == 0:
            hint = "divide by something that is not 0" + self._params_in(divisor)
            raise ModelError("division by zero", span, hint)
        return self._build(span, sympy.Pow, divisor, sympy.S.NegativeOne)

    def power(self, base: Expr, exponent: Expr, span: Span) -> Expr:
        is_huge = exponent.is_Number and abs(float(exponent)) > _LARGEST_WHOLE_POWER
        return self._build(span, fn.power if is_huge else fn.raised, base, exponent)

    def call(self, function: Callable[..., Expr], arguments: Sequence[Expr], span: Span) -> Expr:
        return self._build(span, function, *arguments)

    def fold(self, function: Callable[..., Expr], operands: Sequence[Expr], span: Span) -> Expr:
        """Join operands two at a time, in a balanced tree so that many do not nest deeply."""
        if len(operands) == 1:
            return operands[0]
        middle = (len(operands) + 1) // 2
        halves = [
            self.fold(function, half, span) for half in (operands[:middle], operands[middle:])
        ]
        return self._build(span, function, *halves)

    def integral(self, body: Expr, variable: Symbol, lower: Expr, upper: Expr, span: Span) -> Expr:
        if isinstance(body, sympy.Integral):
            body = sympy.Float(1) * body  # or SymPy merges the two into one with two ranges
        integral = self._build(span, sympy.Integral, body, sympy.Tuple(variable, lower, upper))
        # Like a function of numbers it folds, or SymPy would try to evaluate it in its own way.
        return integral if integral.free_symbols else sympy.Float(self.value(integral, span))

    def _build(self, span: Span, operation: Callable[..., Expr], *operands: Expr) -> Expr:
        self._meter.spend(STEPS_TO_BUILD * len(operands), span)
        try:
            result = _shortened(operation(*operands))
            measure = self._measure(result, span)
        except OverflowError:
            raise _overflow(span) from None
        except (ValueError, ZeroDivisionError):
            raise self._undefined(operation, operands, span) from None
        if measure.depth > MAX_DEPTH:
            raise too_deep(span)
        if measure.size > MAX_SIZE:
            raise too_large("this expression", MAX_SIZE, span)
        return result

    def _measure(self, expression: Expr, span: Span) -> _Measure:
        if known := self._measures.get(expression):
            return known
        if expression.is_Symbol:
            measure = _Measure(frozenset([expression]), None)
        elif expression.is_Number:
            measure = _Measure(_CONSTANT, self._compute(expression, {}, span))
        else:
            self._meter.spend(len(expression.args), span)
            parts = [self._measure(part, span) for part in _parts(expression)]
            variables = _CONSTANT.union(*(part.variables for part in parts))
            if isinstance(expression, sympy.Integral):
                variables -= set(expression.variables)
            measure = _Measure(
                variables,
                None if variables else self._compute(expression, {}, span),
                depth=1 + max((part.depth for part in parts), default=0),
                size=1 + sum(part.size for part in parts),
            )
        self._measures[expression] = measure
        return measure

    def _compute(self, expression: Expr, point: Mapping[Symbol, float], span: Span) -> float:
        """The value of an operation whose parts are measured, at a point of integration."""

        def at(part: Expr, point: Mapping[Symbol, float]) -> float:
            self._meter.spend(1, span)
            known = point.get(part, self._measures[part].value)
            return self._compute(part, point, span) if known is None else known

        if isinstance(expression, sympy.Integral):
            body, lower, upper = _parts(expression)
            [variable] = expression.variables
            value = integrate(
                lambda x: at(body, {**point, variable: x}), at(lower, point), at(upper, point)
            )
        elif expression.is_Number:
            value = float(expression)
        else:
            value = _apply(expression, [at(part, point) for part in expression.args])
        if not math.isfinite(value):
            raise OverflowError
        return value

    def _undefined(self, operation: Any, operands: Sequence[Expr], span: Span) -> ModelError:
        if operation is sympy.Integral:
            hint = "the integrand must be defined and finite between the limits"
        elif operation in (fn.raised, fn.power):
            hint = "a negative number has only whole powers, and 0 has no negative ones"
        else:
            sign = "must not be negative" if operation is fn.sqrt else "must be positive"
            hint = f"the argument {sign}"
        hint += self._params_in(*operands)
        return ModelError(f"{quoted(span)} is undefined", span, hint)

    def _params_in(self, *expressions: Expr) -> str:
        symbols = sorted(sympy.Tuple(*expressions).free_symbols, key=str)
        values = ((s, self._measures[s].value) for s in symbols if s in self._measures)
        params = [f"{symbol} = {value:g}" for symbol, value in values if value is not None]
        return f" (here {some(params)})" if params else ""


def _parts(expression: Expr) -> tuple[Expr, ...]:
    if isinstance(expression, sympy.Integral):
        body, (_, lower, upper) = expression.args
        return body, lower, upper
    return tuple(expression.args)


def _apply(expression: Expr, values: list[float]) -> float:
    if expression.is_Add:
        return math.fsum(values)
    if expression.is_Mul:
        return math.prod(values)
    if expression.is_Pow:
        return math.pow(*values)
    return float(type(expression).value(*values))


def _sum(*operands: Expr) -> Expr:
    """Unlike terms only need sorting, which spares SymPy's slow look at each coefficient."""
    terms = _gathered(operator.add, operands)
    parts = [term.as_coeff_Mul() for term in terms]
    are_unlike = len({rest for _, rest in parts}) == len(terms)
    if are_unlike and all(coefficient and not rest.is_Add for coefficient, rest in parts):
        return sympy.Add(*sorted(terms, key=cmp_to_key(sympy.Basic.compare)), evaluate=False)
    return sympy.Add(*terms)


def _product(*operands: Expr) -> Expr:
    """A number times a name, the commonest product, is in SymPy's form as it stands."""
    match factors := _gathered(operator.mul, operands):
        case sympy.Number() as first, Symbol() if first and first is not sympy.S.One:
            return sympy.Mul(*factors, evaluate=False)
    return sympy.Mul(*factors)


def _gathered(combine: Callable[[Expr, Expr], Expr], operands: Sequence[Expr]) -> Sequence[Expr]:
    """With the numbers combined one by one, so that no fraction grows without end."""
    numbers = [operand for operand in operands if operand.is_Number]
    if len(numbers) < 2:
        return operands
    constant = reduce(lambda a, b: _shortened(combine(a, b)), numbers)
    return [constant, *(operand for operand in operands if not operand.is_Number)]


def _shortened(expression: Expr) -> Expr:
    """`expression`, with a float for a coefficient that has grown too long to keep exact."""
    coefficient = expression.args[0] if expression.is_Mul else expression
    if coefficient.is_Rational and max(abs(coefficient.p), coefficient.q) > _EXACT:
        return sympy.Float(coefficient.p / coefficient.q) * expression.as_coeff_Mul()[1]
    return expression


def _overflow(span: Span) -> ModelError:
    hint = "numbers must stay below the limit of 1.8e308 in size: rescale the quantity"
    return ModelError(f"{quoted(span)} is too large for floating point", span, hint)
