"""The model's relations, rewritten into what an NLP solver handles well."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import sympy
from sympy import Dummy, Expr, Symbol
from sympy.core.parameters import distribute

from sfl import functions as fn
from sfl import model
from sfl.nlp import Constraint, Variable
from sfl.plant.intervals import Interval, enclose


def as_constraint(relation: model.Relation) -> Constraint:
    label, description = Dummy(relation.label), relation.description
    return Constraint(label, relation.lhs, relation.sense, relation.rhs, description=description)


def as_variable(declared: model.Variable) -> Variable:
    """With its constant bounds. A missing first guess is NaN."""
    return Variable(
        declared.symbol,
        float(declared.lower) if declared.lower.is_Number else -math.inf,
        float(declared.upper) if declared.upper.is_Number else math.inf,
        math.nan if declared.value is None else declared.value,
        description=declared.description,
    )


def moving_bounds(variables: Iterable[model.Variable]) -> Iterable[Constraint]:
    """Bounds that hold designs or uncertain parameters, whose multipliers move SF."""
    for v in variables:
        if not v.lower.is_Number:
            yield Constraint(Dummy(f"lower bound of {v.name}"), v.lower, "<=", v.symbol)
        if not v.upper.is_Number:
            yield Constraint(Dummy(f"upper bound of {v.name}"), v.symbol, "<=", v.upper)


class Reformulation:
    """Collects constraints, and adds to `variables` or tightens them as those need."""

    def __init__(
        self,
        variables: Iterable[Variable],
        designs: Iterable[Variable],
        params: Mapping[Symbol, Expr],
    ) -> None:
        self.variables = {variable.symbol: variable for variable in variables}
        self.constraints: list[Constraint] = []
        self._params = params
        self._box = {v.symbol: (v.lower, v.upper) for v in [*designs, *self.variables.values()]}
        self._guarded: set[Expr] = set()

    def add(self, constraint: Constraint) -> None:
        for side in (constraint.lhs, constraint.rhs):
            self._guard_domains(side, constraint.symbol.name)
        self._add_smooth(constraint)

    def _add_smooth(self, constraint: Constraint) -> None:
        if constraint.sense == "<=" and constraint.residual.has(fn.fabs, fn.fmin, fn.fmax):
            with distribute(False):
                lhs = self._epigraph(constraint.lhs, +1, constraint.symbol.name)
                rhs = self._epigraph(constraint.rhs, -1, constraint.symbol.name)
            constraint = replace(constraint, lhs=lhs, rhs=rhs)
        self.constraints.append(constraint)

    def _epigraph(self, term: Expr, pressure: int, label: str) -> Expr:
        """Replace each max, abs or min that the constraint presses against by a new variable.

        `max(a, b) <= c` has a corner just where a solver must stop; `a <= w, b <= w, w <= c` has none.
        """
        moving = term.free_symbols & self.variables.keys()
        if not moving:
            return term
        if term.is_Add:
            return sympy.Add(*(self._epigraph(part, pressure, label) for part in term.args))
        if term.is_Mul:
            factor, rest = term.as_independent(*moving)
            low, high = self._range(factor)
            if rest.is_Mul or low < 0 < high:
                return term
            return factor * self._epigraph(rest, pressure if low >= 0 else -pressure, label)
        if term.func not in ((fn.fmax, fn.fabs) if pressure > 0 else (fn.fmin,)):
            return term
        corner = Dummy(f"{term.func.__name__[1:]} in {label}")
        self.variables[corner] = Variable(corner, guess=math.nan)
        for branch in (term.args[0], -term.args[0]) if term.func is fn.fabs else term.args:
            lhs, rhs = (branch, corner)[::pressure]
            self._add_smooth(Constraint(Dummy(label), lhs, "<=", rhs))
        return corner

    def _guard_domains(self, expression: Expr, label: str) -> None:
        """A point where a log or a root is undefined is infeasible: let the solver see that wall."""
        if expression.is_Atom or isinstance(expression, sympy.Integral):
            return
        for argument in expression.args:
            self._guard_domains(argument, label)
        if expression.func is fn.power:
            exponent = expression.args[1].xreplace(self._params)
            if exponent.is_Number and float(exponent).is_integer():
                return
        elif expression.func not in (fn.log, fn.log10, fn.sqrt):
            return
        argument = expression.args[0]
        moving = argument.free_symbols & self.variables.keys()
        if moving and argument not in self._guarded and self._range(argument)[0] < 0:
            self._guarded.add(argument)
            if not self._tighten(argument.xreplace(self._params)):
                name = Dummy(f"domain of {expression.func.__name__} in {label}")
                self.constraints.append(Constraint(name, sympy.S.Zero, "<=", argument))

    def _tighten(self, argument: Expr) -> bool:
        """State `argument >= 0` as a bound if it is one, since solvers never step over bounds."""
        if len(argument.free_symbols) != 1:
            return False
        (symbol,) = argument.free_symbols
        slope = argument.diff(symbol)
        if not slope.is_Number or slope.is_zero:
            return False
        root = -float(argument.xreplace({symbol: sympy.S.Zero}) / slope) + 0.0
        lower, upper = self._box[symbol]
        if not lower < root < upper:
            return False
        lower, upper = self._box[symbol] = (root, upper) if slope > 0 else (lower, root)
        self.variables[symbol] = replace(self.variables[symbol], lower=lower, upper=upper)
        return True

    def _range(self, expression: Expr) -> Interval:
        return enclose(expression.xreplace(self._params), self._box)
