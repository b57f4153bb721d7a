"""The flat form of a scenario that solvers read: definitions written out, the scale applied."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hivstoch.errors import InputError, warn
from hivstoch.model import limits
from hivstoch.model.drift import drift
from hivstoch.model.evaluate import constant, evaluate
from hivstoch.model.expr import Expr, num, number_text, substitute, total
from hivstoch.model.infection import infections, transmitting
from hivstoch.model.parts import Action, Event, Schedule, Wait
from hivstoch.model.scaling import Scaling
from hivstoch.model.scenario import Scenario
from hivstoch.model.sections import infections_name


@dataclass(frozen=True)
class Watch:
    """A total whose first time at zero is recorded, and on which a replicate can be stopped.

    It is the sum of `members`. A sweep whose points have different members lists them all in
    `among`, so that one kernel serves every point.
    """

    members: tuple[str, ...]
    among: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class System:
    """Every expression here uses only compartments, `parameters` and the time `t`.

    Outputs may also use counters. A scheduled parameter has its starting value in `parameters`.
    A wait's arguments are plain numbers.
    """

    initial: Mapping[str, float]  # scaled, not rounded
    parameters: Mapping[str, float]  # only those not made of other parameters
    events: tuple[Event, ...]
    equations: Mapping[str, Expr]  # as typed if they were, else as the events imply
    counters: Mapping[str, tuple[int, ...]]  # the positions of the events that each one counts
    outputs: Mapping[str, Expr]
    variables: tuple[str, ...]  # what is recorded: compartments, outputs and counters, in order
    schedules: Mapping[str, Schedule]
    actions: tuple[Action, ...]
    watches: Mapping[str, Watch]  # "transmission" and "infection", if there is `infected`
    infected: tuple[str, ...]
    infections: str | None  # the name of the counter of new infections
    start: float
    until: float

    @cached_property
    def compartments(self) -> tuple[str, ...]:
        return tuple(self.initial)

    @cached_property
    def assigned(self) -> tuple[str, ...]:
        """The parameters that actions change, which each replicate therefore has for itself."""
        keys = (key for action in self.actions for key in action.set if key in self.parameters)
        return tuple(dict.fromkeys(keys))

    @cached_property
    def varying(self) -> frozenset[str]:
        """The names, compartments aside, whose values can change during a run."""
        return frozenset({"t", *self.schedules, *self.assigned})

    @cached_property
    def changes(self) -> list[dict[str, int]]:
        """What each event does to the compartments and the counters."""
        found = [dict(event.change) for event in self.events]
        for key, counted in self.counters.items():
            for position in counted:
                found[position][key] = 1
        return found

    @property
    def counter_rates(self) -> dict[str, Expr]:
        """The equation of each counter: the sum of the rates of the events that it counts."""
        return {key: total(self.events[j].rate for j in js) for key, js in self.counters.items()}

    @property
    def has_waits(self) -> bool:
        return any(event.wait for event in self.events)

    def parameters_at(self, time: float | np.ndarray) -> dict[str, float | np.ndarray]:
        """The parameters and `t` at a time or times, with schedules applied but not actions."""
        scheduled = {key: schedule.at(time) for key, schedule in self.schedules.items()}
        return {**self.parameters, **scheduled, "t": time}

    def whole_initial(self) -> dict[str, float]:
        """The start in whole people. Warns if rounding changes it, and refuses beyond 1%."""
        whole = {key: float(round(min(value, 1e300))) for key, value in self.initial.items()}
        for key, value in self.initial.items():
            gap, text = abs(whole[key] - value), f"{key} starts at {value:.15g}"
            if value > limits.COUNT:
                raise InputError(f"{text}, more than can be counted exactly ({limits.COUNT:.3g}).")
            if gap > 0.01 * value and gap > 1e-12:
                raise InputError(
                    f"{text}, which is not a whole number of people. If the model is in fractions "
                    "or thousands, give its size with --scale (for instance --scale 1000)."
                )
            if gap > max(1e-13 * value, 1e-12):
                warn(f"{text}; the simulation rounds it to {number_text(whole[key])}.")
        return whole


def flatten(scenario: Scenario, factor: float = 1) -> System:
    """`factor` multiplies the scenario's own scale."""
    settings = replace(scenario.settings, scale=scenario.settings.scale * factor)
    scaling = Scaling(scenario.compartments, settings.scale)
    values = {**scenario.parameters, **scenario.initial, "t": settings.start}

    def flat(tree: Expr) -> Expr:
        return substitute(tree, scenario._expansions)

    def fixed(wait: Wait) -> Wait:
        sizes = {key: num(constant(flat(tree), values)) for key, tree in wait.arguments().items()}
        return Wait(wait.distribution, **sizes)

    events = tuple(
        replace(e, rate=scaling.amount(flat(e.rate)), wait=fixed(e.wait) if e.wait else None)
        for e in scenario.events
    )
    typed = {key: scaling.amount(flat(tree)) for key, tree in scenario.equations.items()}
    position = {event.name: index for index, event in enumerate(events)}
    counters = {
        key: tuple(position[event] for event in counted)
        for key, counted in scenario.outputs.items()
        if isinstance(counted, tuple)
    }
    label = None
    if scenario.infected:
        label = infections_name({*values, *scenario.definitions, *scenario.outputs})
        counters[label] = infections(events, scenario.infected)
    system = System(
        initial={key: value * settings.scale for key, value in scenario.initial.items()},
        parameters={k: v for k, v in scenario.parameters.items() if k not in scenario._expansions},
        events=events,
        equations=typed or drift(events, scenario.compartments),
        counters=counters,
        outputs={k: flat(v) for k, v in scenario.outputs.items() if isinstance(v, Expr)},
        variables=(*scenario.compartments, *scenario.outputs, *([label] if label else [])),
        schedules=dict(scenario.schedules),
        actions=tuple(_scaled(action, scenario, scaling, flat) for action in scenario.actions),
        watches={},
        infected=scenario.infected,
        infections=label,
        start=settings.start,
        until=settings.until,
    )
    if scenario.settings.scale != 1:
        _check_outputs_scale(system)
    if not scenario.infected:
        return system
    members = transmitting(events, system.infected, system.parameters, system.varying)
    watches = {"transmission": Watch(members), "infection": Watch(system.infected)}
    return replace(system, watches=watches)


def _scaled(
    action: Action, scenario: Scenario, scaling: Scaling, flat: Callable[[Expr], Expr]
) -> Action:
    changes = {
        key: (scaling.amount if key in scenario.initial else scaling.value)(flat(tree))
        for key, tree in action.set.items()
    }
    return replace(action, set=changes, when=action.when and scaling.value(flat(action.when)))


def _check_outputs_scale(system: System) -> None:
    """Outputs are worked out from the scaled counts, which suits totals and ratios only."""
    counted = [*system.compartments, *system.counters]
    point = dict(zip(counted, np.random.default_rng(0).uniform(10, 99, len(counted)), strict=True))
    for key, tree in system.outputs.items():
        base, doubled = (
            evaluate(
                tree, system.parameters_at(system.until) | {k: v * n for k, v in point.items()}
            )
            for n in (1, 2)
        )
        if not np.isclose(doubled, [base, 2 * base], atol=0, equal_nan=True).any():
            warn(
                f"The output {key} is neither a total nor a ratio. It is worked out from the "
                "scaled counts with unscaled parameters, so check that it means what you intend."
            )
