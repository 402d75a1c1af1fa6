"""Inclusive gateways, boundary events and markers, imported and then simulated. Times are in hours."""

import json
from collections import Counter

import pytest

from app.core.errors import InvalidInput
from app.discovery import Refresh, refresh
from app.formats import read_bpmn, write_bpmn
from app.simulation import Kernel, Run, Scenario, replicate, set_up
from tests.building import DAY, HOUR, at, order, state
from tests.formats.bpmn.test_bpmn import bpmn, flows, law

ERROR, ESCALATION = "<errorEventDefinition/>", "<escalationEventDefinition/>"


def tasks(names):
    return "".join(f'<task id="{name}"/>' for name in names.split())


def gateways(kind, names):
    return "".join(f'<{kind}Gateway id="{name}"/>' for name in names.split())


def sub(name, elements, *paths):
    ends = f'<startEvent id="{name}0"/><endEvent id="{name}1"/>'
    return f'<subProcess id="{name}">{elements}{ends}{flows(*paths)}</subProcess>'


def boundary(name, host, definition, interrupts=True):
    attributes = f'id="{name}" attachedToRef="{host}" cancelActivity="{str(interrupts).lower()}"'
    return f"<boundaryEvent {attributes}>{definition}</boundaryEvent>"


def after(hours):
    return f"<timerEventDefinition><timeDuration>PT{hours}H</timeDuration></timerEventDefinition>"


def instances(count, sequential=False):
    cardinality = f"<loopCardinality>{count}</loopCardinality>" if count else ""
    return (
        f'<multiInstanceLoopCharacteristics isSequential="{str(sequential).lower()}">'
        f"{cardinality}</multiInstanceLoopCharacteristics>"
    )


def imported(content, chances=(), seats=99, **hours):
    """Each task takes its `hours`, and `chances` holds the probabilities of one gateway's flows."""
    paths = [{"path_id": path, "value": value} for path, value in dict(chances).items()]
    parameters = {
        "resource_profiles": [{"resource_list": [{"id": "A", "amount": seats}]}],
        "resource_calendars": [],
        "arrival_time_distribution": law("fix", 2 * DAY),
        "task_resource_distribution": [
            {"task_id": name, "resources": [{"resource_id": "A"} | law("fix", time * HOUR)]}
            for name, time in hours.items()
        ],
        "gateway_branching_probabilities": [{"gateway_id": "x", "probabilities": paths}],
    }
    model = read_bpmn(content, json.dumps(parameters).encode()).model
    assert read_bpmn(write_bpmn(model)).model.model_dump() == model.model_dump()
    return model


def lead_times(model):
    """The probability of each lead time, once the engines have agreed on a trace."""
    setup = set_up(Scenario(model.replace(arrivals=None), state(order("o")), 30 * DAY, watch=("o",)))
    for number in range(5):
        compiled, stepwise = Kernel(setup, tracing=True).trace(number), Run(setup, number).finish()
        assert sorted(compiled.stays.tolist()) == sorted(stepwise.stays.tolist())
    times = replicate(setup, range(20_000), threads=1).completions[:, 0] / HOUR
    return {time: count / len(times) for time, count in Counter(times.tolist()).items()}


def about(chances):
    return pytest.approx(chances, abs=0.012)


def mean(chances):
    return sum(time * chance for time, chance in chances.items())


EITHER = bpmn(gateways("inclusive", "x j") + tasks("a b c z"), "s x a j z e", "x b j", "x c j")
CHANCES = {"x-a": 0.5, "x-b": 0.3, "x-c": 0.2}


def test_an_inclusive_split_takes_flows_independently_and_the_join_waits_for_just_those():
    """With one agent, the lead time spells out the set of tasks in binary."""
    a, b, c = CHANCES.values()
    expected = {
        8 + n: (a if n & 1 else 1 - a) * (b if n & 2 else 1 - b) * (c if n & 4 else 1 - c) for n in range(8)
    }
    none = expected.pop(8)
    for time, share in ((9, a), (10, b), (12, c)):
        expected[time] += none * share
    assert lead_times(imported(EITHER, CHANCES, seats=1, a=1, b=2, c=4, z=8)) == about(expected)


def test_the_default_flow_is_taken_only_if_no_other_is():
    content = EITHER.replace(b'id="x"', b'id="x" default="x-c"')
    model = imported(content, CHANCES, seats=1, a=1, b=2, c=4, z=0)
    assert lead_times(model) == about({1: 0.35, 2: 0.15, 3: 0.15, 4: 0.35})


def test_a_refresh_learns_how_often_each_inclusive_branch_is_taken():
    true = imported(EITHER, {"x-a": 0.9, "x-b": 0.3, "x-c": 0.1}, a=1, b=2, c=4, z=8)
    log = Run(set_up(Scenario(true, state(), 1200 * DAY))).finish().log()
    learned = refresh(imported(EITHER, a=1, b=2, c=4, z=8), log, Refresh(), as_of=at(1200 * 24))
    assert "path that the model lacks" not in learned.report.model_dump_json()
    again = Kernel(set_up(Scenario(learned.model, state(), 9000 * DAY)), tracing=True).trace(0).log()
    for name in "abc":
        seen, drawn = (one.events["activity"].to_list() for one in (log, again))
        assert drawn.count(name) / drawn.count("z") == pytest.approx(
            seen.count(name) / seen.count("z"), abs=0.03
        )


CONDITION = b"><conditionExpression>c</conditionExpression></sequenceFlow>"
THROWS = f'<endEvent id="bad">{ERROR}</endEvent>'
CASES = {
    "an inclusive join of a parallel split and a choice": (
        gateways("parallel", "x") + gateways("exclusive", "y") + gateways("inclusive", "j") + tasks("a b c"),
        ["s x a j e", "x y b j", "y c j"],
        {2: 0.5, 4: 0.5},
    ),
    "nested inclusive splits with one join, each branch alone 3/8 and both 1/4": (
        gateways("inclusive", "x y j") + tasks("a b c"),
        ["s x a j e", "x y b j", "y c j"],
        {1: 3 / 8, 2: 5 / 8 * 3 / 8, 4: 5 / 8 * 5 / 8},
    ),
    "an inclusive split with no join": (
        gateways("inclusive", "x") + tasks("a b"),
        ["s x a e", "x b e"],
        {1: 3 / 8, 2: 5 / 8},
    ),
    "a sub-process waits for the inclusive branches taken": (
        sub("u", gateways("inclusive", "x") + tasks("a b"), "u0 x a u1", "x b u1") + tasks("c"),
        ["s u c e"],
        {5: 3 / 8, 6: 5 / 8},
    ),
    "a timer interrupts": (tasks("a c") + boundary("t", "c", after(2)), ["s c e", "t a e"], {3: 1}),
    "a timer starts a side branch": (
        tasks("b c") + boundary("t", "c", after(3), False),
        ["s c e", "t b e"],
        {5: 1},
    ),
    "a timer spans a sub-process with parallel branches": (
        sub("u", tasks("a b c"), "u0 a c u1", "u0 b u1") + boundary("t", "u", after(3)),
        ["s u e", "t e"],
        {3: 1},
    ),
    "a side branch outlives its sub-process and that one's timer": (
        sub("u", tasks("b c") + boundary("r", "b", after(1), False), "u0 b u1", "r c u1")
        + boundary("t", "u", after(3))
        + tasks("a"),
        ["s u a e", "t e"],
        {5: 1},
    ),
    "a task fails": (tasks("a b") + boundary("f", "a", ERROR), ["s a e", "f b e"], {1: 0.5, 3: 0.5}),
    "an error is caught two levels up": (
        sub("u", sub("v", gateways("exclusive", "x") + THROWS, "v0 x v1", "x bad") + tasks("a"), "u0 v a u1")
        + boundary("f", "u", ERROR)
        + tasks("c"),
        ["s u e", "f c e"],
        {1: 0.5, 4: 0.5},
    ),
    "an error that nothing catches ends the order": (
        sub("u", gateways("exclusive", "x") + THROWS + tasks("a"), "u0 a x u1", "x bad") + tasks("b"),
        ["s u b e"],
        {1: 0.5, 3: 0.5},
    ),
    "an escalation starts a side branch": (
        sub(
            "u",
            f'<intermediateThrowEvent id="up">{ESCALATION}</intermediateThrowEvent>{tasks("a b")}',
            "u0 a up b u1",
        )
        + boundary("f", "u", ESCALATION, False)
        + tasks("c"),
        ["s u e", "f c e"],
        {5: 1},
    ),
    "parallel branches that have merged may terminate": (
        gateways("parallel", "x j")
        + tasks("a b")
        + '<endEvent id="stop"><terminateEventDefinition/></endEvent>'
        + gateways("exclusive", "y"),
        ["s x a j y e", "x b j", "y stop"],
        {2: 1},
    ),
    "three instances in sequence": (f'<task id="b">{instances("${3}", True)}</task>', ["s b e"], {6: 1}),
    "a timer spans all instances": (
        f'<task id="b">{instances(3, True)}</task>' + boundary("t", "b", after(5)),
        ["s b e", "t e"],
        {5: 1},
    ),
    "instances of a sub-process with instances": (
        sub("u", instances(2, True) + f'<task id="a">{instances(2, True)}</task>', "u0 a u1"),
        ["s u e"],
        {4: 1},
    ),
    "a loop with a maximum": (
        '<task id="a"><standardLoopCharacteristics loopMaximum="3"/></task>',
        ["s a e"],
        {1: 0.5, 2: 0.25, 3: 0.25},
    ),
    "a loop that tests first": (
        '<task id="a"><standardLoopCharacteristics loopMaximum="2" testBefore="true"/></task>',
        ["s a e"],
        {0: 0.5, 1: 0.25, 2: 0.25},
    ),
}


def hours_in(elements):
    return {name: time for name, time in {"a": 1, "b": 2, "c": 4}.items() if f'<task id="{name}"' in elements}


@pytest.mark.parametrize(("elements", "paths", "expected"), CASES.values(), ids=CASES)
def test_the_lead_times_are_those_that_the_standard_implies(elements, paths, expected):
    assert lead_times(imported(bpmn(elements, *paths), **hours_in(elements))) == about(expected)


def test_a_conditional_flow_out_of_a_task_runs_beside_the_plain_one():
    content = bpmn(tasks("a b c"), "s a b e", "a c e").replace(
        b'targetRef="c"/>', b'targetRef="c"' + CONDITION
    )
    assert lead_times(imported(content, {"a-c": 0.2}, a=1, b=2, c=4)) == about({3: 0.8, 5: 0.2})


@pytest.mark.parametrize(("seats", "hours"), [(1, 5), (2, 3), (5, 1)])
def test_parallel_instances_share_the_agents(seats, hours):
    model = imported(bpmn(f'<task id="a">{instances(5)}</task>', "s a e"), seats=seats, a=1)
    assert lead_times(model) == {hours: 1}


@pytest.mark.parametrize(
    ("marker", "expected"),
    [
        ('<standardLoopCharacteristics loopMaximum="0"/>', 2),
        ('<standardLoopCharacteristics testBefore="true"/>', 1),
        (instances(None, sequential=True), 2),
        (instances(None), 2 - 0.5**9),
    ],
)
def test_an_unknown_number_of_instances_is_geometric_until_it_is_learned(marker, expected):
    content = bpmn(f'<task id="a">{marker}</task>', "s a e")
    assert read_bpmn(content).placeholders.probabilities
    assert mean(lead_times(imported(content, seats=1, a=1))) == pytest.approx(expected, rel=0.03)


def test_a_refresh_learns_the_number_of_parallel_instances():
    def drawn(count):
        return imported(
            bpmn(f'<task id="a">{instances(count)}</task>{tasks("z")}', "s a z e"), seats=1, a=1, z=1
        )

    log = Run(set_up(Scenario(drawn(3), state(), 200 * DAY))).finish().log()
    learned = refresh(drawn(None), log, Refresh(), as_of=at(200 * 24)).model
    assert lead_times(learned)[4] > 0.98


def test_an_error_goes_to_the_boundary_event_with_its_code():
    def coded(reference):
        return f'<errorEventDefinition errorRef="{reference}"/>'

    inner = gateways("exclusive", "x") + f'<endEvent id="bad">{coded("late")}</endEvent>'
    elements = sub("u", inner, "u0 x u1", "x bad") + tasks("a b") + boundary("any", "u", ERROR)
    elements += boundary("own", "u", coded("late"))
    content = bpmn(elements, "s u e", "any a e", "own b e", beside='<error id="late" errorCode="7"/>')
    assert [edge.target for edge in read_bpmn(content).model.edges_from["bad"]] == ["own"]


@pytest.mark.parametrize(
    ("elements", "paths", "message"),
    [
        (gateways("inclusive", "x j") + tasks("a b c"), ["s x a j e", "x b j", "x c e"], "'j'.*only some"),
        (gateways("inclusive", "x") + tasks("a b c"), ["s x a c e", "x b c"], "'c'.*done twice"),
        (f'<task id="a">{instances(500)}</task>', ["s a e"], "'a'.*over 50 instances"),
        (tasks("a") + boundary("t", "gone", after(1)), ["s a e", "t e"], "'t'.*attached to no activity"),
        (
            sub("u", THROWS + tasks("a b"), "u0 a u1", "u0 b bad") + boundary("f", "u", ERROR),
            ["s u e", "f e"],
            "'bad'.*cuts parallel branches short",
        ),
    ],
)
def test_what_has_no_exact_form_is_refused_by_name(elements, paths, message):
    with pytest.raises(InvalidInput, match=message):
        read_bpmn(bpmn(elements, *paths))
