from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import select

from app.process.log import Event
from app.process.snapshot import Snapshot
from app.process.stock.position import ProductStock, StockPosition
from app.services.backend import Backend
from app.services.history.events import post_snapshot, record_events
from app.services.pruning import prune
from app.services.stock.positions import record_position
from app.services.twins.twins import TwinSettings, put_twin
from app.store import live
from app.store.history.snapshots import snapshots
from app.store.history.stock import position_dates
from app.store.jobs import jobs
from app.store.pruning import count_outcomes
from app.store.schema import migrate
from app.store.twins.twins import ensure_twin

NOW = datetime.now(UTC)


@pytest.fixture(scope="module")
def thrifty(spare_settings):
    with closing(
        Backend(spare_settings(keep_jobs_days=10, keep_snapshots_days=10, keep_dead_letters=3))
    ) as backend:
        migrate(backend.engine)
        yield backend


def test_jobs_that_ended_long_ago_go_and_are_still_counted(thrifty):
    with thrifty.engine.begin() as db:
        twin = ensure_twin(db, "jobs")
        old, recent, unended = (
            jobs.add_job(db, twin.id, "quote", "quotes", "{}", None, None)[0] for _ in "abc"
        )
        db.execute(jobs.jobs.update().values(created_at=NOW - timedelta(days=99)))
        for job, days in [(old, 11), (recent, 9)]:
            ended = jobs.jobs.update().values(status="succeeded", ended_at=NOW - timedelta(days=days))
            db.execute(ended.where(jobs.jobs.c.id == job.id))
    prune(thrifty)
    with thrifty.engine.begin() as db:
        assert [bool(jobs.find_job(db, job.id)) for job in (old, recent, unended)] == [False, True, True]
        assert count_outcomes(db) == [("quote", "succeeded", 2)]


@pytest.mark.parametrize(
    ("clock", "ages", "kept"),
    [
        ("live", [30, 20, 5, 1], [20, 5, 1]),
        ("live", [400, 300, -5], [300, -5]),
        ("replay", [430, 420, 405, 400], [420, 405, 400]),
    ],
)
def test_every_snapshot_that_was_in_force_within_the_period_stays(thrifty, clock, ages, kept):
    name = f"{clock}-{ages[0]}"
    put_twin(thrifty, name, TwinSettings(clock=clock))
    for age in ages:
        post_snapshot(thrifty, name, Snapshot(as_of=NOW - timedelta(days=age)))
    prune(thrifty)
    with thrifty.engine.begin() as db:
        left = db.scalars(select(snapshots.c.as_of).where(snapshots.c.twin_id == ensure_twin(db, name).id))
        assert [(NOW - at).days for at in sorted(left)] == kept


def test_dead_letters_go_by_age_and_by_number_for_each_twin(thrifty):
    ages = {"quiet": [31, 29], "flooded": [5, 4, 3, 2, 1]}
    with thrifty.engine.begin() as db:
        ids = {name: ensure_twin(db, name).id for name in ages}
        for name, twin_id in ids.items():
            for age in ages[name]:
                letter = {"topic": "t", "payload": b"", "reason": "r", "as_of": NOW}
                live.add_dead_letter(db, twin_id, **letter, received_at=NOW - timedelta(days=age))
    prune(thrifty)
    with thrifty.engine.begin() as db:
        left = [live.list_dead_letters(db, twin_id, 0, 9) for twin_id in ids.values()]
    assert [[(NOW - letter.received_at).days for letter in own] for own in left] == [[29], [3, 2, 1]]


def pull_stock(db, twin, hour, on_hand, is_pulled=True):
    """Returns the hours of the stored positions, counted from a Monday's midnight."""
    monday = datetime(2024, 1, 1, tzinfo=UTC)
    products = (ProductStock(product="Bolt", on_hand=on_hand),)
    record_position(
        db, twin, StockPosition(as_of=monday + timedelta(hours=hour), products=products), is_pulled
    )
    return [(date - monday) / timedelta(hours=1) for date in position_dates(db, twin.id, NOW)]


def test_a_pull_stores_stock_only_if_it_is_news(thrifty):
    with thrifty.engine.begin() as db:
        twin = ensure_twin(db, "unchanged stock")
        for hour, on_hand in [(1, 5), (2, 5), (3, 4), (4, 4), (25, 4), (26, 4)]:
            stored = pull_stock(db, twin, hour, on_hand)
        assert stored == [1, 3, 25]
        record_events(db, twin, [Event(order_id="1", activity="Pack", completed_at="2024-01-02T02:30:00Z")])
        assert pull_stock(db, twin, 27, 4) == [1, 3, 25, 27]
        assert pull_stock(db, twin, 28, 4, is_pulled=False) == [1, 3, 25, 27, 28]
