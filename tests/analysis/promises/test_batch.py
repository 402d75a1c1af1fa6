import numpy as np
import pytest
from pydantic import ValidationError

from app.analysis import BatchQuoteRequest, QuoteRequest, quote, quote_batch
from app.process.orders import OrderTerms
from tests.building import (
    HOUR,
    OFFICE,
    at,
    edge,
    exponential,
    fixed,
    gateway,
    model,
    order,
    path,
    state,
    task,
)


def hours(quotes):
    return [(each.promise_at - at(0)).total_seconds() / HOUR for each in quotes]


def batch(known, now, orders, **settings):
    return quote_batch(known, now, BatchQuoteRequest(orders=orders, **settings))


def forked(left, right, *after, **more):
    nodes = [gateway("split", "parallel"), left, right, gateway("merge", "parallel"), *after]
    edges = path("start", "split", left["id"], "merge", *(node["id"] for node in after), "end")
    return model(nodes, [*edges, edge("split", right["id"]), edge(right["id"], "merge")], **more)


def loaded(assignment="shortest_queue", preemptible=False):
    """Parallel branches, priorities and shifts, with the busiest agents 85% in use."""
    more = {"preemptible": preemptible}
    return forked(
        task("pick", exponential(0.85), "ann", "bob", **more),
        task("check", exponential(0.3), "cy", **more),
        task("pack", exponential(0.8), "packers", **more),
        agents=[{"id": name, "calendar": "office"} for name in ("ann", "bob", "cy")]
        + [{"id": "packers", "count": 2, "calendar": "office"}],
        calendars={"office": OFFICE},
        arrivals={"interarrival": exponential(168 / 80), "value": {"type": "uniform", "min": 0, "max": 100}},
        policy={"priority": ["profit"], "assignment": assignment},
    )


def test_alone_each_waits_for_the_open_orders_and_together_for_each_other_too():
    known, now = model([task("a", fixed(2))]), state(order("open", -1))
    orders = [{"id": "x"}, {}, {"id": "open"}, {"released_at": at(30)}]
    alone, together = (batch(known, now, orders, together=flag, replications=5) for flag in (False, True))
    assert hours(alone.quotes) == [4, 4, 2, 32]
    assert hours(together.quotes) == [4, 6, 2, 32]
    assert [each.order_id for each in alone.quotes] == ["x", None, "open", None]
    assert alone.quotes[3].lead_time_seconds.mean == 2 * HOUR


def test_a_small_batch_equals_its_single_quotes():
    known = loaded().replace(calibration={"new_orders": {"high": 1.5}})
    now = state(*(order(f"open-{n}", 8, profit=10 * n) for n in range(8)), now=9)
    orders = [{"id": "a", "profit": 5}, {"profit": 90, "due_at": at(12)}, {"id": "open-1", "profit": 99}]
    settings = {"replications": 50, "seed": 3, "changes": [{"type": "burst", "count": 3}]}
    singles = tuple(
        quote(known, now, QuoteRequest(order=terms, explain=False, **settings)) for terms in orders
    )
    assert batch(known, now, orders, **settings).quotes == singles


def test_orders_that_the_model_cannot_tell_apart_are_exact_however_many():
    known = model([task("a", exponential(1))])
    orders = [{"id": f"{n}", "profit": n, "due_at": at(n / 10)} for n in range(1, 40)]
    found = batch(known, state(), orders, replications=4000)
    assert not found.approximate
    expected = 1 - np.exp(-np.arange(1, 40) / 10)
    assert [each.on_time_probability for each in found.quotes] == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("assignment", ["shortest_queue", "fastest_queue", "first_free"])
@pytest.mark.parametrize(("agents", "lead_time"), [(["ann"], 5), (["ann", "bob"], 3)])
def test_a_probe_competes_with_its_own_branches_and_no_other_probe(assignment, agents, lead_time):
    known = forked(
        task("a", fixed(2), *agents), task("b", fixed(3), *agents), policy={"assignment": assignment}
    )
    found = batch(known, state(), [{"released_at": at(n / 10)} for n in range(20)], replications=5)
    assert found.approximate
    assert [each.lead_time_seconds.mean for each in found.quotes] == pytest.approx([lead_time * HOUR] * 20)


def test_a_probe_preempts_and_is_preempted():
    known = model([task("a", fixed(4), preemptible=True)], policy={"priority": ["profit"]})
    now = state(order("small", 0, profit=10), order("large", 2, profit=20))
    orders = [{"profit": base + n, "released_at": at(1)} for base in (1, 11, 21) for n in range(5)]
    assert hours(batch(known, now, orders, replications=2).quotes) == [12] * 5 + [9] * 5 + [5] * 5


def test_probes_wait_out_an_absence_and_leave_the_open_orders_alone():
    known, now = model([task("a", fixed(2))]), state(order("open", 0))
    orders = [{"id": "open"}, *({"released_at": at(n / 20)} for n in range(1, 16))]
    away = {"type": "agent_out", "agent": "a-agent", "start": at(3), "end": at(10)}
    assert hours(batch(known, now, orders, replications=2, changes=[away]).quotes) == [2] + [11] * 15


@pytest.mark.parametrize(
    ("assignment", "preemptible"),
    [("shortest_queue", False), ("shortest_queue", True), ("first_free", False)],
)
def test_probes_agree_with_single_quotes_on_a_loaded_model(assignment, preemptible):
    known = loaded(assignment, preemptible)
    now = state(*(order(f"open-{n}", 8, profit=5 * n + 1) for n in range(20)), now=9)
    orders = [OrderTerms(id=f"{n}", profit=8 * n + 4, released_at=at(9 + 13 * (n % 3))) for n in range(12)]
    probed = batch(known, now, orders)
    assert probed.approximate
    for terms, probe in zip(orders, probed.quotes, strict=True):
        single = quote(known, now, QuoteRequest(order=terms, seed=1)).lead_time_seconds
        error = np.hypot(single.std, probe.lead_time_seconds.std) / np.sqrt(1000)
        assert probe.lead_time_seconds.mean == pytest.approx(single.mean, abs=4 * error)


@pytest.mark.parametrize("count", [3, 30])
def test_each_order_keeps_its_own_attributes(count):
    cases = [{"when": {"attributes": {"size": n}}, "duration": fixed(n)} for n in range(1, count + 1)]
    known = model([task("a", fixed(99), overrides=cases)])
    orders = [{"attributes": {"size": n, "note": "x"}} for n in range(count, 0, -1)]
    assert hours(batch(known, state(), orders, replications=2).quotes) == list(range(count, 0, -1))


def test_a_warning_about_some_orders_names_them():
    slow = {"when": {"class": "big"}, "duration": fixed(2)}
    known = model([task("a", fixed(1), overrides=[slow])])
    found = batch(known, state(), [{"class": "big"}, {"id": "x", "class": "bog"}, {"class": "bog"}])
    assert hours(found.quotes) == [2, 1, 1]
    (warning,) = found.warnings
    assert warning.startswith("Order 'x' and 1 more: The model has no class 'bog'")


def test_an_order_listed_twice_is_refused():
    with pytest.raises(ValidationError, match="'x' is listed 2 times"):
        BatchQuoteRequest(orders=[{"id": "x"}, {}, {}, {"id": "x"}])
