"""Writes the exact method for one model, with a replicate in each SIMD lane.

A step has no branch that depends on the event: every lane works out its rates, spends two draws,
and adds the change of the event it picked. A lane that has passed the limit keeps its state and the
draws in hand, which serve again after the stop, so the path does not depend on the output grid.
Drawing a step ahead also lets the processor work out the logarithm while it waits for the rates.
"""

from itertools import pairwise

from hivstoch.engine.codegen.layout import Layout, constant_index, is_constant
from hivstoch.engine.kernels.job import ENDED
from hivstoch.expressions.printer import Writer
from hivstoch.expressions.tree import Expr

FUNCTIONS = """\
from hivstoch.engine.kernels.primitives.simd import ceil, cos, exp, fabs, floor, greater, lesser
from hivstoch.engine.kernels.primitives.simd import log, negate, power, sin, sqrt, tanh, where"""

_CALM = 256  # steps
_RUN = 4  # rates are summed in runs of this many, which the processor can do side by side
_MODULE = '''\
"""The exact method for one model: x are its counts and c its constants."""

from math import inf

from numba import float64, int64

from hivstoch.engine.kernels.primitives.rng import redraw
from hivstoch.engine.kernels.job import BAD_RATE, CLOCK, EVENTS, RUNNING, SHARE, STATUS, STOPPED
from hivstoch.engine.kernels.job import STREAM, TRIGGERED, WAIT
from hivstoch.engine.kernels.primitives.simd import LANES, align_stack, bitmap, load, ones, store
{functions}
from hivstoch.engine.kernels.primitives.structs import FLOATS

SIGNATURE = float64(FLOATS, int64, FLOATS, float64, int64)


def entry(state, stride, c, limit, patience):
    align_stack()
{loads}
    live = running = (load(state, STATUS * stride) == RUNNING) & (t <= limit)
    if bitmap(live & (wait == 0.0)):
        wait, share, s0, s1, s2, s3 = redraw(live & (wait == 0.0), wait, share, s0, s1, s2, s3)
{setup}
    steps = 16384
    while True:
{step}
        wait, share, s0, s1, s2, s3 = redraw(live, wait, share, s0, s1, s2, s3)
        busy = ones(bitmap(live))
        steps, patience = steps - 1, patience - (LANES - busy)
        if ((busy - 1) | patience | steps) < 0:
            break

{verdict}
    status = load(state, STATUS * stride)
    store(state, STATUS * stride, where(running & negate(live) & (status == RUNNING), halt, status))
{stores}
    return bitmap(live)
'''


def lane_source(layout: Layout) -> str:
    first_held = ENDED + len(layout.watched)
    rows = {"t": "CLOCK", "events": "EVENTS", "wait": "WAIT", "share": "SHARE"}
    rows |= {f"s{k}": f"(STREAM + {k})" for k in range(4)}
    rows |= {f"held{k}": str(first_held + k) for k in range(len(layout.conditions))}
    rows |= {f"x{k}": str(layout.first_count + k) for k in range(len(layout.names))}
    places = {label: f"state, {row} * stride" for label, row in rows.items()}
    step = _Step(layout)
    return _MODULE.format(
        functions=FUNCTIONS,
        loads=_block([f"{k} = load({at})" for k, at in places.items()], 1),
        setup=_block(step.setup, 1),
        step=_block(step.lines, 2),
        verdict=_block(step.verdict, 1),
        stores=_block([f"store({at}, {k})" for k, at in places.items() if "held" not in k], 1),
    )


def _block(lines: list[str], depth: int) -> str:
    return "\n".join(_indented(lines, depth))


def _indented(lines: list[str], depth: int = 1) -> list[str]:
    return ["    " * depth + line if line else "" for line in lines]


class _Step:
    """The lines of one step, and those that say afterwards why a lane is no longer live."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.is_timed = layout, any(layout.timed)
        self.position = {key: k for k, key in enumerate(layout.names)}
        self.setup = ["zero = t - t"]
        self.lines: list[str] = []
        self.verdict: list[str] = []
        self.gates = ["live"]
        self._watches()
        self._rates()
        self._triggers()
        self._choice()
        self._changes()

    def _leaf(self, node: Expr) -> str | None:
        if node.op != "name":
            return None
        if is_constant(node):
            return f"c[{constant_index(node)}]"
        return "arrival" if node.id == "t" else f"x{self.position[node.id]}"

    def _assigned(self, trees: dict[str, Expr]) -> list[str]:
        writer = Writer(list(trees.values()), self._leaf, prefix=f"part{len(self.lines)}_")
        for target, tree in trees.items():
            writer.assign(target, tree)
        return writer.lines

    def _running_sums(self, label: str, terms: list[str]) -> str:
        """Starting from `zero` gives lanes even if no rate depends on the state, and no -0."""
        base = "zero"
        for j, term in enumerate(terms):
            self.lines.append(f"run = run + {term}" if j % _RUN else f"run = {term}")
            self.lines.append(f"{label}{j} = {base} + run")
            base = f"{label}{j}" if j % _RUN == _RUN - 1 else base
        return f"{label}{len(terms) - 1}" if terms else "zero"

    def _watches(self) -> None:
        """A watch needs attention only at its `floor`: zero until it has ended, then its low bar.

        While every watch is far from that and from its high bar, they go unread for some steps.
        """
        layout, reading, alarms, near, noting = self.layout, [], [], [], ["stop = zero != 0.0"]
        for k, (tree, thresholds) in enumerate(zip(layout.watched, layout.thresholds, strict=True)):
            (low, high), ended = map(self._leaf, thresholds), f"state, {ENDED + k} * stride"
            moved = (sum(abs(c.get(key, 0)) for key in tree.names) for c in layout.system.changes)
            reach = float(_CALM * max(moved, default=0))
            floor = f"floor{k} = where(load({ended}) < inf, {low}, greater({low}, 0.0))"
            self.setup.append(floor)
            reading += self._assigned({f"watch{k}": tree})
            alarms.append(f"(watch{k} <= floor{k}) | (watch{k} >= {high})")
            near.append(f"(watch{k} <= floor{k} + {reach}) | (watch{k} >= {high} - {reach})")
            noting += [
                f"ended = load({ended})",
                f"store({ended}, where(live & (watch{k} <= 0.0) & (t < ended), t, ended))",
                floor,
                f"stop = stop | (watch{k} <= {low}) | (watch{k} >= {high})",
            ]
        if not alarms:
            return
        noting += [
            "status = load(state, STATUS * stride)",
            "store(state, STATUS * stride, where(live & stop, STOPPED, status))",
            "live = live & negate(stop)",
        ]
        reading += [
            f"if bitmap(live & ({' | '.join(alarms)})):",
            *_indented(noting),
            "if calm < -15:",
            f"    calm = 0 if bitmap(live & ({' | '.join(near)})) else {_CALM - 1}",
        ]
        self.setup.append("calm = 0")
        self.lines += ["calm -= 1", "if calm < 0:", *_indented(reading), ""]

    def _rates(self) -> None:
        layout = self.layout
        labels = [f"{'bound' if timed else 'rate'}{j}" for j, timed in enumerate(layout.timed)]
        self.lines += self._assigned(dict(zip(labels, layout.bounds, strict=True)))
        self.total = self._running_sums("most" if self.is_timed else "sum", labels)
        pairs = zip(labels, layout.bounds, strict=True)
        checks = [f"({label} >= 0.0)" for label, tree in pairs if not layout.never_negative(tree)]
        if checks or not all(map(layout.is_bounded, layout.bounds)):
            self.lines.append(f"sound = {' & '.join([f'({self.total} < inf)', *checks])}")
            self.gates.append("sound")
            self.verdict.append("halt = where(sound, RUNNING, BAD_RATE)")
        else:
            self.lines.append("# These rates can be neither negative nor infinite.")
            self.verdict.append("halt = RUNNING")
        self.lines.append("")

    def _triggers(self) -> None:
        conditions = {f"truth{k}": tree for k, tree in enumerate(self.layout.conditions)}
        if conditions:
            tests = (f"(truth{k} == held{k})" for k in range(len(conditions)))
            self.lines += [*self._assigned(conditions), f"quiet = {' & '.join(tests)}", ""]
            self.gates.append("quiet")
            self.verdict.append("halt = where(quiet, halt, TRIGGERED)")

    def _choice(self) -> None:
        layout = self.layout
        self.lines += [
            f"arrival = t + wait / {self.total}",
            f"live = {' & '.join(self.gates)} & (arrival <= limit)",
            "t = where(live, arrival, t)",
            f"pick = share * {self.total}",
            "",
        ]
        if not self.is_timed:
            self.lines.append("fires = live")
            return
        timed = [j for j, timing in enumerate(layout.timed) if timing]
        self.lines.append("# Thinning: a pick beyond the true rates at that time changes nothing.")
        self.lines += self._assigned({f"rate{j}": layout.rates[j] for j in timed})
        last = self._running_sums("sum", [f"rate{j}" for j in range(len(layout.rates))])
        checks = [f"({last} <= {self.total})", *(f"(rate{j} >= 0.0)" for j in timed)]
        self.setup.append("faulty = zero != 0.0")
        self.lines += [
            f"faulty = faulty | (live & negate({' & '.join(checks)}))",
            "live = live & negate(faulty)",
            f"fires = live & (pick < {last})",
        ]
        self.verdict.append("halt = where(faulty, BAD_RATE, halt)")

    def _changes(self) -> None:
        """A count's change is a staircase in `pick`, with a step wherever two events differ."""
        changes, steps, used = self.layout.system.changes, [], set()
        for key, k in self.position.items():
            sizes = [float(change.get(key, 0)) for change in changes]
            if not any(sizes):
                continue
            text = repr(sizes[-1])
            for j, (size, after) in reversed(list(enumerate(pairwise(sizes)))):
                if size != after:
                    text = f"where(upto{j}, {size!r}, {text})"
                    used.add(j)
                    if text.count("where") == 3:
                        steps.append(f"change = {text}")
                        text = "change"
            steps.append(f"x{k} = where(fires, x{k} + {text}, x{k})")
        self.lines += [f"upto{j} = pick < sum{j}" for j in sorted(used)]
        self.lines += [*steps, "events = where(fires, events + 1.0, events)"]
