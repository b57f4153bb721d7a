"""The scenario: one immutable, checked description that every solver and analysis reads."""

from __future__ import annotations

import copy
import html
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from hivstoch.errors import InputError, suggest
from hivstoch.expressions.lexer import plain
from hivstoch.expressions.tree import Expr
from hivstoch.model.actions import Action
from hivstoch.model.elements import Event, Schedule, Settings
from hivstoch.model.values import as_mapping, native


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """Compartments, parameters, events and run settings. Make one with `hivstoch.load`.

    `parameters` and `initial` hold numbers, before any scaling; a scheduled parameter has its
    value at the start. `notes` say which reading was taken where the equations allow two.
    """

    name: str
    title: str
    source: str
    about: str
    time_unit: str
    infected: tuple[str, ...]
    parameters: Mapping[str, float]
    initial: Mapping[str, float]
    meanings: Mapping[str, str]
    definitions: Mapping[str, Expr]
    equations: Mapping[str, Expr]
    events: tuple[Event, ...]
    outputs: Mapping[str, Expr | tuple[str, ...]]  # an expression, or the events to count
    schedules: Mapping[str, Schedule]
    actions: tuple[Action, ...]
    sweep: Mapping[str, tuple[float, ...] | str]
    printed: Mapping[str, Any]
    settings: Settings
    notes: tuple[str, ...]
    # Each definition and each parameter made of others, in terms of what is left.
    expansions: Mapping[str, Expr] = field(repr=False)
    starts: Mapping[str, Expr] = field(repr=False)  # the start values, each after those it uses
    in_people: Mapping[str, bool] = field(repr=False)  # what outputs declare with `people`
    document: Mapping[str, Any] = field(repr=False)
    rebuild: Callable[[dict[str, Any], str], Scenario] = field(repr=False)  # from such a document
    used_names: frozenset[str] = field(
        repr=False, default=frozenset()
    )  # the names in its expressions

    @property
    def compartments(self) -> tuple[str, ...]:
        return tuple(self.initial)

    def set(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Scenario:
        """A copy with other parameters or start values, each a number or an expression.

        `values` is a dict or a row of a DataFrame. Setting a scheduled parameter replaces its
        schedule with that value.
        """
        named = {} if values is None else as_mapping(values)
        if named is None:
            raise InputError(
                "set takes names with their values: a dict, a row of a DataFrame, or keywords. "
                f"It cannot take {str(native(values))[:80]}."
            )
        document = self.to_dict()
        for given, value in {**named, **more}.items():
            key = plain(str(given))
            if key not in self.parameters and key not in self.initial:
                hint = suggest(key, [*self.parameters, *self.initial])
                if key in vars(self.settings):
                    hint = f" It is a run setting: use --{key}, or {key}= in the call."
                if key in self.definitions:
                    hint = " It is a definition: set the parameters that it is made of."
                raise InputError(
                    f"Cannot set '{key}': no parameter or compartment has that name.{hint}"
                )
            value = native(value)
            if value is None or isinstance(value, Mapping):
                raise InputError(f"Cannot set '{key}' to {value}: give a number or an expression.")
            section = document.setdefault("initial" if key in self.initial else "parameters", {})
            about = self.meanings.get(key)
            section[key] = {"value": value, "about": about} if about else value
            document.get("schedules", {}).pop(key, None)
        return self.rebuild(document, self.name)

    def with_settings(self, **settings: Any) -> Scenario:
        """A copy with other [run] settings. A setting given as None stays as it is."""
        changes = {key: value for key, value in settings.items() if value is not None}
        if not changes:
            return self
        document = self.to_dict()
        document["run"] = document.get("run", {}) | changes
        return self.rebuild(document, self.name)

    def to_dict(self) -> dict[str, Any]:
        """The scenario as `hivstoch.load` takes it, with `extends` and tables resolved."""
        return copy.deepcopy(dict(self.document))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Scenario):
            return NotImplemented
        return self.compartments == other.compartments and self.document == other.document

    def __hash__(self) -> int:
        return hash(self.compartments)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.rebuild, (self.to_dict(), self.name)

    def __repr__(self) -> str:
        width = max((len(event.move) for event in self.events), default=0)
        rows = [f"  {event.move:<{width}}  {event.wait or event.rate}" for event in self.events]
        more = [f"  ... and {len(rows) - 30} more"] if len(rows) > 30 else []
        head = f"Scenario {self.name!r}: {len(self.initial)} compartments, {len(rows)} events"
        return "\n".join([head, *rows[:30], *more])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
