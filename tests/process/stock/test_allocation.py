from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from app.process.state import OpenOrder, Position
from app.process.stock.allocation import allocate
from app.process.stock.position import Claim, StockPosition
from app.process.stock.shortages import cover_times, shortages_in
from tests.building import HOUR, at, edge, exponential, fixed, gateway, model, order, path, state, task
from tests.stocking import BOLTS, PACKING, lines, position, product, receipt, stock


def sources(now, process=PACKING, **options):
    shares = allocate(process, now, **options).shares
    return {name: [(s.on_hand, s.from_receipts, s.to_order) for s in own] for name, own in shares.items()}


def hours(now, draws=1):
    return cover_times(shortages_in(PACKING, now), 0, draws) / HOUR


def test_stock_goes_by_release_first_from_the_shelf_then_from_receipts():
    orders = order("c", -1, lines=lines(30)), order("a", -3, lines=lines(8)), order("b", -2, lines=lines(5))
    now = state(*orders, stock=stock(BOLTS))
    assert sources(now) == {"a": [(8, 0, 0)], "b": [(2, 3, 0)], "c": [(0, 17, 13)]}
    assert hours(now).tolist() == [[239, 0, 72]]


def test_an_order_that_gets_nothing_from_a_receipt_does_not_wait_for_it():
    bolts = product(0, receipt(5, 500), lead_time=fixed(24))
    now = state(order("a", lines=lines(5)), order("b", lines=lines(1)), stock=stock(bolts))
    assert hours(now).tolist() == [[500, 24]]


def test_lines_of_one_product_add_up_and_fractions_fit_exactly():
    orders = order("a", lines=lines(0.1)), order("b", lines=lines(0.1) * 2 + lines(9, "Service"))
    assert sources(state(*orders, stock=stock(product(0.3)))) == {"a": [(0.1, 0, 0)], "b": [(0.2, 0, 0)]}


def test_orders_that_are_alone_take_nothing_from_each_other():
    now = state(*(order(name, lines=lines(8)) for name in "abc"), stock=stock(BOLTS))
    assert sources(now, alone=["b", "c"]) == {"a": [(8, 0, 0)], "b": [(2, 6, 0)], "c": [(2, 6, 0)]}


def test_only_an_order_that_has_yet_to_take_its_stock_claims_any():
    nodes = [gateway("which", "exclusive"), task("pack", fixed(1), needs_stock=True), task("mail", fixed(1))]
    edges = [edge("which", "pack", 0.5), edge("which", "mail", 0.5), *path("start", "which")]
    process = model(nodes, edges + path("pack", "end") + path("mail", "end"))
    places = {"queued": ("pack", None), "begun": ("pack", at(0)), "elsewhere": ("mail", None)}
    entries = [
        OpenOrder(order(name, lines=lines(1)), (Position({node: 1}, at(0), started_at=started_at),))
        for name, (node, started_at) in places.items()
    ]
    assert list(sources(state(*entries, stock=stock(BOLTS)), process)) == ["queued"]


def test_a_held_order_keeps_its_place():
    kept = replace(stock(BOLTS), held=(order("held", -1, lines=lines(9)),))
    assert sources(state(order("a", lines=lines(2)), stock=kept))["a"] == [(1, 1, 0)]


def test_claims_go_first_and_what_an_order_needs_beyond_its_claim_queues_anew():
    claims = Claim("grown", "Bolt", 4, 1, False), Claim("late", "Bolt", 9, 2, True)
    orders = [order(n, at, lines=lines(q)) for n, at, q in [("late", 9, 5), ("grown", -1, 7), ("old", -9, 2)]]
    assert sources(state(*orders, stock=replace(stock(BOLTS), claims=claims))) == {
        "grown": [(4, 3, 0)],
        "late": [(5, 0, 0)],
        "old": [(1, 1, 0)],
    }


@pytest.mark.parametrize(
    ("leaves_at", "coming", "is_committed", "lets_pass"),
    [
        (999, receipt(10, 72), False, True),
        (999, receipt(10, 72), True, False),
        (72.5, receipt(10, 72), False, False),  # packing takes an hour
        (999, receipt(9, 72), False, False),
        (999, receipt(10, -1), False, False),
        (999, receipt(10, 72, delay=exponential(24)), False, True),
        (200, receipt(10, 72, delay=exponential(48)), False, False),  # a chance of 7% to be too late
    ],
)
def test_an_order_that_may_not_leave_yet_waits_for_a_sure_receipt(leaves_at, coming, is_committed, lets_pass):
    early = order("early", -1, lines=lines(10), earliest_at=leaves_at)
    bolts = replace(stock(product(10, coming)), claims=(Claim("early", "Bolt", 10, 1, is_committed),))
    assert sources(state(early, stock=bolts)) == {"early": [(10, 0, 0)]}
    for alone in ([], ["new"]):
        [(on_hand, *_)] = sources(state(early, order("new", lines=lines(10)), stock=bolts), alone=alone)[
            "new"
        ]
        assert on_hand == 10 * lets_pass


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.lists(st.tuples(st.integers(1, 5), st.sampled_from([0, 0, 50, 150, 250])), max_size=8),
    st.lists(st.integers(0, 8), min_size=3, max_size=3),
)
def test_allocation_by_need_holds_nobody_up_and_gives_nothing_twice(wanted, supply):
    bolts = stock(product(supply[0], receipt(supply[1] + 1, 100), receipt(supply[2] + 1, 200)))
    plain = [order(str(n), lines=lines(quantity)) for n, (quantity, _) in enumerate(wanted)]
    dated = [o.model_copy(update={"earliest_at": at(w[1])}) for o, w in zip(plain, wanted, strict=True)]
    shares = sources(state(*dated, stock=bolts)).values()
    assert sum(own[0][0] for own in shares) == min(supply[0], sum(quantity for quantity, _ in wanted))
    by_release, by_need = (hours(state(*orders, stock=bolts))[0] for orders in (plain, dated))
    for before, after, (_, leaves_at) in zip(by_release, by_need, wanted, strict=False):
        assert after <= max(before, leaves_at - 1)


@pytest.mark.parametrize(
    ("taken", "now", "left"), [(4, 0, (6, 20, 4)), (14, 0, (0, 16, 14)), (4, 72, (26, 0, 4))]
)
def test_supply_is_the_position_less_what_was_taken_plus_what_fell_due(taken, now, left):
    later = replace(stock(BOLTS), taken={"Bolt": taken})
    assert sources(state(order("a", now, lines=lines(30)), now=now, stock=later)) == {"a": [left]}


def test_whichever_receipt_comes_first_covers_the_first_order():
    bolts = product(0, receipt(1, 10), receipt(1, 10), receipt_delay=exponential(8))
    times = hours(state(order("a", lines=lines(1)), order("b", lines=lines(1)), stock=stock(bolts)), 4000)
    # The smaller and the larger of two exponentials have 1/2 and 3/2 of their mean.
    assert times.mean(axis=0) == pytest.approx([10 + 4, 10 + 12], rel=0.03)


def test_an_overdue_receipt_is_not_on_hand():
    times = hours(state(order("a", lines=lines(1)), stock=stock(product(0, receipt(1, -48)))), 2000)
    assert times.mean() == pytest.approx(24, rel=0.1)  # half the overrun, as for any duration


def test_without_a_lead_time_a_shortage_never_ends():
    assert hours(state(order("a", lines=lines(2)), stock=stock(product(1)))).tolist() == [[np.inf]]


def test_a_date_alone_is_the_end_of_the_twins_day():
    dated = StockPosition(**position(product(0, {"quantity": 1, "expected_at": "2026-01-05"})))
    assert dated.in_zone("Asia/Tokyo").product["Bolt"].receipts[0].expected_at == at(15 - 1 / HOUR)


def test_a_product_is_listed_once():
    with pytest.raises(ValidationError, match="'Bolt' is listed 2 times"):
        StockPosition(**position(BOLTS, BOLTS))
