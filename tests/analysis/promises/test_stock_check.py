import json
from dataclasses import replace

import pytest

from app.analysis import BatchQuoteRequest, QuoteRequest, quote, quote_batch
from app.cli.output.quote import print_quote
from app.core.errors import InvalidInput
from app.process.model import Calibration, Factors
from tests.building import HOUR, at, delay, fixed, model, order, state, task
from tests.stocking import BOLTS, PACKING, lines, position, product, receipt, stock

OPEN = state(order("open", lines=lines(8)), stock=stock(BOLTS))


def quoted(wanted, now=OPEN, process=PACKING, replications=5, **more):
    return quote(process, now, QuoteRequest(order={"lines": wanted}, replications=replications, **more))


def hours(answer):
    return answer.lead_time_seconds.mean / HOUR


@pytest.mark.parametrize(("quantity", "expected"), [(2, 2), (5, 73), (50, 241)])
def test_from_the_shelf_from_a_receipt_and_after_the_lead_time(quantity, expected):
    answer = quoted(lines(quantity))
    assert (answer.promise_at, answer.stock.in_stock) == (at(expected), quantity == 2)
    why = answer.breakdown
    assert (why.stock_seconds, why.work_seconds) == ({2: 0, 5: 72, 50: 240}[quantity] * HOUR, HOUR)


@pytest.mark.parametrize(("asked", "listed"), [("Hex\xa0nut", "Hex nut"), ("Hex nut", "Hex\u202fnut")])
def test_a_no_break_space_makes_no_second_product(asked, listed):
    assert quoted(lines(1, asked), state(stock=stock(product(1, name=listed)))).stock.in_stock


@pytest.mark.parametrize(("weekday", "working_days", "days"), [(0, 3, 3), (3, 3, 5), (2, 10, 14), (5, 1, 2)])
def test_a_lead_time_in_working_days_skips_the_weekends_that_it_meets(weekday, working_days, days):
    bolts = product(0, lead_time=fixed(working_days * 24 * 7 / 5), in_working_days=True)
    now = replace(state(stock=stock(bolts)), as_of=at(24 * weekday))
    assert quoted(lines(1), now).stock.covered_at == at(24 * (weekday + days))


def test_an_order_with_no_date_is_not_said_to_take_as_long_as_the_simulation():
    answer = quoted(lines(1), state(stock=stock(product(0))))
    assert (answer.promise_at, answer.breakdown.sentence) == (None, "It has no date: it waits for stock.")


@pytest.mark.parametrize("on_hand", [0, 1])
def test_only_an_order_with_a_date_has_its_time_printed(capsys, on_hand):
    answer = quoted(lines(1), state(stock=stock(product(on_hand))))
    print_quote(answer, QuoteRequest.model_fields["quantiles"].default, "UTC")
    printed = capsys.readouterr().out
    assert ("In all" in printed, "It has no date" in printed) == (on_hand == 1, on_hand == 0)
    assert "days" not in printed


def test_it_names_what_is_short_and_what_could_ship_now():
    nuts = product(0, receipt(9, 24), name="Nut")
    answer = quoted(lines(5, Nut=1, Fitting=1), replace(OPEN, stock=stock(BOLTS, nuts)))
    check = answer.stock
    assert (check.short_product, check.receipt.id, check.covered_at) == ("Bolt", "PO-1", at(72))
    assert [(line.product, line.quantity) for line in check.ship_now] == [("Bolt", 2)]
    assert check.summary == (
        "The stock position does not list 'Fitting', so the date allows no time to get it. "
        "Bolt is short by 3, and waits for receipt PO-1 of 20 expected on Thu 2026-01-08. "
        "1 more product is short. 2 of Bolt could ship now."
    )
    assert "does not list 'Fitting'" in answer.warnings[0]


@pytest.mark.parametrize(
    ("asked", "meant"),
    [
        ("bolt", "Bolt"),
        ("Volt", "Bolt"),
        ("Hex nuts M8", "Hex nut M8"),
        ("4711", "000000004711"),
        ("XART-0500", "PART-0500"),
        ("Freight", None),
    ],
)
def test_an_unknown_product_is_never_in_stock_and_the_near_match_is_named(asked, meant):
    names = ["Bolt", "Hex nut M8", "000000004711", *(f"PART-{n:04}" for n in range(1000))]
    answer = quoted(lines(1, asked), state(stock=stock(*(product(9, name=name) for name in names))))
    check = answer.stock
    assert (check.in_stock, check.ship_now, check.near_matches.get(asked)) == (False, (), meant)
    assert answer.warnings == (check.summary,) and repr(asked) in check.summary
    assert answer.doubts == (answer.warnings if meant else ())
    assert check.summary.endswith(f"Did you mean {meant!r}?") == bool(meant)


def test_a_receipt_that_may_be_late_moves_the_date_by_its_quantile():
    now = replace(OPEN, stock=stock(BOLTS, receipt_delay={"type": "uniform", "min": 0, "max": 100 * HOUR}))
    answer = quoted(lines(5), now, replications=2000)
    assert (answer.promise_at - at(73)).total_seconds() / HOUR == pytest.approx(90, abs=2)


def test_a_shortage_that_nothing_ends_gives_no_date_and_says_why():
    answer = quoted(lines(5), state(stock=stock(product(1))))
    assert answer.promise_at is None
    assert answer.warnings == answer.doubts
    assert "short of 4 of 'Bolt', which has no lead time" in answer.warnings[0]


def test_a_lead_time_beyond_the_usual_horizon_is_waited_for():
    assert hours(quoted(lines(5), state(stock=stock(product(0, lead_time=fixed(30_000)))))) == 30_001


@pytest.mark.parametrize(
    ("quantity", "change", "expected"),
    [
        (5, {"type": "late_receipt", "receipt": "PO-1", "by": "P2D"}, 121),
        (2, {"type": "lost_quantity", "product": "Bolt", "quantity": 1}, 73),
        (5, {"type": "lost_quantity", "product": "Bolt", "quantity": 18, "receipt": "PO-1"}, 241),
        (12, {"type": "lost_quantity", "product": "Bolt", "quantity": 999}, 74),
    ],
)
def test_changes(quantity, change, expected):
    assert hours(quoted(lines(quantity), changes=[change])) == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [({"product": "Blot"}, "unknown product 'Blot'"), ({"receipt": "PO-2"}, "no such receipt")],
)
def test_a_change_to_what_is_not_there_is_refused(change, message):
    with pytest.raises(InvalidInput, match=message):
        quoted(lines(1), changes=[{"type": "late_receipt", "by": 1, **change}])


@pytest.mark.parametrize("most_own_runs", [0, 10])
def test_the_orders_of_a_batch_take_no_stock_from_each_other_unless_together(most_own_runs):
    def batch(**more):
        request = BatchQuoteRequest(
            orders=[{"lines": lines(n)} for n in (2, 5, 50, 2)], replications=2, **more
        )
        answers = quote_batch(PACKING, OPEN, request, most_own_runs=most_own_runs).quotes
        return [(hours(answer), answer.stock.lines[0].on_hand) for answer in answers]

    assert batch() == [(2, 2), (73, 2), (241, 2), (2, 2)]
    assert batch(together=True) == [(2, 2), (73, 0), (241, 0), (242, 0)]


@pytest.mark.parametrize(("factor", "in_stock", "short"), [(2, 22, 84), (0.5, 5.5, 73)])
def test_calibration_scales_neither_the_wait_for_goods_nor_promises_before_them(factor, in_stock, short):
    factors = Factors(low=factor, median=factor, high=factor)
    nodes = [delay("wait", fixed(10)), task("pack", fixed(1), needs_stock=True)]
    process, now = model(nodes, calibration=Calibration(new_orders=factors)), state(stock=stock(BOLTS))
    assert [hours(quoted(lines(n), now, process)) for n in (1, 11)] == [in_stock, short]


def test_on_files(cli, tmp_path):
    paths = {name: tmp_path / name for name in ("model.json", "open.json", "stock.json", "stock.csv")}
    paths["model.json"].write_text(model([task("pack", fixed(1))]).model_dump_json())
    listed = OPEN.orders[0].order.model_dump(mode="json")
    paths["open.json"].write_text(json.dumps({"as_of": at(0).isoformat(), "orders": [listed]}))
    paths["stock.json"].write_text(json.dumps(position(BOLTS)))
    paths["stock.csv"].write_text("SKU;Stock;Incoming;ETA\nBolt;10;20;2026-01-07\n")
    files = "--model", paths["model.json"], "--snapshot", paths["open.json"]
    ask = "quote", *files, "--order", json.dumps({"lines": lines(5)}), "--stock"
    for name in ("stock.json", "stock.csv"):
        answer = json.loads(cli(*ask, paths[name], "--stock-steps", "pack", "--json").out)
        assert answer["lead_time_seconds"]["mean"] == pytest.approx(
            73 * HOUR, abs=1
        )  # a date ends at 23:59:59
    assert "Bolt is short by 3" in cli(*ask, paths["stock.csv"], "--stock-steps", "pack").out
    assert "no step of its model needs stock" in cli(*ask, paths["stock.csv"]).err
