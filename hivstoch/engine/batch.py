"""A batch of replicates, as the kernels hold it: one column each."""

from typing import Any

import numpy as np

from hivstoch.engine.codegen import cache
from hivstoch.engine.codegen.layout import Layout
from hivstoch.engine.kernels.job import CLOCK, ENDED, EVENTS, STATUS, STOPPED, STREAM, WAIT, Draws
from hivstoch.engine.kernels.primitives.simd import LANES


def aligned(*shape: int) -> np.ndarray:
    """An empty array of doubles that starts on a cache line."""
    size = int(np.prod(shape))
    room = np.empty(size + 8)
    return room[-room.ctypes.data % 64 // 8 :][:size].reshape(shape)


class Batch:
    def __init__(self, layout: Layout, columns: np.ndarray, streams: np.ndarray) -> None:
        self.layout, self.count = layout, streams.shape[1]
        # An odd number of groups to a row keeps the rows from evicting one another in the cache.
        self.padded = aligned(layout.fields, (-(-self.count // LANES) | 1) * LANES)
        self.padded[:] = 0.0
        self.padded[STATUS] = STOPPED
        self.state = self.padded[:, : self.count]
        self.state[:] = columns
        self.state[STREAM : STREAM + 4] = streams
        self.state[WAIT] = 0.0
        self.log = np.empty((0, 0))  # the moves of individuals, if they are followed
        self.population: Any = None  # and the individuals of the replicate in hand

    @property
    def clock(self) -> np.ndarray:
        """The time of each replicate's last event or action."""
        return self.state[CLOCK]

    @property
    def events(self) -> np.ndarray:
        return self.state[EVENTS]

    @property
    def held(self) -> np.ndarray:
        return self.state[ENDED + len(self.layout.system.monitored) : self.layout.first_count]

    def ended(self, watch: str) -> np.ndarray:
        """When each replicate's watch was first zero; infinite if it has not been."""
        return self.state[ENDED + list(self.layout.system.monitored).index(watch)]

    def total(self, watch: str) -> np.ndarray:
        watched, row = self.layout.system.monitored[watch], self.layout.row
        parts = [watched.weight(key, self.clock) * self.state[row[key]] for key in watched.members]
        if flag := self.layout.flags.get(watch):
            parts.append(self.state[row[flag]])
        return sum(parts, np.zeros(self.count))

    def uniforms(self, columns: np.ndarray) -> np.ndarray:
        """The next uniform draw from the stream of each of some replicates."""
        streams = np.ascontiguousarray(self.state[STREAM : STREAM + 4, columns].T)
        draws = Draws(count=len(columns), streams=streams, values=np.empty(len(columns)))
        cache.driver("uniforms")(draws)
        self.state[STREAM : STREAM + 4, columns] = streams.T
        return draws.values

    def values(self, columns: Any) -> dict[str, Any]:
        """Every name's value in some replicates, each at its own time."""
        state = self.state[:, columns]
        counts = {key: state[row] for key, row in self.layout.row.items()}
        return self.layout.system.parameters_at(state[CLOCK]) | counts
