"""NLP1 and NLP2: every bound, with its own controls and states, in one program."""

from dataclasses import replace

import sympy
from sympy import Dummy, Expr

from sfl.formulations.subproblems import (
    design_choice,
    design_parameters,
    design_vector,
    operate,
    thetas,
)
from sfl.nlp import Block, Constraint, Copy, Data, Definition, Nlp, Statement, Vector
from sfl.plant import Plant
from sfl.probability.distributions import X
from sfl.probability.measure import for_nlp
from sfl.runtime.embedded import plant_copy

_NODE = Data("node")
_ORIGIN, _EXTENT, _START, _SPAN = map(Dummy, ("origin", "extent", "start", "span"))
_PLACED, _ORDERED, _INNER, _SF = map(Dummy, ("placed", "ordered", "inner", "sf"))


def embedded_nlp(plant: Plant, *, choose_design: bool) -> Nlp:
    arguments = (design_vector(plant).symbols, Data("root"))
    tree = Copy("level_1", _level(plant, 0), arguments, total=_SF)
    if choose_design:
        doc, designs = "NLP2: maximize SF over the designs and all bounds.", design_choice(plant)
    else:
        doc, designs = (
            "NLP1: maximize SF over all bounds, for one design.",
            design_parameters(plant),
        )
    return Nlp(Dummy("embedded_nlp"), doc, (Data("root"),), (*designs, tree), _SF)


def _level(plant: Plant, depth: int) -> Block:
    """One node of parameter `depth - 1` and the interval of parameter `depth` that lies at it."""
    names = [theta.name for theta in thetas(plant)]
    inputs: tuple[sympy.Symbol | Vector, ...] = (design_vector(plant), _NODE)
    statements: list[Statement] = []
    result = Data("node.weight")
    if depth > 0:
        outer = Vector("outer", thetas(plant)[: depth - 1])
        inputs = (design_vector(plant), outer, _ORIGIN, _EXTENT, _NODE)
        above = plant.dimensions[depth - 1]
        place = _ORIGIN + Data("node.fraction") * _EXTENT
        statements += [
            replace(above.variable, description=""),
            Constraint(
                _PLACED,
                _coordinate(plant, depth - 1, above.variable.symbol),
                "==",
                place,
                Data("node.scale"),
            ),
        ]
        result *= above.measure.weight.xreplace({X: above.variable.symbol})
    if depth == len(names):
        doc = f"One node of {names[-1]}, and its term of eq. 3."
        return Block(Dummy(f"{names[-1]} node"), doc, inputs, tuple(statements), result)

    statements += _bounds(plant, depth)
    result *= _SPAN
    # Eq. 5: by its distribution function, the last parameter needs no nodes.
    if depth + 1 < len(names) or plant.dimensions[depth].measure.weight != 1:
        arguments = (
            design_vector(plant).symbols,
            thetas(plant)[:depth],
            _START,
            _SPAN,
            Data("child"),
        )
        each = Data("child"), Data("node.inner")
        statements.append(
            Copy(f"level_{depth + 2}", _level(plant, depth + 1), arguments, each, _INNER)
        )
        result *= _INNER
    where = f" at one node of {names[depth - 1]}" if depth else ""
    doc = f"The feasible interval of {names[depth]}{where}, and its share of SF."
    return Block(Dummy(f"{names[depth]} interval"), doc, inputs, tuple(statements), result)


def _bounds(plant: Plant, depth: int) -> list[Statement]:
    dimension = plant.dimensions[depth]
    name = dimension.variable.symbol.name
    ends: list[Expr] = [
        sympy.Float(dimension.variable.lower),
        sympy.Float(dimension.variable.upper),
    ]
    statements: list[Statement] = []
    for side, word in enumerate(("lower", "upper")):
        if side not in dimension.sides:
            continue
        free = [
            replace(
                inner.variable,
                symbol=Dummy(
                    f"{name} {word}"
                    if inner is dimension
                    else f"{inner.variable.symbol.name} at {name} {word}"
                ),
                description="",
            )
            for inner in plant.dimensions[depth:]
        ]
        theta = (*thetas(plant)[:depth], *(variable.symbol for variable in free))
        arguments = (design_vector(plant).symbols, theta)
        statements += [*free, Copy(plant_copy(depth, side), operate(plant), arguments)]
        ends[side] = free[0].symbol
    if len(dimension.sides) == 2:
        statements.append(Constraint(_ORDERED, ends[0], "<=", ends[1], dimension.variable.scale))
    lower, upper = (_coordinate(plant, depth, end) for end in ends)
    return [*statements, Definition(_START, lower), Definition(_SPAN, upper - _START)]


def _coordinate(plant: Plant, depth: int, value: Expr) -> Expr:
    with sympy.core.parameters.distribute(False):
        return for_nlp(plant.dimensions[depth].measure.coordinate).xreplace({X: value})
