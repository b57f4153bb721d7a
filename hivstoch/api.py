"""The public functions. Each loads its scenario, does the work, and stores it if given `out`.

What they have in common:

- `scenario` is anything that `load` takes. A result folder also supplies the arguments that it was
  made with, and with `resume` is the default `out`.
- `until`, `every`, `scale`, `replicates`, `method` and `seed` override the scenario's [run].
- `workers` is the number of threads, by default one for each core. `client` is a Dask client, or
  a scheduler's address, to use instead.
- `out` is a folder to write to. One that holds anything is refused without `overwrite`.
  `report=False` leaves out its figures and page.
"""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

import pandas as pd

from hivstoch.ensemble.executors import pool
from hivstoch.ensemble.ode_result import OdeResult, baseline
from hivstoch.ensemble.result import Result
from hivstoch.ensemble.run import ensemble
from hivstoch.errors import InputError, whole_number
from hivstoch.model.files.load import Source, load, result_folder
from hivstoch.model.files.run_record import recalled
from hivstoch.model.values import names, native
from hivstoch.results import deliver
from hivstoch.storage.resume import inherited
from hivstoch.storage.writer import Destination, Folder

if TYPE_CHECKING:
    from hivstoch.analysis.compare.result import Comparison
    from hivstoch.analysis.extinction.estimate import Extinction
    from hivstoch.analysis.stability.analyze import Analysis
    from hivstoch.analysis.sweep.sweep import Sweep
    from hivstoch.analysis.validation.result import Validation

Function = TypeVar("Function", bound=Callable[..., Any])
_CHECKED_ELSEWHERE = ("scenario", "others", "vary", "client")


def _public(function: Function) -> Function:
    """Turn numpy and pandas arguments into Python's own, and add those a result folder recalls."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapper(*positional: Any, **keywords: Any) -> Any:
        call = signature.bind(*positional, **keywords)
        given = call.arguments
        for key in given.keys() - _CHECKED_ELSEWHERE:
            given[key] = _argument(signature.parameters[key], given[key])
        given |= recalled(result_folder(given["scenario"]), function.__name__, given)
        return function(*call.args, **call.kwargs)

    return cast(Function, wrapper)


def _argument(parameter: inspect.Parameter, value: Any) -> Any:
    try:
        value = native(value)
    except InputError as error:
        raise InputError(f"{parameter.name}: {error}") from None
    if value is pd.NA or value is pd.NaT:
        raise InputError(f"{parameter.name} is a missing value. Give one, or leave it out.")
    if isinstance(parameter.default, bool) and not isinstance(value, int | float | None):
        raise InputError(f"{parameter.name} must be True or False, not {str(value)[:80]}.")
    return value


@_public
def run(
    scenario: Source,
    *,
    replicates: int | None = None,
    method: str | None = None,
    seed: int | None = None,
    until: float | None = None,
    every: float | None = None,
    scale: float | None = None,
    keep: int | None = None,
    people: bool = False,
    workers: int | None = None,
    client: Any = None,
    out: Destination | None = None,
    overwrite: bool = False,
    resume: bool = False,
    report: bool = True,
) -> Result:
    """Simulate an ensemble beside the ODE.

    `keep` stores only that many trajectories; the summary and the outcomes still cover all.
    `people` also records each person's moves. `resume` continues the run in `out`, or extends it
    to more replicates.
    """
    base = load(scenario).with_settings(until=until, every=every, scale=scale)
    kept = None if keep is None else whole_number("keep", keep, 0)

    def make(folder: Folder | None) -> Result:
        given = inherited(
            folder,
            replicates=replicates,
            method=method,
            seed=base.settings.seed if seed is None else seed,
        )
        more = inherited(folder, keep=kept, people=people or None)
        with pool(workers, client) as opened:
            return ensemble(
                base.with_settings(**given), opened, folder, more["keep"], bool(more["people"])
            )

    return deliver(make, out, overwrite, report, resume)


@_public
def ode(
    scenario: Source,
    *,
    until: float | None = None,
    every: float | None = None,
    scale: float | None = None,
    out: Destination | None = None,
    overwrite: bool = False,
    report: bool = True,
) -> pd.DataFrame:
    """The deterministic solution: `time`, and a column for each compartment and output."""
    return solved(scenario, out, overwrite, report, until=until, every=every, scale=scale).values


def solved(
    scenario: Source,
    out: Destination | None = None,
    overwrite: bool = False,
    report: bool = True,
    **settings: Any,
) -> OdeResult:
    """`ode` as a result, for the command line."""
    base = load(scenario).with_settings(**settings)
    return deliver(lambda _: baseline(base), out, overwrite, report)


@_public
def extinction(
    scenario: Source,
    *,
    by: float | None = None,
    before: int | None = None,
    of: str = "transmission",
    estimator: str | Sequence[str] | None = None,
    precision: float | None = None,
    replicates: int | None = None,
    method: str | None = None,
    seed: int | None = None,
    until: float | None = None,
    every: float | None = None,
    scale: float | None = None,
    workers: int | None = None,
    client: Any = None,
    out: Destination | None = None,
    overwrite: bool = False,
    report: bool = True,
) -> "Extinction":
    """The chance that transmission, or infection, has ended `by` a time (by default the run's end),
    or `before` so many people are infected at once.

    `estimator` is one or more of "simulate", "branching", "master" and "splitting"; by default the
    first two. With `precision`, simulation goes on until its 95% interval is no wider than that.
    """
    from hivstoch.analysis.extinction.estimate import Request, estimate

    settings = {"replicates": replicates, "method": method, "seed": seed, "until": until}
    base = load(scenario).with_settings(**settings, every=every, scale=scale)
    estimators = None if estimator is None else names("estimator", estimator)
    request = Request.checked(base, by, before, of, estimators, precision, replicates)

    def make(_: Folder | None) -> "Extinction":
        with pool(workers, client) as opened:
            return estimate(base, request, opened)

    return deliver(make, out, overwrite, report)


@_public
def validate(
    scenario: Source,
    *,
    tolerance: float = 0.01,
    scales: Sequence[float] | None = None,
    replicates: int | None = None,
    method: str | None = None,
    seed: int | None = None,
    until: float | None = None,
    every: float | None = None,
    scale: float | None = None,
    workers: int | None = None,
    client: Any = None,
    out: Destination | None = None,
    overwrite: bool = False,
    report: bool = True,
) -> "Validation":
    """Check that ensemble means converge to the ODE as the population grows.

    `tolerance` is the gap allowed beyond sampling error, as a share of the ODE's value.
    `scales` multiply the scenario's own size; by default they rise until the gap has closed.
    """
    from hivstoch.analysis.validation.validate import convergence_study

    settings = {"replicates": replicates, "method": method, "seed": seed, "until": until}
    base = load(scenario).with_settings(**settings, every=every, scale=scale)

    def make(_: Folder | None) -> "Validation":
        with pool(workers, client) as opened:
            return convergence_study(
                base, opened, tolerance, scales, replicates and base.settings.replicates
            )

    return deliver(make, out, overwrite, report)


@_public
def analyze(
    scenario: Source,
    *,
    at: float | None = None,
    scale: float | None = None,
    out: Destination | None = None,
    overwrite: bool = False,
    report: bool = True,
) -> "Analysis":
    """R0, equilibria, stability, sensitivity, and the paper's printed claims.

    Parameters that change with time are frozen `at` a time, by default the start.
    """
    from hivstoch.analysis.stability import analyze as module

    base = load(scenario).with_settings(scale=scale)
    return deliver(lambda _: module.analyze(base, at=at), out, overwrite, report)


@_public
def sweep(
    scenario: Source,
    vary: Mapping[str, Sequence[float] | str] | None = None,
    *,
    sample: int | None = None,
    replicates: int | None = None,
    method: str | None = None,
    seed: int | None = None,
    until: float | None = None,
    every: float | None = None,
    scale: float | None = None,
    workers: int | None = None,
    client: Any = None,
    out: Destination | None = None,
    overwrite: bool = False,
    resume: bool = False,
    report: bool = True,
) -> "Sweep":
    """Run each point of a grid over parameters and start values; by default the scenario's [sweep].

    `vary` gives each name a list of values or "low:high:count". With `sample`, that many points
    are instead drawn as a Latin hypercube between each name's lowest and highest value.
    """
    from hivstoch.analysis.sweep.sweep import run_sweep

    base = load(scenario).with_settings(until=until, every=every, scale=scale)

    def make(folder: Folder | None) -> "Sweep":
        given = inherited(
            folder,
            replicates=replicates,
            method=method,
            seed=base.settings.seed if seed is None else seed,
        )
        with pool(workers, client) as opened:
            return run_sweep(
                base.with_settings(**given),
                opened,
                folder,
                **inherited(folder, vary=vary, sample=sample),
            )

    return deliver(make, out, overwrite, report, resume)


@_public
def compare(
    scenario: Source,
    *others: Source | Sequence[Source],
    paired: bool = True,
    replicates: int | None = None,
    method: str | None = None,
    seed: int | None = None,
    until: float | None = None,
    every: float | None = None,
    scale: float | None = None,
    workers: int | None = None,
    client: Any = None,
    out: Destination | None = None,
    overwrite: bool = False,
    report: bool = True,
) -> "Comparison":
    """Each of `others` minus the base `scenario`, under the base's run settings.

    Runs are coupled event by event where they can be, unless `paired` is false.
    """
    from hivstoch.analysis.compare.compare import run_comparison

    settings = {"replicates": replicates, "method": method, "seed": seed, "until": until}
    base = load(scenario).with_settings(**settings, every=every, scale=scale)
    sources = [
        s
        for other in map(native, others)
        for s in (other if isinstance(other, list | tuple) else [other])
    ]
    arms = [load(cast(Source, source)).with_settings(scale=scale) for source in sources]

    def make(_: Folder | None) -> "Comparison":
        with pool(workers, client) as opened:
            return run_comparison(base, arms, opened, paired)

    return deliver(make, out, overwrite, report)
