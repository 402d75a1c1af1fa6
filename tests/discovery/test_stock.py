from random import Random

import polars as pl
import pytest

from app.discovery import live_state
from app.discovery.estimation.stock_waits import short_share, with_stock_steps, with_stock_steps_of
from app.discovery.state.stock import NO_STOCK_STEP, with_stock
from app.process.log import EVENT_SCHEMA, Log, order_table
from app.process.snapshot import Snapshot
from app.process.stock.allocation import allocate
from tests.building import at, delay, exponential, fixed, model, order, task
from tests.stocking import BOLTS, lines, product, receipt, stock

PROCESS = model(
    [delay("wait", exponential(2)), task("pack", fixed(1), needs_stock=True), task("ship", fixed(1))]
)


def log_of(orders, *events):
    rows = [(name, step, None, at(start), at(start + 1), None) for name, step, start in events]
    return Log(pl.DataFrame(rows, EVENT_SCHEMA, orient="row"), order_table(orders))


def snapshot(hours, *orders, **done):
    return Snapshot(as_of=at(hours), orders=[dict(o) | {"done": done.get(o.id, ())} for o in orders])


def stocked(log, listed, nearest=None, process=PROCESS, bolts=BOLTS):
    now = live_state(process, log, as_of=listed.as_of, snapshot=listed)
    return with_stock(process, now, stock(bolts).position, log.until(listed.as_of), nearest)


def test_only_what_was_taken_after_the_position_is_missing_from_it():
    names = ["before", "after", "after and gone", "waiting"]
    before, after, _, waiting = orders = [order(name, -9, lines=lines(2**n)) for n, name in enumerate(names)]
    events = (
        ("before", "pack", -2),
        ("after", "pack", 1),
        ("after and gone", "pack", 2),
        ("after and gone", "ship", 3),
    )
    now = stocked(log_of(orders, *events, ("waiting", "pack", 9)), snapshot(5, before, after, waiting))
    assert now.stock.taken == {"Bolt": 2 + 4}
    [[share]] = allocate(PROCESS, now).shares.values()
    assert (share.on_hand, share.from_receipts) == (4, 4)


def test_without_events_the_snapshots_tell_what_was_taken():
    names = ["before", "after", "gone", "lost"]
    orders = [order(n, -9, lines=lines(2**i), lost_at=3 if n == "lost" else 99) for i, n in enumerate(names)]
    first, second = (
        snapshot(0, *orders, before=["pack"]),
        snapshot(5, *orders[:2], before=["pack"], after=["pack"]),
    )
    assert stocked(log_of(orders), second, first).stock.taken == {"Bolt": 2 + 4}


def test_a_shortage_explains_why_an_order_is_idle():
    slow = model([delay("wait", fixed(2)), task("pack", fixed(1), needs_stock=True, usual_wait=60)])
    idle = order("idle", -200, lines=lines(11))
    [entry] = stocked(log_of([idle]), snapshot(0, idle), process=slow).orders
    assert entry.positions[0].chances == {"pack": 1}


def test_stock_without_a_step_that_needs_it_is_remarked():
    assert stocked(Log(), snapshot(0), process=with_stock_steps(PROCESS, [])).warnings[0] == NO_STOCK_STEP


@pytest.mark.parametrize(("extra_wait", "share"), [(100, 0.25), (0, 0)])
def test_the_share_of_waits_for_stock_is_learned_from_past_positions(extra_wait, share):
    random = Random(1)
    orders = [order(str(n), n / 10, lines=lines(1, "Bolt" if n % 4 else "Nut")) for n in range(200)]
    events = [
        (str(n), "pack", n / 10 + random.uniform(1, 3) + (0 if n % 4 else extra_wait)) for n in range(200)
    ]
    positions = [stock(product(999), product(0, receipt(999, 100), name="Nut")).position]
    log = log_of(orders, *events)
    assert short_share(PROCESS, log, positions) == pytest.approx(share)
    learned = with_stock_steps_of(PROCESS, with_stock_steps(PROCESS, []), log, positions)
    assert (learned.node["pack"].needs_stock, learned.node["wait"].stock_share) == (
        True,
        pytest.approx(share),
    )


def test_a_stated_share_is_kept_while_there_is_no_stock_history():
    stated = with_stock_steps(PROCESS, ["pack"], 0.3)
    assert with_stock_steps_of(stated, with_stock_steps(PROCESS, []), Log()).nodes == stated.nodes
