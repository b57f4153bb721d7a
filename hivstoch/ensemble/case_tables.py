"""What the moves of individuals say about cases: who infected whom, and how long things took.

A case is one spell in the infected compartments, so someone infected twice is two cases.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hivstoch.storage.result_base import Section

_WHO = ["replicate", "person"]


def _spells(people: pd.DataFrame, infected: Sequence[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The moves that begin a case, and every move of a case, each with that case's number."""
    moves = people.reset_index(drop=True).assign(order=np.arange(len(people)))
    was, now = moves["from"].isin(infected), moves["to"].isin(infected)
    begins = now & ~was
    moves["case"] = (begins.cumsum() - 1).where(begins)
    moves = moves[was | now].copy()
    moves["case"] = moves.groupby(_WHO)["case"].ffill().astype(np.int64)
    return moves[begins[moves.index]].reset_index(drop=True), moves


def cases(people: pd.DataFrame, infected: Sequence[str]) -> pd.DataFrame:
    first, moves = _spells(people, infected)
    leaving = moves[~moves["to"].isin(infected)].set_index("case")["time"]
    caused = first[first["infector"].notna()].astype({"infector": np.int64})
    sources = first[[*_WHO, "order", "case", "time", "event"]].rename(
        columns={"person": "infector"}
    )
    links = pd.merge_asof(
        caused, sources, on="order", by=["replicate", "infector"], suffixes=("", "_source")
    )
    links = links.set_index("case")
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
    """With no compartment in `to`, the time to leaving the population."""
    first, moves = _spells(people, infected)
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
    counts = all_cases["infector_stage"].value_counts().reindex(list(infected), fill_value=0)
    shares = counts / counts.sum() if counts.sum() else np.nan
    return pd.DataFrame({"infections": counts, "share": shares}).rename_axis("stage").reset_index()


def sections(people: pd.DataFrame, infected: Sequence[str], until: float) -> list[Section]:
    """Short tables for a reader."""
    found, where = (
        cases(people, infected),
        f"in the first {people['replicate'].nunique():,} replicates",
    )
    groups = {
        "secondary cases of an initial case": found.loc[found["initial"], "secondary_cases"],
        "secondary cases of a later case": found.loc[~found["initial"], "secondary_cases"],
        "generation time": found["generation_time"].dropna(),
    }
    spread = [(label, len(v), v.mean(), v.std(), v.median()) for label, v in groups.items()]
    rows = []
    for label, to in [*((key, [key]) for key in infected[:8]), ("exit (death)", [])]:
        waits = time_to(people, infected, until, to).query("not initial")
        reached, counts = (
            waits.loc[waits["outcome"] == "reached", "duration"],
            waits["outcome"].value_counts(),
        )
        if reached.gt(0).any():
            rows.append(
                (
                    label,
                    len(reached),
                    counts.get("left", 0),
                    counts.get("censored", 0),
                    reached.median(),
                )
            )
    columns = ["to", "reached", "left first", "censored", "median time if reached"]
    return [
        (f"Infections caused by each stage, {where}", by_stage(found, infected)),
        (
            f"Transmission up to the end of the run, {where}",
            pd.DataFrame(spread, columns=["of", "cases", "mean", "sd", "median"]),
        ),
        (f"From infection onwards, {where}", pd.DataFrame(rows, columns=columns)),
    ]
