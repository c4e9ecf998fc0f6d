"""Expressions as a list of single operations, which can be differentiated without swelling."""

import math
from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import sympy
from sympy import Dummy, Expr, Symbol

from sfl import functions as fn
from sfl.codegen.numeric import NUMPY, numpy_namespace, vectorize
from sfl.runtime.quadrature import Array

CHUNK = 4096  # points at a time, as every step's values are kept

Key = TypeVar("Key", bound=Hashable)
Step = tuple[Callable[..., Any], list[int]]  # an operation, and where its operands are


class Tape:
    """Each distinct subexpression is one step, named by a symbol, however often it occurs."""

    def __init__(self, integral_points: int) -> None:
        self._integral_points = integral_points
        self._names: dict[Expr, Expr] = {}
        self._steps: dict[Symbol, Expr] = {}  # in an order in which they can be computed
        self._inputs: dict[Symbol, set[Symbol]] = {}

    def record(self, expression: Expr) -> Expr:
        """A number, an input, or the name of a step."""
        if expression.is_Atom:
            return expression
        if expression not in self._names:
            step = expression
            if not isinstance(step, sympy.Integral):
                parts = [self.record(part) for part in step.args]
                step = step if tuple(parts) == step.args else step.func(*parts, evaluate=False)
            if step not in self._names:
                name = self._names[step] = Dummy(f"{len(self._steps):09}")  # sums sort by name
                self._steps[name] = step
                self._inputs[name] = set().union(*map(self.inputs_of, step.free_symbols))
            self._names[expression] = self._names[step]
        return self._names[expression]

    def inputs_of(self, name: Expr) -> set[Symbol]:
        return self._inputs.get(name, name.free_symbols)

    def slopes(
        self, results: Sequence[Expr], seeds: Mapping[Symbol, Mapping[Key, Expr]]
    ) -> list[Mapping[Key, Expr]]:
        """The chain rule, forward: each result's slopes, from those of the inputs that have any."""
        names = [self.record(result) for result in results]
        known: dict[Expr, Mapping[Key, Expr]] = dict(seeds)
        for name in self._needed(names):
            terms = defaultdict(list)
            for operand, factor in _partials(self._steps[name], known):
                for key, slope in known[operand].items():
                    terms[key].append(self.record(self.record(factor) * slope))
            if terms:
                known[name] = {key: self.record(sympy.Add(*parts)) for key, parts in terms.items()}
        return [known.get(name, {}) for name in names]

    def jacobian(
        self, results: Sequence[Expr], symbols: Sequence[Symbol]
    ) -> dict[tuple[int, int], Expr]:
        """The entries that are not 0, by row and column."""
        seeds = {symbol: {column: sympy.S.One} for column, symbol in enumerate(symbols)}
        rows = enumerate(self.slopes(results, seeds))
        return {(row, column): slope for row, slopes in rows for column, slope in slopes.items()}

    def gradient(self, result: Expr, symbols: Sequence[Symbol]) -> list[Expr]:
        entries = self.jacobian([result], symbols)
        return [entries.get((0, column), sympy.S.Zero) for column in range(len(symbols))]

    def function(
        self, symbols: Sequence[Symbol], results: Sequence[Expr]
    ) -> Callable[[Array], Array]:
        """From (..., symbol) to (..., result), with NaN where a result is undefined."""
        names = [self.record(result) for result in results]
        needed = self._needed(names)
        atoms = [*names, *(part for name in needed for part in self._steps[name].args)]
        numbers = list(dict.fromkeys(atom for atom in atoms if atom.is_Number))
        place = {atom: rank for rank, atom in enumerate([*numbers, *symbols, *needed])}
        program = [self._operation(self._steps[name], place) for name in needed]
        constants, outputs = [np.float64(x) for x in numbers], [place[name] for name in names]

        @np.errstate(all="ignore")
        def evaluate(points: Array) -> Array:
            shape = points.shape[:-1]
            points = points.reshape(math.prod(shape), len(symbols))
            table = np.empty((len(outputs), len(points)))
            for start in range(0, len(points), CHUNK):
                values = [*constants, *points[start : start + CHUNK].T.copy()]
                for operation, operands in program:
                    values.append(operation(*[values[operand] for operand in operands]))
                for row, output in enumerate(outputs):
                    table[row, start : start + CHUNK] = values[output]
            return table.T.reshape(*shape, len(outputs))

        return evaluate

    def _needed(self, names: Sequence[Expr]) -> list[Symbol]:
        wanted = set(names)
        for name, step in reversed(self._steps.items()):
            if name in wanted:
                wanted.update(step.args)
        return [name for name in self._steps if name in wanted]

    def _operation(self, step: Expr, place: Mapping[Expr, int]) -> Step:
        if isinstance(step, sympy.Integral):
            inputs = list(step.free_symbols)
            whole = vectorize(inputs, [step], self._integral_points)
            operands = [place[symbol] for symbol in inputs]
            return lambda *values: whole(np.transpose(values))[..., 0], operands
        operands = [place[part] for part in step.args]
        if step.is_Add or step.is_Mul:
            combine = np.add if step.is_Add else np.multiply
            return lambda *values: reduce(combine, values), operands
        if step.is_Pow and step.exp.is_Integer:  # NumPy is quick at squares only if it sees the 2
            return partial(pow, exp=int(step.exp)), operands[:1]
        if step.func in (sympy.Pow, fn.power):
            return np.power, operands
        return eval(NUMPY[step.func.__name__], numpy_namespace(0)), operands


def _partials(step: Expr, moving: Container[Expr]) -> Iterator[tuple[Expr, Expr]]:
    """Each operand that moves, and the step's derivative by it."""
    if isinstance(step, sympy.Integral):
        symbols = (symbol for symbol in sorted(step.free_symbols, key=str) if symbol in moving)
        yield from ((symbol, fn.derivative(step, symbol)) for symbol in symbols)
        return
    for rank, operand in enumerate(step.args):
        if operand in moving:
            yield operand, fn.by_operand(step, rank)
