"""From events and a snapshot to where each order stands. Times are in hours."""

import polars as pl
import pytest

from app.core.errors import InvalidInput
from app.discovery import live_state
from app.process.log import EVENT_SCHEMA, Log, order_table
from app.process.orders import Order
from app.process.snapshot import Snapshot, SnapshotOrder
from tests.building import HOUR, at, delay, edge, exponential, fixed, gateway, model, path, task
from tests.known_process import process

BEGUN = [("enter", 9, 10), ("check", 10, 11)]


def log_of(**orders):
    rows = [
        (name, activity, next(iter(agent), None), at(start), None if end is None else at(end), None)
        for name, events in orders.items()
        for activity, start, end, *agent in events
    ]
    return Log(pl.DataFrame(rows, EVENT_SCHEMA, orient="row"))


def listing(now, *names, **position):
    return Snapshot(as_of=at(now), orders=[SnapshotOrder(id=n, released_at=at(0), **position) for n in names])


def nodes(state):
    return {entry.order.id: {p.node for p in entry.positions} for entry in state.orders}


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([("enter", 9, None)], {"enter"}),
        ([*BEGUN, ("amend", 11, 12)], {"check"}),
        ([*BEGUN, ("pack", 11, None)], {"pack", "bill"}),
        ([*BEGUN, ("pack", 11, 12)], {"bill"}),
        ([*BEGUN, ("pack", 11, 12), ("bill", 11, 12)], {"carrier"}),
        ([*BEGUN, ("pack", 11, 12), ("bill", 11, 20)], {"bill"}),
    ],
)
def test_the_events_up_to_the_instant_place_the_order(events, expected):
    state = live_state(process(), log_of(x=events), as_of=at(13), snapshot=listing(13, "x"))
    assert nodes(state) == {"x": expected}
    assert not state.warnings


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([("pack", 11, 12)], {"bill"}),
        ([*BEGUN, ("pack", 11, 12), ("enter", 12, 12.5)], {"check"}),
        ([("enter", 9, 10), ("phone the customer", 10, 11)], {"check"}),
    ],
)
def test_a_history_that_does_not_fit_is_placed_by_its_latest_events(events, expected):
    state = live_state(process(), log_of(x=events), as_of=at(13), snapshot=listing(13, "x"))
    assert nodes(state) == {"x": expected}
    assert state.warnings


def test_later_events_end_listed_orders_and_add_new_ones():
    done = [*BEGUN, ("pack", 11, 12), ("bill", 11, 12), ("confirm", 30, 31)]
    log = log_of(done=done, unlisted=BEGUN, new=[("enter", 33, 34)])
    assert nodes(live_state(process(), log, as_of=at(35), snapshot=listing(13, "done"))) == {"new": {"check"}}


def test_without_a_snapshot_openness_is_inferred_and_the_state_says_so():
    done = [*BEGUN, ("pack", 11, 12), ("bill", 11, 12), ("confirm", 12, 12.5)]
    state = live_state(process(), log_of(done=done, waiting=BEGUN[:1]), as_of=at(13))
    assert nodes(state) == {"waiting": {"check"}}
    assert "inferred" in state.warnings[0]


def test_a_snapshot_alone_places_an_order():
    snapshot = listing(13, "x", done=["enter", "check"], active={"task": "pack", "started_at": at(12)})
    assert nodes(live_state(process(), Log(), as_of=at(13), snapshot=snapshot)) == {"x": {"pack", "bill"}}
    with pytest.raises(InvalidInput, match=r"'x'.*'chekc'"):
        live_state(process(), Log(), as_of=at(13), snapshot=listing(13, "x", done=["chekc"]))


def test_silence_after_a_choice_speaks_for_the_slow_way_by_bayes_rule():
    nodes_ = [task("a", fixed(1)), gateway("how", "exclusive"), task("b", fixed(1), usual_wait=0)]
    known = model(
        [*nodes_, delay("quick", exponential(1)), delay("slow", exponential(10))],
        [
            *path("start", "a", "how"),
            edge("how", "quick", 0.9),
            edge("how", "slow", 0.1),
            edge("slow", "b"),
            *path("quick", "b", "end"),
        ],
    )
    (entry,) = live_state(known, log_of(x=[("a", 0, 1)]), as_of=at(4), snapshot=listing(4, "x")).orders
    quick, slow = 0.9 * 0.049787, 0.1 * 0.740818  # exp(-3) and exp(-0.3)
    assert entry.positions[0].chances["slow"] == pytest.approx(slow / (quick + slow), rel=1e-3)


def test_of_two_tasks_in_one_pair_of_hands_the_older_is_interrupted():
    known = model([task("a", fixed(5), "ann", preemptible=True)])
    log = log_of(first=[("a", 1, None, "ann")], urgent=[("a", 3, None, "ann")])
    first, urgent = (entry.positions[0] for entry in live_state(known, log, as_of=at(4)).orders)
    assert (first.interrupted, first.worked, urgent.interrupted) == (True, 2 * HOUR, False)


def test_terms_that_a_snapshot_leaves_out_keep_their_values():
    terms = {
        "released_at": at(0),
        "class": "rush",
        "profit": {"due": 9, "late": 4},
        "due_at": at(20),
        "lost_at": at(30),
    }
    known = [Order(id=name, **terms) for name in "ab"]
    changed = {"id": "b", "released_at": at(0), "profit": 5, "due_at": at(40)}
    snapshot = Snapshot(as_of=at(1), orders=[{"id": "a", "released_at": at(0)}, changed])
    state = live_state(process(), Log(orders=order_table(known)), as_of=at(1), snapshot=snapshot)
    assert [entry.order for entry in state.orders] == [known[0], Order(**changed, order_class="rush")]


def test_an_open_order_with_no_step_left_is_pointed_out():
    log, one_step = log_of(a=[("pack", 1, 2)], b=[("pack", 2, None)]), model([task("pack", fixed(1))])
    (warning,) = live_state(one_step, log, as_of=at(9), snapshot=listing(9, "a", "b")).warnings
    assert warning.startswith("1 open orders, such as 'a', have no step left")
