"""Large models work, absurd ones are refused, and no text gives a traceback."""

import re
from importlib.resources import files

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from sfl import functions as fn
from sfl.errors import ModelError
from sfl.language import limits, parse

EXAMPLES = [
    re.findall(r'"[^"\n]*"|[\w.]+|\s+|.', re.sub("#.*", "", path.read_text(encoding="utf-8")))
    for path in sorted(files("sfl.models").iterdir(), key=str)
    if path.name.endswith(".sfl")
]
WORDS = "in for if not cost sum integral log min within sigma set let param state 0 -1 1e308 inf"
PIECES = [*'()[]{},:=<~+-*/^"#²\0\n ', "==", "<=", ">=", "..", "\n ", "", *WORDS.split()]


@st.composite
def mutants(draw):
    words = list(draw(st.sampled_from(EXAMPLES)))
    for _ in range(draw(st.integers(1, 3))):
        place = draw(st.integers(0, len(words) - 1))
        # A word of the same sort often keeps the syntax whole, and so reaches the checker.
        alike = [word for word in words if word.isalnum() == words[place].isalnum()]
        words[place] = draw(st.sampled_from(PIECES) | st.sampled_from(alike))
    return "".join(words)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(mutants())
def test_a_mutated_example_gives_a_model_or_a_model_error(text):
    try:
        parse(text)
    except ModelError as error:
        assert "^" in str(error) and error.hint


def test_a_typed_sum_of_ten_thousand_terms():
    model = parse("state x\nequation 0 == " + " + ".join(["x"] * 10_000))
    assert model.equations[0].rhs == 10_000 * sympy.Symbol("x")


def test_a_long_chain_of_params_in_reverse_order():
    lines = [f"param p{i} = p{i + 1} + 1" for i in range(1200)]
    assert parse("\n".join([*lines, "param p1200 = 0"])).params[-1].value == 1200


def test_the_largest_of_many_does_not_nest_deeply():
    model = parse("set S = 1..300\nstate x[S]\nconstraint max(x[i] for i in S) <= 1")
    assert len(model.constraints[0].lhs.atoms(fn.fmax)) == 299


def test_brackets_alone_add_no_depth():
    assert parse("param p = " + "(" * 2000 + "1" + ")" * 2000).params[0].value == 1


def test_a_fraction_that_is_squared_again_and_again_stays_short():
    lines = [f"let a{i + 1} = a{i}*a{i}" for i in range(60)]
    assert parse("\n".join(["let a0 = 1/3", *lines, "param p = a60"])).params[0].value == 0


def test_a_huge_whole_power_is_not_multiplied_out():
    model = parse("state x\nconstraint (2*x)^1000000000 <= 1")
    assert model.constraints[0].lhs == fn.power(2 * sympy.Symbol("x"), 10**9)


def chain(first, step):
    return "\n".join([first, *(step.format(i + 1, i) for i in range(120))])


@pytest.mark.parametrize(
    "text",
    [
        "param p = " + "-" * 2000 + "1",
        "param p = " + "1^" * 2000 + "1",
        "param p = " + "[" * 2000 + "1" + "]" * 2000,
        "state x[i in 1..2 if " + "not " * 2000 + "i > 1]",
        chain("state y0", "let y{} = sin(y{})"),
        chain("let f0(x) = x\nparam p = f120(1)", "let f{}(x) = f{}(x)"),
        chain(
            "let f0(x) = x\nparam p = f40(1)",
            "let f{}(x) = sum(1 for i in 1..1 if " + "not " * 30 + "f{}(x) > 0)",
        ),
    ],
    ids=["signs", "powers", "lists", "conditions", "abbreviations", "functions", "mixed"],
)
def test_deep_nesting_is_refused(text):
    with pytest.raises(ModelError, match="nested deeper than the limit"):
        parse(text)


def test_work_that_doubles_with_each_line_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_STEPS", 10_000)
    lines = [f"let f{i + 1}(x) = f{i}(x) + f{i}(x)" for i in range(40)]
    with pytest.raises(ModelError, match="limit of 10,000 steps"):
        parse("\n".join(["let f0(x) = x", *lines, "param p = f40(1)"]))


def test_an_overlong_text_is_refused():
    with pytest.raises(ModelError, match="longer than the limit"):
        parse(" " * (limits.MAX_CHARACTERS + 1))
