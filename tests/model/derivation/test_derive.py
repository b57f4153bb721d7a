import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import hivstoch as hs
from hivstoch.expressions.evaluate import evaluate
from hivstoch.model.flatten import flatten

pytestmark = pytest.mark.filterwarnings("ignore:.*nothing uses")
PARAMETERS = {"a": 0.7, "b": 1.3, "p": 0.2, "q": 0.3, "k": "a + b", "K": 500}


def derived(**equations):
    document = {
        "parameters": PARAMETERS,
        "initial": dict.fromkeys(equations, 10),
        "equations": equations,
    }
    return hs.load(document | {"definitions": {"N": " + ".join(equations)}})


def moves(scenario):
    return {event.move: str(event.rate) for event in scenario.events}


@pytest.mark.parametrize(
    ("equations", "expected", "is_noted"),
    [
        ({"I": "b*I - a*I"}, {"-> I": "b*I", "I ->": "a*I"}, False),
        ({"I": "2*I - 2*I"}, {"-> I": "2*I", "I ->": "2*I"}, False),
        ({"I": "-(1 - p)*a*I"}, {"I ->": "(1 - p)*a*I"}, False),
        ({"I": "(p - 1)*a*I"}, {"I ->": "(1 - p)*a*I"}, False),
        ({"A": "a*(B - A)", "B": "a*(A - B)"}, {"A -> B": "a*A", "B -> A": "a*B"}, False),
        (
            {"S": "-a*S", "F": "p*a*S", "L": "(1 - p)*a*S"},
            {"S -> F": "p*a*S", "S -> L": "(1 - p)*a*S"},
            False,
        ),
        (
            {"S": "-S", "F": "0.25*S", "L": "0.75*S"},
            {"S -> F": "0.25*S", "S -> L": "0.75*S"},
            False,
        ),
        (
            {"S": "-S", "F": "p*S", "L": "(1 - p)*S"},
            {"S -> F": "p*S", "S -> L": "(1 - p)*S"},
            False,
        ),
        ({"S": "-p*a*S - (1 - p)*a*S", "I": "a*S"}, {"S -> I": "a*S"}, False),
        ({"S": "-b*S*I/N", "I": "I*b*S/(I + S)"}, {"S -> I": "b*S*I/N"}, False),
        ({"S": "-(1 - p)*b*S*I", "I": "b*S*I - p*b*S*I"}, {"S -> I": "(1 - p)*b*S*I"}, False),
        ({"S": "-b*S*(1 - I/K)", "I": "b*S*(1 - I/K)"}, {"S -> I": "b*S*(1 - I/K)"}, False),
        ({"S": "a - p*a", "I": "p*a"}, {"-> S": "(1 - p)*a", "-> I": "p*a"}, False),
        (
            {"I": "-(k + q)*I", "A": "a*I", "B": "b*I"},
            {"I -> A": "a*I", "I -> B": "b*I", "I ->": "q*I"},
            False,
        ),
        ({"I": "-a*I", "A": "p*a*I"}, {"I -> A": "p*a*I", "I ->": "(1 - p)*a*I"}, True),
        ({"I": "-a*I", "V": "K*a*I"}, {"I ->": "a*I", "-> V": "K*a*I"}, True),
        ({"I": "(b - a)*I"}, {"-> I": "b*I", "I ->": "a*I"}, True),
        ({"X": "a*X*(1 - X/K)"}, {"-> X": "a*X", "X ->": "a*X^2/K"}, True),
        ({"A": "-a*A*B", "B": "-a*A*B", "C": "a*A*B"}, {"A + B -> C": "a*A*B"}, True),
        ({"X": "-2*a*X^2", "Y": "a*X^2"}, {"2 X -> Y": "a*X^2"}, True),
        ({"S": "a*N - a*S", "I": "-a*I"}, {"I -> S": "a*I"}, True),
        (
            {"S": "-(b - a*I/(1 + I))*S*I", "I": "(b - a*I/(1 + I))*S*I"},
            {"S -> I": "(b - a*I/(1 + I))*S*I"},
            False,
        ),
        ({"I": "-a*I*(K - T)/K", "T": "a*I*(K - T)/K"}, {"I -> T": "a*I*(K - T)/K"}, False),
        ({"S": "-b*S*(99 - S)", "I": "b*S*(99 - S)"}, {"S -> I": "b*S*(99 - S)"}, False),
        ({"S": "-b*(N - I)*I", "I": "b*S*I"}, {"S -> I": "b*S*I"}, False),
        ({"X": "a*(K - X)"}, {"-> X": "a*K", "X ->": "a*X"}, True),
        ({"X": "b*(K - X)*Y", "Y": "0"}, {"-> X": "b*(K - X)*Y"}, True),
        ({"S": "-(a - b)*S*I", "I": "(a - b)*S*I"}, {"I -> S": "(b - a)*S*I"}, True),
        ({"S": "-q*b*I", "I": "q*b*I"}, {"S -> I": "q*b*I"}, True),
        (
            {"E": "-a*E", "C": "a*E", "I": "p*a*E - I", "A": "(1 - p)*a*E"},
            {"E -> I + C": "p*a*E", "E -> A + C": "(1 - p)*a*E", "I ->": "I"},
            True,
        ),
        (
            {"E": "-a*E", "C": "p*a*E", "I": "p*a*E - I", "A": "(1 - p)*a*E"},
            {"E -> I + C": "p*a*E", "E -> A": "(1 - p)*a*E", "I ->": "I"},
            True,
        ),
        ({"X": "5 - 3*sin(t)"}, {"-> X": "5 - 3*sin(t)"}, False),
        ({"X": "if(t > 1, -a*X, 0)"}, {"X ->": "if(t > 1, a*X, 0)"}, False),
        ({"X": "log(1 - p)*X"}, {"X ->": "(-log(1 - p))*X"}, False),
    ],
)
def test_readings(equations, expected, is_noted):
    scenario = derived(**equations)
    found = moves(scenario)
    assert found.keys() == expected.keys()
    point = {
        **scenario.parameters,
        **dict.fromkeys(equations, 7.0),
        "N": 7.0 * len(equations),
        "t": 2.0,
    }
    for event in scenario.events:
        wanted = hs.load(
            {
                "parameters": {k: v for k, v in point.items() if k != "t"},
                "initial": {"z": 0},
                "equations": {"z": expected[event.move]},
            }
        )
        assert evaluate(event.rate, point) == pytest.approx(evaluate(wanted.equations["z"], point))
    assert bool(scenario.notes) == is_noted
    assert all("[events]" in note for note in scenario.notes)


COEFFICIENTS = [
    "a",
    "b",
    "k",
    "0.5",
    "2",
    "(a + b)",
    "(1 - p)*a",
    "p*a",
    "(1 - p - q)*b",
    "(b - a)",
    "a/(1 + b)",
]
SHAPES = [
    "{x}",
    "{x}*B",
    "{x}*C/N",
    "{x}*(A + q*B)",
    "{x}/(1 + C)",
    "{x}*exp(-A/K)",
    "{x}*(1 - B/K)",
    "{x}*(1 + p*cos(t))",
]


@st.composite
def flows(draw, closed):
    """Equations made by adding up moves, as a paper's are."""
    terms = {key: [] for key in "ABC"}
    for _ in range(draw(st.integers(1, 6))):
        source, *targets = draw(st.permutations("ABC"))
        shape = draw(st.sampled_from(SHAPES)).format(x=source)
        rate = f"{draw(st.sampled_from(COEFFICIENTS))}*{shape}"
        kind = draw(st.sampled_from(["move", "split"] + ([] if closed else ["exit", "arrival"])))
        terms[source].append(f"+ {rate}" if kind == "arrival" else f"- {rate}")
        for target, share in zip(
            targets, {"move": [""], "split": ["q*", "(1 - q)*"]}.get(kind, []), strict=False
        ):
            terms[target].append(f"+ {share}{rate}")
    return {key: " ".join(parts) or "0" for key, parts in terms.items()}


def rates_at(system, point):
    return [evaluate(event.rate, point | dict(system.parameters)) for event in system.events]


@settings(max_examples=300)
@given(flows(closed=False), st.lists(st.integers(1, 400), min_size=4, max_size=4))
def test_derived_events_give_back_the_ode(equations, numbers):
    system = flatten(derived(**equations))
    point = dict(zip("ABCt", map(float, numbers), strict=True))
    rates = rates_at(system, point)
    assert min(rates, default=0) >= 0
    for key, typed in system.equations.items():
        implied = sum(
            rate * event.change.get(key, 0)
            for rate, event in zip(rates, system.events, strict=True)
        )
        assert implied == pytest.approx(
            evaluate(typed, point | dict(system.parameters)), abs=1e-10 * sum(rates)
        )


@settings(max_examples=300)
@given(flows(closed=True))
@example(
    {
        "A": "a*B*(A + q*B) - a*A*(A + q*B)",
        "B": "q*a*A*(A + q*B) - a*B*(A + q*B)",
        "C": "(1 - q)*a*A*(A + q*B)",
    }
)
@example({"A": "q*k*C*B + k*C*(A + q*B)", "B": "(1 - q)*k*C*B", "C": "-k*C*(A + q*B) - k*C*B"})
def test_a_conserved_total_is_conserved_by_every_event(equations):
    scenario = derived(**equations)
    assert [event.move for event in scenario.events if sum(event.change.values())] == []


def test_events_that_disagree_with_the_equations_are_refused():
    document = {"initial": {"X": 5}, "equations": {"X": "-X"}}
    hs.load(document | {"events": {"die": {"move": "X ->", "rate": "X"}}})
    with pytest.raises(hs.InputError, match="does not agree"):
        hs.load(document | {"events": {"die": {"move": "X ->", "rate": "1.01*X"}}})


def test_numbers_that_underflow_end_in_our_own_error():
    with pytest.raises(hs.InputError, match="too large or too small"):
        derived(S="0", L="S/(1e-200*1e-200*L)")


def test_infection_with_the_susceptible_left_implicit_is_one_event():
    document = {
        "infected": ["I"],
        "initial": {"I": 2},
        "equations": {"I": "0.5*I*(20 - I)/20 - 0.25*I"},
    }
    events = hs.load(document).events
    assert {e.move: evaluate(e.rate, {"I": 4.0}) for e in events} == pytest.approx(
        {"-> I": 1.6, "I ->": 1}
    )


def test_a_share_above_one_does_not_quietly_reverse_a_move():
    with pytest.raises(hs.InputError, match=r"\(1 - p\) is -0.2.*S -> I a negative rate"):
        derived(S="-(1 - p)*S*I", I="(1 - p)*S*I").set(p=1.2)


def test_a_rate_keeps_the_words_it_was_typed_in():
    assert moves(hs.load("screening"))["S -> I1"] == "force*S"
