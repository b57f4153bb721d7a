"""The scenario: one immutable, checked description that every solver and analysis reads."""

from __future__ import annotations

import copy
import html
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hivstoch.errors import InputError, suggest
from hivstoch.expressions.lexer import plain
from hivstoch.expressions.tree import Expr
from hivstoch.model.actions import Action
from hivstoch.model.derivation.derive import Reading
from hivstoch.model.distributions.observations import Observation
from hivstoch.model.distributions.priors import Prior
from hivstoch.model.elements import Event, Schedule, Settings
from hivstoch.model.strata.layout import Layout
from hivstoch.model.strata.subscripts import bare
from hivstoch.model.values import ReadOnlyDict, as_mapping, native


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """A checked model with its run settings. Make one with `hivstoch.load`.

    A scenario is immutable: `set` and `with_settings` return changed copies. Expressions are held
    as trees, and `str` gives their text.

    Attributes
    ----------
    name : str
        The built-in name, or the file's name without its suffix.
    title, source, about, time_unit : str
        The descriptions at the top of the file.
    compartments, infected : tuple of str
        The names of all compartments in order, and of the infected ones.
    infection_events : tuple of str
        The names of the events that count as new infections, if the file lists them.
    strata : mapping of str to tuple of str
        The levels of each stratum. The other attributes hold cells, such as 'I[women,20-24]'.
    parameters, initial : mapping of str to float
        Parameter values and start values, before any scaling. A scheduled parameter has its value
        at the start.
    meanings : mapping of str to str
        The `about` text of each parameter and compartment that has one.
    definitions, equations : mapping of str to expression
        The [definitions], and the right-hand side of each ODE in [equations].
    events : tuple
        The events, as given or as derived from the equations. Each has a `name`, a `move` such as
        'S -> I', and a `rate` or a `wait`.
    outputs : mapping
        For each output, an expression or the names of the events that it counts.
    periods : mapping of str to float
        The `over` of each count that has one.
    schedules, sweep, printed : mapping
        The sections of those names.
    actions : tuple
        The [[actions]], in order.
    priors : mapping
        The prior of each name that has one. `str` describes it, and `quantile` gives its values.
    observations : mapping
        For each series of data: its `distribution`, `of`, `times` and `values`.
    settings : Settings
        The [run] section with its defaults: `start`, `until`, `every`, `replicates`, `seed`,
        `method` and `scale`.
    notes : tuple of str
        The choices made where the equations allow more than one set of events.

    Examples
    --------
    >>> import hivstoch as hs
    >>> scenario = hs.load("screening")
    >>> scenario.compartments
    ('S', 'I1', 'I2', 'A')
    >>> scenario.parameters["theta"]
    0.015
    """

    name: str
    title: str
    source: str
    about: str
    time_unit: str
    infected: tuple[str, ...]
    infection_events: tuple[str, ...]
    parameters: Mapping[str, float]
    initial: Mapping[str, float]
    meanings: Mapping[str, str]
    definitions: Mapping[str, Expr]
    equations: Mapping[str, Expr]
    events: tuple[Event, ...]
    outputs: Mapping[str, Expr | tuple[str, ...]]  # an expression, or the events to count
    periods: Mapping[str, float]
    schedules: Mapping[str, Schedule]
    actions: tuple[Action, ...]
    priors: Mapping[str, Prior]
    sweep: Mapping[str, tuple[float, ...] | str]
    printed: Mapping[str, Any]
    settings: Settings
    notes: tuple[str, ...]
    reading: Reading = field(repr=False)  # of the equations as events
    # Definitions and derived parameters, with every definition that they use substituted in.
    expansions: Mapping[str, Expr] = field(repr=False)
    starts: Mapping[str, Expr] = field(repr=False)  # start values, in dependency order
    formulas: Mapping[str, Expr] = field(repr=False)  # parameters and start values, as typed
    period_formulas: Mapping[str, Expr] = field(repr=False)
    # What each name's draw becomes, as an expression of that name; None if draws are ignored
    adjustments: Mapping[str, Expr | None] = field(repr=False)
    in_people: Mapping[str, bool] = field(repr=False)  # each output's `people` key, if given
    document: Mapping[str, Any] = field(repr=False)  # the plain data that it was built from
    rebuild: Callable[[dict[str, Any], str], Scenario] = field(repr=False)  # (document, name)
    merged: Callable[..., dict[str, Any]] = field(repr=False)  # (document, changes)
    with_new_values: Callable[..., Any] = field(repr=False)  # (scenario, values)
    layout: Layout = field(repr=False, default=Layout())  # the strata of each name
    observations: Mapping[str, Observation] = field(default_factory=dict)
    used_names: frozenset[str] = field(repr=False, default=frozenset())  # in any expression
    # The cells that `set` has given a value of their own, which a table's draws do not replace
    set_cells: frozenset[str] = field(repr=False, default=frozenset())
    stored_in: Path | None = field(repr=False, default=None)  # the result folder it was read from
    caveats: tuple[str, ...] = field(repr=False, default=())  # for the notes of its next result

    @property
    def compartments(self) -> tuple[str, ...]:
        """The names of the compartments, in the order of [initial]."""
        return tuple(self.initial)

    @property
    def refusal(self) -> str:
        """Why the events derived from the equations must not be simulated, if so."""
        return self.reading.refusal

    @property
    def strata(self) -> Mapping[str, tuple[str, ...]]:
        """The levels of each stratum, in the order of [strata]."""
        return ReadOnlyDict(self.layout.strata.levels)

    def levels_of(self, name: str) -> dict[str, str]:
        """Return the level that a cell has in each of its strata.

        Parameters
        ----------
        name : str
            The name of a compartment, parameter, definition, event or output.

        Returns
        -------
        dict
            The level by stratum. It is empty for a total, and for any name that is not a cell.

        Examples
        --------
        >>> import hivstoch as hs
        >>> sex = {"levels": ["women", "men"], "index": "k"}
        >>> rules = {"initial": {"X[k]": 9}, "equations": {"X[k]": "-X[k]"}}
        >>> scenario = hs.load({"strata": {"sex": sex}, **rules})
        >>> scenario.levels_of("X[men]"), scenario.levels_of("X")
        ({'sex': 'men'}, {})
        """
        return self.layout.levels_of(name)

    def set(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Scenario:
        """Return a copy with other parameter values or start values.

        Parameters
        ----------
        values : dict or row of a DataFrame, optional
            New values by name, each a number or an expression in a string. With strata, a name is
            bare for all its cells, or has subscripts, and its value may be a list. In its own
            expression a name stands for its value before, as in ``beta="0.7*beta"``.
        **more : float or str
            Further values, which take precedence over `values`.

        Returns
        -------
        Scenario
            The changed copy. Values derived from those set are computed again, and a scheduled
            parameter that is set loses its schedule. A name that is set is not drawn any more,
            but an expression of the name itself applies to each draw, or to each value of a
            schedule.

        Raises
        ------
        InputError
            If a name is neither a parameter nor a compartment, or a value is invalid.

        Examples
        --------
        >>> import hivstoch as hs
        >>> changed = hs.load("screening").set(theta="2*mu", I1=50)
        >>> changed.parameters["theta"], changed.initial["I1"]
        (0.04, 50.0)
        """
        named = {} if values is None else as_mapping(values)
        if named is None:
            raise InputError(
                "set takes names with their values: a dict, a row of a DataFrame, or keywords. "
                f"It cannot take {str(native(values))[:80]}."
            )
        changes = {}
        for given, value in {**named, **more}.items():
            key = plain(str(given), subscripts=True)
            try:
                cell = self.layout.cells(key)[0]
            except InputError as error:
                raise InputError(f"Cannot set '{key}': {error}") from None
            if cell not in self.parameters and cell not in self.initial:
                hint = suggest(
                    bare(key), dict.fromkeys(map(bare, [*self.parameters, *self.initial]))
                )
                if bare(key) in self.parameters or bare(key) in self.initial:
                    hint = f" {bare(key)} has no strata."
                if key in vars(self.settings):
                    flag = f", or give --{key}" * (key != "start")
                    hint = f" It is a run setting: change it in [run]{flag}."
                if bare(key) in map(bare, self.document.get("definitions", ())):
                    hint = " It is a definition: set the parameters that it is made of."
                raise InputError(
                    f"Cannot set '{key}': no parameter or compartment has that name.{hint}"
                )
            value = native(value)
            if value is None or isinstance(value, Mapping):
                raise InputError(f"Cannot set '{key}' to {value}: give a number or an expression.")
            changes[key] = value
        document, cells = self.with_new_values(self, changes)
        return replace(self.keeping_events(document), set_cells=self.set_cells | cells)

    def keeping_set_values(self, drawn: Iterable[str]) -> Scenario:
        """Return the scenario whose [adjustments] fix those of the `drawn` names that were set."""
        cells = [c for key in drawn for c in self.layout.cells(key) if c in self.set_cells]
        fixed = {c: False for c in cells if self.adjustments.get(c, True) is not None}
        if not fixed:
            return self
        return self.rebuild(self.merged(self.to_dict(), {"adjustments": fixed}), self.name)

    def keeping_events(self, document: dict[str, Any]) -> Scenario:
        """Build `document`. If its new values change the events, as a zero can, read the equations
        with the present values instead (`read_as`), provided that this restores the events."""
        moves = [event.move for event in self.events]
        changed = self.rebuild(document, self.name)
        if [event.move for event in changed.events] == moves:
            return changed
        typed, earlier = document.get("parameters", {}), {}
        for key, value in changed.parameters.items():
            is_formula = key in self.expansions or (key not in typed and key in changed.expansions)
            if (
                value != self.parameters.get(key, value)
                and not is_formula
                and key not in changed.schedules
            ):
                entry = typed.get(key, value)
                table = entry if isinstance(entry, dict) else {"value": entry}
                earlier[key] = table | {"read_as": table.get("read_as", self.parameters[key])}
        kept = self.rebuild(self.merged(document, {"parameters": earlier}), self.name)
        return kept if [event.move for event in kept.events] == moves else changed

    def with_settings(self, **settings: Any) -> Scenario:
        """Return a copy with other [run] settings.

        Parameters
        ----------
        **settings
            Any of `start`, `until`, `every`, `replicates`, `seed`, `method` and `scale`. One given
            as None is left as it is.

        Returns
        -------
        Scenario
            The changed copy.

        Raises
        ------
        InputError
            If a setting is unknown or its value is invalid.

        Examples
        --------
        >>> import hivstoch as hs
        >>> hs.load("screening").with_settings(until=20, seed=1).settings.until
        20.0
        """
        changes = {key: value for key, value in settings.items() if value is not None}
        if not changes:
            return self
        document = self.to_dict()
        document["run"] = document.get("run", {}) | changes
        built = self.rebuild(document, self.name)
        return replace(
            built, set_cells=self.set_cells, stored_in=self.stored_in, caveats=self.caveats
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the scenario as plain data, laid out like a scenario file.

        Returns
        -------
        dict
            A new copy that `hivstoch.load` accepts, with `extends` and tables resolved.

        Examples
        --------
        >>> import hivstoch as hs
        >>> document = hs.load("screening").to_dict()
        >>> document["outputs"] = {"living_with_hiv": "I1 + I2 + A"}
        >>> list(hs.load(document).outputs)
        ['living_with_hiv']
        """
        return copy.deepcopy(dict(self.document))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Scenario):
            return NotImplemented
        return self.compartments == other.compartments and self.document == other.document

    def __hash__(self) -> int:
        return hash(self.compartments)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.rebuild, (self.to_dict(), self.name), {"set_cells": self.set_cells}

    def __repr__(self) -> str:
        head = (
            f"Scenario {self.name!r}: {len(self.initial)} compartments, {len(self.events)} events"
        )
        if (strata := self.layout.strata).levels:
            shapes = {key: self.layout.values.get(key, ()) for key in map(bare, self.initial)}
            by = (f"{key} ({len(levels)})" for key, levels in strata.levels.items())
            rules = (strata.example(*pair) for pair in shapes.items())
            return f"{head}\n  {', '.join(rules)}\n  by {', '.join(by)}"
        width = max((len(event.move) for event in self.events), default=0)
        rows = [f"  {event.move:<{width}}  {event.wait or event.rate}" for event in self.events]
        more = [f"  ... and {len(rows) - 30} more"] if len(rows) > 30 else []
        return "\n".join([head, *rows[:30], *more])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
