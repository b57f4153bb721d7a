import math

import numpy as np
import pytest

from hivstoch.analysis.stability.next_generation import r0
from hivstoch.analysis.stability.vector_field import OdeSystem, VectorField
from hivstoch.errors import InputError
from hivstoch.expressions.empty_groups import with_zero_shares
from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.parser import parse
from hivstoch.model.flatten import flatten
from tests.analysis.models import model


@pytest.mark.parametrize(
    ("text", "expected"),
    [("X/X", 0), ("Y*(X/(X + X))/Y", 0), ("1 - X/X", 1), ("Y/X", math.inf), ("1/Y", 0.25)],
)
def test_a_quotient_with_a_zero_numerator_is_zero(text, expected):
    values = {"X": 0.0, "Y": 4.0}
    assert evaluate(with_zero_shares(parse(text, values)), values) == expected


def test_r0_counts_a_share_of_an_empty_group_as_zero():
    events = {"S -> I": "3*I*(1 - P/(P + Q))", "I -> S": "2*I", "P -> Q": "P"}
    assert r0(flatten(model({"S": 99, "I": 1, "P": 0, "Q": 0}, events))) == pytest.approx(1.5)


def test_rates_at_empty_compartments_follow_the_rule_or_else_take_their_limit():
    events = {"I -> P": "5*I/(I + P)", "P -> 2 P": "P*log(10/P)"}
    system, empty = flatten(model({"I": 1, "P": 1}, events)), np.zeros(2)
    ode = OdeSystem(VectorField(system.events, ["I", "P"]), {}, empty)
    assert ode.rates(empty) == pytest.approx([0, 0], abs=1e-50)


def test_a_share_of_the_infected_that_rounds_to_zero_over_zero_is_not_taken_for_zero():
    events = {"S -> I": "3*I*(1 - exp(-I))/(1 - exp(-2*I))", "I -> S": "I"}
    with pytest.raises(InputError, match="not a number"):
        r0(flatten(model({"S": 99, "I": 1}, events)))
