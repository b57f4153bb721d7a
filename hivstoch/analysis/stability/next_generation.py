"""R0 as the spectral radius of the next-generation matrix, F V^-1.

See van den Driessche and Watmough 2002, Math. Biosci. 180:29.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from hivstoch.analysis.stability.disease_free import DiseaseFree, disease_free
from hivstoch.analysis.stability.linearisation import linearise
from hivstoch.errors import InputError, warn
from hivstoch.model.system import System
from hivstoch.model.transforms.autonomous import freeze


@dataclass(frozen=True)
class NextGeneration:
    """R0 and the parts of the next-generation matrix, in the order of `system.infected`."""

    r0: float
    shares: dict[str, float]
    free: DiseaseFree
    new_infections: np.ndarray  # F
    transfers: np.ndarray  # V
    core: np.ndarray  # the positions of the compartments that lie on a cycle of transmission


def r0(system: System) -> float:
    """R0 with the parameters in force at the start. An InputError says why if there is none."""
    autonomous = freeze(system, system.start)
    if autonomous.inexact:
        warn(
            f"R0 is an approximation: it gives {', '.join(autonomous.inexact)} an exponential wait "
            "of the same mean."
        )
    return next_generation(autonomous.system).r0


def next_generation(system: System) -> NextGeneration:
    """Return R0 of an autonomous system, with each infected compartment's share of it."""
    free = disease_free(system)
    linear = linearise(system.events, system.infected)
    new_infections, transfers = linear.matrices(linear.at({**system.parameters, **free.state}))
    core = _transmission_core(new_infections, transfers)
    shares, radius = np.zeros(len(new_infections)), 0.0
    if len(core):
        f, v = new_infections[np.ix_(core, core)], transfers[np.ix_(core, core)]
        _check_everyone_leaves(v, [system.infected[position] for position in core])
        v_inverse = np.linalg.inv(v)
        entries = np.flatnonzero(f.any(axis=1))
        # The next-generation matrix, reduced to the compartments that new cases enter.
        values, vectors = np.linalg.eig(f[entries] @ v_inverse[:, entries])
        radius, typical = float(values.real.max()), np.abs(vectors[:, values.real.argmax()])
        shares[core] = f.sum(axis=0) * (v_inverse[:, entries] @ typical) / typical.sum()
    parts = dict(zip(system.infected, shares.tolist(), strict=True))
    return NextGeneration(radius, parts, free, new_infections, transfers, core)


def _transmission_core(new_infections: np.ndarray, transfers: np.ndarray) -> np.ndarray:
    """Return the positions of the compartments on a cycle through a new infection.

    Only these affect R0.
    """
    _, group = connected_components(
        csr_array((new_infections > 0) | (transfers < 0)), connection="strong"
    )
    infected, infector = np.nonzero(new_infections)
    return np.flatnonzero(np.isin(group, group[infector][group[infector] == group[infected]]))


def _check_everyone_leaves(v: np.ndarray, keys: list[str]) -> None:
    """Raise an InputError if V is singular, because some people never stop infecting."""
    leaves = v.sum(axis=0) > 1e-13 * v.diagonal()
    while not leaves.all():
        onward = leaves | (v[leaves] < 0).any(axis=0)
        if (onward == leaves).all():
            raise InputError(
                f"R0 is infinite: people in {keys[int(leaves.argmin())]} never stop infecting, "
                "since no event takes them out of the infectious compartments."
            )
        leaves = onward
