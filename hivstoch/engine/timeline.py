"""When the replicates of a batch must stop: at rows, at the ends of windows, and for actions."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from hivstoch.engine.codegen.layout import StateLayout
from hivstoch.model.actions import Action, drawn_times
from hivstoch.model.uncertainty.binding import Inputs, bound


class Timeline:
    """A system bound to `count` draws, with their time windows and the times of their actions."""

    def __init__(self, layout: StateLayout, rows: np.ndarray, inputs: Inputs) -> None:
        self.inputs, self.count = inputs, len(next(iter(inputs.values()), [0]))
        self.system = system = bound(layout.system, inputs)
        self._rows = rows if len(rows) else np.array([system.until])
        self._position = {id(action): k for k, action in enumerate(system.actions)}
        self._timetable, self._breaks = layout.system.timetable, layout.system.breaks
        self._drawn: list[tuple[Action, np.ndarray]] = []
        for action in (action for action in system.actions if action.drawn_clock):
            values = system.parameters_at(system.start)
            times = drawn_times(action, values, system.grid, self.count)
            self._drawn.append((action, self._snapped(times)))
        self.windows = layout.windows.of_draws(system, self.count, (t for _, t in self._drawn))

    def _snapped(self, times: np.ndarray) -> np.ndarray:
        """Move each time that misses a row or a fixed action only by rounding onto it."""
        grid = self.system.grid
        anchors = np.union1d(self._rows, [grid.start, *self._timetable])
        tolerance = grid.tolerance(grid.until)
        near = anchors[np.minimum(np.searchsorted(anchors, times - tolerance), len(anchors) - 1)]
        return np.where(np.abs(near - times) <= tolerance, near, times)

    def edges_of(self, draw: int) -> np.ndarray:
        return self.windows.edges[:, draw if self.windows.are_own else 0]

    def due(self, clock: np.ndarray, draws: np.ndarray) -> Iterator[tuple[Action, np.ndarray]]:
        """Yield in order each timed action that is due in some replicates, and a mask of those."""
        found = [
            (action, clock == time)
            for time in np.unique(clock).tolist()
            for action in self._timetable.get(time, ())
        ]
        found += [(action, (times[:, draws] == clock).any(axis=0)) for action, times in self._drawn]
        found.sort(key=lambda pair: self._position[id(pair[0])])
        return (pair for pair in found if pair[1].any())

    @cached_property
    def acts(self) -> np.ndarray:
        """Whether an action is due at the end of each window but the last.

        So is one taken to be when a monitored total loses a member, since a trigger of that instant
        must fire before the total is tested.
        """
        edges, system = self.windows.edges, self.system
        is_due = np.isin(edges[1:], self._breaks)
        expiries = (
            system.parameters[k] for m in system.monitored.values() for k in m.drawn.values()
        )
        for times in chain(expiries, *(times for _, times in self._drawn)):
            is_due |= edges[1:] == times
        return is_due & (edges[1:] > edges[:-1])

    @cached_property
    def stops(self) -> dict[str, Any]:
        """The fields of a Job that list the stops.

        A row is the same stop for all draws. Before it come as many ends of windows as any draw has
        there, and a draw that has fewer skips the rest.
        """
        edges, rows = self.windows.edges, self._rows
        windows, draws = np.nonzero(edges[1:] > edges[:-1])
        ends = edges[1:][windows, draws]
        before = np.searchsorted(rows, edges[1:])  # the row that each end comes before
        is_first = np.diff(before, axis=0, prepend=-1) != 0
        order = np.arange(len(before))[:, None]
        rank = (order - np.maximum.accumulate(order * is_first, axis=0))[windows, draws]
        before, room = before[windows, draws], np.zeros(len(rows) + 1, np.int64)
        np.maximum.at(room, before, rank + 1)
        row_stops = np.cumsum(room + 1) - 1
        at = (row_stops - room)[before] + rank, draws
        shape = (row_stops[-1], edges.shape[1])
        restart, (is_end, acts) = np.full(shape, -np.inf), np.zeros((2, *shape), np.int64)
        restart[at], is_end[at], acts[at] = ends, 1, self.acts[windows, draws]
        limit, stop_row = np.nextafter(restart, -np.inf), np.full(shape[0], -1)
        limit[row_stops[:-1]], stop_row[row_stops[:-1]] = rows[:, None], np.arange(len(rows))
        return {
            "stops": row_stops[-2] + 1,
            "own_stops": self.windows.are_own,
            "stop_row": stop_row,
            "stop_limit": limit,
            "stop_restart": restart,
            "stop_window": np.cumsum(is_end, axis=0) - is_end,
            "stop_acts": acts,
        }
