from collections import Counter
from math import sqrt

import pytest

from app.core.errors import InvalidInput
from app.core.fields import DAY
from app.erp.examples import example
from app.erp.findings import findings_of
from app.erp.objects import Ocel
from app.erp.script import Step, simulate
from tests.erp.shop import START, built_in, run


def played(name, size=None):
    scenario = example(name, size)
    commands = simulate(scenario.model, scenario.script, START, scenario.period, 0, scenario.max_commands)
    assert 0 <= scenario.max_commands - len(commands) < 8
    tally = run(erp := built_in(scenario.master_data), commands)
    ocel = Ocel.of(list(erp.books.objects.values()), erp.books.events).model_dump_json()
    return commands, tally, findings_of(Ocel.model_validate_json(ocel))


def about(share, trials):
    return pytest.approx(share, abs=3 * sqrt(share * (1 - share) / trials))


def test_the_log_shows_that_quotations_after_ten_days_do_not_convert():
    _, tally, findings = played("low-conversion")
    conversion = findings.conversion
    assert not tally.rejections
    assert conversion.rate == about(34 / 73, conversion.quotations)
    assert conversion.slowest_converted_seconds < 10 * DAY
    assert conversion.cutoff.response_seconds == pytest.approx(10 * DAY, abs=1.5 * DAY)
    assert conversion.cutoff.slower_converted == 0


def test_the_log_shows_whose_prices_are_changed_and_no_cutoff_where_none_was_planted():
    commands, tally, findings = played("price-changes", 1000)
    planted = Counter(c.values["material"] for c in commands if c.activity == "change_price")
    worst = findings.price_changes[0]
    assert not tally.rejections
    assert {row.product: row.changed for row in findings.price_changes if row.changed} == planted
    assert (worst.product, worst.share) == ("P-109", about(0.79, worst.orders))
    assert findings.conversion.cutoff is None


def test_the_log_shows_why_orders_are_cancelled():
    commands, tally, findings = played("cancellations", 1000)
    planted = Counter(c.values["reason"] for c in commands if c.activity == "cancel_order")
    assert not tally.rejections
    assert {row.reason: row.orders for row in findings.cancellations} == planted
    assert findings.cancelled_orders / findings.orders == about(97 / 562, findings.orders)


def test_the_wrong_model_is_caught_at_each_of_its_faults():
    commands, tally, _ = played("wrong-model")
    done, refused = (
        Counter(c.activity for c in commands),
        Counter((r.activity, r.kind) for r in tally.rejections),
    )
    unpacked = done["create_delivery"] - done["pack_items"]
    assert 0 < unpacked < done["create_delivery"]
    assert refused == {
        ("create_invoice", "omission"): unpacked,
        ("clear_invoice", "knock_on"): unpacked,
        ("change_price", "commission"): done["pack_items"],
    }


def test_a_value_is_drawn_once_for_an_order_unless_it_says_per_event():
    step = Step(
        objects=["id"],
        values={"once": {"min": 0, "max": 1e9}, "anew": {"min": 0, "max": 1e9, "per": "event"}},
    )
    script = {"create_inquiry": step, "create_quotation": step}
    commands = [c for c in simulate(example("cancellations").model, script, START, 2 * DAY) if c.values]
    distinct = {name: len({command.values[name] for command in commands}) for name in ("id", "once", "anew")}
    assert distinct == {"id": len(commands) / 2, "once": len(commands) / 2, "anew": len(commands)}
    assert commands


@pytest.mark.parametrize(
    ("script", "days", "cause"),
    [
        ({"place_ordr": Step()}, 1, "the nearest are 'place_order'"),
        ({"create_inquiry": Step(values={"x": {"order": "segment"}})}, 2, "arrivals draw none"),
        ({}, 10_000, "60,000 orders"),
    ],
)
def test_a_script_that_cannot_be_played_is_refused(script, days, cause):
    with pytest.raises(InvalidInput, match=cause):
        simulate(example("cancellations").model, script, START, days * DAY)
