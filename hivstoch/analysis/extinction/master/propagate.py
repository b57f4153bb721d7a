"""Solves the master equation on a finite state space, over a span of time or until absorption."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu
from scipy.special import pdtrc

from hivstoch.analysis.extinction.master.state_space import (
    ENDED,
    LOST,
    REACHED,
    StateSpace,
    TooLarge,
)
from hivstoch.engine.ode.driver import Method, stepping

_MOST_WORK = 4e9  # the limit on multiplications for one answer
_OVERHEAD = 10_000  # what a step costs beyond its multiplications, in the same unit
_SMALL = 5000  # states; below this a sparse factorisation is cheap whatever the layout
_STIFF = 3000  # the equation is stiff if its fastest state makes more jumps in a window


class Budget:
    """Counts work rather than time, so that the same question always gets the same answer."""

    def __init__(self) -> None:
        self.used = 0.0  # as a share of the whole

    def require(self, steps: float, entries: int) -> float:
        """Return the share of the budget that some work needs, or raise TooLarge if too much."""
        share = steps * (entries + _OVERHEAD) / _MOST_WORK
        if self.used + share > 1:
            raise TooLarge
        return share

    def spend(self, steps: float, entries: int) -> None:
        self.used += self.require(steps, entries)


def at_constant_rates(
    generator: csr_array, vector: np.ndarray, spans: np.ndarray, budget: Budget
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vector after the last of `spans`, and the extinction probability after each.

    The method is uniformisation (Jensen 1953, Skand. Aktuarietidskr. 36:87). It adds only positive
    terms, so a tiny probability keeps its relative accuracy.
    """
    speed = float(-generator.diagonal().min())
    if speed == 0:
        return vector, np.full(len(spans), vector[ENDED])
    first, weights = _poisson(speed * spans[-1], budget, generator.nnz)
    jump = (generator / speed + eye_array(len(vector))).tocsr()
    ended, result = np.empty(first + len(weights)), np.zeros(len(vector))
    for step in range(len(ended)):
        ended[step] = vector[ENDED]
        if step >= first:
            result += weights[step - first] * vector
        vector = jump @ vector
    gains, jumps = np.diff(ended), np.arange(len(ended) - 1)
    curve = np.empty(len(spans))
    for row, mean in enumerate(speed * spans):
        low, high = _bulk(mean)
        curve[row] = ended[low] + gains[low:high] @ pdtrc(jumps[low:high], mean)
    return result, curve


def _bulk(mean: float) -> tuple[int, int]:
    """The counts outside which a Poisson variable has a chance below 1e-40."""
    return int(max(0, mean - 14 * mean**0.5)), int(mean + 14 * mean**0.5 + 70)


def _poisson(mean: float, budget: Budget, entries: int) -> tuple[int, np.ndarray]:
    """The first count of the bulk, and the chance of each count in it."""
    low, high = _bulk(mean)
    budget.spend(high, entries)
    logs = np.append(0, np.cumsum(np.log(mean / np.arange(low + 1, high + 1))))
    weights = np.exp(logs - logs.max())
    return low, weights / weights.sum()


def at_changing_rates(
    space: StateSpace,
    rates: Callable[[float], np.ndarray],
    vector: np.ndarray,
    times: np.ndarray,
    budget: Budget,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vector at the last of `times`, and the extinction probability at the later ones.

    `vector` holds the probabilities at the first of `times`.
    """

    def rhs(time: float, chances: np.ndarray) -> np.ndarray:
        budget.spend(3, 3 * len(space.sources))
        flows = rates(time) * chances[space.sources]
        arriving = np.bincount(space.targets, flows, space.size)
        return arriving - np.bincount(space.sources, flows, space.size)

    start, end = times[0], times[-1]
    jumps = np.bincount(space.sources, rates((start + end) / 2), 1).max() * (end - start)
    method: Method = "BDF" if jumps > _STIFF and space.size < _SMALL else "DOP853"
    if method == "DOP853":
        budget.require(4 * jumps, 3 * len(space.sources))  # the least that stability allows
    jacobian = (lambda t, _: space.generator(rates(t)).tocsc()) if method == "BDF" else None
    curve = np.full(len(times), vector[ENDED])
    with stepping(
        method, rhs, vector, (start, end), rtol=1e-10, atol=1e-20, jacobian=jacobian
    ) as steps:
        for step in steps:
            passed = (times > step.t_old) & (times <= step.t)
            if passed.any():
                curve[passed] = step.dense_output()(times[passed])[ENDED]
            if step.status == "finished":
                return np.maximum(step.y, 0), curve[1:]
    raise TooLarge


def until_absorbed(
    space: StateSpace, generator: csr_array, vector: np.ndarray, budget: Budget
) -> np.ndarray:
    """Return each sink's probability with no time limit. Never reaching one counts as REACHED."""
    sinks = space.box.sinks
    leaving = -generator.diagonal()
    jumps = (generator + diags_array(leaving)) @ diags_array(1 / np.where(leaving, leaving, 1))
    jumps.eliminate_zeros()
    destination = _certain_sinks(jumps, sinks)
    is_open = destination < 0
    settled = np.flatnonzero(~is_open)
    gather = csr_array(
        (np.ones(len(settled)), (destination[settled], settled)), (sinks, space.size)
    )
    if not vector[is_open].any():
        return gather @ vector
    onward, exits = jumps[is_open][:, is_open], (gather @ jumps)[:, is_open]
    is_thin = onward.shape[0] < _SMALL or np.linalg.matrix_rank(space.stoichiometry) <= 2
    visits = (_visits_by_lu if is_thin else _visits_by_sum)(onward, exits, vector[is_open], budget)
    if not abs((exits @ visits).sum() / vector[is_open].sum() - 1) < 1e-8:
        raise TooLarge  # every way out is so rare that rounding swamps it
    return gather @ vector + exits @ visits


def _certain_sinks(jumps: csr_array, sinks: int) -> np.ndarray:
    """Return the sink that each state is certain to end in, or -1 if there are several."""

    def leading_to(goals: np.ndarray) -> np.ndarray:
        return np.isfinite(dijkstra(jumps, indices=goals, unweighted=True, min_only=True))

    undecided = leading_to(np.arange(LOST, sinks))
    lasting = ~leading_to(np.array([ENDED])) & ~undecided
    destination = np.where(leading_to(np.flatnonzero(lasting)) | undecided, -1, ENDED)
    destination[lasting] = REACHED
    destination[:sinks] = np.arange(sinks)
    return destination


def _visits_by_lu(onward: csr_array, _: csr_array, start: np.ndarray, budget: Budget) -> np.ndarray:
    """Return the expected number of visits to each state, by sparse LU factorisation."""
    budget.spend(500, onward.nnz)
    try:
        matrix = (eye_array(len(start)) - onward).tocsc()
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(start)
    except RuntimeError:
        raise TooLarge from None


def _visits_by_sum(
    onward: csr_array, exits: csr_array, start: np.ndarray, budget: Budget
) -> np.ndarray:
    """Return the expected visits by summing jump by jump, which needs less memory than LU."""
    visits, present = start.copy(), start
    while present.sum() > 1e-13 * (exits @ visits)[ENDED]:
        budget.spend(50, onward.nnz + len(start))
        for _ in range(50):
            present = onward @ present
            visits += present
    return visits
