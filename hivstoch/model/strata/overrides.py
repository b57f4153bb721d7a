"""Lays the keys of `set` or `extends` over a stratified document, so that they win their cells.

A key that is wholly covered is removed. Where an old key would still win a cell, or tie for it,
the new keys are listed in the document's [precedence], which ranks above naming more levels.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from hivstoch.errors import InputError
from hivstoch.model.strata.rules import Path, Rule, by_name, family
from hivstoch.model.strata.subscripts import Strata, split
from hivstoch.model.values import is_formula

_GROUPS = (
    ("parameters", "schedules"),
    ("initial",),
    ("definitions",),
    ("equations",),
    ("events",),
    ("outputs",),
    ("observations",),
)


def respelled(
    parent: Mapping[str, Any], child: Mapping[str, Any], strata: Strata
) -> dict[str, Any]:
    """Return `child` with each bare key replaced by the parent's key for all of that name."""
    result = dict(child)
    for sections in _GROUPS[:4]:
        general = {
            name: key
            for section in reversed(sections)
            for key in parent.get(section, {})
            for name, words in [split(key)]
            if words and all(word in strata.stratum_of for word in words)
        }
        for section in (section for section in sections if section in child):
            own = child[section]
            result[section] = {
                key if general.get(key) in own else general.get(key, key): entry
                for key, entry in own.items()
            }
    return result


def make_way(
    parent: Mapping[str, Any], child: Mapping[str, Any], merged: dict[str, Any], strata: Strata
) -> None:
    """Change `merged`, which has the keys of both, so that the child's win wherever they apply."""
    ranks = {section: dict(keys) for section, keys in parent.get("precedence", {}).items()}
    for sections in _GROUPS:
        before = by_name(parent, sections)
        for name, paths in by_name(child, sections).items():
            old = [p for p in before.get(name, []) if p not in paths and p[1] in merged[str(p[0])]]
            removed, rank = list[Path](), 0
            with suppress(InputError):  # a faulty key is reported when the document is built
                removed, rank = _contest(strata, merged | {"precedence": ranks}, old, paths)
            if sections == ("events",) and f"{name}[" not in by_name(child, sections):
                removed += before.get(f"{name}[", [])
            for path in removed:
                _remove(merged, path, paths)
            for section, key in (*removed, *paths):
                ranks.get(section, {}).pop(key, None)
            for section, key in paths:
                if own := rank + child.get("precedence", {}).get(section, {}).get(key, 0):
                    ranks.setdefault(section, {})[key] = own
    merged.pop("precedence", None)
    if any(ranks.values()):
        merged["precedence"] = {section: keys for section, keys in ranks.items() if keys}


def _contest(
    strata: Strata, document: Mapping[str, Any], old: list[Path], new: list[Path]
) -> tuple[list[Path], int]:
    """Return the old keys of one name to remove, and the precedence that its new keys need."""
    if not old:
        return [], 0
    shape, before = (strata.infer(str(path[1]) for path in paths) for paths in (new + old, old))
    words = (split(str(path[1]))[1] for path in new)
    for each in (each for each in words if each and set(each) <= strata.stratum_of.keys()):
        if before and strata.shape_of(each) != before:  # the name has other strata from here on
            return old, 0
    fresh = family(strata, document, new, shape).rules
    removed, rank = [], 0
    for rule in family(strata, document, old, shape).rules:
        is_read = _is_read(document, rule)
        if not is_read and any(_replaces(each, rule) for each in fresh):
            removed.append(rule.path)
        elif any(
            each.overlaps(rule) and (is_read or rule.rank >= (0, *each.rank[1:])) for each in fresh
        ):
            rank = max(rank, rule.precedence + 1)
    return removed, rank


def _replaces(new: Rule, old: Rule) -> bool:
    """A bare key leaves those that say what strata the name has, and a schedule the parameter."""
    is_bare = bool(new.pattern) and not split(new.key)[1]
    stays = (new.path[0], old.path[0]) == ("schedules", "parameters")
    return new.covers(old) and not is_bare and not stays


def _is_read(document: Mapping[str, Any], rule: Rule) -> bool:
    """Whether the rule is a parameter's formula, which says what flows the equations mean."""
    if rule.path[0] != "parameters" or "equations" not in document:
        return False
    table = rule.entry if isinstance(rule.entry, dict) else {"value": rule.entry}
    return is_formula(table.get("read_as", table.get("value")))


def _remove(document: dict[str, Any], path: Path, heirs: list[Path]) -> None:
    """Remove a key. Its name keeps its place in the section, and its description."""
    section, gone = str(path[0]), path[1]
    entries, own = document[section], [heir[1] for heir in heirs if heir[0] == section]
    order = [each for key in entries for each in (own if key == gone else [key])]
    document[section] = {key: entries[key] for key in order}
    about = entries[gone].get("about") if isinstance(entries[gone], dict) else None
    for key in own if about else ():
        table = entries[key] if isinstance(entries[key], dict) else {"value": entries[key]}
        document[section][key] = {**table, "about": table.get("about", about)}
