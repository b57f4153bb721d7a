import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import hivstoch as hs
from tests.support import PAPERS, case, model


@pytest.mark.parametrize("paper", PAPERS, ids=lambda paper: f"{paper['model']}{paper['set']}")
def test_the_papers(paper):
    table = hs.ode(hs.load(paper["model"]).set(paper["set"]), every=0.5).set_index("time")
    for time, state in paper["ode"].items():
        assert dict(table.loc[float(time), list(state)]) == pytest.approx(state, rel=1e-6, abs=1e-6)


def test_results_are_in_people_at_the_scale():
    assert np.allclose(
        hs.ode("screening", scale=50).iloc[:, 1:], 50 * hs.ode("screening").iloc[:, 1:]
    )


def test_going_negative_earns_a_warning():
    with pytest.warns(hs.HivstochWarning, match="takes I below zero"):
        assert hs.ode(case("limited-slots"))["I"].iloc[-1] == pytest.approx(-25)


def test_a_second_wave_rises_on_time_from_a_deep_trough():
    def logs(_, y):
        return [5 - np.exp(y[1]) * y[0] * 0.001 - 0.001 * y[0], 0.001 * y[0] - 1]

    expected = solve_ivp(
        logs, (0, 400), [100, 0], t_eval=np.arange(0, 401, 50), rtol=1e-12, atol=1e-12
    )
    assert expected.y[1].min() < -80
    events = {"-> S": "5", "S ->": "0.001*S", "S -> I": "0.001*S*I", "I ->": "I"}
    table = hs.ode(model({"S": 100, "I": 1}, events, until=400, every=50, infected=["I"]))
    assert np.log(table["I"]).tolist() == pytest.approx(expected.y[1], abs=1e-5)


def test_no_epidemic_arises_from_no_one():
    events = {"S -> P": "S", "P -> S": "0.5*P", "S -> I": "0.01*S*I", "I -> S": "0.1*I"}
    table = hs.ode(model({"S": 1000, "P": 0, "I": 0}, events, until=100, every=1, infected=["I"]))
    assert not table[["I", "infections"]].any(axis=None)


def test_an_empty_population_has_no_force_of_infection():
    assert not hs.ode(hs.load(case("empty-population")).set(S=0, I=0)).iloc[:, 1:].any(axis=None)


def waiting(wait):
    events = {"go": {"move": "I -> A", "wait": wait}, "die": {"move": "I ->", "rate": "0.1*I"}}
    return {"initial": {"I": 100, "A": 0}, "events": events, "run": {"until": 8, "every": 1}}


def test_a_whole_shaped_gamma_wait_is_exact(recwarn):
    table = hs.ode(waiting({"distribution": "gamma", "shape": 4, "mean": 5}))
    expected = 100 * stats.gamma(4, scale=5 / 4).sf(table["time"]) * np.exp(-0.1 * table["time"])
    assert np.allclose(table["I"], expected, rtol=1e-7)
    assert not recwarn


def test_any_other_wait_is_labelled_an_approximation():
    with pytest.warns(hs.HivstochWarning, match="approximation"):
        table = hs.ode(waiting({"distribution": "gamma", "shape": 2.5, "mean": 5}))
    assert np.allclose(table["I"], 100 * np.exp(-0.3 * table["time"]))


def test_a_train_of_narrow_pulses_is_seen_and_a_rate_that_cancels_is_no_trouble():
    table = hs.ode(
        model(
            {"X": 0, "Y": 0},
            {"-> X": "1e6*max(0, sin(t) - 0.9999)", "-> Y": "max(0, t^2 - t*t)"},
            until=200 * np.pi,
        )
    )
    half = np.arccos(0.9999)
    assert table.iloc[-1, 1:].tolist() == pytest.approx(
        [2e8 * (np.sin(half) - 0.9999 * half), 0], rel=1e-6, abs=1e-9
    )


def test_switching_off_and_on_at_one_level_stalls_the_ode_but_not_the_simulation():
    actions = [{"when": "X > 50", "set": {"r": 0}}, {"when": "X <= 50", "set": {"r": 100}}]
    document = model(
        {"X": 0}, {"-> X": "r", "X ->": "X"}, until=5, parameters={"r": 100}, actions=actions
    )
    with pytest.warns(hs.HivstochWarning, match="fires without end"):
        result = hs.run(document, replicates=100, seed=1)
    assert result.trajectories["X"].max() == 51
    assert result.summary["ode"].isna().all()
