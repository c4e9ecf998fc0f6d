"""Expressions as a graph of single operations, which can be differentiated without swelling."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np
import sympy
from sympy import Dummy, Expr, Symbol

from sfl import functions as fn
from sfl.codegen.numeric import NUMPY, numpy_namespace, vectorize
from sfl.codegen.schedule import Schedule
from sfl.runtime.quadrature import Array

MOST_FACTORS = 64  # of a whole power that is multiplied out

Node = int
Key = TypeVar("Key", bound=Hashable)

ZERO, ONE = 0, 1  # on every tape
_FUNCTIONS = {eval(spelling, numpy_namespace(0)): name for name, spelling in NUMPY.items()}
_FUNCTIONS[np.power] = "power"
_UFUNCS = {name: ufunc for ufunc, name in _FUNCTIONS.items()}
_OPERANDS = Dummy("first"), Dummy("second")


class Tape:
    """Each distinct subexpression is one node, however often it occurs.

    SymPy takes a hundred times as long to build an expression, which would be most of a short run.
    """

    def __init__(self, integral_points: int, constants: Mapping[Symbol, Expr] = {}) -> None:
        self._integral_points, self._constants = integral_points, constants
        # An operation and its operands, which come earlier; or a number or a symbol, and none.
        self._steps: list[tuple[Any, tuple[Node, ...]]] = []
        self._nodes: dict[tuple[Any, tuple[Node, ...]], Node] = {}
        self._numbers: dict[Node, float] = {}
        self._recorded: dict[Expr, Node] = {}
        self.number(0), self.number(1)
        self._recorded |= {symbol: self.record(value) for symbol, value in constants.items()}

    def record(self, expression: Expr) -> Node:
        return self._record(expression, self._recorded)

    def number(self, value: float) -> Node:
        node = self._node(float(value), ())
        self._numbers[node] = float(value)
        return node

    def sum(self, terms: Iterable[Node]) -> Node:
        return self._paired(np.add, [term for term in terms if term != ZERO] or [ZERO])

    def product(self, *factors: Node) -> Node:
        if ZERO in factors:
            return ZERO
        return self._paired(np.multiply, [factor for factor in factors if factor != ONE] or [ONE])

    def difference(self, lhs: Node, rhs: Node) -> Node:
        return lhs if rhs == ZERO else self._apply(np.subtract, lhs, rhs)

    def times(self, factor: float, node: Node) -> Node:
        return self.product(self.number(factor), node)

    def size(self, node: Node) -> Node:
        return self._apply(np.fabs, node)

    def value(self, node: Node) -> float | None:
        """If it is a constant."""
        return self._numbers.get(node)

    @property
    def integrals(self) -> list[Expr]:
        return [step.expression for step, _ in self._steps if isinstance(step, _Integral)]

    def inputs_of(self, nodes: Iterable[Node]) -> set[Symbol]:
        leaves = (self._steps[node][0] for node in self._needed(nodes))
        return {leaf for leaf in leaves if isinstance(leaf, Symbol)}

    def slopes(
        self, results: Sequence[Node], seeds: Mapping[Symbol, Mapping[Key, Node]]
    ) -> list[Mapping[Key, Node]]:
        """The chain rule, forward: each result's slopes, from those of the inputs that have any."""
        known = {self.record(symbol): slopes for symbol, slopes in seeds.items()}
        for node in self._needed(results):
            own: dict[Key, Node] = {}
            for rank, operand in enumerate(self._steps[node][1]):
                if operand in known and (factor := self._partial(node, rank)) != ZERO:
                    for key, slope in known[operand].items():
                        term = slope if factor == ONE else self.product(factor, slope)
                        own[key] = self._apply(np.add, own[key], term) if key in own else term
            if own:
                known[node] = own
        return [known.get(result, {}) for result in results]

    def jacobian(
        self, results: Sequence[Node], symbols: Sequence[Symbol]
    ) -> dict[tuple[int, int], Node]:
        """The entries that are not 0, by row and column."""
        seeds = {symbol: {column: ONE} for column, symbol in enumerate(symbols)}
        return {
            (row, column): slopes[column]
            for row, slopes in enumerate(self.slopes(results, seeds))
            for column in sorted(slopes)
            if slopes[column] != ZERO
        }

    def gradient(self, result: Node, symbols: Sequence[Symbol]) -> list[Node]:
        entries = self.jacobian([result], symbols)
        return [entries.get((0, column), ZERO) for column in range(len(symbols))]

    def function(self, symbols: Sequence[Symbol], results: Sequence[Node]) -> Schedule:
        """From (..., symbol) to (..., result), with NaN where a result is undefined."""
        steps, depth, stages = self._steps, dict[Node, int](), defaultdict(list)
        for node in self._needed(results):
            operation, operands = steps[node]
            depth[node] = 1 + max(map(depth.__getitem__, operands)) if operands else 0
            stages[depth[node], operation if operands else node in self._numbers].append(node)
        numbers, inputs = stages.pop((0, True), []), stages.pop((0, False), [])
        ordered = sorted(stages.values(), key=lambda nodes: depth[nodes[0]])
        row = {n: k for k, n in enumerate(n for some in (numbers, inputs, *ordered) for n in some)}
        column = {symbol: rank for rank, symbol in enumerate(symbols)}
        return Schedule(
            np.array([self._numbers[node] for node in numbers]),
            np.array([column[steps[node][0]] for node in inputs], int),
            [
                (steps[nodes[0]][0], np.array([[row[k] for k in steps[n][1]] for n in nodes]).T)
                for nodes in ordered
            ],
            np.array([row[result] for result in results], int),
        )

    def _record(self, expression: Expr, known: dict[Expr, Node]) -> Node:
        if (node := known.get(expression)) is not None:
            return node
        if expression.is_Symbol:
            node = self._node(expression, ())
        elif expression.is_Atom:
            node = self.number(float(expression))
        elif isinstance(expression, sympy.Integral):
            whole = _Integral(expression.xreplace(self._constants), self._integral_points)
            node = self._apply(whole, *map(self.record, whole.inputs))
        elif expression.is_Pow and expression.exp.is_Integer:
            node = self._raised(self._record(expression.base, known), int(expression.exp))
        else:
            parts = [self._record(part, known) for part in expression.args]
            if expression.is_Add:
                node = self.sum(parts)
            elif expression.is_Mul:
                node = self.product(*parts)
            else:
                name = "power" if expression.is_Pow else expression.func.__name__
                node = self._apply(_UFUNCS[name], *parts)
        known[expression] = node
        return node

    def _raised(self, base: Node, exponent: int) -> Node:
        if abs(exponent) > MOST_FACTORS:
            return self._apply(np.power, base, self.number(exponent))
        if exponent < 0:
            return self._apply(np.reciprocal, self._raised(base, -exponent))
        half = self._raised(base, exponent // 2) if exponent > 1 else ONE
        return self.product(half, half, base if exponent % 2 else ONE)

    def _paired(self, operation: Any, operands: list[Node]) -> Node:
        """As a balanced tree, which takes few stages."""
        while len(operands) > 1:
            pairs = zip(operands[::2], operands[1::2], strict=False)
            odd = operands[len(operands) // 2 * 2 :]
            operands = [*(self._apply(operation, *sorted(pair)) for pair in pairs), *odd]
        return operands[0]

    def _apply(self, operation: Any, *operands: Node) -> Node:
        if all(map(self._numbers.__contains__, operands)):
            with np.errstate(all="ignore"):
                return self.number(operation(*map(self._numbers.get, operands), out=np.zeros(())))
        return self._node(operation, operands)

    def _node(self, operation: Any, operands: tuple[Node, ...]) -> Node:
        node = self._nodes.setdefault((operation, operands), len(self._steps))
        if node == len(self._steps):
            self._steps.append((operation, operands))
        return node

    def _partial(self, node: Node, rank: int) -> Node:
        """How a node moves with one of its operands."""
        operation, operands = self._steps[node]
        if operation is np.add:
            return ONE
        if operation is np.subtract:
            return self.number(-1 if rank else 1)
        if operation is np.multiply:
            return operands[1 - rank]
        if operation is np.reciprocal:
            return self.product(self.number(-1), node, node)
        if isinstance(operation, _Integral):
            return self.record(fn.derivative(operation.expression, operation.inputs[rank]))
        formula = _slope(_FUNCTIONS[operation], tuple(map(self._numbers.get, operands)), rank)
        return self._record(formula, dict(zip(_OPERANDS, operands, strict=False)))

    def _needed(self, results: Iterable[Node]) -> list[Node]:
        found = set(pending := list(results))
        while pending:
            for operand in self._steps[pending.pop()][1]:
                if operand not in found:
                    found.add(operand)
                    pending.append(operand)
        return sorted(found)


@dataclass(frozen=True)
class _Integral:
    """One operation, which is called like a NumPy function."""

    expression: Expr
    points: int

    @cached_property
    def inputs(self) -> list[Symbol]:
        return sorted(self.expression.free_symbols, key=lambda symbol: symbol.name)

    @cached_property
    def _sum(self) -> Any:
        return vectorize(self.inputs, [self.expression], self.points)

    def __call__(self, *values: Array, out: Array) -> Array:
        out[...] = self._sum(np.stack(values, axis=-1) if values else np.zeros(0))[..., 0]
        return out


@cache
def _slope(name: str, numbers: tuple[float | None, ...], rank: int) -> Expr:
    """Of a function by one of `_OPERANDS`. The others may be numbers."""
    pairs = zip(_OPERANDS, numbers, strict=False)
    operands = (symbol if number is None else sympy.Float(number) or 0 for symbol, number in pairs)
    return fn.by_operand(getattr(fn, name)(*operands), rank)
