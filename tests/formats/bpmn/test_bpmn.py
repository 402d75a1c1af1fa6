import json
from importlib.resources import files
from itertools import combinations, pairwise
from math import exp

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from app.core.errors import InvalidInput
from app.formats import Placeholders, read_bpmn, write_bpmn
from app.process.distributions import Exponential, Fixed, Gamma, Normal
from app.process.model import Model
from tests import building
from tests.building import OFFICE, delay, exponential, fixed, path, task, timer


def flows(*paths):
    links = [link for names in paths for link in pairwise(names.split())]
    return "".join(f'<sequenceFlow id="{a}-{b}" sourceRef="{a}" targetRef="{b}"/>' for a, b in links)


def bpmn(elements, *paths, beside=""):
    return (
        '<definitions xmlns="http://www.omg.org/spec/BPMN/20100524/MODEL">'
        f'<process id="p"><startEvent id="s"/><endEvent id="e"/>{elements}{flows(*paths)}</process>'
        f"{beside}</definitions>"
    ).encode()


def next_to(model, node):
    """The tasks and ends that follow, and the kinds of the gateways that branch or merge on the way."""
    found = set()
    for target in (model.node[edge.target] for edge in model.edges_from[node]):
        if target.type in ("task", "end"):
            found.add(target.id)
            continue
        if len(model.edges_from[target.id]) + len(model.edges_into[target.id]) > 2:
            found.add(target.type)
        found |= next_to(model, target.id)
    return found


SALES = bpmn(
    '<laneSet><lane name="Sales"><flowNodeRef>a</flowNodeRef></lane></laneSet>'
    '<userTask id="a" name="Check&#10;order"/><exclusiveGateway id="x"/><task id="b"/>'
    '<intermediateCatchEvent id="t"><timerEventDefinition><timeDuration>PT2H</timeDuration>'
    "</timerEventDefinition></intermediateCatchEvent>",
    "s a x t b e",
    "x a",
)


def test_a_drawing_becomes_a_model_that_says_what_is_still_to_be_learned():
    reading = read_bpmn(SALES)
    node = reading.model.node
    assert (node["a"].name, node["a"].agents, node["t"].duration) == (
        "Check order",
        ("Sales",),
        Fixed(value=7200),
    )
    assert [edge.probability for edge in reading.model.edges_from["x"]] == [0.5, 0.5]
    assert reading.placeholders == Placeholders(
        durations=("a", "b"), agents=("a", "b"), probabilities=("x",), arrivals=True
    )


def test_a_sub_process_is_left_only_when_all_of_its_branches_have_ended():
    inner = '<startEvent id="i"/><task id="a"/><task id="b"/><endEvent id="y"/><endEvent id="z"/>'
    elements = f'<subProcess id="sub">{inner}{flows("i a y", "i b z")}</subProcess><task id="c"/>'
    model = read_bpmn(bpmn(elements, "s sub c e")).model
    assert next_to(model, "s") == {"parallel", "a", "b"}
    assert next_to(model, "a") == next_to(model, "b") == {"parallel", "c"}


def test_a_sub_process_with_a_choice_is_left_by_whichever_end_is_reached():
    inner = '<exclusiveGateway id="x"/><task id="a"/><task id="b"/>'
    elements = f'<subProcess id="sub">{inner}{flows("x a", "x b")}</subProcess><task id="c"/>'
    assert next_to(read_bpmn(bpmn(elements, "s sub c e")).model, "a") == {"exclusive", "c"}


def test_a_default_flow_makes_a_choice_and_links_are_followed():
    link = '<linkEventDefinition name="on"/>'
    elements = (
        f'<task id="a" default="a-e"/><task id="b"/><intermediateThrowEvent id="go">{link}'
        f'</intermediateThrowEvent><intermediateCatchEvent id="on">{link}</intermediateCatchEvent>'
    )
    model = read_bpmn(bpmn(elements, "s a e", "a go", "on b e")).model
    assert next_to(model, "a") == {"exclusive", "b", "e"}


@pytest.mark.parametrize(
    "element",
    [
        '<complexGateway id="odd" name="Odd"/>',
        '<boundaryEvent id="odd" name="Odd" attachedToRef="a"><compensateEventDefinition/></boundaryEvent>',
        '<subProcess id="odd" name="Odd" triggeredByEvent="true"/>',
        '<endEvent id="odd" name="Odd"><errorEventDefinition/></endEvent>' + flows("a odd"),
        '<endEvent id="odd" name="Odd"><terminateEventDefinition/></endEvent>' + flows("a odd"),
    ],
)
def test_what_cannot_be_simulated_is_refused_by_element(element):
    with pytest.raises(InvalidInput, match=r"cannot be simulated: \w+ 'Odd' \(id 'odd', line 1\)"):
        read_bpmn(bpmn(f'<task id="a"/>{element}', "s a e"))


def test_an_unsound_drawing_is_refused_with_the_label_that_the_modeller_shows():
    with pytest.raises(InvalidInput, match=r"'b' \(Forgotten\) is unreachable"):
        read_bpmn(bpmn('<task id="b" name="Forgotten"/>', "s e", "b e"))


def test_one_of_several_pools_must_be_named():
    content = bpmn("", "s e", beside='<process id="q" name="Carrier"><task id="drive"/></process>')
    with pytest.raises(InvalidInput, match=r"'p', 'q' \(Carrier\).*option process"):
        read_bpmn(content)
    assert next_to(read_bpmn(content, process="Carrier").model, "drive") == {"q/end"}


def law(name, *values):
    return {"distribution_name": name, "distribution_params": [{"value": value} for value in values]}


HOURS = [{"from": "SATURDAY", "to": "MONDAY", "beginTime": "09:00:00.000", "endTime": "17:00:00.000"}]
PROSIMOS = {
    "resource_profiles": [{"resource_list": [{"id": name, "amount": 2, "calendar": "c"} for name in "AB"]}],
    "resource_calendars": [{"id": "c", "time_periods": HOURS}],
    "arrival_time_calendar": HOURS,
    "arrival_time_distribution": law("fix", 600),
    "task_resource_distribution": [
        {"task_id": "a", "resources": [{"resource_id": "A"} | law("norm", 600, 60, 0, 9999)]},
        {
            "task_id": "b",
            "resources": [
                {"resource_id": "A"} | law("expon", 110, 10, 210),
                {"resource_id": "B"} | law("fix", 5),
            ],
        },
    ],
    "gateway_branching_probabilities": [
        {
            "gateway_id": "x",
            "probabilities": [{"path_id": "x-t", "value": 0.9}, {"path_id": "x-a", "value": 0.1}],
        }
    ],
}


def test_prosimos_parameters_leave_no_placeholder():
    reading = read_bpmn(SALES, json.dumps(PROSIMOS).encode())
    model = reading.model
    assert not reading.placeholders
    assert (model.policy.assignment, model.agent["A"].count) == ("first_free", 2)
    assert model.calendars["c"].shifts[0].days == ("sat", "sun", "mon")
    assert [edge.probability for edge in model.edges_from["x"]] == [0.9, 0.1]
    assert model.node["a"].duration == Normal(mean=600, std=60)
    assert [(o.when.agent, o.duration) for o in model.node["b"].overrides] == [("B", Fixed(value=5))]
    # An exponential of scale s from 10, cut off at w above it, has the mean 10 + s - w / (exp(w / s) - 1).
    assert model.node["b"].duration.mean == pytest.approx(10 + 100 - 200 / (exp(2) - 1), rel=1e-4)
    # One order in ten minutes, for 24 hours a week.
    assert 7 * 86400 / model.arrivals.interarrival.mean == pytest.approx(144)
    assert model.arrivals.weekly_profile[8:18] == (0, *[1] * 8, 0)


def rule(attribute, comparison, value):
    return {"attribute": attribute, "comparison": comparison, "value": value}


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        ([[rule("size", ">", 3)], [rule("large_wt", ">=", 3600)]], {"size": 4, "max_wait": 3600}),
        ([[rule("ready_wt", ">", "60"), rule("ready_wt", "<", 900)]], {"max_gap": 60}),
        (
            [[rule("week_day", "=", "Friday"), rule("daily_hour", ">=", 15), rule("daily_hour", "<", 17)]],
            {"times": [{"at": at, "days": ["fri"]} for at in ("15:00", "16:00")]},
        ),
    ],
)
def test_firing_rules_become_a_batch_before_the_task(rules, expected):
    batching = [{"task_id": "a", "type": "Sequential", "firing_rules": rules}]
    model = read_bpmn(SALES, json.dumps(PROSIMOS | {"batch_processing": batching}).encode()).model
    (way_in,) = model.edges_into["a"]
    assert model.node[way_in.source].batch.model_dump(mode="json", exclude_defaults=True) == expected


def test_a_parallel_batch_takes_its_agent_as_long_as_in_prosimos_and_says_how_it_differs():
    factors = [{"key": "2", "value": 0.9}, {"key": "3", "value": 0.8}, {"key": "9", "value": 0.1}]
    batching = {"task_id": "a", "type": "Parallel", "firing_rules": [[rule("size", "=", 4)]]}
    parameters = PROSIMOS | {"batch_processing": [batching | {"duration_distrib": factors}]}
    reading = read_bpmn(SALES, json.dumps(parameters).encode())
    assert 4 * reading.model.node["a"].duration.mean == pytest.approx(0.8 * 600)
    assert any("parallel batch" in warning for warning in reading.warnings)


def test_priority_levels_become_segments_with_their_shares():
    kinds = [{"key": "BUSINESS", "value": 0.2}, {"key": "REGULAR", "value": 0.8}]
    attributes = [
        {"name": "client", "type": "discrete", "values": kinds},
        {"name": "amount", "type": "continuous", "values": law("uniform", 0, 1000)},
    ]
    levels = [
        {"priority_level": 2, "rules": [[rule("amount", "in", [750, "inf"])]]},
        {"priority_level": 1, "rules": [[rule("client", "=", "BUSINESS")]]},
    ]
    parameters = PROSIMOS | {"case_attributes": attributes, "prioritisation_rules": levels}
    model = read_bpmn(SALES, json.dumps(parameters).encode()).model
    assert model.policy.priority == ("segment",)
    assert [model.arrivals.segments[name] for name in model.policy.segments] == pytest.approx([0.2, 0.2, 0.6])


@pytest.mark.parametrize("bound", [1.797e308, 1.7976931348623157e308])
def test_the_largest_float_is_no_bound(bound):
    for given_law, expected in [
        (law("norm", 600, 60, -bound, bound), Normal(mean=600, std=60)),
        (law("expon", 600, 0, bound), Exponential(mean=600)),
        (law("gamma", 600, 3600, 0, bound), Gamma(mean=600, std=60)),
    ]:
        tasks = [{"task_id": "a", "resources": [{"resource_id": "A"} | given_law]}]
        parameters = json.dumps(PROSIMOS | {"task_resource_distribution": tasks}).encode()
        assert read_bpmn(SALES, parameters).model.node["a"].duration == expected


@pytest.mark.parametrize(("first", "expected"), [({"value": 0.75}, [0.75, 0.25]), ({}, [0.5, 0.5])])
def test_paths_with_no_value_share_what_is_left(first, expected):
    gateways = [{"gateway_id": "x", "probabilities": [{"path_id": "x-t"} | first, {"path_id": "x-a"}]}]
    reading = read_bpmn(SALES, json.dumps(PROSIMOS | {"gateway_branching_probabilities": gateways}).encode())
    assert [edge.probability for edge in reading.model.edges_from["x"]] == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"batch_processing": [{}]}, "batch_processing"),
        ({"model_type": "FUZZY"}, "fuzzy"),
        ({"arrival_time_distribution": law("weibull", 1)}, "arrival_time_distribution.*'weibull'"),
        ({"event_distribution": [{"event_id": "gone"} | law("fix", 1)]}, "'gone', which the BPMN lacks"),
    ],
)
def test_prosimos_parameters_that_cannot_be_honoured_are_refused(change, message):
    with pytest.raises(InvalidInput, match=message):
        read_bpmn(SALES, json.dumps(PROSIMOS | change).encode())


def models():
    text = (files("app.examples") / "order-to-cash.json").read_text()
    awkward = {
        "nodes": [
            {"id": "1 start", "type": "start", "name": " two\nlines\x01"},
            {"id": "ot-flow-1", "type": "exclusive"},
            {"id": "Zoë <waits>", "type": "delay", "duration": {"type": "fixed", "value": 1 / 3}},
            {"id": "end", "type": "end"},
        ],
        "edges": [
            {"from": "1 start", "to": "Zoë <waits>", "probability": 1},
            {"from": "Zoë <waits>", "to": "ot-flow-1"},
            {"from": "ot-flow-1", "to": "ot-flow-1", "probability": 0.25},
            {"from": "ot-flow-1", "to": "end", "probability": 0.75},
        ],
    }
    prosimos = read_bpmn(SALES, json.dumps(PROSIMOS).encode()).model
    timed = building.model(
        [
            *(timer("t", fixed(1), "wait", calendar="office"), delay("wait", fixed(2))),
            *(
                task("a", fixed(1), "bob", "ann"),
                task("b", fixed(1), "cy"),
                task("c", fixed(1), "ann", "bob"),
            ),
            *(timer("u", fixed(3), "a", "b"), timer("v", exponential(1), "a", interrupting=False)),
        ],
        path("start", "wait", "a", "b", "end") + path("t", "end") + path("u", "wait") + path("v", "c", "end"),
        calendars={"office": OFFICE},
    )
    return [Model.model_validate_json(text), Model.model_validate(awkward), prosimos, timed]


def test_an_exported_model_reads_back_equal():
    for model in models():
        reading = read_bpmn(write_bpmn(model))
        assert reading.model.model_dump() == model.model_dump()
        assert not reading.placeholders


def test_changes_made_to_an_export_in_a_modeller_count():
    content = (
        write_bpmn(models()[2]).replace(b'name="Check order"', b'name="Vet"').replace(b"PT7200S", b"PT1H")
    )
    node = read_bpmn(content).model.node
    assert (node["a"].name, node["a"].duration.mean, node["t"].duration.mean) == ("Vet", 600, 3600)


def test_in_the_diagram_nothing_overlaps_and_no_arrow_crosses_a_shape():
    def overlap(a, b):
        return a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]

    for model in models():
        root = etree.fromstring(write_bpmn(model))
        shapes = root.xpath("//*[local-name() = 'BPMNShape'][not(@isHorizontal)]")
        sizes = [[int(shape[0].get(key)) for key in ("x", "y", "width", "height")] for shape in shapes]
        boxes = [(x, y, x + width, y + height) for x, y, width, height in sizes]
        arrows = [[(int(p.get("x")), int(p.get("y"))) for p in edge] for edge in root.iter("{*}BPMNEdge")]
        assert (len(boxes), len(arrows)) == (len(model.nodes), len(model.edges))
        # Each timer sits on the edge of one shape.
        assert sum(overlap(a, b) for a, b in combinations(boxes, 2)) == len(model.timers)
        lines = [(*min(a, b), *max(a, b)) for arrow in arrows for a, b in pairwise(arrow)]
        assert not any(overlap(line, box) for line in lines for box in boxes)


def leaves(value):
    members = (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    )
    for key, member in members:
        yield value, key
        yield from leaves(member)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.data())
def test_a_damaged_model_gives_a_result_or_a_refusal(data):
    parameters = json.loads(json.dumps(PROSIMOS))
    root = etree.fromstring(data.draw(st.sampled_from([SALES, write_bpmn(read_bpmn(SALES).model)])))
    element = data.draw(st.sampled_from(list(root[0].iter())))
    match data.draw(st.sampled_from(["parameter", "tag", "attribute", "text", "bytes"])):
        case "parameter":
            holder, key = data.draw(st.sampled_from(list(leaves(parameters))))
            holder[key] = data.draw(st.sampled_from([None, [], {}, "", "a", "gamma", -1, 0, 1e-300, 1e19]))
        case "tag":
            element.tag = data.draw(
                st.sampled_from(["subProcess", "startEvent", "endEvent", "parallelGateway"])
            )
        case "attribute":
            element.set(
                data.draw(st.sampled_from(["id", "name", "sourceRef"])),
                data.draw(st.sampled_from(["", "a", "s"])),
            )
        case "text":
            element.text = data.draw(st.sampled_from(["[]", '{"agents": 1}', '{"probability": 9}', "P1e99D"]))
        case "bytes":
            parameters = None
    content = etree.tostring(root) if parameters else data.draw(st.binary())
    for given_parameters in (None, json.dumps(parameters).encode()):
        try:
            assert read_bpmn(content, given_parameters).model.nodes
        except InvalidInput as error:
            assert str(error)


def test_every_public_model_loads_and_reads_back_from_its_export(public_data):
    for file in public_data.glob("bpmn/*"):
        for pool in ("WFP-6-1", "WFP-6-2") if file.stem == "A.4.0" else (None,):
            model = read_bpmn(file, process=pool).model
            assert model.tasks
            assert read_bpmn(write_bpmn(model)).model.model_dump() == model.model_dump()
    for file in public_data.glob("prosimos/*.bpmn"):
        assert not read_bpmn(file, file.with_suffix(".json")).placeholders
