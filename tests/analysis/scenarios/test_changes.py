"""Each change, on models small enough to work out on paper."""

from dataclasses import replace

import pytest
from pydantic import ValidationError

from app.analysis import QuoteRequest, quote
from app.analysis.scenarios.builder import Version, WhatIf, scenario_of
from app.core.errors import InvalidInput
from app.examples import example_model
from app.process.overrides import Context
from app.process.snapshot import Availability
from app.simulation import Assignment, replicate, set_up
from tests.building import HOUR, OFFICE, at, edge, fixed, gateway, model, order, path, state, task

DESK = model([task("check", fixed(2), "ann") | {"name": "Check credit"}], calendars={"office": OFFICE})
THREE = state(order("a", profit=1), order("b", profit=2), order("c", profit=3))


def done_at(*changes, process=DESK, start=THREE, policy=None, **more):
    """The hour at which each order is done."""
    scenario = scenario_of(process, start, WhatIf(changes=changes, policy=policy), **more)
    ids = [entry.order.id for entry in scenario.state.orders]
    scenario = replace(scenario, watch=ids)
    return (replicate(set_up(scenario), range(1)).completions[0] / HOUR).tolist()


@pytest.mark.parametrize(
    ("change", "hours"),
    [
        ({"type": "agent_out", "agent": "ann", "start": "PT3H", "end": "PT8H"}, [2, 9, 11]),
        ({"type": "agent_out", "agent": "ann", "start": at(3).isoformat(), "end": 8 * HOUR}, [2, 9, 11]),
        ({"type": "agent_added", "agent": "ann", "start": "PT1H"}, [2, 3, 4]),
        ({"type": "agent_added", "agent": "ann", "id": "bob", "count": 2}, [2, 2, 2]),
        ({"type": "agent_speed", "agent": "ann", "factor": 0.5, "start": "PT1H", "end": "PT5H"}, [3, 6, 8]),
        ({"type": "shift", "agents": ["ann"], "calendar": "office"}, [11, 13, 15]),
        (
            {
                "type": "shift",
                "agents": ["ann"],
                "calendar": {"shifts": [{"start": "01:00", "end": "04:00"}]},
            },
            [3, 26, 28],
        ),
        ({"type": "burst", "count": 2, "start": "PT5H", "end": "PT15H"}, [2, 4, 6, 8, 12]),
        ({"type": "duration", "task": "Check credit", "factor": 0.5, "start": "PT1H"}, [2, 3, 4]),
        ({"type": "duration", "task": "check", "duration": fixed(3), "end": "PT1H"}, [3, 5, 7]),
        ({"type": "automation", "task": "check", "duration": fixed(1)}, [1, 1, 1]),
        ({"type": "policy", "policy": {"priority": "profit"}, "start": "PT1H"}, [2, 6, 4]),
    ],
)
def test_a_change_gives_the_result_worked_out_on_paper(change, hours):
    assert done_at(change) == hours


def test_a_relief_works_although_the_snapshot_has_the_agent_away():
    away = state(order("a"), order("b"), agents=(Availability(id="ann", available=False, until=at(2)),))
    assert done_at({"type": "agent_added", "agent": "ann", "start": "PT1H"}, start=away) == [3, 4]


def test_an_absence_does_not_take_its_relief_away():
    relief, absence = {"type": "agent_added", "agent": "ann"}, {"type": "agent_out", "agent": "ann"}
    assert done_at(relief, absence) == done_at(absence, relief) == [2, 4, 6]


def test_a_new_agent_is_as_quick_as_the_one_they_are_like():
    quick = model(
        [task("check", fixed(2), "ann", overrides=[{"when": {"agent": "ann"}, "duration": fixed(1)}])]
    )
    hired = {"type": "agent_added", "agent": "ann", "id": "bob"}
    assert done_at(hired, {"type": "agent_out", "agent": "ann"}, process=quick) == [1, 2, 3]


def test_another_version_takes_over_or_holds_throughout():
    quicker = model([task("check", fixed(1), "ann")])
    longer = model([task("check", fixed(2), "ann"), task("ship", fixed(1))])
    versions = {2: Version(quicker, THREE), 3: Version(longer, THREE)}
    assert done_at({"type": "model", "version": 2, "start": "PT1H"}, versions=versions) == [2, 3, 4]
    assert done_at({"type": "model", "version": 3}, versions=versions) == [3, 5, 7]
    with pytest.raises(InvalidInput, match="cannot take over mid-run"):
        done_at({"type": "model", "version": 3, "start": "PT1H"}, versions=versions)


def test_a_policy_takes_the_place_of_the_plan():
    plan = {("b", "check"): Assignment("ann", at(0))}
    assert done_at(plan=plan) == [4, 2, 6]
    assert done_at(plan=plan, policy={"priority": "profit"}) == [6, 4, 2]


def test_scaled_demand_holds_only_in_its_period():
    shop = model([task("check", fixed(0))], arrivals={"interarrival": fixed(1)})
    doubled = WhatIf(changes=[{"type": "demand", "factor": 2, "start": "PT10H", "end": "PT20H"}])
    scenario = scenario_of(shop, state(), doubled)
    scenario = replace(scenario, horizon=30 * HOUR)
    assert replicate(set_up(scenario), range(1)).totals["orders"][0] == 10 + 20 + 10


def test_a_burst_draws_its_terms_like_arrivals():
    burst = WhatIf(changes=[{"type": "burst", "count": 900, "segment": "key"}])
    orders = [
        entry.order for entry in scenario_of(example_model("order-to-cash"), state(), burst).state.orders
    ]
    allowances = [(each.due_at - each.released_at).total_seconds() for each in orders]
    assert sum(allowances) / 900 == pytest.approx(8.5 * HOUR, rel=0.05)
    assert sum(each.profit.late for each in orders) / 900 == pytest.approx(700, rel=0.02)
    assert sum(each.order_class == "heavy" for each in orders) == pytest.approx(300, abs=50)
    assert {each.segment for each in orders} == {"key"}


def test_the_other_ways_out_of_a_gateway_keep_their_proportions():
    def for_big(probability):
        return [{"when": {"class": "big"}, "probability": probability}]

    ways = [edge("g", "x", 0.5), edge("g", "y", 0.4, overrides=for_big(0.1))]
    ways += [edge("g", "end", 0.1, overrides=for_big(0.4))]
    process = model(
        [gateway("g", "exclusive"), task("x", fixed(1)), task("y", fixed(1))],
        [*path("start", "g"), *ways, *path("x", "end"), *path("y", "end")],
    )
    change = {"type": "routing", "from": "g", "to": "x", "probability": 0.75}
    changed = scenario_of(process, state(), WhatIf(changes=[change])).model.edges_from["g"]
    assert [way.probability_in(Context()) for way in changed] == pytest.approx([0.75, 0.2, 0.05])
    assert [way.probability_in(Context(order_class="big")) for way in changed] == pytest.approx(
        [0.75, 0.05, 0.2]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"type": "agent_out", "agent": "anne"}, r"change 1 \(agent_out\): unknown agent 'anne'.* 'ann'"),
        ({"type": "agent_out", "agent": "anne", "end": 0}, "unknown agent 'anne'"),
        ({"type": "automation", "task": "chek", "start": "P9000D"}, "unknown task 'chek'.* 'check'"),
        ({"type": "shift", "agents": ["ann"], "calendar": "ofice"}, "unknown calendar 'ofice'.* 'office'"),
        ({"type": "routing", "from": "g", "to": "x", "probability": 1}, "unknown exclusive gateway 'g'"),
        ({"type": "model", "version": 7}, "no model version 7"),
        ({"type": "demand", "factor": 2}, "no arrivals to scale"),
        ({"type": "agent_added", "agent": "ann", "id": "ann"}, "there is an agent 'ann' already"),
        ({"type": "agent_out", "agent": "ann", "start": "PT2H", "end": "PT1H"}, "end does not lie after"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused_with_its_cause(change, message):
    with pytest.raises(InvalidInput, match=message):
        done_at(change)


def test_changes_that_are_out_of_range_together_are_refused():
    crawl = {"type": "agent_speed", "agent": "ann", "factor": 0.01}
    with pytest.raises(InvalidInput, match=r"change 2 .* speed"):
        done_at(crawl, crawl)


def test_a_duration_change_needs_exactly_one_way():
    with pytest.raises(ValidationError, match="either `factor` or `duration`"):
        WhatIf(changes=[{"type": "duration", "task": "check"}])


def test_changes_survive_being_stored():
    request = WhatIf(changes=[{"type": "agent_out", "agent": "ann", "start": "PT1H", "end": at(5)}])
    assert WhatIf.model_validate_json(request.model_dump_json()) == request


def test_a_quote_takes_changes_and_a_policy():
    outage = {"type": "agent_out", "agent": "ann", "end": "PT5H"}
    request = QuoteRequest(
        order={"profit": 9}, changes=[outage], policy={"priority": "profit"}, replications=2
    )
    assert quote(DESK, THREE, request).promise_at == at(7)
