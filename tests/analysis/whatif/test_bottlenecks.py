import polars as pl
import pytest

from app.analysis import BottleneckRequest, find_bottlenecks, sample_history
from app.analysis.whatif.observed_load import observe
from app.discovery.mining import observation
from app.discovery.training_log import prepare
from app.process.log import EVENT_SCHEMA, Log, order_table
from app.process.state import OpenOrder, Position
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


def log_of(rows, *orders):
    events = [(*names, at(start), at(end), None) for *names, start, end in rows]
    return Log(pl.DataFrame(events, EVENT_SCHEMA, orient="row"), order_table(orders))


def hours_waited(load):
    return [
        seconds / HOUR for seconds in (load.queueing_seconds, load.off_shift_seconds, load.outside_seconds)
    ]


@pytest.mark.parametrize("planted", ["enter", "check", "pack"])
def test_a_planted_bottleneck_is_ranked_first(planted):
    """The slowest task of all is `make`, but it has people enough."""
    nodes = [task(name, exponential(0.9 if name == planted else 0.4)) for name in ("enter", "check", "pack")]
    nodes.insert(1, task("make", exponential(2), "crew"))
    process = model(nodes, agents=[{"id": "crew", "count": 6}], arrivals={"interarrival": exponential(1)})
    request = BottleneckRequest(warm_up=3 * DAY, horizon=7 * DAY, replications=20, candidates=3)
    found = find_bottlenecks(process, state(), request)
    assert (found.agent, found.task, found.history) == (f"{planted}-agent", planted, None)
    assert {remedy.in_words for remedy in found.remedies[:2]} == {
        f"One more '{planted}-agent'",
        f"Automating '{planted}'",
    }
    assert len(found.remedies) == 6 and planted in found.conclusion


def test_a_busy_agent_on_the_shorter_branch_is_no_bottleneck():
    nodes = [gateway("split", "parallel"), task("pack", fixed(1)), delay("permit", fixed(9))]
    edges = [*path("start", "split", "pack", "merge", "end"), *path("split", "permit", "merge")]
    process = model([*nodes, gateway("merge", "parallel")], edges)
    found = find_bottlenecks(process, state(*map(order, range(8))), BottleneckRequest(replications=2))
    assert found.steps[0].queueing_seconds.mean == 3.5 * HOUR
    assert (found.agent, found.task) == (None, None) and "No remedy" in found.conclusion


def test_a_remedy_gets_no_credit_for_the_ways_that_young_orders_take():
    """Automating the check saves its hour, and not the appeal that follows every check so long."""
    old = {"when": {"min_age": HOUR / 2}}
    edges = [
        *path("start", "check", "outcome"),
        edge("outcome", "end", 1, overrides=[old | {"probability": 0}]),
        edge("outcome", "appeal", 0, overrides=[old | {"probability": 1}]),
        edge("appeal", "end"),
    ]
    process = model(
        [task("check", fixed(1)), gateway("outcome", "exclusive"), delay("appeal", fixed(9))], edges
    )
    found = find_bottlenecks(process, state(order("a")), BottleneckRequest(replications=2))
    assert (found.task, found.remedies[0].lead_time_saved_seconds.mean) == ("check", HOUR)


def test_remedies_are_tried_on_top_of_the_most_changes_that_a_request_may_have():
    request = BottleneckRequest(replications=2, changes=[{"type": "burst", "count": 1}] * 100)
    assert find_bottlenecks(model([task("pack", fixed(1))]), state(), request).agent == "pack-agent"


def test_the_historys_waiting_is_split_as_worked_out_on_paper():
    """Order b queues from 15:00 to 17:00 and waits out the night; c is held up while Ann is idle."""
    process = model(
        [task("pack", fixed(2), "ann")], agents=[{"id": "ann", "calendar": "day"}], calendars={"day": OFFICE}
    )
    rows = [("a", "pack", "ann", 15, 17), ("b", "pack", "ann", 33, 35), ("c", "pack", "ann", 38, 40)]
    waiting = OpenOrder(order("d", 39), (Position({"pack": 1}, at(39)),))
    log = log_of(rows, order("a", 15), order("b", 15), order("c", 35))
    seen = observe(process, state(waiting, now=40), log, 30 * DAY)
    (pack,), (ann,) = seen.steps, seen.agents
    assert (seen.since, pack.visits, ann.visits) == (at(15), 4, 3)
    assert hours_waited(pack) == [3 / 4, 16 / 4, 3 / 4]
    assert (ann.utilisation, pack.queue_length) == (6 / 9, 19 / 25)
    assert observe(process, state(now=40), log, 2 * HOUR).agents[0].utilisation == 1


def test_a_task_does_not_wait_for_the_branch_beside_it():
    nodes = [gateway("split", "parallel"), task("bill", fixed(1)), task("pack", fixed(1))]
    edges = [*path("start", "split", "bill", "merge", "end"), *path("split", "pack", "merge")]
    log = log_of([("a", "bill", "bill-agent", 0, 1), ("a", "pack", "pack-agent", 3, 4)])
    seen = observe(model([*nodes, gateway("merge", "parallel")], edges), state(now=4), log, DAY)
    assert hours_waited(seen.steps[1]) == [0, 0, 3]


def test_a_simulated_history_shows_its_models_use_and_waiting():
    """M/M/1 at 50% queues for an hour. A log cannot show that the delay reached into a busy spell."""
    nodes = [delay("customer", fixed(10)), task("pack", exponential(1))]
    process = model(nodes, arrivals={"interarrival": exponential(2)})
    log, _ = sample_history(process, until=at(0), days=600)
    (pack,) = observe(process, state(), log, 600 * DAY).steps
    assert pack.utilisation == pytest.approx(0.5, abs=0.03)
    queueing, off_shift, outside = hours_waited(pack)
    assert (queueing + outside, off_shift) == pytest.approx((11, 0), abs=0.2)
    assert 1 < queueing < 3


@pytest.mark.parametrize(("pause", "is_queueing"), [(4, True), (30, False)])
def test_discovery_and_the_observed_load_split_waiting_alike(pause, is_queueing):
    """Order b waits an hour for Ann. A pause longer than a changeover shows that it was held up elsewhere."""
    process, second = model([task("pack", fixed(1), "ann")]), 1 + pause / HOUR
    log = log_of([("a", "pack", "ann", 0, 1), ("b", "pack", "ann", second, 2)], order("a", 0), order("b", 0))
    queue = HOUR + pause if is_queueing else 0
    expected = pytest.approx((queue, HOUR + pause - queue))

    (pack,) = observe(process, state(now=3), log, DAY).steps
    assert (2 * pack.queueing_seconds, 2 * pack.outside_seconds) == expected
    steps = observation.observe(process, prepare(log, at(3), []), "UTC", keep_agents=True).steps
    assert (steps["queue"].sum(), steps["delay"].sum()) == expected
