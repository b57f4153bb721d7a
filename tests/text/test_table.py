"""Numbers and tables as text."""

import numpy as np
import pandas as pd
import pytest
from markupsafe import Markup

from hivstoch.text.numbers import percent, rough_percent, rounded
from hivstoch.text.table import Table


@pytest.mark.parametrize(
    ("function", "value", "text"),
    [
        (rounded, 12345.6, "12,346"),
        (rounded, -0.0, "0"),
        (rounded, np.int64(7), "7"),
        (rounded, np.True_, "yes"),
        *[(rounded, missing, "-") for missing in (None, np.nan, pd.NA)],
        (percent, 0.12345, "12.3%"),
        (percent, 0.999996, "99.9996%"),
        (percent, 1, "100%"),
        (percent, 2e-9, "2e-09"),
        (rough_percent, 12.34, "1,200%"),
    ],
)
def test_numbers(function, value, text):
    assert function(value) == text


def test_columns_are_aligned_by_their_type_and_a_long_table_is_cut():
    frame = pd.DataFrame({"name": ["10", "2", "3"], "gap": [0.5, np.nan, 1.0]})
    table = Table.of("Gaps", frame, {"gap": percent})
    assert table.numeric == [False, True]
    assert table.text(2).split("\n") == [
        "Gaps",
        "name        gap",
        "10          50%",
        "2             -",
        "and 1 more",
    ]


def test_html_escapes_all_but_markup():
    html = Table("", ["<a>{}", "b", "c"], [("<x>{0}", Markup("<i>y</i>"), 2)]).html()
    assert '<th scope="col">&lt;a&gt;{}</th>' in html
    assert '<td>&lt;x&gt;{0}</td><td><i>y</i></td><td class="number">2</td>' in html
