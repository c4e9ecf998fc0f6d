"""From statements to the `Model`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import sympy
from sympy import Expr, Symbol
from sympy.core.parameters import distribute

from sfl.errors import ModelError, Source, Span, UsageError
from sfl.language import syntax
from sfl.language.algebra import ROUNDING, number
from sfl.language.expressions import Evaluator, Scope, Table
from sfl.language.members import Key, outside_name, refuse_namesakes, spread
from sfl.language.names import Names, family_forms
from sfl.language.syntax import Node
from sfl.language.values import GivenValues, within_bounds
from sfl.model import Model, Param, Relation, Uncertain, Variable
from sfl.probability.distributions import Distribution


def check(
    source: Source, statements: Sequence[Node], names: Names, values: Mapping[str, float]
) -> Model:
    if not names.declarations:
        hint = "start with a line such as 'uncertain t ~ normal(6, 1.5)'"
        raise ModelError("the model declares nothing", Span(source, 1, 1), hint)
    with distribute(False):  # keeps 0.95*(a + b) in that form, for generated files
        return _Checker(names, GivenValues(values, names)).model(source, statements)


class _Checker:
    def __init__(self, names: Names, given: GivenValues) -> None:
        self._names = names
        self._given = given
        self._evaluator = Evaluator(names)
        self._algebra = self._evaluator.algebra
        self._params: list[Param] = []
        self._designs: set[Symbol] = set()

    def model(self, source: Source, statements: Sequence[Node]) -> Model:
        for declaration in self._names.in_order:
            self._define(declaration)

        title = ""
        uncertain: list[Uncertain] = []
        variables: dict[str, list[Variable]] = {"design": [], "control": [], "state": []}
        relations: dict[str, list[Relation]] = {"equation": [], "constraint": [], "restriction": []}
        totals: dict[str, syntax.Total] = {}
        for statement in statements:
            match statement:
                case syntax.Title():
                    title = statement.title.text
                case syntax.Uncertain():
                    uncertain += self._uncertain(statement)
                case syntax.Variable():
                    variables[statement.role.text] += self._variables(statement)
                case syntax.Relation():
                    for kind, relation in self._relations(statement):
                        relations[kind].append(relation)
                case syntax.Total():
                    totals[statement.amount.text] = statement

        cost, budget = totals.get("cost"), totals.get("budget")
        if budget and not cost:
            hint = "add a line 'cost = ...' in terms of the designs"
            raise ModelError("there is a budget but no cost", budget.amount.span, hint)
        return Model(
            source=source,
            title=title,
            params=tuple(self._params),
            designs=tuple(variables["design"]),
            uncertain=tuple(uncertain),
            controls=tuple(variables["control"]),
            states=tuple(variables["state"]),
            equations=tuple(relations["equation"]),
            constraints=tuple(relations["constraint"]),
            restrictions=tuple(relations["restriction"]),
            cost=self._cost(cost.value) if cost else None,
            cost_description=_text(cost.description) if cost else "",
            budget=self._budget(budget.value) if budget else None,
        )

    # What the names stand for

    def _define(self, declaration: syntax.Declaration) -> None:
        evaluator, name = self._evaluator, declaration.name.text
        if isinstance(declaration, syntax.Function):
            return  # it is written out at each call
        if isinstance(declaration, syntax.Set):
            evaluator.sets[name] = evaluator.members(declaration.members, {})
            return
        table = evaluator.tables[name] = Table(evaluator.expand(declaration.indexing, {}))
        refuse_namesakes(declaration.name, table.scopes)
        if isinstance(declaration, syntax.Param):
            self._define_param(declaration, table)
        elif isinstance(declaration, syntax.Let):
            for key, scope, (value,) in self._members(declaration, declaration.value):
                table.values[key] = evaluator.value(value, scope)
        else:
            for key in table.scopes:
                symbol = table.values[key] = Symbol(outside_name(name, key))
                evaluator.owners[symbol] = declaration
            if isinstance(declaration, syntax.Variable) and declaration.role.text == "design":
                self._designs.update(table.values.values())

    def _define_param(self, param: syntax.Param, table: Table) -> None:
        given = self._given.of(param.name.text, table.scopes)
        for key, scope, (node,) in self._members(param, param.value):
            name = outside_name(param.name.text, key)
            if key in given and self._is_named_member(node, scope):
                raise UsageError(f"cannot set '{name}': it is a set member, not a number")
            definition = number(given[key]) if key in given else self._evaluator.value(node, scope)
            if isinstance(definition, str):
                table.values[key] = definition
                continue
            value = self._evaluator.constant_value(definition, node, "a param")
            symbol = table.values[key] = self._algebra.param(name, value)
            description = _text(param.description)
            self._params.append(Param(symbol, description, param.name.span, definition, value))

    def _is_named_member(self, node: Node, scope: Scope) -> bool:
        is_word = isinstance(node, syntax.Name | syntax.Text)
        return is_word and isinstance(self._evaluator.value(node, scope), str)

    def _members(
        self, declaration: syntax.Quantity, *values: Node | None
    ) -> Iterator[tuple[Key, Scope, list[Any]]]:
        """Each member of a declaration, with its scope and its share of each of `values`."""
        name = declaration.name.text
        scopes = self._evaluator.tables[name].scopes
        shares = [value and spread(value, name, list(scopes)) for value in values]
        for place, (key, scope) in enumerate(scopes.items()):
            yield key, scope, [share and share[place] for share in shares]

    # Designs, controls and states

    def _variables(self, variable: syntax.Variable) -> Iterator[Variable]:
        name, is_design = variable.name, variable.role.text == "design"
        given = self._given.of(name.text, self._evaluator.tables[name.text].scopes)
        members = self._members(variable, variable.value, *_ends(variable.bounds))
        for key, scope, (start, *ends) in members:
            symbol = Symbol(outside_name(name.text, key))
            lower, upper = -sympy.oo, sympy.oo
            if variable.bounds:
                lower, upper = (self._bound(end, scope, is_design) for end in ends)
                _refuse_crossed(lower, upper, f"the bounds of '{symbol}'", variable.bounds.span)
            value = given.get(key)
            if value is None and start:
                what = "the value of a design" if is_design else "a first guess"
                value = self._evaluator.constant(start, scope, what)
            if is_design and value is not None:
                span = None if key in given else start.span
                value = within_bounds(symbol, value, float(lower), float(upper), span)
            yield Variable(symbol, _text(variable.description), name.span, lower, upper, value)

    def _bound(self, node: Node, scope: Scope, is_design: bool) -> Expr:
        if infinity := _infinity(node):
            return sympy.Float(infinity)
        bound = self._evaluator.expression(node, scope)
        variables = self._algebra.variables(bound, node.span)
        if is_design or not variables:
            value = self._evaluator.constant_value(bound, node, "a bound of a design")
            return bound if bound.is_Number else number(value)
        owners = self._evaluator.owners
        if free := [s for s in variables - self._designs if isinstance(owners[s], syntax.Variable)]:
            culprit, span = self._evaluator.blame(free, node)
            message = f"a bound may hold designs and uncertain parameters, but {culprit}"
            raise ModelError(message, span, "write this bound as a constraint")
        return bound

    # Uncertain parameters

    def _uncertain(self, uncertain: syntax.Uncertain) -> Iterator[Uncertain]:
        name, law, cut = uncertain.name, uncertain.law, uncertain.truncation
        family, constant = law.name.text, self._evaluator.constant
        members = self._members(uncertain, uncertain.sigmas, *_ends(cut), *law.arguments)
        for key, scope, (within, lower, upper, *nodes) in members:
            symbol = Symbol(outside_name(name.text, key))
            arguments = tuple(constant(node, scope, "a distribution's argument") for node in nodes)
            # Built a clause at a time, so that a refusal points at the clause that caused it.
            values = ", ".join(f"{argument:.12g}" for argument in arguments)
            hint = f"the form is '{family_forms(family)[len(arguments)]}', here {family}({values})"
            with _blaming(symbol, law.span, hint):
                distribution = Distribution(family, arguments)
            if cut:
                a, b = (self._limit(end, scope, "a truncation") for end in (lower, upper))
                _refuse_crossed(number(a), number(b), f"the limits of '{symbol}'", cut.span)
                hint = f"widen the interval, or move it to where {distribution} has its values"
                with _blaming(symbol, cut.span, hint):
                    distribution = replace(distribution, truncation=(a, b))
            if within:
                sigmas = constant(within, scope, "a sigma bound")
                with _blaming(symbol, within.span, "write, for example, 'within 3 sigma'"):
                    distribution = replace(distribution, sigmas=sigmas)
            yield Uncertain(symbol, _text(uncertain.description), name.span, distribution)

    def _limit(self, node: Node, scope: Scope, what: str) -> float:
        return _infinity(node) or self._evaluator.constant(node, scope, what)

    # Equations and constraints

    def _relations(self, statement: syntax.Relation) -> Iterator[tuple[str, Relation]]:
        """Each link of each member, and whether it is an equation, constraint or restriction."""
        _check_comparators(statement)
        kind, chain = statement.kind.text, statement.chain
        label = statement.label or syntax.Name(statement.kind.span, f"line {statement.span.line}")
        scopes = self._evaluator.expand(statement.indexing, {})
        refuse_namesakes(label, scopes)
        for key, scope in scopes.items():
            for left, comparator, right in chain.links():
                lhs, rhs = (self._evaluator.expression(side, scope) for side in (left, right))
                if comparator.text == ">=":
                    lhs, rhs = rhs, lhs
                span = syntax.stretch(left.span, right.span)
                relation = Relation(
                    outside_name(label.text, key),
                    lhs,
                    "==" if kind == "equation" else "<=",
                    rhs,
                    _text(statement.description),
                    span,
                )
                variables = self._algebra.variables(lhs, span) | self._algebra.variables(rhs, span)
                if not variables <= self._designs:
                    yield kind, relation
                elif not self._always_holds(relation):
                    yield "restriction", relation

    def _always_holds(self, relation: Relation) -> bool:
        sides = relation.lhs, relation.rhs
        lhs, rhs = (self._algebra.value(side, relation.span) for side in sides)
        if lhs is None or rhs is None:
            return False
        # Rounding goes with the size of the terms, which may cancel: p + q - r == 0.
        terms = (term for side in sides for term in sympy.Add.make_args(side))
        size = max(abs(self._algebra.value(term, relation.span) or 0) for term in terms)
        excess = abs(lhs - rhs) if relation.sense == "==" else lhs - rhs
        return excess <= ROUNDING * size

    # Cost and budget

    def _cost(self, node: Node) -> Expr:
        cost = self._evaluator.expression(node, {})
        if others := self._algebra.variables(cost, node.span) - self._designs:
            culprit, span = self._evaluator.blame(others, node)
            message = f"the cost may hold only designs and constants, but {culprit}"
            raise ModelError(message, span, "put the cost on a design that limits it")
        return cost

    def _budget(self, node: Node) -> float | None:
        budget = self._limit(node, {}, "the budget")
        if budget == -math.inf:
            raise ModelError("no cost is below -inf", node.span, "write 'inf' for no limit")
        return None if budget == math.inf else budget


def _text(description: syntax.Text | None) -> str:
    return description.text if description else ""


def _ends(interval: syntax.Interval | None) -> tuple[Node | None, Node | None]:
    return (interval.lower, interval.upper) if interval else (None, None)


def _infinity(node: Node) -> float | None:
    match node:
        case syntax.Infinity():
            return math.inf
        case syntax.Negation(operand=syntax.Infinity()):
            return -math.inf
    return None


def _refuse_crossed(lower: Expr, upper: Expr, what: str, span: Span) -> None:
    if lower.is_Number and upper.is_Number and lower > upper:
        message = f"{what} are crossed: {float(lower):.12g} is above {float(upper):.12g}"
        raise ModelError(message, span, "put the lower one first")
    if lower == sympy.oo or upper == -sympy.oo:
        hint = "for no limit, write '-inf' on the left or 'inf' on the right"
        raise ModelError(f"{what} admit no finite value", span, hint)


@contextmanager
def _blaming(parameter: Symbol, span: Span, hint: str) -> Iterator[None]:
    """Turn a distribution's refusal of its arguments into an error at `span`."""
    try:
        yield
    except (ValueError, ArithmeticError) as error:
        message = f"the distribution of '{parameter}' is impossible: {error}"
        raise ModelError(message, span, hint) from None


def _check_comparators(relation: syntax.Relation) -> None:
    comparators = [comparator for _, comparator, _ in relation.chain.links()]
    is_equation = relation.kind.text == "equation"
    for comparator in comparators:
        text, span = comparator.text, comparator.span
        if text == "!=":
            hint = (
                "'!=' belongs in conditions; use '==' in an equation, '<=' or '>=' in a constraint"
            )
            raise ModelError("a model cannot require '!='", span, hint)
        if is_equation and text != "==":
            hint = "write '==', or make it a 'constraint'"
            raise ModelError(f"an equation takes '==', not '{text}'", span, hint)
        if not is_equation and text not in {"<=", ">="}:
            hint = "make it an 'equation'" if text == "==" else f"write '{text}=' in its place"
            raise ModelError(f"a constraint takes '<=' or '>=', not '{text}'", span, hint)
        if text != comparators[0].text:
            hint = "make the chain run one way, or write two constraints"
            raise ModelError("this chain mixes '<=' and '>='", span, hint)
