"""Gillespie's direct method in plain Python, and random small models to try it on."""

import random

from hypothesis import strategies as st

NAMES = ("A", "B", "C")


def gillespie(start, events, until, seed):
    """The state at `until`. An event is (takes, gives, rate constant, the counts it multiplies)."""
    rng, state, now = random.Random(seed), dict(start), 0.0
    while True:
        rates = []
        for reactants, _, constant, factors in events:
            rate = constant if all(state[key] >= reactants.count(key) for key in reactants) else 0.0
            for key in factors:
                rate *= state[key]
            rates.append(rate)
        if not sum(rates):
            return state
        now += rng.expovariate(sum(rates))
        if now > until:
            return state
        reactants, products, _, _ = rng.choices(events, rates)[0]
        for key in reactants:
            state[key] -= 1
        for key in products:
            state[key] += 1


def as_document(start, events, until):
    listed = {
        f"e{k}": {
            "move": f"{' + '.join(reactants)} -> {' + '.join(products)}",
            "rate": "*".join([repr(constant), *factors]),
        }
        for k, (reactants, products, constant, factors) in enumerate(events)
    }
    return {"initial": start, "events": listed, "run": {"until": until, "every": until / 4}}


@st.composite
def small_models(draw, *, closed=False, single=False, fewest_people=0, most_people=30):
    """Models that cannot explode: no event gives more than it takes, but for plain arrivals.

    With `single`, each event moves one person, as the method `agents` needs. A second person whom
    it takes is given back.
    """
    name = st.sampled_from(NAMES)
    start = {key: draw(st.integers(fewest_people, most_people)) for key in NAMES}
    events = []
    for _ in range(draw(st.integers(2, 6))):
        reactants = draw(st.lists(name, min_size=int(closed), max_size=2))
        size = (
            len(reactants) if closed else draw(st.integers(0, len(reactants))) if reactants else 1
        )
        products = draw(st.lists(name, min_size=size, max_size=size))
        if single and len(reactants) == 2:
            products = [*products[:1], reactants[1]]
        # Rates need not vanish with the people they take: the simulator must see to that.
        factors = (
            draw(st.sampled_from([reactants, reactants, reactants[:1], [], [*reactants[:1], "B"]]))
            if reactants
            else []
        )
        constant = draw(st.sampled_from([0.3, 1.0, 2.5])) * (most_people / 3) ** (1 - len(factors))
        events.append((reactants, products, constant, factors))
    return start, events
