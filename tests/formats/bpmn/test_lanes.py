"""Lanes, pools, and the ways in which exporters differ."""

import pytest
from lxml import etree

from app.cli.sources import TwinFiles
from app.formats import read_bpmn, write_bpmn
from tests.formats.bpmn.test_bpmn import bpmn, flows, models


def diagram(**bounds):
    shapes = "".join(
        f'<BPMNShape bpmnElement="{name}"><Bounds x="{x}" y="{y}" width="{w}" height="{h}"/></BPMNShape>'
        for name, (x, y, w, h) in bounds.items()
    )
    return f"<BPMNDiagram><BPMNPlane>{shapes}</BPMNPlane></BPMNDiagram>"


def agents(content):
    return {task.id: task.agents for task in read_bpmn(content).model.tasks}


@pytest.mark.parametrize("origin", [0, 500], ids=["measured from the pool", "measured from the page"])
def test_lanes_that_list_nothing_are_found_in_the_diagram(origin):
    elements = (
        '<laneSet><lane id="up" name="Sales"/><lane id="down" name="Plant"><childLaneSet>'
        '<lane id="inner" name="Packing"/></childLaneSet></lane></laneSet>'
        '<task id="a"/><task id="b"/><subProcess id="sub"><task id="c"/></subProcess><task id="d"/>'
    )
    lanes = {"up": (30, origin, 870, 100), "down": (30, origin + 100, 870, 200)}
    lanes["inner"] = (60, origin + 200, 840, 100)
    tasks = {
        "a": (99, 510, 90, 80),
        "b": (199, 580, 90, 80),
        "sub": (299, 710, 90, 80),
        "d": (399, 900, 90, 80),
    }
    beside = (
        '<collaboration><participant id="pool" name="Firm" processRef="tns:p"/></collaboration>'
        + diagram(pool=(0, 500, 900, 300), **lanes, **tasks)
        + diagram(c=(99, 510, 90, 80))  # a collapsed sub-process has a page of its own
    )
    content = bpmn(elements, "s a b sub d e", beside=beside)
    assert agents(content) == {"a": ("Sales",), "b": ("Plant",), "c": ("Packing",), "d": ("Firm",)}
    assert "(id 'd', line 1) lies in no lane" in read_bpmn(content).warnings[0]


def test_an_export_has_a_lane_for_each_team_and_draws_its_nodes_inside():
    model = models()[3]
    root = etree.fromstring(write_bpmn(model))
    members = {
        lane.get("name"): {ref.text for ref in lane.iter("{*}flowNodeRef")} for lane in root.iter("{*}lane")
    }
    assert {name: refs & {"a", "b", "c"} for name, refs in members.items()} == {
        "ann, bob": {"a", "c"},
        "cy": {"b"},
    }
    etree.strip_elements(root, "{*}flowNodeRef", "{*}extensionElements")
    by_diagram = agents(etree.tostring(root))
    assert [by_diagram[name] for name in "abc"] == [("ann, bob",), ("cy",), ("ann, bob",)]


def test_a_task_moved_to_another_lane_of_an_export_gets_its_agents():
    root = etree.fromstring(write_bpmn(models()[3]))
    reference = next(ref for ref in root.iter("{*}flowNodeRef") if ref.text == "c")
    root.find(".//{*}lane[@name='cy']").append(reference)
    assert agents(etree.tostring(root)) == {"a": ("bob", "ann"), "b": ("cy",), "c": ("cy",)}


def test_a_command_takes_the_pool_that_it_is_given_with_flows_listed_in_the_other(tmp_path):
    other = '<process id="q" name="Carrier"><task id="load"/><task id="drive"/></process>'
    (file := tmp_path / "pools.bpmn").write_bytes(bpmn(flows("load drive"), "s e", beside=other))
    model = TwinFiles(model=file, process="Carrier").read_model()
    assert [edge.target for edge in model.edges_from["load"]] == ["drive"]
    assert not TwinFiles(model=file, process="p").read_model().tasks
