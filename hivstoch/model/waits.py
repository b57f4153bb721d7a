"""Waiting times as rates, for the solvers that know only counts."""

import math
from dataclasses import dataclass, replace

from hivstoch.model.drift import drift
from hivstoch.model.expr import ONE, ZERO, Expr, call, name, substitute, total
from hivstoch.model.parts import Action, Event, Wait
from hivstoch.model.system import System, Watch

MOST_STAGES = 200  # for one compartment


@dataclass(frozen=True)
class Staged:
    """A system with no waits, and how it stands to the one it came from."""

    system: System
    stages: dict[str, tuple[str, ...]]  # each original compartment's stages; people enter the first
    approximated: tuple[str, ...]  # the events whose wait became an exponential of the same mean


def whole_shape(wait: Wait) -> int | None:
    """The number of exponential stages that make up this wait exactly, if there is one."""
    if wait.distribution == "weibull" and wait.shape is ONE:
        return 1
    if wait.distribution != "gamma":
        return None
    ratio = wait.mean.value / wait.sd.value if wait.sd else 0.0
    shape = wait.shape.value if wait.shape else ratio * ratio
    return round(shape) if shape <= MOST_STAGES and math.isclose(shape, round(shape)) else None


def without_waits(system: System) -> Staged:
    """Each whole-shaped gamma wait as a chain of stages, which is exact; any other by its mean.

    A compartment with several such waits gets a stage for each combination of their progress. The
    original compartments are recorded as outputs, so `variables` is unchanged.
    """
    if not system.has_waits:
        return Staged(system, {key: (key,) for key in system.compartments}, ())
    shapes, approximated = {}, []
    counts = dict.fromkeys(system.compartments, 1)
    for position, event in enumerate(system.events):
        if event.wait:
            source, shape = event.takes[0][0], whole_shape(event.wait)
            if not shape or counts[source] * shape > MOST_STAGES or _takes_several(system, source):
                shape = 1
                approximated.append(event.name)
            shapes[position] = (shape, counts[source])  # its stages, and their stride
            counts[source] *= shape
    stages = {k: (k,) if n == 1 else tuple(f"{k}#{i}" for i in range(n)) for k, n in counts.items()}
    sums = {key: total(map(name, parts)) for key, parts in stages.items() if len(parts) > 1}
    pieces = [
        (position, piece, completes)
        for position, event in enumerate(system.events)
        for piece, completes in _pieces(event, shapes.get(position), stages, sums)
    ]
    events = tuple(piece for _, piece, _ in pieces)

    def spread(keys: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(stage for key in keys for stage in stages[key])

    staged = replace(
        system,
        initial={s: v * (s == stages[k][0]) for k, v in system.initial.items() for s in stages[k]},
        events=events,
        equations=drift(events, spread(system.compartments)),
        counters={
            key: tuple(
                i for i, (origin, _, done) in enumerate(pieces) if done and origin in counted
            )
            for key, counted in system.counters.items()
        },
        outputs=sums | {key: substitute(tree, sums) for key, tree in system.outputs.items()},
        actions=tuple(_staged_action(action, stages, sums) for action in system.actions),
        watches={k: Watch(spread(w.members), spread(w.among)) for k, w in system.watches.items()},
        infected=spread(system.infected),
    )
    return Staged(staged, stages, tuple(approximated))


def _takes_several(system: System, source: str) -> bool:
    return any(
        e.change.get(source, 0) < 0 and [n for _, n in e.takes] != [1] for e in system.events
    )


def _pieces(
    event: Event,
    chain: tuple[int, int] | None,
    stages: dict[str, tuple[str, ...]],
    sums: dict[str, Expr],
) -> list[tuple[Event, bool]]:
    """The events that stand for `event`, each with whether it completes the original move."""
    entering = tuple((stages[key][0], count) for key, count in event.gives)
    if chain and event.wait:
        (shape, stride), parts, found = chain, stages[event.takes[0][0]], []
        for index, stage in enumerate(parts):
            done = index // stride % shape == shape - 1
            gives = entering if done else ((parts[index + stride], 1),)
            rate = name(stage) * (shape / event.wait.mean.value)
            found.append((Event(event.name, ((stage, 1),), gives, rate), done))
        return found
    rate = substitute(event.rate, sums)
    # Someone who is both taken and given, as in I -> 2 I, stays in the stage they had reached.
    takes = tuple((k, n) for k, n in event.takes if k not in sums or event.change.get(k, 0) < 0)
    stays = {key: count for key, count in event.takes if (key, count) not in takes}
    kept = ((stages[key][0], count - stays.get(key, 0)) for key, count in event.gives)
    entering = tuple(side for side in kept if side[1])
    if not takes or takes[0][0] not in sums:
        return [(Event(event.name, takes, entering, rate), True)]
    source = takes[0][0]
    return [
        (Event(event.name, ((stage, 1),), entering, rate * name(stage) / sums[source]), True)
        for stage in stages[source]
    ]


def _staged_action(
    action: Action, stages: dict[str, tuple[str, ...]], sums: dict[str, Expr]
) -> Action:
    """People added enter the first stage; people removed come from all stages alike."""
    changes = {}
    for key, tree in action.set.items():
        wanted = substitute(tree, sums)
        if key not in sums:
            changes[key] = wanted
            continue
        kept = call("if", call("<", wanted, sums[key]), wanted / sums[key], ONE)
        changes |= {stage: name(stage) * kept for stage in stages[key]}
        changes[stages[key][0]] += call("max", ZERO, wanted - sums[key])
    return replace(action, set=changes, when=action.when and substitute(action.when, sums))
