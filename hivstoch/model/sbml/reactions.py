"""Converts SBML reactions to events."""

import math
from collections import Counter
from collections.abc import Collection
from typing import Any

from hivstoch import limits
from hivstoch.errors import InputError
from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.tree import Expr, factors, name, product, total
from hivstoch.model.elements import Event
from hivstoch.model.sbml.quantities import Quantities, finite
from hivstoch.model.sbml.stoichiometry import Stoichiometries
from hivstoch.model.sbml.symbols import Symbols


def rate_law(symbols: Symbols, reaction: Any, quantities: Quantities) -> Expr:
    """Return a reaction's rate. Its local parameters become global, as <reaction>_<parameter>."""
    if reaction.isSetFast() and reaction.getFast():
        raise InputError("is a fast reaction, which is not supported.")
    law = reaction.getKineticLaw()
    if law is None:
        raise InputError("has no kinetic law.")
    local = {}
    for parameter in map(law.getParameter, range(law.getNumParameters())):
        key, new_id = (
            parameter.getId(),
            symbols.unique_name(f"{reaction.getId()}_{parameter.getId()}"),
        )
        local[key] = name(new_id)
        with symbols.at(f"the local parameter '{key}' of '{reaction.getId()}'"):
            value = parameter.getValue() if parameter.isSetValue() else math.nan
            quantities.parameters[new_id] = finite(value)
    return symbols.read(law.getMath(), local)


def events(
    symbols: Symbols, reaction: Any, rate: Expr, quantities: Quantities, counts: Stoichiometries
) -> list[Event]:
    """Return a reaction's events: one, two if it is reversible, or none if it changes nothing."""
    reactants = _side(symbols, reaction.getListOfReactants(), counts)
    products = _side(symbols, reaction.getListOfProducts(), counts)
    flat = quantities.expanded(rate)
    # An event cannot fire without its reactants, but an SBML catalyst acts only through the rate
    # law. So drop a species that is on both sides and not in the rate law.
    inert = Counter(
        {key: count for key, count in (reactants & products).items() if key not in flat.names}
    )
    reactants, products = reactants - inert, products - inert
    if not reactants and not products:
        return []
    label, sides = reaction.getId(), (tuple(reactants.items()), tuple(products.items()))
    if reaction.getReversible():
        species = {*quantities.initial, *map(symbols.names.__getitem__, symbols.species)}
        both = _difference(flat, species)
        if both and _runs_backwards(both[1], reactants - products, products - reactants):
            back = symbols.unique_name(f"{label}_reverse")
            note = f"The reversible reaction '{label}' is split into '{label}' at {both[0]}"
            symbols.notes.append(f"{note} and '{back}' at {both[1]}.")
            return [Event(label, *sides, both[0]), Event(back, sides[1], sides[0], both[1])]
    return [Event(label, *sides, rate)]


def _side(symbols: Symbols, references: Any, counts: Stoichiometries) -> Counter[str]:
    """Return the stoichiometry of each reactant or product that the reaction can change."""
    people: Counter[str] = Counter()
    for reference in references:
        key = reference.getSpecies()
        if key not in symbols.species:
            raise InputError(f"uses the species '{key}', which is not defined.")
        if not symbols.reacts(key):
            continue
        if key in symbols.rules or key in symbols.rate_rules:
            raise InputError(
                f"changes '{key}', which a rule also sets. Make it a boundary species."
            )
        count = counts.of(reference)
        if not 0 <= count <= limits.PEOPLE_PER_EVENT or not count.is_integer():
            raise InputError(
                f"has the stoichiometry {count:g} for '{key}'. Events move whole people, from 0 "
                f"to {limits.PEOPLE_PER_EVENT:,}: write a reaction for each outcome."
            )
        people[symbols.names[key]] += int(count)
    return +people


def _signed_terms(tree: Expr, sign: int = 1) -> list[tuple[int, Expr]]:
    """Return the terms of a sum as (sign, term) pairs, with negations moved into the sign."""
    if tree.op == "neg":
        return _signed_terms(tree.args[0], -sign)
    if tree.op == "+":
        return [term for arg in tree.args for term in _signed_terms(arg, sign)]
    above, below = factors(tree)
    flips = sum(factor.op == "neg" for factor in above)
    if not flips:
        return [(sign, tree)]
    unsigned = product(-f if f.op == "neg" else f for f in above) / product(below)
    return _signed_terms(unsigned, sign * (-1) ** flips)


def _difference(rate: Expr, species: Collection[str]) -> tuple[Expr, Expr] | None:
    """Split a rate into (forward, reverse), or return None.

    Exactly one of its factors must be a difference that involves species.
    """
    terms = _signed_terms(rate)
    sign, whole = terms[0] if len(terms) == 1 else (1, rate)
    above, below = factors(whole)
    mixed = [
        position
        for position, factor in enumerate(above)
        if any(key in species for key in factor.names)
        and len({s for s, _ in _signed_terms(factor)}) == 2
    ]
    if len(mixed) != 1:
        return None
    inside = _signed_terms(above[mixed[0]], sign)

    def part(wanted: int) -> Expr:
        chosen = total(term for s, term in inside if s == wanted)
        return product([*above[: mixed[0]], chosen, *above[mixed[0] + 1 :]]) / product(below)

    return part(1), part(-1)


def _runs_backwards(rate: Expr, consumed: Collection[str], made: Collection[str]) -> bool:
    """Return True if `rate` vanishes without a product but not without a reactant.

    This tells a true reverse rate from a term such as the k*P in k*P*(P - 1).
    """
    probe = {key: 0.3 + 0.4 / (2 + index) for index, key in enumerate(sorted(rate.names))}
    size = abs(evaluate(rate, probe))

    def needs(key: str) -> bool:
        return bool(abs(evaluate(rate, probe | {key: 1e-100})) < 1e-9 * size)

    return (not made or any(map(needs, made))) and not any(map(needs, consumed))
