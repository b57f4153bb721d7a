"""R0 by the next-generation matrix (van den Driessche and Watmough 2002)."""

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
class Generation:
    """One generation of infection at the disease-free state. Matrices run over `infected`."""

    r0: float
    shares: dict[str, float]
    free: DiseaseFree
    new: np.ndarray  # F
    transfers: np.ndarray  # V
    core: np.ndarray  # the positions of the compartments that lie on a cycle of transmission


def r0(system: System) -> float:
    """R0 with the parameters in force at the start. An InputError says why if there is none."""
    frozen = freeze(system, system.start)
    if frozen.inexact:
        warn(
            f"R0 is an approximation: it gives {', '.join(frozen.inexact)} an exponential wait "
            "of the same mean."
        )
    return next_generation(frozen.system).r0


def next_generation(system: System) -> Generation:
    """R0 of a frozen system, and the part of it that arises in each infected compartment."""
    free = disease_free(system)
    linear = linearise(system.events, system.infected)
    new, transfers = linear.matrices(linear.at({**system.parameters, **free.state}))
    core = _core(new, transfers)
    shares, radius = np.zeros(len(new)), 0.0
    if len(core):
        infects, moves = new[np.ix_(core, core)], transfers[np.ix_(core, core)]
        _check_everyone_leaves(moves, [system.infected[position] for position in core])
        stays = np.linalg.inv(moves)
        entries = np.flatnonzero(infects.any(axis=1))
        values, vectors = np.linalg.eig(infects[entries] @ stays[:, entries])
        radius, typical = float(values.real.max()), np.abs(vectors[:, values.real.argmax()])
        shares[core] = infects.sum(axis=0) * (stays[:, entries] @ typical) / typical.sum()
    parts = dict(zip(system.infected, shares.tolist(), strict=True))
    return Generation(radius, parts, free, new, transfers, core)


def _core(new: np.ndarray, transfers: np.ndarray) -> np.ndarray:
    """Only compartments on a cycle through a new infection bear on R0; dead ends do not."""
    _, group = connected_components(csr_array((new > 0) | (transfers < 0)), connection="strong")
    infected, infector = np.nonzero(new)
    return np.flatnonzero(np.isin(group, group[infector][group[infector] == group[infected]]))


def _check_everyone_leaves(moves: np.ndarray, keys: list[str]) -> None:
    leaves = moves.sum(axis=0) > 1e-13 * moves.diagonal()
    while not leaves.all():
        onward = leaves | (moves[leaves] < 0).any(axis=0)
        if (onward == leaves).all():
            raise InputError(
                f"R0 is infinite: people in {keys[int(leaves.argmin())]} never stop infecting, "
                "since no event takes them out of the infectious compartments."
            )
        leaves = onward
