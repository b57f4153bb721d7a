"""A small epidemic, and ways to read a figure back."""

import numpy as np

TITLE = "From $5 to $x^{ <script>alert(1)</script> & 艾滋"
SIR = {
    "title": TITLE,
    "time_unit": "day",
    "infected": ["I", "_late"],
    "parameters": {"beta": {"value": 1.5, "about": "<b>contacts</b> at $1 or $^"}, "gamma": 1.0},
    "initial": {"S": 40, "I": 3, "_late": 0},
    "equations": {
        "S": "-beta*S*(I + _late)/40",
        "I": "beta*S*(I + _late)/40 - gamma*I",
        "_late": "gamma*I - 2*_late",
    },
    "run": {"until": 8, "every": 0.25, "replicates": 60, "seed": 1, "method": "exact"},
}


def lines(ax, label):
    return [line.get_xydata() for line in ax.lines if line.get_label() == label]


def line(ax, label):
    (only,) = lines(ax, label)
    return only


def band(ax, number, xs):
    """The lower and upper edge of a shaded range at each of `xs`."""
    x, y = ax.collections[number].get_paths()[0].vertices.T
    return np.array([(y[x == at].min(), y[x == at].max()) for at in xs])


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def titles(figure):
    return [ax.get_title("left") for ax in figure.axes]


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]
