"""What the alternatives of a comparison are called, in its results and in its errors."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from hivstoch.errors import InputError
from hivstoch.model.elements import Schedule
from hivstoch.model.scenario import Scenario
from hivstoch.model.strata.subscripts import bare
from hivstoch.model.transforms.coupling import BASE, DIFFERENCE, OTHER, side_of

_MOST_CHANGES = 3  # in a label
# The sections that a label names if they differ
_RULES = ("definitions", "equations", "events", "actions", "outputs", "priors")
_WHOSE = {BASE: "the base's ", OTHER: "the alternative's ", DIFFERENCE: "the difference in "}
_PREFIX = re.compile(rf"(?<![\w.])({'|'.join(map(re.escape, _WHOSE))})(?=\S)")


def labels_of(base: Scenario, others: Sequence[Scenario]) -> list[str]:
    """Return a unique label for each alternative: its name, and if need be what it changes."""
    uses = Counter(s.name for s in (base, *others))
    changes = [_changes(base, other) if uses[other.name] > 1 else [] for other in others]
    labels: list[str] = []
    for other, own in zip(others, changes, strict=True):
        # Of many changes, show those that the fewest other alternatives share.
        rarest = sorted(own, key=lambda change: sum(change in each for each in changes))
        shown = [change for change in own if change in rarest[:_MOST_CHANGES]]
        shown += [f"{len(own) - len(shown):,} more"] * (len(own) > len(shown))
        label = f"{other.name} ({', '.join(shown)})" if shown else other.name
        is_taken = label in labels or (label == base.name and _model(other) != _model(base))
        labels.append(f"{label}, alternative {len(labels) + 1}" if is_taken else label)
    return labels


def _model(scenario: Scenario) -> dict[str, object]:
    """Return the scenario's document without its run settings."""
    return {**scenario.document, "run": None}


def _changes(base: Scenario, other: Scenario) -> list[str]:
    """Return a phrase for each way in which an alternative differs from the base."""
    found = _new_values(base, other) + _new_schedules(base, other)
    if other.settings.scale != base.settings.scale:
        found.append(f"scale {other.settings.scale:g}")
    for section in _RULES:
        before, after = (each.document.get(section) for each in (base, other))
        if (before or None) == (after or None) or (section == "priors" and found):
            continue
        if isinstance(before, dict) and isinstance(after, dict):
            keys = [key for key in before | after if before.get(key) != after.get(key)]
            found += [f"other {section.removesuffix('s')} {key}" for key in keys]
        else:
            found.append(f"{'other' if before and after else 'with' if after else 'no'} {section}")
    return found


def _new_values(base: Scenario, other: Scenario) -> list[str]:
    """Return the values that differ from the base's. Many cells of one name are given as one."""
    before, after = ({**each.parameters, **each.initial} for each in (base, other))
    cells, own = defaultdict(list), {}
    for key in (key for key in after if key not in other.schedules):
        formula, tree = other.formulas.get(key), other.adjustments.get(key)
        is_adjusted = base.adjustments.get(key, True) is not other.adjustments.get(key, True)
        own[key] = str(tree) if tree and is_adjusted else f"{after[key]:.6g}"
        if before.get(key) != after[key] or is_adjusted or key in base.schedules:
            cells[bare(key)].append(key)
        elif formula and formula.names and formula is not base.formulas.get(key):
            own[key] = str(formula)  # the same at the start, but it may change with time
            cells[bare(key)].append(key)
    found = []
    for word, keys in cells.items():
        if len(keys) > 1 and len({after[key] for key in other.layout.cells(word)}) == 1:
            found.append(f"{word} = {after[keys[0]]:.6g}")
        elif len(keys) > _MOST_CHANGES:
            found.append(f"{len(keys):,} cells of {word}")
        else:
            found += [f"{key} = {own[key]}" for key in keys]
    return found


def _new_schedules(base: Scenario, other: Scenario) -> list[str]:
    """Return the last point at which each schedule differs, once for all the cells of a name."""

    def points(schedule: Schedule | None) -> list[tuple[float, float]]:
        return list(zip(schedule.times, schedule.values, strict=True)) if schedule else []

    found = defaultdict(list)
    for key, schedule in other.schedules.items():
        old = base.schedules.get(key)
        if old and (old.formulas, old.between) == (schedule.formulas, schedule.between):
            continue  # any change comes from a parameter, which is named
        if new := [point for point in points(schedule) if point not in points(old)]:
            found[bare(key)].append(f"{key} = {new[-1][1]:.6g} at {new[-1][0]:.10g}")
        else:
            found[bare(key)].append(f"other schedule of {key}")
    return [
        each[0] if len(each) == 1 else f"other schedules of {word}" for word, each in found.items()
    ]


def in_users_names(text: str, label: str) -> str:
    """Drop the prefixes from the names in a joint system's message, and say whose they are."""
    sides = set(_PREFIX.findall(text))
    if not sides:
        return text
    if sides in ({BASE}, {OTHER}):
        return f"In {'the base' if BASE in sides else label}: {_PREFIX.sub('', text)}"
    text = _PREFIX.sub(lambda match: _WHOSE[match[0]], text)
    return f"With {label}: " + re.sub(r"(^|\. )the ", r"\1The ", text)


def with_owner(key: str, label: str) -> str:
    """Return a name of the joint system as 'S of the base', or as 'S of' the alternative."""
    side = side_of(key)
    return f"{key.removeprefix(side)} of {'the base' if side == BASE else label}"


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Apply `in_users_names` to an InputError in the block."""
    try:
        yield
    except InputError as error:
        error.args = (in_users_names(error.written, label),)
        raise
