"""Each peer by its fastest route. `python -m benchmarks.peers PEER WORKLOAD SECONDS` times one.

All get the model as mass-action reactions, which they run faster than written-out rates. Setting
up and compiling are not timed, and of several ways to run a peer the quickest counts.
"""

import json
import logging
import math
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import hivstoch as hs
from benchmarks.workloads import named
from hivstoch.expressions.evaluate import constant
from hivstoch.expressions.tree import Expr
from hivstoch.model.flatten import flatten

Reaction = tuple[float, list[str], list[str]]  # the rate constant, reactants and products
Route = Callable[[int, int], np.ndarray]  # (replicates, seed) to final states, a row for each


def _mass_action(rate: Expr, parameters: Mapping[str, float]) -> dict[tuple[str, ...], float]:
    """A polynomial rate as the constant that multiplies each product of counts."""
    if rate.names <= parameters.keys():
        return {(): constant(rate, parameters)}
    if rate.op == "name":
        return {(rate.id,): 1.0}
    if rate.op == "/":
        divisor = constant(rate.args[1], parameters)
        return {
            keys: size / divisor for keys, size in _mass_action(rate.args[0], parameters).items()
        }
    if rate.op not in ("+", "*"):
        raise SystemExit(f"{rate} is not mass action.")
    parts = [_mass_action(arg, parameters).items() for arg in rate.args]
    found: dict[tuple[str, ...], float] = defaultdict(float)
    for terms in product(*parts) if rate.op == "*" else ([t] for part in parts for t in part):
        people = tuple(sorted(key for keys, _ in terms for key in keys))
        found[people] += math.prod(size for _, size in terms)
    return found


class Network:
    def __init__(self, scenario: hs.Scenario) -> None:
        system = flatten(scenario)
        self.start = {key: int(value) for key, value in system.whole_initial().items()}
        self.times = scenario.settings.times()
        self.until, self.rows = float(self.times[-1]), len(self.times)
        self.reactions: list[Reaction] = []
        for event in system.events:
            constants = _mass_action(event.rate, system.parameters)
            for people, rate in constants.items():
                staying = [key for key in people if key not in dict(event.reactants)]
                self.reactions.append((rate, list(people), [*staying, *dict(event.products)]))

    def sbml(self) -> str:
        events = {
            f"r{k}": {
                "move": f"{' + '.join(ins)} -> {' + '.join(outs)}",
                "rate": "*".join([f"k{k}", *ins]),
            }
            for k, (_, ins, outs) in enumerate(self.reactions)
        }
        parameters = {f"k{k}": reaction[0] for k, reaction in enumerate(self.reactions)}
        with tempfile.TemporaryDirectory() as folder:
            document = {"parameters": parameters, "initial": self.start, "events": events}
            return hs.convert(document, Path(folder, "model.xml")).read_text(encoding="utf-8")


def rebop(network: Network) -> Iterator[Route]:
    """Its engine, without the xarray wrapper."""
    import rebop

    model = rebop.Gillespie()
    for reaction in network.reactions:
        model.add_reaction(*reaction)
    model.gillespie.set_init(network.start)

    def run(sparse: bool, replicates: int, seed: int) -> np.ndarray:
        engine = partial(
            model.gillespie.run, network.until, network.rows - 1, params={}, sparse=sparse
        )
        paths = (engine(seed=seed * 10**7 + k, var_names=None)[1] for k in range(replicates))
        return np.array([[path[key][-1] for key in network.start] for path in paths])

    yield from (partial(run, sparse) for sparse in (False, True))


def bngsim(network: Network) -> Iterator[Route]:
    import bngsim

    def run(simulator: bngsim.Simulator, replicates: int, seed: int) -> np.ndarray:
        paths = simulator.run_replicates(replicates, (0, network.until), network.rows, seed=seed)
        order = [list(paths[0].species_names).index(key) for key in network.start]
        return np.array([path.species[-1] for path in paths])[:, order]

    for codegen in (None, False):
        yield partial(
            run,
            bngsim.Simulator(bngsim.Model.from_sbml_string(network.sbml()), "ssa", codegen=codegen),
        )


def libroadrunner(network: Network) -> Iterator[Route]:
    import roadrunner

    runner = roadrunner.RoadRunner(network.sbml())
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size = False
    runner.timeCourseSelections = list(network.start)

    def run(replicates: int, seed: int) -> np.ndarray:
        runner.integrator.seed, finals = seed, []
        for _ in range(replicates):
            runner.reset()
            finals.append(np.array(runner.simulate(0, network.until, network.rows)[-1]))
        return np.array(finals)

    yield run


def gillespy2(network: Network, solver_name: str = "SSACSolver") -> Iterator[Route]:
    import gillespy2 as g

    model = g.Model()
    model.add_species(
        [g.Species(f"x_{k}", initial_value=n, mode="discrete") for k, n in network.start.items()]
    )
    for k, (rate, ins, outs) in enumerate(network.reactions):
        model.add_parameter(g.Parameter(f"k{k}", repr(rate)))
        sides = [{f"x_{key}": side.count(key) for key in side} for side in (ins, outs)]
        model.add_reaction(g.Reaction(f"r{k}", reactants=sides[0], products=sides[1], rate=f"k{k}"))
    model.timespan(network.times)
    solver = getattr(g, solver_name)(model=model)

    def run(replicates: int, seed: int) -> np.ndarray:
        paths = solver.run(number_of_trajectories=replicates, seed=seed)
        return np.array([[path[f"x_{key}"][-1] for key in network.start] for path in paths])

    yield run


PEERS = {"rebop": rebop, "bngsim": bngsim, "libroadrunner": libroadrunner, "gillespy2": gillespy2}
LEAPING = {"gillespy2-tau": partial(gillespy2, solver_name="TauLeapingCSolver")}


def _timed(route: Route, replicates: int, seed: int) -> tuple[float, np.ndarray]:
    began = time.perf_counter()
    finals = route(replicates, seed)
    return (time.perf_counter() - began) / replicates, finals


def main(peer: str, workload: str, budget: float) -> None:
    """Prints the best seconds a replicate of three batches, and the final states of them all."""
    logging.disable(logging.WARNING)
    best, finals = np.inf, []
    for number, route in enumerate((PEERS | LEAPING)[peer](Network(named(workload)))):
        replicates, (seconds, sample) = 1, _timed(route, 1, 99)
        while seconds * replicates < budget / 20:
            replicates *= 4
            seconds, sample = _timed(route, replicates, 99)
        batches = [(seconds, sample)]
        if seconds < budget:
            size = max(int(budget / 3 / seconds), 1)
            batches = [_timed(route, size, 10 * number + k + 1) for k in range(3)]
        best = min(best, *(seconds for seconds, _ in batches))
        finals += [sample[:5000] for _, sample in batches]
    print(json.dumps({"seconds": best, "finals": np.concatenate(finals).tolist()}))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], float(sys.argv[3]))
