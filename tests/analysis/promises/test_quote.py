"""What the desk adds to a quote, on processes whose answers follow from theory or by hand."""

from math import exp, log

import pytest

from app.analysis import QuoteRequest, quote
from app.analysis.desk.breakdown import TimeParts
from app.analysis.desk.working_days import end_of_working_day
from app.analysis.promises.standing import Promised
from app.examples import example_model
from app.process.state import OpenOrder, Position
from tests.building import (
    HOUR,
    OFFICE,
    at,
    delay,
    exponential,
    fixed,
    gateway,
    model,
    order,
    path,
    state,
    task,
)

PACKING = model([task("pack", fixed(4), "ann")])
IN_OFFICE = {"agents": [{"id": "ann", "calendar": "office"}], "calendars": {"office": OFFICE}}


def ask(process, now=None, standing=None, **request):
    request = QuoteRequest.model_validate({"replications": 20} | request)
    return quote(process, now or state(), request, standing=standing)


def hours(breakdown):
    """By step: work, queue, off shift, outside and stock."""
    return {
        step.name: tuple(round(getattr(step, part) / HOUR, 6) for part in TimeParts.model_fields)
        for step in breakdown.steps
    }


def test_the_breakdown_tells_work_from_queues_nights_and_outside_waits():
    process = model([task("pack", fixed(4), "ann"), delay("carrier", fixed(10))], **IN_OFFICE)
    # From Monday 11:00, Ann packs the other order until 15:00, and this one until 17:00 and from 9 to 11.
    breakdown = ask(process, state(order("other", 10), now=11)).breakdown
    assert hours(breakdown) == {"pack": (4, 4, 16, 0, 0), "carrier": (0, 0, 0, 10, 0)}
    assert breakdown.sentence == (
        "It should take about 34 hours, with 16 hours outside working hours, "
        "10 hours waiting on others (carrier) and 4 hours waiting its turn at pack."
    )


def test_of_parallel_branches_only_the_slowest_counts():
    nodes = [
        gateway("split", "parallel"),
        task("a", fixed(2)),
        task("b", fixed(5)),
        gateway("join", "parallel"),
    ]
    process = model(nodes, [*path("start", "split", "a", "join", "end"), *path("split", "b", "join")])
    assert hours(ask(process).breakdown) == {"b": (5, 0, 0, 0, 0)}


def test_the_queue_is_the_work_of_the_orders_ahead():
    process = model([task("pack", exponential(1), "ann")])
    breakdown = ask(process, state(*(order(f"o{n}") for n in range(3))), replications=2500).breakdown
    assert breakdown.queue_seconds == pytest.approx(3 * HOUR, rel=0.08)
    assert breakdown.work_seconds == pytest.approx(HOUR, rel=0.2)


@pytest.mark.parametrize(
    "terms",
    [{}, {"id": "open"}, {"released_at": at(50)}, {"earliest_at": at(900)}],
    ids=["new", "open", "later", "held back"],
)
@pytest.mark.parametrize("factor", [0.3, 1, 2])
def test_the_breakdown_adds_up_to_the_mean_that_is_reported(terms, factor):
    factors = dict.fromkeys(("low", "median", "high"), factor)
    process = example_model("order-to-cash").replace(
        calibration={"new_orders": factors, "open_orders": factors}
    )
    answer = ask(process, state(order("open", 2), now=10), order=terms, replications=60)
    breakdown, parts = answer.breakdown, TimeParts.model_fields
    by_step = [getattr(step, part) for step in breakdown.steps for part in parts]
    assert min(by_step) >= 0
    assert breakdown.elapsed_seconds == (8 * HOUR if "id" in terms else 0)
    for total in (sum(by_step), sum(getattr(breakdown, part) for part in parts)):
        assert breakdown.elapsed_seconds + total == pytest.approx(answer.lead_time_seconds.mean)
    learned = answer.lead_time_seconds.mean - answer.raw.lead_time_seconds.mean
    assert breakdown.correction_seconds == pytest.approx(learned, abs=0.01)


def test_the_costs_choose_the_newsvendors_quantile():
    """A day too many costs 1 and a day too few 10 - 1, so the critical ratio is 9 / (9 + 1)."""
    process = model([task("pack", exponential(10), "ann")])
    costs = {"late_day": 10, "promised_day": 1}
    answer = ask(process, costs=costs, replications=20_000)
    promised = (answer.promise_at - at(0)).total_seconds() / HOUR

    def cost(hours):
        return hours + 10 * 10 * exp(-hours / 10)

    assert answer.confidence == pytest.approx(0.9)
    assert promised == pytest.approx(10 * log(10), rel=0.03)
    assert cost(promised) < min(cost(0.85 * promised), cost(1.15 * promised))
    assert ask(process, costs=costs | {"late_day": 4}).confidence == 0.75
    with pytest.raises(ValueError, match="must cost more"):
        ask(process, costs=costs | {"late_day": 1})


def test_a_requested_day_gets_its_chance_in_the_twins_time_zone():
    process = model([task("pack", exponential(10), "ann")])
    answer = ask(process, state(timezone="Asia/Tokyo"), requested_at="2026-01-05", replications=5000)
    assert answer.requested.chance == pytest.approx(1 - exp(-15 / 10), abs=0.02)  # it is 9:00 there


@pytest.mark.parametrize(
    ("hour", "closing"), [(3, 17), (17, 17), (17.01, 41), (4 * 24 + 18, 7 * 24 + 17), (5 * 24, 7 * 24 + 17)]
)
def test_a_working_day_ends_with_its_last_shift(hour, closing):
    process = model([task("pack", fixed(1), "ann"), task("mail", fixed(1), "robot")], **IN_OFFICE)
    assert end_of_working_day(at(hour), process, "UTC") == at(closing)


def test_a_promise_is_rounded_up_to_midnight_where_nobody_has_shifts():
    answer = ask(PACKING, state(timezone="Europe/Berlin"), round_up=True)
    assert answer.promise_at.isoformat() == "2026-01-05T22:59:59+00:00"
    assert answer.lead_time_seconds.mean == 4 * HOUR


def test_an_order_that_will_be_lost_is_said_to_be():
    answer = ask(PACKING, state(order("first"), order("doomed", lost_at=6)), order={"id": "doomed"})
    assert answer.lost_probability == 1
    assert "lost" in answer.warnings[0]
    assert ask(PACKING, order={"lost_at": at(6)}).warnings == ()


def test_an_open_order_is_not_done_at_a_release_that_lies_ahead():
    waiting = OpenOrder(order("o", -1), (Position({"pack": 1}, at(-1)),))
    later = {"id": "o", "released_at": at(48)}
    assert ask(PACKING, state(waiting), order=later).promise_at == at(52)
    begun = OpenOrder(order("o", -1), (Position({"pack": 1}, at(-1), agent="ann", started_at=at(-1)),))
    answer = ask(PACKING, state(begun), order=later)
    assert (answer.promise_at, answer.released_at) == (at(3), at(-1))
    assert "has begun" in answer.warnings[0]


def test_expediting_gains_the_queue_and_names_the_promises_that_pay_for_it():
    now = state(order("tight"), order("loose"), order("unpromised"))
    standing = {"tight": Promised(at(4), at(4)), "loose": Promised(at(12), at(12))}
    answer = ask(PACKING, now, standing, requested_at=at(5))
    assert (answer.promise_at, answer.requested.chance) == (at(16), 0)
    rush = answer.expediting
    assert (rush.promise_at, rush.requested.chance, rush.saves_seconds) == (at(4), 1, 12 * HOUR)
    assert [(p.order_id, p.chance_before, p.chance) for p in rush.endangered] == [("tight", 1, 0)]


def test_expediting_binds_the_order_to_no_agent():
    process = model([task("pack", fixed(4), "ann", "bob")], policy={"assignment": "first_free"})
    busy = [
        OpenOrder(order(name, -9), (Position({"pack": 1}, at(-9), agent=name, started_at=at(start)),))
        for name, start in (("ann", -1), ("bob", -3))
    ]
    answer = ask(process, state(*busy, order("a"), order("b")), expedite="compare")
    assert (answer.promise_at, answer.expediting.promise_at) == (at(9), at(5))


def test_a_commit_that_overtakes_others_names_their_promises():
    by_profit = PACKING.replace(policy={"priority": "profit"})
    now, standing = state(order("cheap", profit=1)), {"cheap": Promised(at(4), at(4))}
    answer = ask(by_profit, now, standing, order={"profit": 9}, commit=True)
    assert [promise.order_id for promise in answer.endangered] == ["cheap"]
    assert ask(PACKING, now, standing, order={"profit": 9}, commit=True).endangered == ()
