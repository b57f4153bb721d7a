"""A population that grows or shrinks for ever, seen through the shares of its compartments.

See Busenberg and van den Driessche 1990, J. Math. Biol. 28:257.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from scipy.linalg import eig

from hivstoch.analysis.stability.vector_field import OdeSystem, VectorField
from hivstoch.expressions.tree import name, total
from hivstoch.model.elements import Event


def in_shares(ode: OdeSystem, parameters: Mapping[str, float], start: np.ndarray) -> OdeSystem:
    """Return the ODE with the same shares as `ode`, and its total held at that of `start`."""
    return OdeSystem(_diluted(tuple(ode.field.events), ode.field.keys), parameters, start)


@lru_cache(maxsize=32)
def _diluted(events: tuple[Event, ...], keys: tuple[str, ...]) -> VectorField:
    """The field of `events`, and after them a loss from each compartment at the rate of growth."""
    gains = ((e.rate, sum(n for key, n in e.change.items() if key in keys)) for e in events)
    growth = total(rate * gain for rate, gain in gains if gain) / total(map(name, keys))
    losses = (Event("growth", ((key, 1),), (), name(key) * growth) for key in keys)
    return VectorField([*events, *losses], keys)


def growth_rate(ode: OdeSystem, state: np.ndarray) -> float:
    """Return the total's rate of growth per person, or zero if that is within rounding."""
    rates, stoichiometry = ode.rates(state), ode.field.stoichiometry
    net, gross = (
        stoichiometry.sum(axis=0) @ rates,
        np.abs(stoichiometry.sum(axis=0)) @ np.abs(rates),
    )
    return float(net / state.sum()) if abs(net) > 1e-12 * gross else 0.0


def is_homogeneous(ode: OdeSystem) -> bool:
    """Return True if every rate is in proportion to the size of the population."""
    state = ode.field.sample_states[0] * (ode.start.max(initial=0) or 1.0)
    rates = ode.rates(state)
    return all(np.allclose(ode.rates(state * f) / f, rates, 1e-10, 0) for f in (2.0**-20, 2.0**20))


def leading_shares(ode: OdeSystem) -> np.ndarray | None:
    """Return the shares that a linear ODE tends to, if one eigenvector alone decides them."""
    if not (ode.field.is_affine and ode.start.any() and is_homogeneous(ode)):
        return None
    matrix = ode.jacobian(ode.start)
    values, left, right = eig(matrix, left=True)
    leading = values.real.argmax()
    is_alone = np.sum(values.real >= values.real.max() - 1e-7 * np.abs(matrix).max()) == 1
    if not (is_alone and abs(left[:, leading] @ ode.start) > 1e-9 * ode.start.max()):
        return None
    shares = right[:, leading].real / right[:, leading].real.sum()
    return np.where(shares > 1e-14, shares, 0.0) if shares.min() > -1e-14 else None
