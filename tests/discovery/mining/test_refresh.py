from datetime import timedelta

import polars as pl
import pytest

from app.analysis import sample_history
from app.core.errors import InvalidInput
from app.discovery import Refresh, drift_of, refresh
from app.examples import example_model
from app.process.graph import Delay, Task
from app.process.log import Log
from app.process.model import Agent
from tests.building import HOUR, at, exponential, model, task
from tests.known_process import NOW, history, process

GUESSES = {"check_hours": 0.1, "rework": 0.5, "carrier_hours": 5, "gap_hours": 20}


def refreshed(drawn, log=None, **options):
    whole, snapshot = history()
    return refresh(
        drawn, log or whole, Refresh(**options), as_of=NOW, open_ids=[o.id for o in snapshot.orders]
    )


def structure(model):
    return [(node.id, node.type) for node in model.nodes], [(e.source, e.target) for e in model.edges]


def test_wrong_guesses_become_the_true_parameters_and_the_structure_stays():
    drawn = process(**GUESSES)
    found = refreshed(drawn).model
    assert structure(found) == structure(drawn)
    assert (found.agents, found.calendars) == (drawn.agents, drawn.calendars)
    assert found.node["check"].duration.mean == pytest.approx(0.5 * HOUR, rel=0.05)
    assert found.node["carrier"].duration.mean == pytest.approx(30 * HOUR, rel=0.05)
    assert found.edges_from["ok?"][0].probability == pytest.approx(0.25, abs=0.04)
    assert found.arrivals.interarrival.mean == pytest.approx(5 * HOUR, rel=0.1)


def test_lanes_give_way_to_the_people_in_the_events():
    known = process()
    nodes = tuple(
        n.model_copy(update={"agents": ("lane",)}) if isinstance(n, Task) else n for n in known.nodes
    )
    found = refreshed(known.replace(nodes=nodes, agents=(Agent(id="lane"),), calendars={})).model
    assert set(found.agent) == set(known.agent)
    assert set(found.node["enter"].agents) == {"ann", "bob"}


def test_a_missing_delay_is_named_and_added_only_on_request():
    drawn = process(with_delay=False)
    untouched = refreshed(drawn)
    assert structure(untouched.model) == structure(drawn)
    assert any("add_delays" in note for note in untouched.report.notes)
    (added,) = (node for node in refreshed(drawn, add_delays=True).model.nodes if isinstance(node, Delay))
    assert added.duration.mean == pytest.approx(30 * HOUR, rel=0.05)


def test_an_edge_never_taken_stays_possible_and_its_task_keeps_its_duration():
    log, _ = history()
    reworked = log.events.filter(activity="amend")["order_id"].implode()
    found = refreshed(process(), Log(log.events.filter(~pl.col("order_id").is_in(reworked))))
    assert 0 < found.model.edges_from["ok?"][0].probability < 0.01
    assert found.model.node["amend"] == process().node["amend"]
    assert any("'amend'" in note for note in found.report.notes)


def test_events_of_another_process_are_refused():
    log, _ = history()
    with pytest.raises(InvalidInput, match="name the tasks as the events do"):
        refreshed(process(), Log(log.events.with_columns(pl.col("activity") + " it")))


def drift_against(model):
    log, snapshot = history()
    return drift_of(model, log, since=at(24 * 90), as_of=NOW, open_ids=[o.id for o in snapshot.orders])


def test_the_true_model_shows_no_drift():
    drift = drift_against(process())
    assert not drift.drifted
    assert {entry.node for entry in drift.durations} == {"carrier", *(task.id for task in process().tasks)}


def test_a_day_without_the_rare_long_tasks_is_no_drift():
    skewed = {"type": "lognormal", "mean": 600, "std": 30_000}
    true = model(
        [task("call", skewed, "clerks")],
        agents=[{"id": "clerks", "count": 50}],
        arrivals={"interarrival": exponential(0.5)},
    )
    log, _ = sample_history(true, until=NOW, days=12)
    ends = [NOW - timedelta(days=days) for days in range(10)]
    drifts = [drift_of(true, log, since=end - timedelta(days=1), as_of=end) for end in ends]
    assert sum(drift.durations[0].observed < 300 for drift in drifts) >= 3
    assert not any(drift.durations[0].drifted for drift in drifts)


def test_interruptions_are_not_taken_for_slower_work():
    model = example_model("order-to-cash")  # overloaded and preemptive; a quarter of its orders are lost
    log, snapshot = sample_history(model, until=NOW, days=100)
    open_ids = [order.id for order in snapshot.orders]
    drift = drift_of(model, log, since=NOW - timedelta(days=100), as_of=NOW, open_ids=open_ids)
    assert [entry.observed / entry.expected for entry in drift.durations] == pytest.approx([1] * 8, abs=0.04)


def test_drift_names_exactly_what_differs():
    drift = drift_against(process(**GUESSES))
    assert {entry.node for entry in drift.durations if entry.drifted} == {"check", "carrier"}
    assert {entry.to for entry in drift.routing if entry.drifted} == {"amend", "split"}
    assert drift.arrivals.drifted
    assert (drift.arrivals.expected, drift.arrivals.observed) == pytest.approx((24 / 20, 24 / 5), rel=0.1)
