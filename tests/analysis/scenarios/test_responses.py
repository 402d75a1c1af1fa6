"""Quotes, their shortcuts and what-ifs, for a company with rush orders, setups or call-ins."""

import pytest

from app.analysis import BatchQuoteRequest, QuoteRequest, quote, quote_batch
from app.analysis.scenarios.overload import peak_load
from app.core.errors import InvalidInput
from app.process.model import UNLIMITED
from tests.building import HOUR, exponential, fixed, model, order, state, task

SETUP = {"attribute": "colour", "duration": 2 * HOUR}


def painting(agent=None, **more):
    return model(
        [task("paint", fixed(1), "ann", setup=SETUP)], agents=[{"id": "ann", **(agent or {})}], **more
    )


def backlog(colours):
    return state(*(order(f"o{n}", -1, attributes={"colour": colour}) for n, colour in enumerate(colours)))


def hours(process, now, colour, **settings):
    request = QuoteRequest(order={"attributes": {"colour": colour}}, **settings)
    return quote(process, now, request).lead_time_seconds.mean / HOUR


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"type": "setup", "task": "paint", "factor": 0.5}, 6),
        ({"type": "setup", "task": "paint", "setup": SETUP | {"families": {"b": "a"}}}, 5),
        ({"type": "automation", "task": "paint"}, 0),
        ({"type": "policy", "policy": {"same_setup": {}}}, 4),
        ({"type": "policy", "policy": {"sort_by": [{"attribute": "colour", "values": ["a"]}]}}, 4),
        ({"type": "call_in", "agents": ["ann"], "call_in": [{"above": 2, "until": 0, "count": 1}]}, 4),
    ],
)
def test_a_change_moves_a_quote_from_three_setups_and_three_tasks(change, expected):
    assert hours(painting(), backlog("ab"), "a", replications=2) == 9
    assert hours(painting(), backlog("ab"), "a", replications=2, changes=[change]) == expected


def test_setups_that_a_task_lacks_cannot_be_scaled():
    with pytest.raises(InvalidInput, match="has no setups to scale"):
        hours(
            model([task("a", fixed(1))]), state(), "a", changes=[{"type": "setup", "task": "a", "factor": 2}]
        )


def test_the_fast_method_lets_the_order_save_its_setup_in_a_long_queue():
    process, now = painting(policy={"same_setup": {}}), backlog("a" + "b" * 600)
    assert hours(process, now, "a", method="fast", replications=100) == 4


def test_a_batch_tells_orders_apart_by_all_that_the_policy_reads():
    process = painting(policy={"sort_by": ["due_date"], "same_setup": {}})
    terms = [("a", None), ("c", None), ("c", "2026-01-06")]
    orders = [{"attributes": {"colour": colour}, "due_at": due} for colour, due in terms]
    found = quote_batch(
        process, backlog("ab"), BatchQuoteRequest(orders=orders, replications=2), most_own_runs=0
    )
    assert [each.lead_time_seconds.mean / HOUR for each in found.quotes] == [4, 9, 3]


def test_unlimited_hands_still_share_their_setups():
    later = {"order": {"attributes": {"colour": "a"}, "released_at": "2026-01-05T05:00Z"}, "replications": 2}
    found = quote(painting({"count": UNLIMITED}), backlog("a"), QuoteRequest(**later))
    assert found.lead_time_seconds.mean == HOUR


@pytest.mark.parametrize(
    ("agent", "policy", "load"),
    [
        ({}, {}, 1),
        ({}, {"same_setup": {"max_skips": 3}}, 1.25 / 2),
        ({"call_in": [{"above": 9, "count": 1}]}, {}, 0.5),
    ],
)
def test_the_load_counts_setups_and_call_ins(agent, policy, load):
    """Every other order changes the colour, so the mean setup is an hour."""
    arrivals = {"interarrival": exponential(2), "attributes": {"colour": {"a": 1, "b": 1}}}
    assert peak_load(painting(agent, arrivals=arrivals, policy=policy)).load == pytest.approx(load, rel=0.03)
