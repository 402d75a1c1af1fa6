"""Measures that must not mislead: censored orders, drained logs, denominators, and unknown capacity."""

import pytest

from app.analysis import (
    BottleneckRequest,
    ComparisonRequest,
    ForecastRequest,
    QuoteRequest,
    compare,
    find_bottlenecks,
    forecast,
    quote,
)
from app.analysis.planning.influence import influence_share
from app.analysis.planning.plan_evaluation import evaluate_plan
from app.analysis.scenarios.changes import RoutingChange
from app.analysis.scenarios.overload import peak_load
from app.analysis.staffing.experiment import ExperimentRequest, experiment
from app.process.labels import route_label
from app.scheduling import Budget
from app.simulation.scenario import Assignment
from tests.building import (
    DAY,
    HOUR,
    OFFICE,
    at,
    delay,
    edge,
    exponential,
    fixed,
    gateway,
    model,
    order,
    path,
    state,
    task,
)

HOURLY = {"interarrival": exponential(1)}
DOUBLE = {"name": "double", "changes": [{"type": "demand", "factor": 2}]}
HALF = {"name": "half the staff", "changes": [{"type": "agent_out", "agent": "slow"}]}
UNKNOWN = {"capacities": {"check": {"basis": "unknown", "most_work": 1.6 * HOUR}}}


def learned(**more):
    """Ten days of delay, and then next to no work, for which one of two agents needs an hour."""
    slow = [{"when": {"agent": "slow"}, "duration": fixed(1)}]
    nodes = [
        delay("wait for check", exponential(240)),
        task("check", fixed(0.01), "fast", "slow", usual_wait=0, overrides=slow),
        task("End", fixed(0), "clerk"),
    ]
    hours = {"agents": [{"id": "clerk", "calendar": "day"}], "calendars": {"day": OFFICE}}
    return model(nodes, arrivals=HOURLY, policy={"assignment": "any"}, **hours, **more)


def test_orders_that_outlast_the_period_count_with_their_whole_lead_time():
    process = model([delay("ship", exponential(240))], arrivals=HOURLY | {"due_after": fixed(240)})
    answer = forecast(process, state(), ForecastRequest(horizon=2 * DAY, replications=200))
    assert answer.lead_time_seconds.mean == pytest.approx(10 * DAY, rel=0.03)
    assert answer.on_time_share.mean == pytest.approx(0.632, abs=0.015)
    assert answer.fulfilled_orders.mean == pytest.approx(48 - 240 * 0.1813, rel=0.1)  # M/M/inf from empty


def test_the_open_orders_give_the_lead_time_where_hardly_any_others_come():
    process = model([task("pack", fixed(2))], arrivals={"interarrival": fixed(1000)})
    answer = forecast(process, state(order("a", -1)), ForecastRequest(horizon=DAY, replications=2))
    assert answer.lead_time_seconds.mean == 3 * HOUR


def test_an_overload_lengthens_the_lead_time_and_is_named():
    """At twice the demand, the n-th order of 0.75 hours comes after n / 2 hours, and stays 0.5 + n / 4."""
    process = model([task("pack", fixed(0.75))], arrivals={"interarrival": fixed(1)})
    answer = compare(process, state(), ComparisonRequest(scenarios=[DOUBLE], horizon=DAY, replications=2))
    assert [o.lead_time_seconds.mean / HOUR for o in answer.scenarios] == [0.75, 0.5 + 24.5 / 4]
    (warning,) = answer.warnings
    assert warning.startswith("In 'double'") and "'pack' needs 150%" in warning
    assert not quote(process, state(), QuoteRequest(replications=2)).warnings
    for ask, kind in ((quote, QuoteRequest), (forecast, ForecastRequest)):
        assert (
            "more load" in ask(process, state(), kind(changes=DOUBLE["changes"], replications=2)).warnings[0]
        )
    passing = [DOUBLE["changes"][0] | {"end": DAY}]
    assert not quote(process, state(), QuoteRequest(changes=passing, replications=2)).warnings


def test_the_load_counts_shifts_rework_and_shared_agents():
    """An order every 10 hours brings 2 x 1 + 3 hours of work; two people work 40 hours of 168 each."""
    nodes = [task("check", fixed(1), "ann"), gateway("ok", "exclusive"), task("pack", fixed(3), "ann", "bob")]
    edges = [
        *path("start", "check", "ok"),
        edge("ok", "check", 0.5),
        edge("ok", "pack", 0.5),
        edge("pack", "end"),
    ]
    agents = [{"id": name, "calendar": "day"} for name in ("ann", "bob")]
    process = model(nodes, edges, agents, calendars={"day": OFFICE}, arrivals={"interarrival": fixed(10)})
    assert peak_load(process) == (pytest.approx(0.5 * 168 / 80, rel=0.015), ["pack", "check"])


def test_a_drained_log_gets_a_warm_up_and_a_snapshot_does_not():
    request, process = ForecastRequest(replications=20), learned()
    drained = forecast(process, state(order("last"), inferred=True), request)
    assert drained.orders_in_system.mean == pytest.approx(240 + 15, rel=0.05)  # Little, with nights
    assert drained.steps[0].outside_seconds.mean == pytest.approx(10 * DAY, rel=0.05)
    assert "warm-up" in drained.warnings[0] and [o.id for o in drained.orders] == ["last"]
    assert forecast(process, state(), request).warm_up_seconds is None
    assert forecast(process, state(*map(order, range(200)), inferred=True), request).warm_up_seconds is None


def test_a_disruption_does_not_reach_back_into_a_default_warm_up():
    stop = [{"type": "demand", "factor": 0, "end": DAY}]
    answer = forecast(learned(), state(inferred=True), ForecastRequest(changes=stop, replications=20))
    assert answer.series[0].mean[0] == pytest.approx(240 + 55, rel=0.06)  # with those since Friday 17:00


def test_only_orders_with_a_due_date_can_be_on_time():
    process, request = model([task("pack", fixed(1))]), ForecastRequest(replications=2)
    present = state(order("a", due_at=1), order("b", due_at=1), order("c"), order("d"))
    assert forecast(process, present, request).on_time_share.mean == 0.5
    assert forecast(process, state(order("c")), request).on_time_share is None
    outlook = evaluate_plan({}, {}, process, present, seed=0, until=0, budget=Budget(60, 5))
    assert outlook.policy.on_time_share.mean == 0.5


def test_a_plan_that_clearly_earns_less_is_called_worse():
    present = state(order("dear", lost_at=1, profit=9), order("cheap", lost_at=1, profit=1))
    plan = {("cheap", "pack"): Assignment("pack-agent", at(0))}
    process = model([task("pack", fixed(1))])
    outlook = evaluate_plan(plan, {}, process, present, seed=0, until=0, budget=Budget(60, 5))
    assert "the plan is worse, as the policy earns about 8.00 more" in outlook.reason


def test_a_schedule_can_influence_only_the_queueing():
    """Three orders queue for 0, 1 and 2 hours, beside 10 hours each of work and delay."""
    process = model([task("pack", fixed(1)), delay("ship", fixed(9))])
    assert influence_share(process, state(*map(order, "abc")), 0) == pytest.approx(3 / 33)


def test_a_difference_too_small_to_matter_is_not_worse():
    process = model([task("pack", fixed(1)), delay("ship", fixed(20))])
    slower = {"name": "slower", "changes": [{"type": "duration", "task": "pack", "factor": 1.01}]}
    answer = compare(process, state(order("a")), ComparisonRequest(scenarios=[slower], replications=2))
    assert answer.ranking[1].gain.high < 0 and answer.ranking[1].tied_with_best
    assert {difference.verdict for difference in answer.differences} == {"indistinguishable"}


@pytest.mark.parametrize("capacity", [{}, UNKNOWN])
def test_half_the_staff_never_does_best_in_a_learned_model(capacity):
    process = learned(**capacity)
    quick = [{"type": "duration", "task": "wait for check", "factor": 0}]
    request = ComparisonRequest(
        baseline={"name": "baseline", "changes": quick},
        scenarios=[HALF | {"changes": quick + HALF["changes"]}],
        replications=20,
    )
    answer = compare(process, state(), request)
    assert answer.ranking[1].gain.low > 0 and answer.ranking[1].verdict == "indistinguishable"
    assert answer.winner == "baseline" and "does best" not in answer.conclusion
    assert ("capacity of 'check' is unknown" in answer.conclusion.split(". ")[0]) == bool(capacity)


def test_only_the_scenarios_that_depend_on_an_unknown_capacity_are_doubted():
    robot = {"name": "robot", "changes": [{"type": "automation", "task": "End"}]}
    request = ComparisonRequest(scenarios=[DOUBLE, robot], warm_up=20 * DAY, horizon=7 * DAY, replications=10)
    answer = compare(learned(**UNKNOWN), state(), request)
    assert {s.scenario: s.unknown_capacity for s in answer.ranking} == {
        "baseline": (),
        "double": ("check",),
        "robot": (),
    }
    assert answer.conclusion.startswith("The log cannot tell what 'double' would do")


@pytest.mark.parametrize(("low", "high", "is_wide"), [(100, 250, True), (199, 201, False)])
def test_an_inferred_capacity_gives_a_range_where_it_matters(low, high, is_wide):
    """Ten orders at once leave after 5.5 processing times on average, and after 3 with a second agent."""
    known = {"check": {"basis": "inferred", "per_week": 200, "low": low, "high": high}}
    process = model([task("check", fixed(1), "ann")], capacities=known)
    more = {"name": "more", "changes": [{"type": "agent_added", "agent": "ann"}]}
    request = ComparisonRequest(
        scenarios=[more, {"name": "same"}], objective="lead_time_seconds", replications=2
    )
    answer = compare(process, state(*map(order, "abcdefghij")), request)
    best = answer.ranking[0]
    assert [s.inferred_capacity for s in answer.ranking] == [("check",) * is_wide, (), ()]
    assert best.verdict == "better"
    assert best.gain_range == pytest.approx([2.5 * HOUR * 200 / rate for rate in (high, low)], rel=1e-3)
    assert ("'more' changes the lead time by -5.0 to -2.0 hours" in answer.conclusion) == is_wide


def test_bottlenecks_begin_with_where_orders_wait_in_the_users_own_words():
    found = find_bottlenecks(learned(**UNKNOWN), state(inferred=True), BottleneckRequest(replications=2))
    assert [(wait.name, wait.cause) for wait in found.waits] == [("check", "unknown"), ("End", "off_shift")]
    first = found.conclusion.split(". ")[0]
    assert first.startswith("Orders wait most at 'check'") and "is unknown" in first
    assert "Automating 'End'" not in [remedy.in_words for remedy in found.remedies]


def test_an_experiment_does_not_cut_a_team_of_unknown_capacity():
    nodes = [delay("wait for check", fixed(5)), task("check", fixed(0.01), "team")]
    process = model(nodes, agents=[{"id": "team", "count": 8}], arrivals=HOURLY, **UNKNOWN)
    answer = experiment(process, state(), ExperimentRequest(demand=[1], runs=3, initial=3, replications=1))
    assert answer.staffing[0].teams == {"check": 8} and "is unknown" in answer.conclusion.split(". ")[0]


def test_a_route_is_named_by_its_activities():
    nodes = [task("Start", fixed(0)), gateway("after Start", "exclusive")]
    nodes += [delay("wait for Pack", fixed(1)), task("Pack", fixed(1))]
    ways = [edge("after Start", "wait for Pack", 0.5), edge("after Start", "end", 0.5)]
    process = model(
        nodes, [*path("start", "Start", "after Start"), *ways, *path("wait for Pack", "Pack", "end")]
    )
    labels = [route_label(process, "after Start", target) for target in ("wait for Pack", "end")]
    assert labels == ["Start to Pack", "Start to the end"]
    rerouted = RoutingChange(source="Start", target="Pack", probability=0.75).applied_to(process)
    assert [way.probability for way in rerouted.edges_from["after Start"]] == [0.75, 0.25]
