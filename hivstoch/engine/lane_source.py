"""Writes the exact method for one model, with a replicate in each SIMD lane.

A step has no branch: every lane works out its rates, makes two draws, and adds the change of the
event it picked. A lane that has passed the limit keeps its state and the stream as it was before
that step, so the same draws are made again after the stop and the path does not depend on the grid.
"""

from itertools import pairwise

from hivstoch.engine.kernels.job import ENDED
from hivstoch.engine.layout import Layout, constant_index, is_constant
from hivstoch.engine.source import Writer
from hivstoch.model.expr import Expr, call, name, total

FUNCTIONS = """\
from hivstoch.engine.kernels.lanes import ceil, cos, exp, fabs, floor, greater, lesser, log
from hivstoch.engine.kernels.lanes import negate, power, sin, sqrt, tanh, where"""

_MODULE = '''\
"""The exact method for one model: x are its counts and c its constants."""

from math import inf

from numba import float64, int64

from hivstoch.engine.kernels.draws import draw, minus_log
from hivstoch.engine.kernels.job import BAD_RATE, CLOCK, EVENTS, RUNNING, STATUS, STOPPED
from hivstoch.engine.kernels.job import STREAM, TRIGGERED
from hivstoch.engine.kernels.lanes import LANES, bitmap, load, ones, store
{functions}
from hivstoch.engine.kernels.memory import FLOATS

SIGNATURE = float64(FLOATS, int64, FLOATS, float64, int64)


def entry(state, stride, c, limit, patience):
    t = load(state, CLOCK * stride)
    events = load(state, EVENTS * stride)
    status = load(state, STATUS * stride)
    s0 = kept0 = load(state, STREAM * stride)
    s1 = kept1 = load(state, (STREAM + 1) * stride)
    s2 = kept2 = load(state, (STREAM + 2) * stride)
    s3 = kept3 = load(state, (STREAM + 3) * stride)
{loads}
    live = running = (status == RUNNING) & (t <= limit)
    steps = idle = 0
    while True:
{step}
        kept0, kept1 = where(live, s0, kept0), where(live, s1, kept1)
        kept2, kept3 = where(live, s2, kept2), where(live, s3, kept3)
        busy = ones(bitmap(live))
        steps, idle = steps + 1, idle + LANES - busy
        if (busy == 0) | (idle > patience) | (steps == 16384):
            break

{verdict}
    store(state, STATUS * stride, where(running & negate(live), halt, status))
    store(state, CLOCK * stride, t)
    store(state, EVENTS * stride, events)
    store(state, STREAM * stride, kept0)
    store(state, (STREAM + 1) * stride, kept1)
    store(state, (STREAM + 2) * stride, kept2)
    store(state, (STREAM + 3) * stride, kept3)
{stores}
    return bitmap(live)
'''


def lane_source(layout: Layout) -> str:
    system = layout.system
    labels = [f"ended{k}" for k in range(len(system.watches))]
    labels += [f"held{k}" for k in range(len(layout.conditions))]
    labels += [f"x{k}" for k in range(len(layout.names))]
    places = {label: f"state, {ENDED + k} * stride" for k, label in enumerate(labels)}
    step = _Step(layout)
    return _MODULE.format(
        functions=FUNCTIONS,
        loads=_block([*(f"{k} = load({at})" for k, at in places.items()), *step.setup], 1),
        step=_block(step.lines, 2),
        verdict=_block(step.verdict, 1),
        stores=_block([f"store({at}, {k})" for k, at in places.items() if "held" not in k], 1),
    )


def _block(lines: list[str], depth: int) -> str:
    return "\n".join("    " * depth + line if line else "" for line in lines)


class _Step:
    """The lines of one step, and those that say afterwards why a lane is no longer live."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.is_timed = layout, any(layout.timed)
        self.position = {key: k for k, key in enumerate(layout.names)}
        self.setup = ["faulty = t != t"] if self.is_timed else []
        self.lines: list[str] = []
        self.verdict = ["halt = where(sound, RUNNING, BAD_RATE)"]
        self.gates = ["sound"]
        self._rates()
        self._watches()
        self._triggers()
        self._choice()
        self._changes()

    def _leaf(self, node: Expr) -> str | None:
        if node.op != "name":
            return None
        if is_constant(node):
            return f"c[{constant_index(node)}]"
        return "arrival" if node.id == "t" else f"x{self.position[node.id]}"

    def _assign(self, trees: dict[str, Expr]) -> None:
        writer = Writer(list(trees.values()), self._leaf, prefix=f"part{len(self.lines)}_")
        for target, tree in trees.items():
            writer.assign(target, tree)
        self.lines += writer.lines

    def _running_sums(self, label: str, terms: list[str]) -> None:
        # Adding to t - t gives a lane for each replicate even if no rate depends on the state,
        # and turns a rate of -0 into 0.
        self.lines += [f"{label}{j} = {f'{label}{j - 1}' if j else 'zero'} + {term}" for j, term in enumerate(terms)]

    def _rates(self) -> None:
        layout = self.layout
        self.setup.append("zero = t - t")
        labels = [f"{'bound' if timed else 'rate'}{j}" for j, timed in enumerate(layout.timed)]
        self._assign(dict(zip(labels, layout.bounds, strict=True)))
        self._running_sums("most" if self.is_timed else "sum", labels)
        self.total = f"{'most' if self.is_timed else 'sum'}{len(labels) - 1}" if labels else "zero"
        pairs = zip(labels, layout.bounds, strict=True)
        checks = [f"({label} >= 0.0)" for label, tree in pairs if not layout.never_negative(tree)]
        self.lines += [f"sound = {' & '.join([f'({self.total} < inf)', *checks])}", ""]

    def _watches(self) -> None:
        tests = []
        for k, (weights, bars) in enumerate(zip(self.layout.weights, self.layout.bars, strict=True)):
            self._assign({f"watch{k}": total(call("*", w, name(x)) for x, w in weights.items())})
            self.lines.append(f"ended{k} = where((watch{k} <= 0.0) & (t < ended{k}), t, ended{k})")
            tests.append(f"(watch{k} > {self._leaf(bars[0])}) & (watch{k} < {self._leaf(bars[1])})")
        if tests:
            self.lines += [f"undecided = {' & '.join(tests)}", ""]
            self.gates.append("undecided")
            self.verdict.append("halt = where(undecided, halt, STOPPED)")

    def _triggers(self) -> None:
        conditions = {f"truth{k}": tree for k, tree in enumerate(self.layout.conditions)}
        if conditions:
            self._assign(conditions)
            tests = (f"(truth{k} == held{k})" for k in range(len(conditions)))
            self.lines += [f"quiet = {' & '.join(tests)}", ""]
            self.gates.append("quiet")
            self.verdict.insert(1, "halt = where(quiet, halt, TRIGGERED)")

    def _choice(self) -> None:
        layout = self.layout
        self.lines += [
            "wait, s0, s1, s2, s3 = draw(s0, s1, s2, s3)",
            "share, s0, s1, s2, s3 = draw(s0, s1, s2, s3)",
            f"arrival = t + minus_log(wait) / {self.total}",
            f"live = live & {' & '.join(self.gates)} & (arrival <= limit)",
            "t = where(live, arrival, t)",
            f"pick = share * {self.total}",
            "",
        ]
        last = f"sum{len(layout.rates) - 1}"
        if not self.is_timed:
            self.lines.append("fires = live")
            return
        timed = [j for j, timing in enumerate(layout.timed) if timing]
        self.lines.append("# Thinning: a pick beyond the true rates at that time changes nothing.")
        self._assign({f"rate{j}": layout.rates[j] for j in timed})
        self._running_sums("sum", [f"rate{j}" for j in range(len(layout.rates))])
        checks = " & ".join(f"(zero + rate{j} >= 0.0)" for j in timed)
        self.lines += [
            f"faulty = faulty | (live & negate({checks} & ({last} <= {self.total})))",
            "live = live & negate(faulty)",
            f"fires = live & (pick < {last})",
        ]
        self.verdict.append("halt = where(faulty, BAD_RATE, halt)")

    def _changes(self) -> None:
        """A count's change is a staircase in `pick`, with a step wherever two events differ."""
        changes, steps, used = self.layout.changes, [], set()
        for key, k in self.position.items():
            sizes = [float(change.get(key, 0)) for change in changes]
            if not any(sizes):
                continue
            text = repr(sizes[-1])
            for j, (size, after) in reversed(list(enumerate(pairwise(sizes)))):
                if size != after:
                    text = f"where(upto{j}, {size!r}, {text})"
                    used.add(j)
                    if text.count("where") > 8:
                        steps.append(f"change{k} = {text}")
                        text = f"change{k}"
            steps.append(f"x{k} = where(fires, x{k} + {text}, x{k})")
        self.lines += [f"upto{j} = pick < sum{j}" for j in sorted(used)]
        self.lines += [*steps, "events = where(fires, events + 1.0, events)"]
