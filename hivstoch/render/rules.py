"""A stratified scenario's subscripted rules, parsed so that they can be written out."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

from hivstoch.expressions.parser import parse
from hivstoch.expressions.tree import Expr, num
from hivstoch.model.elements import Event, Wait, parse_move
from hivstoch.model.loading.counts import infections_name
from hivstoch.model.scenario import Scenario
from hivstoch.model.strata.subscripts import bare
from hivstoch.render.regrouping import regrouped

_NAMED = ("initial", "parameters", "schedules", "definitions", "outputs")


class Rules:
    """The entries of `Scenario.document`, by their keys as typed."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        names = {bare(key) for section in _NAMED for key in self.section(section)}
        indices = scenario.layout.strata.stratum_of
        self._known = {*names, *indices, "t", "pi", infections_name(names)}

    def section(self, key: str) -> Any:
        return self.scenario.document.get(key, {})

    def tree(self, value: Any) -> Expr:
        """Return the tree of a number or an expression, with its subscripts and sums kept."""
        return parse(value, self._known, is_rule=True) if isinstance(value, str) else num(value)

    def trees(self, section: str) -> dict[str, Expr]:
        return {key: self.tree(value) for key, value in self.section(section).items()}

    @cached_property
    def events(self) -> list[Event]:
        """The rules of [events], or else the derived events grouped back into rules."""
        if not self.section("events"):
            return regrouped(self.scenario, self.trees("equations"))
        compartments = set(map(bare, self.section("initial")))
        found = []
        for key, entry in self.section("events").items():
            sides, wait = parse_move(entry["move"], compartments, key=bare), None
            if "wait" in entry:
                sizes = {k: self.tree(v) for k, v in entry["wait"].items() if k != "distribution"}
                wait = Wait(entry["wait"]["distribution"], **sizes)
            found.append(Event(key, *sides, self.tree(entry.get("rate", 0)), wait))
        return found


@lru_cache(maxsize=1)
def rules_of(scenario: Scenario) -> Rules:
    """Return a scenario's rules. The last are kept, since a page asks for them several times."""
    return Rules(scenario)


def shown_events(scenario: Scenario) -> Sequence[Event]:
    """Return the events as a reader sees them: with strata, as rules."""
    return rules_of(scenario).events if scenario.strata else scenario.events
