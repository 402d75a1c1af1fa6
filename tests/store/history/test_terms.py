from datetime import UTC, datetime

from app.process.snapshot import Snapshot, SnapshotOrder
from app.services.history.events import log_until, post_snapshot
from app.services.twins.twins import require_twin


def day(number):
    return datetime(2025, 3, number, tzinfo=UTC)


def test_a_due_date_that_moves_does_not_rewrite_the_past(backend, twin):
    for taken, due in [(6, 25), (2, 20)]:  # and the later snapshot arrives first
        order = SnapshotOrder(id="7", released_at=day(1), due_at=day(due))
        post_snapshot(backend, twin, Snapshot(as_of=day(taken), orders=(order,)))
    with backend.engine.begin() as db:
        known = [log_until(db, require_twin(db, twin), day(n)).orders["due_at"].to_list() for n in (1, 3, 7)]
    assert known == [[], [day(20)], [day(25)]]
