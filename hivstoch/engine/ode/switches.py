"""Event location for the ODE: finds when a comparison on the state turns true or false.

A *switch* is a comparison, min, max or abs, and its *distance* is one side minus the other. The
distance's sign is locked while the solver steps, which keeps the equations smooth (discontinuity
locking: Park and Barton 1996, ACM Trans. Model. Comput. Simul. 6:137). Each step is then searched
by interval arithmetic for the first change of sign, so no condition is too brief to see.

A sign passes through zero at each crossing, which is when `==` holds. A distance counts as having
crossed only once it is past zero by more than the solver's own error.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from hivstoch.expressions.evaluate import evaluate
from hivstoch.expressions.intervals import Enclosure, range_of
from hivstoch.expressions.printer import Function
from hivstoch.expressions.tree import (
    COMPARISONS,
    LOGICAL,
    ONE,
    ZERO,
    Expr,
    call,
    name,
    product,
    rewrite,
)

Curve = Callable[[np.ndarray], np.ndarray]  # from times to rows of the state's values, and of t
Errors = Callable[[np.ndarray], np.ndarray]  # from such values to bounds on their errors

_PIECES = np.linspace(0, 1, 17)  # a doubtful part of a step is cut into these
_LEVELS, _MOST_DOUBTFUL = 9, 48
_SLIDING_WIDTH = 30  # in units of a distance's error


@dataclass(frozen=True)
class Crossing:
    """The time at which a switch takes a new sign, and the state then, followed by the time."""

    time: float
    switch: int
    sign: float
    state: np.ndarray


class Switches:
    """The switches in `derivatives` and `conditions`, which use `keys`, `t` and `constants`.

    Where both sides of a switch push the state towards it, the state slides along it. The
    comparison then becomes a fraction that keeps the distance within a narrow band (Filippov 1988,
    Differential Equations with Discontinuous Righthand Sides).
    """

    def __init__(
        self,
        derivatives: Sequence[Expr],
        conditions: Sequence[Expr],
        keys: Sequence[str],
        constants: Sequence[str],
    ) -> None:
        self._state, self._variables = frozenset(keys), [*keys, "t"]
        self._index: dict[Expr, int] = {}
        self._locked: dict[Expr, Expr] = {}
        self._derivatives = [self._lock(tree) for tree in derivatives]
        self._count_in_rhs = len(self._index)
        locked = [self._lock(_as_truth(tree)) for tree in conditions]
        self.distances = list(self._index)
        self.signs = [math.nan] * len(self.distances)
        self.sliding: dict[int, float] = {}  # the width of the band around each sliding switch
        self._constants = [*constants, *(_sign(k).id for k in range(len(self.distances)))]
        self._values: list[float] = []
        self._last = np.full(len(self.distances), math.nan)
        enclose = Enclosure(ranging=self._variables)
        self._bounds = [enclose(distance) for distance in self.distances]
        ends = [range_of(key)[end].id for end in (0, 1) for key in self._variables]
        self._truths = Function(locked, self._constants)
        self._distances = Function(self.distances, [*self._variables, *self._constants])
        self._ranges = Function(
            [e for pair in self._bounds for e in pair], [*ends, *self._constants]
        )

    def _lock(self, node: Expr) -> Expr:
        """Return `node` with each comparison on the state replaced by a test of a locked sign."""
        if node.ops.isdisjoint(LOGICAL | {"min", "max", "abs", "if"}) or self._state.isdisjoint(
            node.names
        ):
            return node
        if node not in self._locked:
            tests = len(node.args) if node.op in LOGICAL - COMPARISONS else node.op == "if"
            args = [self._lock(_as_truth(a) if k < tests else a) for k, a in enumerate(node.args)]
            self._locked[node] = self._with_signs(node.op, args)
        return self._locked[node]

    def _with_signs(self, op: str, args: list[Expr]) -> Expr:
        if op in COMPARISONS:
            return self._compared(op, *args)
        if op == "abs":
            return call("if", self._compared(">=", args[0], ZERO), args[0], -args[0])
        if op in ("min", "max"):
            test = "<=" if op == "min" else ">="
            return reduce(lambda a, b: call("if", self._compared(test, a, b), a, b), args)
        return call(op, *args)

    def _compared(self, op: str, left: Expr, right: Expr) -> Expr:
        if self._state.isdisjoint(left.names | right.names):
            return call(op, left, right)
        if self._state.isdisjoint(left.names) or right - left in self._index:
            op, left, right = op.translate(str.maketrans("<>", "><")), right, left
        return call(op, _sign(self._index.setdefault(left - right, len(self._index))), ZERO)

    def derivatives(self) -> tuple[Expr, ...]:
        """Return the equations in terms of the names in `locked_values`."""
        shares = {_sign(k): self.distances[k] / name(f"band.{k}") for k in self.sliding}
        return tuple(_blended(tree, shares) if shares else tree for tree in self._derivatives)

    def locked_values(self) -> dict[str, float]:
        """Return the value of each locked sign, and the width of each sliding band, by name."""
        signs = {_sign(k).id: sign for k, sign in enumerate(self.signs)}
        return signs | {f"band.{k}": width for k, width in self.sliding.items()}

    def truths(self) -> np.ndarray:
        """Whether each condition holds, as a column."""
        return np.array(self._truths([*self._values, *self.signs]), dtype=bool)[:, None]

    def values(self, state: np.ndarray) -> np.ndarray:
        """Return each switch's distance in `state`."""
        return np.array(self._distances([*state.tolist(), *self._values, *self.signs]), dtype=float)

    def _range(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        arguments = [*low.tolist(), *high.tolist(), *self._values, *self.signs]
        return np.array(self._ranges(arguments), dtype=float).reshape(-1, 2).T

    def errors(self, state: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Return a bound on the error of each distance, given the `error` of the state."""
        with np.errstate(invalid="ignore"):
            least, most = self._range(state - error, state + error)
            return np.nan_to_num((most - least) / 2, nan=0, posinf=0)

    def remember(self, state: np.ndarray) -> None:
        """Store the distances, so that `update` can tell which have jumped."""
        self._last = self.values(state)

    def update(self, state: np.ndarray, error: np.ndarray, constants: Sequence[float]) -> None:
        """Correct the sign of each distance that has jumped since `remember`, as by an action."""
        self._values = list(constants)
        while self.distances:  # a sign can be part of another distance
            distances, errors = self.values(state), self.errors(state, error)
            with np.errstate(invalid="ignore"):
                same = (np.abs(distances - self._last) <= errors) | (distances == self._last)
            jumped = np.flatnonzero(~same & ~(np.isnan(distances) & np.isnan(self.signs)))
            self._last = distances
            for k in jumped.tolist():
                self.cross(k, float(np.sign(distances[k])))
            if not len(jumped):
                return

    def cross(self, switch: int, sign: float) -> None:
        self.signs[switch] = sign
        self.sliding.pop(switch, None)

    def slide(self, switch: int, error: float) -> bool:
        """Make the state slide along a switch. False if it is not part of the equations."""
        if switch < self._count_in_rhs and error > 0:
            self.signs[switch], self.sliding[switch] = 0.0, _SLIDING_WIDTH * float(error)
        return switch in self.sliding

    def catch_up(
        self, state: np.ndarray, motion: np.ndarray, error: np.ndarray, leaving: bool
    ) -> None:
        """Move on the signs of the distances that are at zero, so that crossings which differ only
        by the solver's error happen together. `motion` is the state's change over a short time.

        Those that are arriving take a sign of zero, or with `leaving`, those at zero leave it.
        """
        errors, near = (
            self.errors(state, error),
            self.values(state + motion * (1 if leaving else -1)),
        )
        is_passing = (np.abs(self.values(state)) <= errors) & (np.abs(near) > 10 * errors)
        for k in np.flatnonzero(is_passing).tolist():
            if leaving and self.signs[k] == 0 and k >= self._count_in_rhs:
                self.cross(k, math.copysign(1, near[k]))
            elif not leaving and self.signs[k] * near[k] > 0:
                self.cross(k, 0.0)

    def _allowed(self, switch: int, error: Any) -> tuple[Any, Any]:
        """Return the least and greatest values that a distance can take and keep its sign."""
        sign, inner = self.signs[switch], np.nextafter(error, -math.inf)
        if width := self.sliding.get(switch):
            return -1e-4 * width, (1 + 1e-4) * width
        if sign == 0 or math.isnan(sign):
            return -error if sign == 0 else math.inf, error
        return (-inner, math.inf) if sign > 0 else (-math.inf, inner)

    def first_crossing(
        self, curve: Curve, begin: float, end: float, error: Errors
    ) -> Crossing | None:
        """The first change of a sign within one step of the solver."""
        points = curve(np.array([begin, (begin + end) / 2, end]))
        least, most = self._range(*_spanned(*points.T))
        ranges = zip(self.signs, least.tolist(), most.tolist(), strict=True)
        if all(sign * a > 0 < sign * b for sign, a, b in ranges):  # as nearly always
            return None
        errors = np.minimum(*(self.errors(point, error(point)) for point in points.T[::2]))
        found = None
        for k in range(len(self.distances)):
            low, high = self._allowed(k, errors[k])
            if not low <= least[k] <= most[k] <= high:
                past = self._search(k, curve, begin, found.time if found else end, error)
                found = found if past is None else self._locate(k, curve, begin, past, errors[k])
        return found

    def _search(
        self, switch: int, curve: Curve, begin: float, end: float, error: Errors
    ) -> float | None:
        """Return a time within a distance's first excursion from its sign, or None."""
        known = dict(zip(self._constants, [*self._values, *self.signs], strict=True))

        def bounds(low: np.ndarray, high: np.ndarray) -> list[np.ndarray]:
            ranges = zip(map(range_of, self._variables), low, high, strict=True)
            values = {n.id: v for names, *ends in ranges for n, v in zip(names, ends, strict=True)}
            return [evaluate(tree, known | values) for tree in self._bounds[switch]]

        starts, widths, past = np.array([begin]), np.array([end - begin]), None
        for level in range(_LEVELS):
            edges = np.minimum(starts[:, None] + widths[:, None] * _PIECES, end)
            starts, ends = edges[:, :-1].ravel(), edges[:, 1:].ravel()
            points = np.split(curve(np.concatenate([starts, (starts + ends) / 2, ends])), 3, axis=1)
            last = points[2]
            distances = evaluate(
                self.distances[switch], known | dict(zip(self._variables, last, strict=True))
            )
            least, most = bounds(last - error(last), last + error(last))
            with np.errstate(invalid="ignore"):
                low, high = self._allowed(switch, np.nan_to_num((most - least) / 2, posinf=0))
            is_out = (distances < low) | (distances > high)
            least, most = bounds(*_spanned(*points))
            is_doubtful = ~((least >= low) & (most <= high)) & ~np.isnan(distances)
            if is_out.any():  # that piece may hold earlier excursions too
                past = float(ends[first := int(np.argmax(is_out))])
                is_doubtful[first + (level < 3) :] = False
            # Interval bounds on a distance such as X - X never tighten, so rely on samples.
            if not 0 < is_doubtful.sum() <= _MOST_DOUBTFUL:
                break
            starts, widths = starts[is_doubtful], (ends - starts)[is_doubtful]
        return past

    def _locate(self, switch: int, curve: Curve, low: float, high: float, error: float) -> Crossing:
        """Find by bisection when a distance left its sign, given that it has by `high`."""

        def at(time: float) -> tuple[np.ndarray, float]:
            state = curve(np.array([time]))[:, 0]
            return state, float(self.values(state)[switch])

        sign, (before, first), (after, last) = self.signs[switch], at(low), at(high)
        leaving_to, travel = math.copysign(1, last), abs(last - first)
        level = self.sliding.get(switch, 0.0) * (leaving_to > 0)

        def has_left(distance: float) -> bool:
            return (distance - level) * leaving_to > 0 if sign == 0 else distance * sign <= 0

        if math.isnan(sign) or has_left(first):
            return Crossing(low, switch, 0.0 if abs(sign) == 1 else leaving_to, before)
        while low < (middle := low + (high - low) / 2) < high and high - low > 1e-17 * high:
            state, distance = at(middle)
            if has_left(distance):
                high, after, last = middle, state, distance
            else:
                low, before, first = middle, state, distance
        if sign == 0 or abs(last - first) > 1e-6 * travel + error:  # it leaves zero, or it jumps
            return Crossing(high, switch, float(np.sign(last)), after)
        return Crossing(high, switch, 0.0, before + (after - before) * first / (first - last))


def _sign(switch: int) -> Expr:
    return name(f"switch.{switch}")


def _as_truth(tree: Expr) -> Expr:
    return tree if tree.op in LOGICAL else call("!=", tree, ZERO)


def _spanned(first: np.ndarray, middle: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return bounds on a nearly parabolic curve through three evenly spaced points.

    The margin is twice the most by which a parabola can overshoot the points.
    """
    margin = np.abs(first - 2 * middle + last) / 4
    margin = margin * (
        4 * margin >= np.abs(last - first) / 4
    )  # else it has no turning point near here
    low, high = np.minimum(first, last), np.maximum(first, last)
    return np.minimum(low, middle) - margin, np.maximum(high, middle) + margin


def _blended(tree: Expr, shares: Mapping[Expr, Expr]) -> Expr:
    """`tree` with each sign in `shares` replaced by the share of the time that it is positive."""
    names = {sign.id for sign in shares}

    def rule(node: Expr) -> Expr | None:
        if names.isdisjoint(node.names):
            return node
        if node.op in COMPARISONS and node.args[0] in shares:
            share = shares[node.args[0]]
            return {"==": ZERO, "!=": ONE}.get(node.op, share if ">" in node.op else ONE - share)
        if node.op not in ("and", "or", "not", "if"):
            return None
        args = [rewrite(arg, rule) for arg in node.args]
        if node.op == "if":
            is_share = not names.isdisjoint(node.args[0].names)
            return args[0] * args[1] + (ONE - args[0]) * args[2] if is_share else call("if", *args)
        truths = [
            new if new is not old else _as_truth(old)
            for new, old in zip(args, node.args, strict=True)
        ]
        if node.op == "and":
            return product(truths)
        neither = product(ONE - truth for truth in truths)
        return neither if node.op == "not" else ONE - neither

    return rewrite(tree, rule)
