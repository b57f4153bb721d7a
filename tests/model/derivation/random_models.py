"""Random epidemic models, drawn as events and then written as equations in the styles of papers."""

import itertools
import math
import random
from collections import Counter, defaultdict
from dataclasses import dataclass, field

STYLES = ("expanded", "factored", "abbreviated", "total", "numbers")


@dataclass
class Event:
    """Its rate is coefficient*force*person. A coefficient is a list of names and `(1 - p)`."""

    change: dict
    coefficient: list
    person: str = ""
    force: str = ""

    @property
    def rate(self):
        return times(*self.coefficient, self.force, self.person)


@dataclass
class Model:
    draw: random.Random
    events: list = field(default_factory=list)
    parameters: dict = field(default_factory=dict)
    groups: dict = field(default_factory=dict)  # each total's name, and its members
    forces: dict = field(default_factory=dict)  # name: (summands as lists of factors, divisor)
    infected: list = field(default_factory=list)

    @property
    def compartments(self):
        return list(dict.fromkeys(key for event in self.events for key in event.change))

    def new(self, letter, low=0.02, high=0.98):
        key = f"{letter}{len(self.parameters)}"
        self.parameters[key] = round(self.draw.uniform(low, high), 3)
        return key

    def chance(self, probability):
        return self.draw.random() < probability

    def add(self, move, coefficient, person="", force=""):
        change = Counter(move.split("->")[1].split())
        change.subtract(move.split("->")[0].split())
        self.events.append(Event(dict(change), coefficient, person, force))

    def split(self, source, targets, coefficient, person="", force=""):
        """One flow, shared between two targets if there are two."""
        p = self.new("p") if len(targets) > 1 else None
        for target, share in zip(targets, [[p], [f"(1 - {p})"]] if p else [[]], strict=True):
            self.add(f"{source} -> {target}", share + coefficient, person, force)


def times(*factors):
    return "*".join(filter(None, factors)) or "1"


def draw_model(seed):
    model = Model(random.Random(seed))
    (_pairs if model.chance(0.2) else _stages)(model)
    return model


def _stages(m):
    """One population, two risk groups or two sexes, each with stages and perhaps treatment."""
    kind = m.draw.choice(["one", "one", "groups", "sexes"])
    labels = {"one": [""], "groups": ["h", "l"], "sexes": ["f", "m"]}[kind]
    stages = [f"I{k}" for k in range(m.draw.randint(1, 3))] + ["T"] * m.chance(0.5)
    mu, death, is_mass_action = m.new("mu", 0.01, 0.05), m.new("d"), m.chance(0.2)
    weights = [[]] + [[m.new("eta")] for _ in stages[1:]]
    rates = [m.new("g") for _ in stages]
    for g in labels:
        m.groups[f"N{g}"] = [f"S{g}", *(stage + g for stage in stages)]
        m.infected += m.groups[f"N{g}"][1:]
    is_born, is_vertical = m.chance(0.4), m.chance(0.6)
    for g, other in zip(labels, reversed(labels), strict=True):
        susceptible, *own = m.groups[f"N{g}"]
        partners = [other] if kind == "sexes" else labels
        summands = [[*w, s + h] for h in partners for w, s in zip(weights, stages, strict=True)]
        m.forces[f"F{g}"] = summands, [] if is_mass_action else [f"N{h}" for h in partners]
        beta = [m.new("beta")] + [f"(1 - {m.new('e')})"] * m.chance(0.3)
        m.split(susceptible, own[: 1 + m.chance(0.3)], beta, susceptible, f"F{g}")
        if is_born:
            birth, share = m.new("b", 0.02, 0.09), m.new("p")
            for key in m.groups[f"N{g}"]:
                is_passed = is_vertical and key == own[0]
                m.add(f"-> {susceptible}", [f"(1 - {share})"] * is_passed + [birth], key)
                if is_passed:
                    m.add(f"-> {key}", [share, birth], key)
        else:
            m.split("", [susceptible, own[0]][: 1 + m.chance(0.2)], [m.new("L", 5, 50)])
        for k, key in enumerate(own[:-1]):
            m.split(key, own[k + 1 : k + 2 + m.chance(0.4)], [rates[k]], key)
        if len(own) > 1 and m.chance(0.4):
            m.add(f"{own[-1]} -> {m.draw.choice(own[:-1])}", [m.new("w")], own[-1])
        m.add(f"{own[-1]} ->", [death], own[-1])
        for key in m.groups[f"N{g}"]:
            m.add(f"{key} ->", [mu], key)
    if kind == "groups" and m.chance(0.5):
        turnover = m.new("z")
        for source, target in zip(*m.groups.values(), strict=True):
            m.add(f"{source} -> {target}", [turnover], source)


def _pairs(m):
    """Singles and pairs, of one sex or two, in an open or a closed population."""
    rho, sigma, phi = m.new("rho", 1, 5), m.new("sigma"), m.new("phi")
    mu, death = (m.new("mu", 0.01, 0.05), m.new("d")) if m.chance(0.7) else (None, None)
    first, second = "XY" if m.chance(0.4) else "XX"
    singles = list(dict.fromkeys(sex + state for sex in (first, second) for state in "01"))
    at_once = m.new("h") if m.chance(0.4) else None
    m.groups["N"] = singles
    m.infected = [key for key in singles if "1" in key]
    for i, j in ["00", "01", "11"] + ["10"] * (first != second):
        a, b, pair = first + i, second + j, f"P{i}{j}"
        m.infected += [pair] * ("1" in pair)
        m.forces[f"F{b}"] = [[b]], ["N"]
        if at_once and i != j:
            m.add(f"{a} {b} -> {pair}", [f"(1 - {at_once})", rho], a, f"F{b}")
            m.add(f"{a} {b} -> P11", [at_once, rho], a, f"F{b}")
        else:
            m.add(f"{a} {b} -> {pair}", ["0.5"] * (a == b) + [rho], a, f"F{b}")
        m.add(f"{pair} -> {a} {b}", [sigma], pair)
        if i != j:
            m.add(f"{pair} -> P11", [phi], pair)
        for dying, left in [(a, b), (b, a)] if mu else []:
            for rate in [mu] + [death] * ("1" in dying):
                m.add(f"{pair} -> {left}", [rate], pair)
    for key in singles if mu else []:
        m.add(f"{key} ->", [mu], key)
        if "1" in key:
            m.add(f"{key} ->", [death], key)
        else:
            m.add(f"-> {key}", [m.new("L", 5, 50)])


def _monomials(coefficient):
    """Each signed product of a coefficient that is multiplied out."""
    options = [[(1, ""), (-1, f[5:-1])] if f[0] == "(" else [(1, f)] for f in coefficient]
    for chosen in itertools.product(*options):
        yield math.prod(sign for sign, _ in chosen), tuple(f for _, f in chosen if f)


def _sum(terms):
    """The text of a sum, from {product: signed number}."""
    parts = [
        f"{'+' if n > 0 else '-'} {times(f'{abs(n):.12g}' * (abs(n) != 1), text * (text != '1'))}"
        for text, n in terms.items()
        if abs(n) > 1e-12
    ]
    return " ".join(parts).removeprefix("+ ") or "0"


def _force(model, key, write=times):
    summands, divisor = model.forces[key]
    below = f"/({' + '.join(divisor)})" if divisor else ""
    return f"({' + '.join(write(*factors) for factors in summands)}){below}"


def _expanded(model, terms):
    found = Counter()
    for step, event in terms:
        summands, divisor = model.forces.get(event.force, ([[]], []))
        for (sign, factors), more in itertools.product(_monomials(event.coefficient), summands):
            below = f"/({' + '.join(divisor)})" if divisor else ""
            found[times(*factors, event.person, *more) + below] += sign * step
    return _sum(found)


def _by_shape(terms, multiply_out):
    """The coefficient of each (force, person). A paper writes -p*f - (1 - p)*f as -f."""
    found = defaultdict(Counter)
    for step, event in terms:
        found[event.force, event.person][tuple(event.coefficient)] += step
    for shape, typed in found.items():
        opened = Counter()
        for coefficient, step in typed.items():
            for sign, factors in _monomials(coefficient):
                opened[factors] += sign * step
        opened = {factors: n for factors, n in opened.items() if n}
        found[shape] = opened if multiply_out or len(opened) < len(typed) else typed
    return found


def _factored(model, terms, abbreviations=None):
    """The gains of each shape in one bracket, and its losses in another."""
    found = Counter()
    for (force, person), coefficients in _by_shape(terms, False).items():
        for sign in (1, -1):
            part = {times(*c): n * sign for c, n in coefficients.items() if n * sign > 0}
            text = f"({_sum(part)})" if len(part) > 1 else _sum(part)
            if abbreviations is not None and (len(part) > 1 or "(" in text):
                text = abbreviations.setdefault(text, f"k{len(abbreviations)}")
            named = force if abbreviations is not None or not force else _force(model, force)
            found[times(text, person, named)] += sign * bool(part)
    return _sum(found)


def _numbers(model, terms):
    def value(factors):
        return math.prod(model.parameters.get(f) or float(f) for f in factors)

    found = Counter()
    for (force, person), coefficients in _by_shape(terms, True).items():
        found[times(force, person)] += sum(n * value(c) for c, n in coefficients.items())
    return _sum(found)


def _total(model, terms):
    """The equation of a total, with mu*S + mu*I written mu*N."""
    shapes, whole = _by_shape(terms, True), Counter()
    for total, members in model.groups.items():
        for factors, n in list(shapes.get(("", members[0]), {}).items()):
            whole[times(*factors, total)] += n
            for member in members:
                shapes["", member] = Counter(shapes["", member])
                shapes["", member][factors] -= n
    for (_, person), coefficients in shapes.items():
        for factors, n in coefficients.items():
            whole[times(*factors, person)] += n
    return _sum(whole)


def in_totals(model):
    """The events with each group's total in the place of its susceptibles."""
    events = []
    for event in model.events:
        change = dict(event.change)
        for total, members in model.groups.items():
            change[total] = sum(change.get(key, 0) for key in members)
            change.pop(members[0], None)
        change = {key: step for key, step in change.items() if step}
        events.append(Event(change, event.coefficient, event.person, event.force))
    return events


def written(model, style):
    """A scenario document and its true events, or None if the style does not suit the model."""
    if style == "total" and "P00" in model.compartments:
        return None
    events = in_totals(model) if style == "total" else model.events
    terms = defaultdict(list)
    for event in events:
        for key, step in event.change.items():
            terms[key].append((step, event))
    parameters, abbreviations = dict(model.parameters), {}
    definitions = {key: " + ".join(members) for key, members in model.groups.items()}
    write = {
        "expanded": lambda key: _expanded(model, terms[key]),
        "factored": lambda key: _factored(model, terms[key]),
        "abbreviated": lambda key: _factored(model, terms[key], abbreviations),
        "numbers": lambda key: _numbers(model, terms[key]),
        "total": lambda key: (
            _total(model, terms[key])
            if key in model.groups
            else _factored(model, terms[key], abbreviations if len(parameters) % 2 else None)
        ),
    }[style]
    equations = {key: write(key) for key in terms}
    parameters |= {key: text for text, key in abbreviations.items()}
    if style == "total":
        definitions = {m[0]: " - ".join([key, *m[1:]]) for key, m in model.groups.items()}
        for key, text in definitions.items():
            equations = {k: rate.replace(key, f"({text})") for k, rate in equations.items()}
    definitions |= {key: _force(model, key) for key in model.forces}
    initial = {key: 1000 if key[0] in "SN" else 10 for key in equations}
    document = {"infected": model.infected, "parameters": parameters, "initial": initial}
    return document | {"definitions": definitions, "equations": equations}, events
