"""The particle filter beside pypomp's, and the sampler beside emcee."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.special import gammaln

import hivstoch as hs
from benchmarks.timing import ROOT, Row, best, duration
from hivstoch.inference.likelihood import FILTERS

SCHOOL = ROOT / "tests" / "data" / "inference" / "school.toml"
_IN_DAILY_STEPS = -104.3  # pomp's log-likelihood for Consett
_WALKERS, _STEPS, _BURN_IN = 16, 1500, 150


def _negative_binomial(y: Any, mean: Any, k: Any, numpy: Any, gammaln: Any) -> Any:
    ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
    return ways + k * numpy.log(k / (k + mean)) + y * numpy.log(mean / (k + mean))


def _pypomp(scenario: hs.Scenario, particles: int) -> Callable[[], float]:
    """The same model in binomial steps of a day, as pypomp's users write it."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    os.environ["NPROC"] = "1"  # the size of XLA's pool of threads
    import jax
    import jax.numpy as jnp
    import pypomp

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return {**{k: float(n) for k, n in scenario.initial.items()}, "cases": 0.0}

    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        rates = {"S": theta_["beta"] * X_["I"] / 38_000, "I": theta_["recovery"]}
        infected, recovered = (
            pypomp.random.fast_binomial(own, X_[k], -jnp.expm1(-rates[k] * dt))
            for k, own in zip(rates, jax.random.split(key), strict=True)
        )
        return {
            "S": X_["S"] - infected,
            "I": X_["I"] + infected - recovered,
            "cases": X_["cases"] + recovered,
        }

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        mean = jnp.maximum(theta_["reported"] * X_["cases"], 1e-30)
        return _negative_binomial(Y_["reports"], mean, 10.0, jnp, jax.scipy.special.gammaln)

    seen = scenario.observations["reports"]
    model = pypomp.Pomp(
        ys=pd.DataFrame({"reports": seen.values}, index=np.array(seen.times, float)),
        theta=pypomp.PompParameters(dict(scenario.parameters)),
        statenames=["S", "I", "cases"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=7,
        accumvars=["cases"],
    )

    def run() -> float:
        model.pfilter(particles, key=jax.random.key(1), reps=FILTERS)
        return float(np.ravel(model.theta.logLik)[0])

    return run


def particle_filter(particles: int = 5000) -> Iterator[Row]:
    source = Path(os.environ.get("HIVSTOCH_OUTSIDE", ""), "consett", "consett.toml")
    if not source.exists():
        print("  The filter is left out: HIVSTOCH_OUTSIDE has no consett/.", file=sys.stderr)
        return
    scenario = hs.load(source)
    theirs = _pypomp(scenario, particles)
    if abs(theirs() - _IN_DAILY_STEPS) > 1:
        raise SystemExit("pypomp does not give the published log-likelihood.")
    ours = partial(hs.likelihood, scenario, method="exact", particles=particles, seed=1, workers=1)
    mine, peer = best(ours, theirs)
    detail = f"{duration(mine / FILTERS)} a filter; pypomp {duration(peer / FILTERS)}"
    what = f"Filter: Consett, exact, {particles:,} particles"
    yield Row(what, mine / peer, "× pypomp's time in daily steps", detail)


def _emcee(scenario: hs.Scenario, start: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the draws after burn-in, and the effective number of the worst-mixing name.

    The walkers start within the posterior, which spares emcee the search that `fit` makes.
    """
    import emcee

    seen = scenario.observations["in_bed"]
    times, counts = [0, *seen.times], np.array(seen.values)

    def slopes(y: np.ndarray, _: float, beta: float, gamma: float) -> tuple[float, float]:
        infections = beta * y[0] * y[1] / 763
        return -infections, infections - gamma * y[1]

    def log_posterior(point: np.ndarray) -> float:
        if point.min() <= 0:
            return -np.inf
        beta, gamma, noise = point
        ill = odeint(slopes, [762, 1], times, (beta, gamma), rtol=1e-6, atol=1e-7)[1:, 1]
        prior = -0.5 * (beta - 2) ** 2 - 2 * (gamma - 0.4) ** 2 - 5 * noise
        return prior + _negative_binomial(counts, ill, 1 / noise, np, gammaln).sum()

    sampler = emcee.EnsembleSampler(_WALKERS, 3, log_posterior)
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(1).get_state()), _STEPS)
    draws = sampler.get_chain(discard=_BURN_IN, flat=True)
    return draws, len(draws) / sampler.get_autocorr_time(discard=_BURN_IN, tol=0).max()


def sampler(fits: int = 16) -> Iterator[Row]:
    """Our effective sample size comes from how much the means of independent runs vary."""
    scenario = hs.load(SCHOOL)
    start = hs.fit(scenario, seed=0, workers=1).posterior.drop_duplicates().to_numpy()[:_WALKERS]
    began = time.perf_counter()
    theirs, their_size = _emcee(scenario, start)
    between = time.perf_counter()
    found = [hs.fit(scenario, seed=seed, workers=1) for seed in range(fits)]
    peer, mine = between - began, (time.perf_counter() - between) / fits
    runs = found[0].facts["runs"]
    draws = np.array([fit.posterior.to_numpy()[k::runs] for fit in found for k in range(runs)])
    spread = draws.std(axis=(0, 1))
    if np.any(np.abs(draws.mean(axis=(0, 1)) - theirs.mean(axis=0)) > 0.25 * spread):
        raise SystemExit("emcee and hivstoch do not find the same posterior.")
    size = runs * np.min(spread**2 / draws.mean(axis=1).var(axis=0, ddof=1))
    detail = f"{size:,.0f} in {duration(mine)}; emcee {their_size:,.0f} in {duration(peer)}"
    ratio = size / mine / (their_size / peer)
    yield Row("Fit: `school`", ratio, "× emcee's effective samples a second", detail)


def fit_workers() -> Iterator[Row]:
    outbreak = hs.load(SCHOOL.with_name("small-outbreak.toml"))
    cape_verde = hs.load(ROOT / "scenarios" / "cape-verde.toml")
    for what, scenario, method in (
        ("a fit of Cape Verde by the ODE", cape_verde, "ode"),
        ("a fit of a small outbreak by particle filter", outbreak, "exact"),
    ):
        calls = (partial(hs.fit, scenario, method=method, seed=1, workers=n) for n in (1, 2))
        one, two = best(*calls, rounds=2)
        detail = f"{duration(two)} against {duration(one)}"
        yield Row(f"Two workers: {what}", one / two, "× one", detail)
