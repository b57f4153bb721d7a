"""Paths and reference values shared by the tests."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
BUILT_INS = ["sicat", "seir", "slita", "screening"]
PAPERS = json.loads((DATA / "reference" / "papers.json").read_text(encoding="utf-8"))
EXTINCTIONS = json.loads((DATA / "reference" / "extinction.json").read_text(encoding="utf-8"))
EXPECTED = json.loads((DATA / "cases" / "expected.json").read_text(encoding="utf-8"))


def case(name):
    return DATA / "cases" / f"{name}.toml"


def model(initial, events, until=1, every=None, **more):
    """A scenario document from events given as {move: rate}."""
    listed = {
        f"e{k}": {"move": move, "rate": rate} for k, (move, rate) in enumerate(events.items())
    }
    return {
        "initial": initial,
        "events": listed,
        "run": {"until": until, "every": every or until},
        **more,
    }


def values(result, variable, time=None):
    """One variable at one time, by default the last, in every kept replicate."""
    table = result.trajectories
    time = table["time"].max() if time is None else time
    return table.loc[table["time"] == time, variable].to_numpy(dtype=float)


def moments_agree(sample, mean, sd, *, mean_slack=0.0, sd_slack=0.0):
    """Within 4.5 standard errors, and beyond that within the given shares."""
    if sd == 0:
        return bool(np.all(sample == mean))
    squares = (sample - mean) ** 2
    sd_error = squares.std() / np.sqrt(len(sample)) / (2 * sd)
    mean_is_close = abs(sample.mean() - mean) <= 4.5 * sd / np.sqrt(len(sample)) + mean_slack * abs(
        mean
    )
    return bool(
        mean_is_close and abs(np.sqrt(squares.mean()) - sd) <= 4.5 * sd_error + sd_slack * sd
    )


def same_distribution(first, second):
    """Neither the means nor the whole distributions differ at a level of about 1 in 100,000."""
    error = np.sqrt(first.var() / len(first) + second.var() / len(second))
    means_agree = abs(first.mean() - second.mean()) <= 4.5 * error
    return bool(means_agree and stats.ks_2samp(first, second, method="asymp").pvalue > 1e-5)


def assert_same_result(first, second):
    for table in ("summary", "trajectories", "outcomes"):
        pd.testing.assert_frame_equal(
            getattr(first, table), getattr(second, table), check_exact=True
        )


def command(*words):
    """The arguments that run hivstoch in a process of its own."""
    return [sys.executable, "-m", "hivstoch", *map(str, words)]


def fault(name):
    """An input that is easy to get wrong."""
    return next((DATA / "faults").glob(f"{name}.*"))
