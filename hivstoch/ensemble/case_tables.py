"""Tables of cases, built from the log of each person's moves between compartments.

A case is one episode in the infected compartments, so someone infected twice is two cases.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hivstoch.ensemble.levels import bare_names
from hivstoch.model.strata.subscripts import bare
from hivstoch.text.table import Table

_PERSON = ["replicate", "person"]


def _episodes(people: pd.DataFrame, infected: Sequence[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the moves that begin a case, and all moves of cases, each with its case number."""
    moves = people.reset_index(drop=True).assign(order=np.arange(len(people)))
    was, now = moves["from"].isin(infected), moves["to"].isin(infected)
    begins = now & ~was
    moves["case"] = (begins.cumsum() - 1).where(begins)
    moves = moves[was | now].copy()
    moves["case"] = moves.groupby(_PERSON)["case"].ffill().astype(np.int64)
    return moves[begins[moves.index]].reset_index(drop=True), moves


def cases(people: pd.DataFrame, infected: Sequence[str]) -> pd.DataFrame:
    """Return a row for each case, with its infector, generation time and secondary cases."""
    first, moves = _episodes(people, infected)
    leaving = moves[~moves["to"].isin(infected)].set_index("case")["time"]
    caused = first[first["infector"].notna()].astype({"infector": np.int64})
    sources = first[[*_PERSON, "order", "case", "time", "event"]].rename(
        columns={"person": "infector"}
    )
    links = pd.merge_asof(
        caused, sources, on="order", by=["replicate", "infector"], suffixes=("", "_source")
    ).set_index("case")
    # Someone present at the start was infected at a time that is not known.
    generation = (links["time"] - links["time_source"]).where(links["event_source"] != "start")
    offspring = np.bincount(links["case_source"].to_numpy(np.int64), minlength=len(first))
    return pd.DataFrame(
        {
            "replicate": first["replicate"],
            "person": first["person"],
            "infected_at": first["time"],
            "initial": first["event"] == "start",
            "infector": first["infector"].astype("Int64"),
            "infector_stage": first["infector_stage"],
            "generation_time": generation.reindex(first.index),
            "secondary_cases": offspring,
            "ended_at": leaving.reindex(first.index),
        }
    )


def time_to(
    people: pd.DataFrame, infected: Sequence[str], until: float, to: Sequence[str]
) -> pd.DataFrame:
    """Return each case's time to entering one of `to`, or if that is empty, to leaving."""
    first, moves = _episodes(people, infected)
    arrives = moves["to"].isin(to) if to else moves["to"].isna()
    reached = moves[arrives].groupby("case")["time"].first().reindex(first.index)
    left = moves[~moves["to"].isin(infected)].set_index("case")["time"].reindex(first.index)
    return pd.DataFrame(
        {
            "replicate": first["replicate"],
            "person": first["person"],
            "initial": first["event"] == "start",
            "duration": reached.fillna(left).fillna(until) - first["time"],
            "outcome": np.select([reached.notna(), left.notna()], ["reached", "left"], "censored"),
        }
    )


def by_stage(all_cases: pd.DataFrame, infected: Sequence[str]) -> pd.DataFrame:
    """Return the number and share of infections caused from each infected compartment."""
    counts = all_cases["infector_stage"].value_counts().reindex(list(infected), fill_value=0)
    shares = counts / counts.sum() if counts.sum() else np.nan
    return pd.DataFrame({"infections": counts, "share": shares}).rename_axis("stage").reset_index()


def without_levels(compartments: pd.Series) -> pd.Series:
    """Return a column of compartments with each cell replaced by its bare name."""
    return compartments.astype(object).map(bare, na_action="ignore")


def summaries(people: pd.DataFrame, infected: Sequence[str], until: float) -> dict[str, Table]:
    """Return the short tables of cases that a run prints, by the name of their CSV file."""
    found = cases(people, infected)
    where = f"in the first {people['replicate'].nunique():,} replicates"
    groups = {
        "secondary cases of an initial case": found.loc[found["initial"], "secondary_cases"],
        "secondary cases of a later case": found.loc[~found["initial"], "secondary_cases"],
        "generation time": found["generation_time"].dropna(),
    }
    spread = [(label, len(v), v.mean(), v.std(), v.median()) for label, v in groups.items()]
    rows = []
    stages = {key: [cell for cell in infected if bare(cell) == key] for key in bare_names(infected)}
    for label, to in [*list(stages.items())[:8], ("exit (death)", [])]:
        waits = time_to(people, infected, until, to).query("not initial")
        reached = waits.loc[waits["outcome"] == "reached", "duration"]
        left, censored = (int(waits["outcome"].eq(key).sum()) for key in ("left", "censored"))
        if reached.gt(0).any():
            rows.append((label, len(reached), left, censored, reached.median()))
    sources = by_stage(
        found.assign(infector_stage=without_levels(found["infector_stage"])), [*stages]
    )
    columns = ["to", "reached", "left first", "censored", "median time if reached"]
    return {
        "infections_by_stage": Table.of(f"Infections caused by each stage, {where}", sources),
        "transmission": Table(
            f"Transmission up to the end of the run, {where}",
            ["of", "cases", "mean", "sd", "median"],
            spread,
        ),
        "from_infection": Table(f"From infection onwards, {where}", columns, rows),
    }
