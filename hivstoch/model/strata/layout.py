"""Which strata each name of a scenario has, and so which cells a subscripted name stands for."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hivstoch.model.strata.subscripts import Shape, Strata, split


@dataclass(frozen=True)
class Layout:
    """The shape of each stratified name. Events and outputs may reuse the name of a value."""

    strata: Strata = field(default_factory=lambda: Strata({}))
    values: Mapping[str, Shape] = field(default_factory=dict)  # with the compartments
    outputs: Mapping[str, Shape] = field(default_factory=dict)
    events: Mapping[str, Shape] = field(default_factory=dict)
    observations: Mapping[str, Shape] = field(default_factory=dict)

    def levels_of(self, name: str) -> dict[str, str]:
        """Return a cell's level in each stratum; the first, for a stratum that it has twice."""
        word, levels = split(name)
        for shapes in (self.outputs, self.values, self.events, self.observations):
            shape = shapes.get(word, ())
            pairs = list(zip(shape, levels, strict=False))
            if len(shape) == len(levels) and all(b in self.strata.levels[a] for a, b in pairs):
                return {stratum: levels[shape.index(stratum)] for stratum in shape}
        return {}

    def cells(self, key: str) -> list[str]:
        """Return the cells of a value's bare name, pattern or cell. Any other name is itself."""
        shape = self.values.get(split(key)[0])
        return self.strata.covered(key, shape) if shape else [key]
