"""Inclusive gateways, boundary events and markers, imported and then simulated. Times are in hours."""

import json
from collections import Counter
from itertools import combinations
from random import Random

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
    "an inclusive join of only some branches": (
        gateways("inclusive", "x j") + tasks("a b c"),
        ["s x a j c e", "x b j", "x e"],
        {0: 1 / 6, 5: 1 / 6 + 1 / 8, 6: 1 / 6 + 3 / 8},
    ),
    "a timer takes a branch away from its join, which the other then passes alone or not at all": (
        gateways("inclusive", "x j") + tasks("a b c") + boundary("t", "c", after(3)),
        ["s x c j a e", "x b j", "t e"],
        {3: 3 / 8 + 3 / 8, 4: 1 / 4},
    ),
    "a timer leads to the join by another way": (
        gateways("inclusive", "x j") + tasks("a b c") + boundary("t", "c", after(3)),
        ["s x c j e", "x b j", "t a j"],
        {2: 3 / 8, 4: 5 / 8},
    ),
    "a branch leaves its join inside a sub-process": (
        sub(
            "u",
            gateways("inclusive", "x j") + gateways("exclusive", "y") + tasks("a b c"),
            *("u0 x a y j c u1", "x b j", "y u1"),
        ),
        ["s u e"],
        {1: 3 / 16, 5: 3 / 16, 6: 5 / 8},
    ),
    "an inclusive join on a loop that its branches cannot leave": (
        gateways("inclusive", "x j") + gateways("exclusive", "y") + tasks("a"),
        ["s x j y a e", "x j", "y x"],
        {1: 1},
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


def test_a_flow_with_no_condition_is_always_taken_beside_those_that_have_one():
    content = bpmn(gateways("inclusive", "x j") + tasks("a b"), "s x a j e", "x b j")
    content = content.replace(b'targetRef="b"/>', b'targetRef="b"' + CONDITION)
    assert lead_times(imported(content, {"x-b": 0.2}, seats=1, a=1, b=2)) == about({1: 0.8, 3: 0.2})


def test_a_join_on_a_loop_that_all_branches_can_leave_says_that_later_rounds_go_on():
    elements = gateways("inclusive", "x j") + gateways("exclusive", "y w") + tasks("a b")
    reading = read_bpmn(bpmn(elements, "s x a y j w e", "x b j", "y e", "w x"))
    assert "lies on a loop" in reading.warnings[0]


def tangle(seed):
    """Tasks with any flows forward or to the end. An inclusive join stands before each, any split after."""
    random, count = Random(seed), 5
    splits = [random.choice(["inclusive", "inclusive", "exclusive", "parallel"]) for _ in range(count)]
    onward = [
        random.sample(range(n + 1, count + 1), min(random.randint(1, 3), count - n)) for n in range(count)
    ]
    for n in range(1, count):
        if not any(n in targets for targets in onward):
            onward[random.randrange(n)].append(n)
    return splits, onward


def by_the_standard(splits, onward, node=0, reached=frozenset([0])):
    """Without loops, an inclusive join fires once if any token comes. Task n takes 2^n hours."""
    if node == len(splits):
        return {sum(2**n for n in reached - {node}): 1.0}
    targets, ways = onward[node], [((), 1.0)]
    if node in reached:
        share, sizes = 0.5 ** len(targets), range(2, len(targets) + 1)
        ways = {
            "parallel": [(targets, 1.0)],
            "exclusive": [([target], 1 / len(targets)) for target in targets],
            "inclusive": [([target], share + share / len(targets)) for target in targets]
            + [(some, share) for size in sizes for some in combinations(targets, size)],
        }[splits[node]]
    chances = Counter()
    for taken, chance in ways:
        for time, rest in by_the_standard(splits, onward, node + 1, reached.union(taken)).items():
            chances[time] += chance * rest
    return dict(chances)


def tangled(splits, onward):
    elements = "".join(
        gateways("inclusive", f"j{n}") + tasks(f"t{n}") + gateways(kind, f"x{n}")
        for n, kind in enumerate(splits)
    )
    paths = [f"j{n} t{n} x{n}" for n in range(len(splits))]
    paths += [f"x{n} {f'j{m}' if m < len(splits) else 'e'}" for n, own in enumerate(onward) for m in own]
    return imported(bpmn(elements, "s j0", *paths), seats=1, **{f"t{n}": 2**n for n in range(len(splits))})


@pytest.mark.parametrize("seed", range(8))
def test_chained_and_crossing_joins_with_ways_out_run_the_tasks_that_the_standard_implies(seed):
    assert lead_times(tangled(*tangle(seed))) == about(by_the_standard(*tangle(seed)))


LEAVING = bpmn(
    gateways("inclusive", "x j") + gateways("exclusive", "y") + tasks("a b c z"),
    *("s x a y j z e", "x b j", "y c e"),
)


def test_a_refresh_does_not_make_a_matter_of_chance_of_whether_the_join_is_passed():
    true = imported(LEAVING, a=1, b=2, c=4, z=8)
    log = Run(set_up(Scenario(true, state(), 400 * DAY))).finish().log()
    learned = refresh(true, log, Refresh(), as_of=at(400 * 24)).model
    again = Kernel(set_up(Scenario(learned, state(), 400 * DAY)), tracing=True).trace(0).log()
    paths = {"".join(sorted(own)) for own in again.events.group_by("order_id").agg("activity")["activity"]}
    assert paths == {"az", "ac", "bz", "abz", "abcz"}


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
        (
            gateways("inclusive", "x") + gateways("parallel", "j") + tasks("a"),
            ["s x a j e", "x j"],
            "merge 'j' can deadlock: it waits for '[ax]',",
        ),
        (
            gateways("inclusive", "x j") + gateways("parallel", "y") + tasks("a b"),
            ["s x y a j e", "y a", "x b j"],
            "several tokens can come to 'j' on one flow",
        ),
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
