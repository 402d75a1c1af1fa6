"""Strict priorities, setups and call-ins on cases worked out by hand, on both engines. Times are in hours."""

from math import inf

import pytest
from pydantic import ValidationError

from app.process.model import Agent, Policy
from app.process.setups import SetupTimes
from app.process.snapshot import Availability
from app.process.state import OpenOrder, Position
from app.simulation import Run, Scenario, replicate, set_up
from tests.building import HOUR, OFFICE, at, fixed, model, order, state, task
from tests.simulation.test_rules import ends

RUSH = {"attribute": "Priority", "values": ["Rush"]}


def desk(policy=None, agent=None, hours=1, **more):
    nodes, agents = [task("work", fixed(hours), "ann", **more)], [{"id": "ann", **(agent or {})}]
    return model(nodes, agents=agents, policy=policy or {}, calendars={"office": OFFICE})


def having(name, values, **terms):
    return [order(f"o{n}", attributes={name: value}, **terms) for n, value in enumerate(values)]


def painting(policy=None, agent=None, preemptible=False, **setup):
    setup = {"attribute": "colour", "duration": 2 * HOUR} | setup
    return desk(policy, agent, setup=setup, preemptible=preemptible)


@pytest.mark.parametrize(
    "policy", [{"sort_by": [RUSH, "due_date"]}, {"sort_by": [RUSH], "priority": "due_date"}]
)
def test_rush_goes_first_however_late_it_is_due_and_then_the_earliest_due(trace, policy):
    terms = [("Normal", 2), ("Rush", 9000), (None, 1), ("Rush", 8000)]
    orders = [order(f"o{n}", due_at=due, attributes={"Priority": p}) for n, (p, due) in enumerate(terms)]
    assert ends(trace(desk(policy), state(*orders))) == [4, 2, 3, 1]


@pytest.mark.parametrize(
    ("ranking", "expected"),
    [
        ({"first": "lowest"}, [5, 3, 1, 4, 2]),
        ({"first": "highest"}, [5, 2, 4, 1, 3]),
        ({"values": [{"min": 1}, [0, -3]]}, [5, 1, 3, 2, 4]),
    ],
)
def test_a_number_ranks_and_an_order_without_one_comes_last(trace, ranking, expected):
    known = desk({"sort_by": [{"attribute": "kg", **ranking}]})
    assert ends(trace(known, state(*having("kg", [None, "1.7e12", -3, 1.7e12 + 1000, 0])))) == expected


def test_classes_rank_though_nothing_else_mentions_them(trace):
    orders = [order(name, order_class=name) for name in ("bronze", "silver", "gold")]
    known = desk({"sort_by": [{"attribute": "class", "values": ["gold", "silver"]}]})
    assert ends(trace(known, state(*orders))) == [3, 2, 1]


def test_only_the_first_rule_preempts(trace):
    known = desk({"sort_by": [RUSH, "due_date"]}, hours=4, preemptible=True)
    orders = order("a", due_at=50), order("b", 1, due_at=9), order("c", 5, attributes={"Priority": "Rush"})
    assert ends(trace(known, state(*orders))) == [4, 12, 9]


def test_a_setup_is_spent_when_the_family_changes(trace):
    orders = having("colour", ["red", "red", None, "red", "navy", "black"])
    known = painting(families={"navy": "dark", "black": "dark"})
    assert ends(trace(known, state(*orders))) == [3, 4, 5, 6, 9, 10]
    assert ends(trace(known, state(*orders, setups={"ann": ("red",)}))) == [1, 2, 3, 4, 7, 8]


def test_the_most_specific_changeover_counts(trace):
    listed = [{"from": "a", "to": "b", "duration": 0}, {"to": "b", "duration": 5 * HOUR}]
    known = painting(changeovers=[*listed, {"from": "c", "duration": 9 * HOUR}])
    # Setups of 2, 0, 2, 5, 2 and 9.
    assert ends(trace(known, state(*having("colour", "abcbca")))) == [3, 4, 7, 13, 16, 26]


def test_each_member_of_a_group_keeps_their_own_setup(trace):
    orders = [order(f"o{n}", 10 * n, attributes={"colour": colour}) for n, colour in enumerate("ababcb")]
    assert ends(trace(painting(agent={"count": 2}), state(*orders))) == [3, 13, 21, 31, 43, 51]


def test_preempted_work_is_set_up_again(trace):
    known = painting({"sort_by": [{"attribute": "colour", "values": ["b"]}]}, preemptible=True)
    orders = order("a", attributes={"colour": "a"}), order("b", 2.5, attributes={"colour": "b"})
    assert ends(trace(known, state(*orders))) == [8, 5.5]


def test_work_under_way_has_the_rest_of_its_setup_and_leaves_the_agent_set_up(trace):
    first, second = having("colour", "aa", released=-1)
    begun = Position({"work": 1}, at(-1), agent="ann", started_at=at(-0.5), setup_time=2 * HOUR)
    assert ends(trace(painting(), state(OpenOrder(first, (begun,)), second))) == [2.5, 3.5]


def test_a_run_that_starts_from_the_state_of_another_ends_as_that_does(trace):
    known, run = painting(), Run(set_up(Scenario(painting(), state(*having("colour", "abb")), 99 * HOUR)))
    run.advance_to(4 * HOUR)
    assert run.state().setups == {"ann": ("b",)}
    assert ends(trace(known, run.state())) == [6 - 4, 7 - 4]


@pytest.mark.parametrize("assignment", ["fastest_queue", "first_free"])
@pytest.mark.parametrize(
    ("bound", "expected"),
    [
        ({}, [3, 9, 4, 5, 6]),
        ({"max_skips": 2}, [3, 8, 4, 5, 11]),
        ({"max_wait": 4 * HOUR}, [3, 7, 4, 10, 11]),
    ],
)
def test_the_same_setup_goes_first_within_its_bounds(trace, assignment, bound, expected):
    known = painting({"same_setup": bound, "assignment": assignment})
    assert ends(trace(known, state(*having("colour", "abaaa")))) == expected


def test_the_same_setup_yields_to_sort_by(trace):
    orders = [*having("colour", "ba"), order("rush", attributes={"colour": "c", "Priority": "Rush"})]
    known = painting({"sort_by": [RUSH], "same_setup": {}})
    assert ends(trace(known, state(*orders, setups={"ann": ("a",)}))) == [6, 9, 3]


def test_a_probe_pays_its_setup_and_leaves_the_agent_as_they_were():
    start, names = state(*having("colour", "bba"), setups={"ann": ("a",)}), ["o0", "o1", "o2"]
    setup = set_up(Scenario(painting(), start, 99 * HOUR, watch=names, probes=names[:2]))
    assert (replicate(setup, range(1)).completions / HOUR).tolist() == [[3, 3, 1]]


@pytest.mark.parametrize(("until", "expected"), [(None, [1, 1, 2, 3, 4]), (1, [1, 1, 2, 2, 3])])
def test_extra_hands_come_with_the_backlog_and_go_with_it(trace, until, expected):
    known = desk(agent={"call_in": [{"above": 3, "until": until, "count": 1}]})
    assert ends(trace(known, state(*having("n", range(5))))) == expected
    assert ends(trace(known, state(*having("n", range(3))))) == [1, 2, 3]


def test_overtime_takes_up_the_work_in_hand_and_puts_it_down_again(trace):
    evening = {"above": 1, "shifts": [{"start": "17:00", "end": "22:00"}]}
    known = desk(agent={"calendar": "office", "call_in": [evening]}, hours=10)
    assert ends(trace(known, state(order("a")))) == [24 + 11]
    # The second order brings overtime at 18:00, which ends with the first order at 20:00.
    assert ends(trace(known, state(order("a"), order("b", 18)))) == [20, 48 + 11]


def test_nobody_is_called_in_to_an_agent_who_is_out(trace):
    known = desk(agent={"call_in": [{"above": 0, "count": 1}]})
    assert ends(trace(known, state(order("a"), agents=(Availability(id="ann", available=False),)))) == [inf]


@pytest.mark.parametrize(
    ("kind", "fields", "message"),
    [
        (Policy, {"sort_by": [{"attribute": "kg"}]}, "either `values` or `first`"),
        (Policy, {"sort_by": [RUSH, RUSH]}, "ranks an attribute twice"),
        (Policy, {"sort_by": [{"attribute": "segment", "values": ["a"]}]}, "policy.segments"),
        (SetupTimes, {"changeovers": [{"from": "a", "to": "a", "duration": 1}]}, "must differ"),
        (SetupTimes, {"changeovers": [{"to": "a", "duration": 1}] * 2}, "listed 2 times"),
        (Agent, {"id": "a", "call_in": [{"above": 1}]}, "needs `count`, `shifts` or both"),
        (Agent, {"id": "a", "call_in": [{"above": 1, "until": 2, "count": 1}]}, "must not exceed"),
        (Agent, {"id": "a", "call_in": [{"above": 1, "count": 1}] * 2}, "by rising `above`"),
    ],
)
def test_a_rule_that_cannot_be_meant_is_refused(kind, fields, message):
    with pytest.raises(ValidationError, match=message):
        kind.model_validate(fields)
