"""Placement, refresh and scheduling on a model with boundary timers. Times are in hours."""

import pytest

from app.core.errors import InvalidInput
from app.discovery import Refresh, drift_of, live_state, refresh
from app.scheduling import formulate
from app.simulation import Run, Scenario, set_up
from tests.building import DAY, HOUR, at, exponential, fixed, model, path, state, task, timer
from tests.discovery.state.test_placement import listing, log_of, nodes

ENTERED = ("enter", 0, 1)


def review(duration=fixed, **more):
    """Checking and signing have 10 hours between them, with a reminder after 4."""
    steps = [task(name, duration(1)) for name in ("enter", "check", "escalate", "remind")]
    timers = [
        timer("limit", fixed(10), "check", "sign"),
        timer("nudge", fixed(4), "check", "sign", interrupting=False),
    ]
    edges = path("start", "enter", "check", "sign", "end")
    edges += path("limit", "escalate", "end") + path("nudge", "remind", "end")
    return model([*steps, task("sign", duration(8)), *timers], edges, **more)


@pytest.mark.parametrize(
    ("events", "now", "places", "reminders", "end"),
    [
        ([], 1.5, {"check"}, 1, 10.5),
        ([("check", 3, 4)], 4, {"sign"}, 1, 12),
        ([("check", 3, 4), ("remind", 5, 6)], 6, {"sign", "end"}, 0, 12),
        ([("check", 3, 4), ("remind", 5, 6), ("sign", 7, None)], 8, {"sign", "end"}, 0, 12),
        ([("check", 2, None), ("remind", 5, None)], 5.5, {"check", "remind"}, 1, None),
        ([("check", 3, 4), ("sign", 7, None), ("escalate", 11, None)], 11.5, {"escalate"}, 0, 12),
        ([("escalate", 11, None)], 11.5, {"escalate"}, 0, 12),
    ],
)
def test_an_open_order_keeps_its_timers(events, now, places, reminders, end):
    placed = live_state(review(), log_of(x=[ENTERED, *events]), as_of=at(now), snapshot=listing(now, "x"))
    assert (nodes(placed), placed.warnings) == ({"x": places}, ())
    trace = Run(set_up(Scenario(review(), placed, DAY))).finish()
    assert trace.log().events["activity"].to_list().count("remind") == reminders
    assert end is None or now + trace.exits["ended_at"][0] / HOUR == end


def test_a_refresh_replays_expiries_keeps_the_timers_and_says_so():
    process = review(exponential, arrivals={"interarrival": fixed(24)})
    log = Run(set_up(Scenario(process, state(), 60 * DAY))).finish().log()
    assert {"escalate", "remind"} <= set(log.events["activity"])
    learned = refresh(process, log, Refresh(add_delays=True), as_of=at(60 * 24))
    assert learned.model.timers == process.timers
    notes = learned.report.model_dump_json()
    assert "Timers, such as 'limit'" in notes
    assert "took a path that the model lacks" not in notes


def test_work_that_a_timer_cuts_short_is_no_drift():
    process = review(exponential, arrivals={"interarrival": fixed(24)})
    log = Run(set_up(Scenario(process, state(), 60 * DAY))).finish().log()
    drift = drift_of(process, log, since=at(0), as_of=at(60 * 24))
    assert {duration.node for duration in drift.durations} == {"enter", "escalate", "remind"}
    assert not drift.drifted


def test_the_schedulers_refuse_a_timer_by_name():
    with pytest.raises(InvalidInput, match="timer 'limit'"):
        formulate(review(), state())
