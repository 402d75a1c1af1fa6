"""A log simulated from a known model gives that model back, within sampling error."""

from dataclasses import replace

import polars as pl
import pytest

from app.analysis import QuoteRequest, quote, sample_history
from app.discovery import discover, live_state
from app.examples import example_model
from app.process.graph import Delay, Parallel
from app.process.log import Log
from app.process.model import Model
from app.process.overrides import Context
from tests.building import HOUR, at, delay, edge, exponential, fixed, gateway, model, path, task
from tests.known_process import NOW, history, process


def discovered(log, snapshot):
    return discover(log, as_of=snapshot.as_of, open_ids=[order.id for order in snapshot.orders])


def simulated(known, days):
    return discovered(*sample_history(known, until=NOW, days=days)).model


@pytest.fixture(scope="module")
def found():
    return discovered(*history()).model


def successors(found, name):
    return {edge.target for edge in found.edges_from[name]}


def delays(found):
    return {found.edges_from[n.id][0].target: n for n in found.nodes if isinstance(n, Delay)}


def test_the_parallel_branches_are_found(found):
    (split,) = (n.id for n in found.nodes if isinstance(n, Parallel) and len(found.edges_from[n.id]) > 1)
    assert successors(found, split) == {"pack", "bill"}


def test_the_loop_is_found_with_its_probability(found):
    (choice,) = successors(found, "check")
    (rework,) = (edge for edge in found.edges_from[choice] if edge.target == "amend")
    assert rework.probability == pytest.approx(0.25, abs=0.04)
    assert not rework.overrides
    assert successors(found, "amend") == {"check"}


@pytest.mark.parametrize("known", process().tasks, ids=lambda task: task.id)
def test_each_task_gets_its_agents_and_its_working_time(found, known):
    assert set(found.node[known.id].agents) == set(known.agents)
    assert found.node[known.id].duration.mean == pytest.approx(known.duration.mean, rel=0.12)


def test_office_hours_are_found(found):
    for name in ("ann", "cat", "dan"):
        (shift,) = found.calendars[found.agent[name].calendar].shifts
        assert len(shift.days) == 5
        assert shift.span == pytest.approx((9 * HOUR, 17 * HOUR), abs=HOUR / 2)


def test_only_waiting_that_no_queue_explains_becomes_a_delay(found):
    assert set(delays(found)) == {"confirm"}


def test_arrivals_keep_their_rate_and_get_no_pattern_by_chance(found):
    assert found.arrivals.interarrival.mean == pytest.approx(5 * HOUR, rel=0.1)
    assert found.arrivals.weekly_profile is None


def test_open_orders_count_as_censored_and_not_as_short():
    # After 12 days a third of the orders are still in this wait. The finished ones average under 3 days.
    known = model(
        [task("a", fixed(0.01)), delay("wait", exponential(96)), task("b", fixed(0.01))],
        arrivals={"interarrival": exponential(0.2)},
    )
    assert delays(simulated(known, 12))["b"].duration.mean == pytest.approx(96 * HOUR, rel=0.15)


def test_routing_that_depends_on_the_class_is_found():
    rush = [{"when": {"class": "rush"}, "probability": chance} for chance in (0.9, 0.1)]
    known = model(
        [
            task("a", fixed(0.1)),
            gateway("how", "exclusive"),
            task("air", fixed(0.1)),
            task("sea", fixed(0.1)),
        ],
        [
            *path("start", "a", "how"),
            edge("how", "air", 0.2, overrides=rush[:1]),
            edge("how", "sea", 0.8, overrides=rush[1:]),
            *path("air", "end"),
            *path("sea", "end"),
        ],
        arrivals={"interarrival": exponential(1), "classes": {"rush": 1, "plain": 1}},
    )
    (air,) = (edge for edge in simulated(known, 50).edges if edge.target == "air")
    chances = [air.probability_in(Context(order_class=kind, after="a")) for kind in ("rush", "plain")]
    assert chances == pytest.approx([0.9, 0.2], abs=0.05)


def test_a_queue_worked_by_due_date_is_told_from_first_come_first_served():
    arrivals = {"interarrival": exponential(1), "due_after": {"type": "uniform", "min": 0, "max": 100 * HOUR}}
    for rule in ("fifo", "due_date"):
        known = model([task("a", exponential(0.85))], arrivals=arrivals, policy={"priority": rule})
        assert simulated(known, 30).policy.priority == (rule,)


def test_a_wait_that_has_changed_is_learned_from_its_recent_past():
    def half(hours, until, mark):
        nodes = [task("a", fixed(0.01)), delay("wait", exponential(hours)), task("b", fixed(0.01))]
        log, _ = sample_history(model(nodes, arrivals={"interarrival": exponential(4)}), until=until, days=90)
        return log.events.with_columns(pl.col("order_id") + mark)

    events = pl.concat([half(2, at(0), "old"), half(10, at(90 * 24), "new")])
    found = discover(Log(events), as_of=at(90 * 24)).model
    assert delays(found)["b"].duration.mean == pytest.approx(10 * HOUR, rel=0.2)


def test_a_log_with_one_time_an_event_and_no_agents_says_what_was_estimated():
    log, snapshot = history()
    bare = log.events.drop_nulls("completed_at").with_columns(
        pl.lit(None).cast(log.events.schema[name]).alias(name) for name in ("started_at", "agent")
    )
    notes = " ".join(discovered(replace(log, events=bare), snapshot).report.notes)
    assert "no start time" in notes
    assert "name no agent" in notes


def test_a_process_with_preemption_and_lost_orders_comes_back():
    known = example_model("order-to-cash")
    events, snapshot = sample_history(known, until=NOW, days=60)
    found = discover(events, as_of=NOW, open_ids=[entry.id for entry in snapshot.orders]).model
    assert [node.id for node in found.nodes if isinstance(node, Delay)] == []
    busy = (
        live_state(known, events, as_of=NOW, snapshot=snapshot),
        live_state(found, events, as_of=NOW, snapshot=snapshot),
    )
    request = QuoteRequest(order={"profit": 1300, "class": "standard"}, replications=3000)  # overtakes all
    true, learned = (
        quote(*pair, request).lead_time_seconds for pair in zip((known, found), busy, strict=True)
    )
    assert learned.quantiles == pytest.approx(true.quantiles, rel=0.07)


@pytest.mark.parametrize(
    "policy",
    [
        {"priority": "due_date", "assignment": "first_free"},
        {"priority": "shortest_remaining", "assignment": "first_free"},
        {"priority": "segment", "segments": ("key", "bulk"), "assignment": "first_free"},
        {"priority": "fifo", "assignment": "any"},
    ],
)
def test_the_way_of_working_the_queues_comes_back(policy):
    document = example_model("order-to-cash").model_dump(mode="json") | {"policy": policy}
    document["arrivals"] |= {"segments": {"key": 1, "bulk": 2}, "lost_after_due": None, "demand_factor": 0.8}
    document["nodes"] = [n | {"preemptible": False} if n["type"] == "task" else n for n in document["nodes"]]
    known = Model.model_validate(document)
    events, snapshot = sample_history(known, until=NOW, days=25)
    found = discover(events, as_of=NOW, open_ids=[entry.id for entry in snapshot.orders]).model
    assert found.policy == known.policy
