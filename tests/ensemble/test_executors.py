"""Threads, and a real Dask scheduler with worker processes on loopback."""

import os
import signal
import socket
import threading
import time

import numpy as np
import pytest

import hivstoch as hs
from hivstoch import fingerprint
from hivstoch.engine.error_codes import Cancelled
from hivstoch.engine.method_selection import solver_for
from hivstoch.ensemble.chunks import Chunk, simulate
from hivstoch.ensemble.executors import dask, pool
from hivstoch.model.flatten import flatten
from hivstoch.progress import listener
from tests.inference.models import decay
from tests.support import DATA, assert_same_result, case

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(**options) as local,
        distributed.Client(local, set_as_default=False) as opened,
    ):
        yield opened


def test_work_in_flight_is_bounded_and_answers_come_in_order():
    taken = []
    with pool(2) as threads:
        tasks = (taken.append(k) or k for k in range(100))
        for expected, answer in enumerate(
            threads.map(lambda k, _: time.sleep(k % 3 / 1000) or k, tasks)
        ):
            assert answer == expected
            assert len(taken) <= expected + 7


@pytest.mark.parametrize("method", ["exact", "tau", "agents"])
def test_every_kernel_can_be_stopped_in_the_middle_of_a_replicate(method):
    scenario = hs.load(case("two-way-exchange")).with_settings(until=1e12, every=1e12)
    solver, cancel = (
        solver_for(flatten(scenario), method, scenario.settings.times()),
        np.zeros(1, np.int64),
    )
    threading.Timer(0.3, cancel.fill, [1]).start()
    with pytest.raises(Cancelled):
        simulate(Chunk(solver, 1, 0, 1), cancel)


@pytest.mark.ci
def test_a_cluster_gives_the_numbers_that_threads_give(client, tmp_path):
    run = {"until": 20, "replicates": 9000, "seed": 1}
    assert_same_result(
        hs.run("sicat", **run, client=client, out=tmp_path, report=False), hs.run("sicat", **run)
    )
    people = run | {"replicates": 20, "people": True}
    assert hs.run("sicat", **people, client=client.scheduler.address).people.equals(
        hs.run("sicat", **people).people
    )
    for study in (
        lambda **k: hs.sweep("sicat", {"u1": [0.01, 0.1]}, **run, **k),
        lambda **k: hs.extinction(
            case("sis-small"), estimator=["simulate", "splitting"], **run, **k
        ),
        lambda **k: hs.validate("sicat", scales=[1, 4], **run, **k),
        lambda **k: hs.run(DATA / "inference" / "uncertain-rate.toml", draws="prior", **run, **k),
        lambda **k: hs.compare("sicat", hs.load("sicat").set(u1=0.1), **run, **k),
    ):
        assert study(client=client).to_dict() == study().to_dict()


@pytest.mark.ci
def test_a_workers_error_arrives_as_it_was_raised(client):
    with pytest.raises(hs.InputError, match="'arrive'"):
        hs.run(case("negative-rate"), client=client)


@pytest.mark.ci
def test_a_worker_of_another_version_is_refused(client, monkeypatch):
    monkeypatch.setattr(dask, "__version__", "9.9")
    with pytest.raises(hs.RunError, match=r"but this is 9\.9"):
        hs.run("sicat", client=client)


@pytest.mark.ci
def test_a_worker_with_other_code_of_the_same_version_is_refused(client, monkeypatch):
    monkeypatch.setattr(dask, "FINGERPRINT", "abc")
    with pytest.raises(hs.RunError, match=r"On the worker .* but this is \S+ with fingerprint abc"):
        hs.run("sicat", client=client)
    monkeypatch.setattr(dask.Cluster, "_check_versions", lambda _: None)  # it joined later
    with pytest.raises(hs.RunError, match=r"On a worker, .* fingerprint abc"):
        hs.run("sicat", client=client)


@pytest.mark.ci
def test_a_worker_with_other_libraries_gets_a_warning(client, monkeypatch):
    monkeypatch.setattr(fingerprint, "library_versions", lambda: {"scipy": "0.1"})
    with pytest.warns(hs.HivstochWarning, match=r"worker has scipy \S+ \(here 0\.1\)"):
        dask.Cluster(client).close()


@pytest.mark.ci
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_killing_a_worker_mid_run_changes_nothing(client):
    victims = list(client.run(os.getpid).values())[:1]

    class Killer:
        def say(self, message):
            pass

        def progress(self, label, done, total):
            if victims and done > total / 5:
                os.kill(victims.pop(), signal.SIGKILL)

    run = {"every": 10, "replicates": 4000, "seed": 1}
    token = listener.set(Killer())
    try:
        survived = hs.run("screening", **run, client=client)
    finally:
        listener.reset(token)
    assert not victims
    assert_same_result(survived, hs.run("screening", **run))


def test_no_scheduler_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(dask, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(hs.RunError, match="No Dask scheduler answers"):
            hs.run("sicat", client=f"tcp://127.0.0.1:{unused.getsockname()[1]}")


@pytest.mark.ci
@pytest.mark.parametrize("method", ["ode", "exact"])
def test_a_cluster_gives_the_posterior_that_threads_give(method, client):
    settings = {"method": method, "samples": 200, "seed": 1}
    remote = hs.fit(decay(30, (18, 11)), client=client, **settings)
    assert remote.posterior.equals(hs.fit(decay(30, (18, 11)), **settings).posterior)
