"""SBML reactions as events."""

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
    """The reaction's rate. Its local parameters join the model's, as reaction_parameter."""
    if reaction.isSetFast() and reaction.getFast():
        raise InputError("is a fast reaction, which is not supported.")
    law = reaction.getKineticLaw()
    if law is None:
        raise InputError("has no kinetic law.")
    local = {}
    for parameter in map(law.getParameter, range(law.getNumParameters())):
        key, ours = parameter.getId(), symbols.fresh(f"{reaction.getId()}_{parameter.getId()}")
        local[key] = name(ours)
        with symbols.at(f"the local parameter '{key}' of '{reaction.getId()}'"):
            value = parameter.getValue() if parameter.isSetValue() else math.nan
            quantities.parameters[ours] = finite(value)
    return symbols.read(law.getMath(), local)


def events(
    symbols: Symbols, reaction: Any, rate: Expr, quantities: Quantities, counts: Stoichiometries
) -> list[Event]:
    """One event, two for a reaction that runs both ways, or none if it changes nothing."""
    reactants = _side(symbols, reaction.getListOfReactants(), counts)
    products = _side(symbols, reaction.getListOfProducts(), counts)
    flat = quantities.written_out(rate)
    # Our events wait for whoever they take; in SBML, a catalyst matters only through the rate.
    idle = Counter(
        {key: count for key, count in (reactants & products).items() if key not in flat.names}
    )
    reactants, products = reactants - idle, products - idle
    if not reactants and not products:
        return []
    label, sides = reaction.getId(), (tuple(reactants.items()), tuple(products.items()))
    if reaction.getReversible():
        species = {*quantities.initial, *map(symbols.names.__getitem__, symbols.species)}
        both = _difference(flat, species)
        if both and _runs_backwards(both[1], reactants - products, products - reactants):
            back = symbols.fresh(f"{label}_reverse")
            note = f"The reversible reaction '{label}' is split into '{label}' at {both[0]}"
            symbols.notes[f"{note} and '{back}' at {both[1]}."] = None
            return [Event(label, *sides, both[0]), Event(back, sides[1], sides[0], both[1])]
    return [Event(label, *sides, rate)]


def _side(symbols: Symbols, references: Any, counts: Stoichiometries) -> Counter[str]:
    people: Counter[str] = Counter()
    for reference in references:
        key = reference.getSpecies()
        if key not in symbols.species:
            raise InputError(f"uses the species '{key}', which is not defined.")
        if not symbols.reacts(key):
            continue
        if key in symbols.rules or key in symbols.rates:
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
    """a and b such that `rate` is a - b, if just one of its factors subtracts species."""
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
    """A reverse rate needs the products and not the reactants. In k*P*(P - 1), k*P is none."""
    usual = {key: 0.3 + 0.4 / (2 + index) for index, key in enumerate(sorted(rate.names))}
    size = abs(evaluate(rate, usual))

    def needs(key: str) -> bool:
        return bool(abs(evaluate(rate, usual | {key: 1e-100})) < 1e-9 * size)

    return (not made or any(map(needs, made))) and not any(map(needs, consumed))
