import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import constant
from hivstoch.expressions.parser import parse

VALUES = {"β": 2.0, "β1": 3.0, "beta": 2.0, "μ": 5.0, "S": 7.0, "I": 11.0, "N": 13.0, "t": 1.0}
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=300)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("−β₁·S × I²", -3 * 7 * 121),
        ("µ×10⁻²", 0.05),
        ("[S – {I − 1}]÷β", -1.5),
        ("S/½", 14),
        ("-β^2 + 2**-1", -3.5),
        ("2^3^β", 512),
        ("S - I - N/β/μ", -5.3),
        ("S < I ≤ N and not β > 2 or 0", 1),
        ("if(S > I, 1, min(N, 3, μ))", 3),
    ],
)
def test_values(text, value):
    assert constant(parse(text, VALUES), VALUES) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "corrected"),
    [
        ("βSI", "β*S*I"),
        ("βSI/μN", "β*S*I/(μ*N)"),
        ("β S/2 N - I", "β*S/(2*N) - I"),
        ("S/μ(1 + I) - I", "S/(μ*(1 + I)) - I"),
        ("beta(S + I)", "beta*(S + I)"),
        ("(S + I)(1 − μ) + 2N", "(S + I)*(1 - μ) + 2*N"),
        ("βS(t)I(t)", "β*S*I"),
        ("S²I", "S^2*I"),
        ("0,5*S", "0.5*S"),
        ("dS/dt = −μS,", "-μ*S"),
        ("e^(-μ*t)", "exp(-μ*t)"),
    ],
)
def test_a_slip_shows_the_corrected_line(text, corrected):
    with pytest.raises(InputError, match=f"Write: {re.escape(corrected)}\n"):
        parse(text, VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("betta*S", "Did you mean 'beta'"),
        ("β(S + I) - betta", r"Did you mean 'beta'.* Write: β\*\(S \+ I\) - betta"),
        ("expp(S)", "Did you mean 'exp'"),
        ("ln(S)", "Did you mean 'log'"),
        ("1,000*S", "if it marks decimals"),
        ("S²5", "where an operator"),
        ("1½", "sign|operator"),
        ("(S + I", "closing bracket"),
        ("__import__('os')", "not a function"),
        ("S.real", "where an operator"),
        ("9^9^9^9", "finite"),
        ("S + 1/0", "finite"),
        ("(" * 5000 + "S" + ")" * 5000, "limit of 100"),
        ("-" * 5000 + "S", "limit of 100"),
        ("not " * 5000 + "S", "limit of 100"),
        ("S" + "/S" * 5000, "limit of 100"),
        ("S" + "+S" * 60_000, "characters"),
    ],
    ids=lambda text: text[:16],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, VALUES)


PIECES = [*VALUES, *"+-*/^(),<²−½.'\0 ", "**", "==", " and ", " or ", "not ", "if(", "min(", "exp("]
SOUP = st.lists(st.sampled_from([*PIECES, "1", "0", "1e308", "(t)"]), max_size=12).map("".join)
SOUND = st.recursive(
    st.sampled_from([*VALUES, "2", "0.5"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from([*"+-*/^<", " and ", " or "]), inner).map("".join)
        | st.tuples(st.sampled_from(["(", "-(", "(not ", "abs("]), inner, st.just(")")).map("".join)
    ),
    max_leaves=8,
)


@SEEDED
@given(SOUP | st.text())
def test_any_text_gives_a_tree_of_known_names_or_our_error(text):
    try:
        tree = parse(text, VALUES)
    except InputError:
        return
    assert tree.names <= VALUES.keys()


@SEEDED
@given(SOUND)
def test_a_printed_tree_reads_back_with_the_same_value(text):
    tree = parse(text, VALUES)
    again = parse(str(tree), VALUES)
    assert constant(again, VALUES) == pytest.approx(constant(tree, VALUES), nan_ok=True)
