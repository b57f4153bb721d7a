"""R0 as the spectral radius of the next-generation matrix, F V^-1.

See van den Driessche and Watmough 2002, Math. Biosci. 180:29.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from hivstoch.analysis.stability.disease_free import DiseaseFree, disease_free
from hivstoch.analysis.stability.exact_waits import with_exact_waits
from hivstoch.analysis.stability.linearisation import linearise, new_infections
from hivstoch.analysis.stability.pairs import check_pairs
from hivstoch.errors import InputError
from hivstoch.model.system import System
from hivstoch.model.transforms.autonomous import freeze


@dataclass(frozen=True)
class NextGeneration:
    """R0 and the parts of the next-generation matrix, in the order of `system.infected`."""

    r0: float
    round_trip: float | None  # over one cycle, if transmission alternates between groups
    shares: dict[str, float]
    free: DiseaseFree
    new_infections: np.ndarray  # F
    transfers: np.ndarray  # V
    core: np.ndarray  # the positions of the compartments that lie on a cycle of transmission


def r0(system: System) -> float:
    """R0 with the parameters in force at the start. An InputError says why if there is none."""
    return at_start(system).r0


def at_start(system: System) -> NextGeneration:
    """Return R0 and its parts, with the parameters in force at the start."""
    return next_generation(with_exact_waits(freeze(system, system.start)).system)


def next_generation(system: System) -> NextGeneration:
    """Return R0 of an autonomous system, with each infected compartment's share of it."""
    free = disease_free(system)
    check_pairs(system, new_infections(system))
    linear = linearise(system)
    infections, transfers = linear.matrices(linear.at({**system.parameters, **free.limit}))
    core = _transmission_core(infections, transfers)
    shares, radius, round_trip = np.zeros(len(infections)), 0.0, None
    if len(core):
        f, v = infections[np.ix_(core, core)], transfers[np.ix_(core, core)]
        _check_everyone_leaves(v, [system.infected[position] for position in core])
        v_inverse = np.linalg.inv(v)
        entries = np.flatnonzero(f.any(axis=1))
        # The next-generation matrix, reduced to the compartments that new cases enter.
        values, vectors = np.linalg.eig(f[entries] @ v_inverse[:, entries])
        radius, typical = float(values.real.max()), np.abs(vectors[:, values.real.argmax()])
        shares[core] = f.sum(axis=0) * (v_inverse[:, entries] @ typical) / typical.sum()
        round_trip = _round_trip(values, radius)
    parts = dict(zip(system.infected, shares.tolist(), strict=True))
    return NextGeneration(radius, round_trip, parts, free, infections, transfers, core)


def _round_trip(eigenvalues: np.ndarray, radius: float) -> float | None:
    """Return R0 to the power of the number of groups that infection passes through in turn.

    That number is the matrix's period. By the Perron-Frobenius theorem, so many eigenvalues lie
    evenly spaced on the circle of the spectral radius.
    """
    angles = np.abs(np.angle(eigenvalues[np.abs(eigenvalues) >= radius * (1 - 1e-10)]))
    turns = angles[angles > 1e-3]
    return radius ** round(2 * np.pi / turns.min()) if len(turns) else None


def _transmission_core(new_infections: np.ndarray, transfers: np.ndarray) -> np.ndarray:
    """Return the positions of the compartments on a cycle through a new infection.

    Only these affect R0.
    """
    links = (new_infections > 0) | (transfers < 0)
    group = _strong_components(np.packbits(links).tobytes(), len(links))
    infected, infector = np.nonzero(new_infections)
    return np.flatnonzero(np.isin(group, group[infector][group[infector] == group[infected]]))


@lru_cache(maxsize=4)
def _strong_components(links: bytes, size: int) -> np.ndarray:
    """Cached, since the points of a sweep and the draws of a prior have the same links."""
    graph = np.unpackbits(np.frombuffer(links, np.uint8), count=size * size).reshape(size, size)
    return connected_components(csr_array(graph), connection="strong")[1]


def _check_everyone_leaves(v: np.ndarray, keys: list[str]) -> None:
    """Raise an InputError if some of the infected would last without any new infection."""
    if (v.sum(axis=0) > 1e-13 * v.diagonal()).all():
        return
    count, group = connected_components(csr_array(v != 0), connection="strong")
    for members in (np.flatnonzero(group == label) for label in range(count)):
        block = v[np.ix_(members, members)]
        decay, noise = np.linalg.eigvals(block).real.min(), 1e-13 * np.abs(block).max()
        if decay < -noise:
            raise InputError(
                f"R0 is infinite: those in {keys[members[0]]} multiply faster than they are lost, "
                "by events that do not count as new infections."
            )
        if decay <= noise:
            raise InputError(
                f"R0 is infinite: people in {keys[members[0]]} never stop infecting, "
                "since no event takes them out of the infectious compartments."
            )
