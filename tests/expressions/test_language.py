import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smp
from smp.expressions import evaluation
from smp.expressions.syntax import parse, unparse

SCOPE = {"lambda": 2.0, "α₁": 3.0, "pi": 7.0, "x": 4.0}


def value(text):
    evaluation.check(parse(text), SCOPE)
    return evaluation.number(text, SCOPE)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *[("2^3^2", 512), ("-2^2", -4), ("2**-1", 0.5), ("8/4/2", 1), ("1 - 2 - 3", -4)],
        *[("1e-6", 1e-6), (".5", 0.5), ("1/240", 1 / 240), ("lambda*α₁", 6), ("pi", 7)],
        *[("1 − 2×α₁·x", -23), ("x²", 16), ("10⁻³", 1e-3), ("EXP(0)", 1), ("min(3, x, 2)", 2)],
        *[("1/0", math.inf), ("0^-1", math.inf), ("1/(-1*0)", math.inf), ("-inf", -math.inf)],
        *[("1 < x <= 4", 1), ("not x > 1 or 0", 0), ("(x > 1) + (x > 2)", 2)],
        *[("1 if x else 0/0", 1), ("0 and 0/0", 0), ("floor(49/49) + ceil(.2)", 2)],
    ],
)
def test_values(text, expected):
    assert value(text) == expected
    assert value(unparse(parse(text))) == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0/0", "'0/0' is not a number"),
        ("sqrt(-1) > 0", "not a number"),
        ("9^9^9", "too large"),
        ("0,5", "comma"),
        ("2 x", r"write \* to multiply"),
        ("lamda", "did you mean 'lambda'"),
        ("X", "did you mean 'x'"),
        ("x(1 - x)", "to multiply"),
        ("__import__('os').getcwd()", "does not belong"),
        ("x.real", "is not defined"),
        ("(" * 500 + "1" + ")" * 500, "nested more than"),
        ("-" * 5000 + "1", "nested more than"),
        ("1+" * 600_000 + "1", "1,000,000 characters"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, words):
    with pytest.raises(smp.ModelError, match=words):
        value(text)


def test_a_long_sum_is_not_deep():
    assert value(" + ".join(["x"] * 20_000)) == 80_000


PIECES = "x lambda 0 1 2.5 1e308 inf + - * / ^ ( ) [ ] , = == < and or not if else".split()
PIECES += "min exp log last fraction suspend= ' \" ² −".split()


@settings(max_examples=1500)
@given(st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=12).map(" ".join))
def test_any_text_gives_a_number_or_a_model_error(text):
    try:
        assert not math.isnan(value(text))
    except smp.ModelError as error:
        assert str(error)
