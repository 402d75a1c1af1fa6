"""The kernel against closed forms, inside 99.9% intervals over replications. Times are in hours."""

from math import factorial

import numpy as np
import pytest
from scipy import stats

from app.simulation import Kernel, Scenario, replicate, set_up
from app.simulation.tables import DONE
from tests.building import HOUR, edge, exponential, fixed, gateway, model, order, path, state, task

WARM_UP, LENGTH, REPLICATIONS = 300, 20_000, 30


def assert_mean_time_in_system(known, expected, segment=None):
    setup = set_up(Scenario(known, state(), (LENGTH + WARM_UP) * HOUR, seed=1))
    kernel, means = Kernel(setup, tracing=True), []
    wanted = [n for n, profile in enumerate(setup.profiles) if segment in (None, profile.segment)]
    for replication in range(REPLICATIONS):
        exits = kernel.trace(replication).exits
        released = exits["released_at"] / HOUR
        exits = exits[(released > WARM_UP) & (released < LENGTH) & np.isin(exits["profile"], wanted)]
        assert (exits["outcome"] == DONE).all()
        means.append((exits["ended_at"] - exits["released_at"]).mean() / HOUR)
    low, high = stats.t.interval(0.999, REPLICATIONS - 1, np.mean(means), stats.sem(means))
    assert low < expected < high
    assert high - low < 0.1 * expected


def poisson(rate, **more):
    return {"interarrival": exponential(1 / rate), **more}


def test_m_m_1():
    assert_mean_time_in_system(model([task("a", exponential(1))], arrivals=poisson(0.7)), 1 / (1 - 0.7))


@pytest.mark.parametrize("as_group", [True, False])
def test_m_m_c(as_group):
    load, servers = 2.4, 3
    all_busy = load**servers / factorial(servers) / (1 - load / servers)
    erlang_c = all_busy / (all_busy + sum(load**n / factorial(n) for n in range(servers)))
    agents = [{"id": "desk", "count": servers}] if as_group else [{"id": name} for name in "xyz"]
    known = model(
        [task("a", exponential(1), *(agent["id"] for agent in agents))],
        agents=agents,
        arrivals=poisson(load),
        policy={"assignment": "fastest_queue" if as_group else "first_free"},
    )
    assert_mean_time_in_system(known, 1 + erlang_c / (servers - load))


@pytest.mark.parametrize(
    ("duration", "variance"),
    [
        (fixed(1), 0),
        ({"type": "uniform", "min": 0, "max": 2 * HOUR}, 1 / 3),
        ({"type": "gamma", "mean": HOUR, "std": 1.2 * HOUR}, 1.44),
        ({"type": "lognormal", "mean": HOUR, "std": 0.8 * HOUR}, 0.64),
    ],
)
def test_m_g_1_follows_pollaczek_khinchine(duration, variance):
    known = model([task("a", duration)], arrivals=poisson(0.6))
    assert_mean_time_in_system(known, 1 + 0.6 * (1 + variance) / (2 * (1 - 0.6)))


@pytest.mark.parametrize(
    ("preemptible", "segment", "expected"),
    [
        (True, "gold", 1 / (1 - 0.3)),
        (True, "plain", 1 / (1 - 0.3) + 0.7 / ((1 - 0.3) * (1 - 0.7))),
        (False, "gold", 1 + 0.7 / (1 - 0.3)),
        (False, "plain", 1 + 0.7 / ((1 - 0.3) * (1 - 0.7))),
    ],
)
def test_priorities(preemptible, segment, expected):
    known = model(
        [task("a", exponential(1), preemptible=preemptible)],
        arrivals=poisson(0.7, segments={"gold": 3, "plain": 4}),
        policy={"priority": "segment", "segments": ["gold", "plain"]},
    )
    assert_mean_time_in_system(known, expected, segment)


def test_a_jackson_network_with_a_loop():
    known = model(
        [task("a", exponential(1)), task("b", exponential(0.5)), gateway("again?", "exclusive")],
        [*path("start", "a", "b", "again?"), edge("again?", "a", 0.25), edge("again?", "end", 0.75)],
        arrivals=poisson(0.5),
    )
    loads = np.array([1, 0.5]) * 0.5 / 0.75
    assert_mean_time_in_system(known, (loads / (1 - loads)).sum() / 0.5)


def test_the_sixth_order_for_one_exponential_agent_takes_erlang_6():
    orders = [order(str(number)) for number in range(6)]
    scenario = Scenario(model([task("a", exponential(1))]), state(*orders), 1000 * HOUR, watch=["5"])
    times = replicate(set_up(scenario), range(20_000)).completions[:, 0] / HOUR
    assert stats.kstest(times, stats.erlang(6).cdf).pvalue > 0.001


def test_a_second_server_who_is_called_in_above_a_threshold():
    rate, counts = 1.2, np.arange(200)
    # With `above` 1, the second server is there whenever there is work for two: that is M/M/2.
    weights = np.cumprod(np.append(1, rate / np.minimum(counts[1:], 2)))
    agents = [{"id": "desk", "call_in": [{"above": 1, "count": 1}]}]
    known = model([task("a", exponential(1), "desk")], agents=agents, arrivals=poisson(rate))
    assert_mean_time_in_system(known, counts @ weights / weights.sum() / rate)
