"""The live state knows what each agent is set up for."""

import polars as pl
import pytest

from app.discovery import live_state
from app.process.log import EVENT_SCHEMA, Event, Log, order_table
from app.process.snapshot import Snapshot
from app.simulation import Scenario, replicate, set_up
from tests.building import HOUR, at, fixed, model, order, task

PAINTING = model([task("paint", fixed(1), "booth", setup={"duration": 2 * HOUR})])


def log_of(*steps):
    """Each step is a product, a start and an end."""
    orders = [order(f"o{n}", lines=[{"product": step[0]}]) for n, step in enumerate(steps)]
    events = [
        Event(
            order_id=f"o{n}",
            activity="paint",
            agent="Joe",
            started_at=at(start),
            completed_at=end and at(end),
        )
        for n, (_, start, end) in enumerate(steps)
    ]
    return Log(pl.DataFrame(map(dict, events), EVENT_SCHEMA), order_table(orders))


def test_the_last_order_begun_tells_though_it_is_closed():
    log = log_of(("red", 0, 3), ("blue", 3, 6), ("green", 9, 12))
    assert live_state(PAINTING, log, as_of=at(8)).setups == {"booth": ("blue",)}


@pytest.mark.parametrize(("taken_at", "family"), [(2, "blue"), (7, "white")])
def test_the_newer_of_the_snapshot_and_the_events_holds(taken_at, family):
    snapshot = Snapshot(as_of=at(taken_at), agents=[{"id": "booth", "setups": ["white"]}])
    now = live_state(PAINTING, log_of(("red", 0, 3), ("blue", 3, 6)), as_of=at(8), snapshot=snapshot)
    assert now.setups == {"booth": (family,)}


@pytest.mark.parametrize(("before", "hours_left"), [("red", 2.5), ("blue", 0.5)])
def test_work_under_way_began_with_a_setup_if_the_family_changed(before, hours_left):
    now = live_state(PAINTING, log_of((before, 0, 3), ("blue", 3, None)), as_of=at(3.5))
    done = replicate(set_up(Scenario(PAINTING, now, 99 * HOUR, watch=["o1"])), range(1)).completions
    assert done.item() == hours_left * HOUR
