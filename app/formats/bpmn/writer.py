"""Writes a model as BPMN 2.0 with a diagram. Parameters go in extension elements, which modellers keep."""

import json
from typing import Any

from lxml import etree

from app.formats.bpmn.layout import Box, Lane, Layout, host_of, lay_out
from app.formats.bpmn.vocabulary import BPMN, OWN, OWN_PREFIX, PARAMETERS, label, xml_id
from app.formats.files.markup import Element
from app.process.distributions import Fixed
from app.process.graph import Delay, Node, Timed, Timer
from app.process.model import Model

_NAMESPACES = {
    "bpmn": BPMN,
    "bpmndi": "http://www.omg.org/spec/BPMN/20100524/DI",
    "dc": "http://www.omg.org/spec/DD/20100524/DC",
    "di": "http://www.omg.org/spec/DD/20100524/DI",
    "ordertwin": OWN,
}
_TAGS = {
    "start": "startEvent",
    "end": "endEvent",
    "task": "task",
    "delay": "intermediateCatchEvent",
    "timer": "boundaryEvent",
    "parallel": "parallelGateway",
    "exclusive": "exclusiveGateway",
}
_PROCESS, _POOL, _COLLABORATION = (OWN_PREFIX + name for name in ("process", "pool", "collaboration"))
_POOL_HEADER = 30
_NAMED_IN_A_LANE = 3


def write_bpmn(model: Model) -> bytes:
    """Returns the model as BPMN 2.0 XML, from which `read_bpmn` gives back an equal model."""
    root = etree.Element(f"{{{BPMN}}}definitions", nsmap=_NAMESPACES)
    root.attrib.update({"id": f"{OWN_PREFIX}definitions", "targetNamespace": OWN, "exporter": "Ordertwin"})
    layout = lay_out(model)
    if layout.lanes:  # modellers show lanes only in a pool
        collaboration = _add(root, "bpmn:collaboration", id=_COLLABORATION)
        _add(collaboration, "bpmn:participant", id=_POOL, processRef=_PROCESS)
    process = _add(root, "bpmn:process", id=_PROCESS, isExecutable="false")
    _store(process, model.model_dump(mode="json", exclude={"nodes", "edges"}, exclude_none=True))
    if layout.lanes:
        _add_lanes(process, layout.lanes)
    flows = {(edge.source, edge.target): f"{OWN_PREFIX}flow-{n}" for n, edge in enumerate(model.edges, 1)}
    for node in model.nodes:
        _add_node(process, model, node, flows)
    for edge in model.edges:
        ends = {"sourceRef": xml_id(edge.source), "targetRef": xml_id(edge.target)}
        flow = _add(process, "bpmn:sequenceFlow", id=flows[edge.source, edge.target], **ends)
        if edge.probability is not None and len(model.edges_from[edge.source]) > 1:
            flow.set("name", f"{100 * edge.probability:.3g}%")
        _store(flow, edge.model_dump(mode="json", exclude={"source", "target"}, exclude_defaults=True))
    _add_diagram(root, model, layout, flows)
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)


def _add(parent: Element, tag: str, /, **attributes: object) -> Element:
    prefix, name = tag.split(":")
    texts = {key: str(value) for key, value in attributes.items() if value is not None}
    return etree.SubElement(parent, f"{{{_NAMESPACES[prefix]}}}{name}", texts)


def _store(element: Element, parameters: dict[str, Any]) -> None:
    if parameters:
        etree.SubElement(_add(element, "bpmn:extensionElements"), PARAMETERS).text = json.dumps(parameters)


def _add_lanes(process: Element, lanes: list[Lane]) -> None:
    lane_set = _add(process, "bpmn:laneSet", id=f"{OWN_PREFIX}lanes")
    for number, lane in enumerate(lanes, 1):
        named, others = lane.agents[:_NAMED_IN_A_LANE], len(lane.agents[_NAMED_IN_A_LANE:])
        name = label(", ".join(named) + (f" and {others} more" if others else ""))
        element = _add(lane_set, "bpmn:lane", id=f"{OWN_PREFIX}lane-{number}", name=name)
        _store(element, {"agents": lane.agents})
        for node in lane.nodes:
            _add(element, "bpmn:flowNodeRef").text = xml_id(node)


def _add_node(process: Element, model: Model, node: Node, flows: dict[tuple[str, str], str]) -> None:
    shown = label(node.name or (node.id if isinstance(node, Timed) else None))
    # Only an activity can carry a boundary event.
    as_task = isinstance(node, Delay) and any(host_of(model, timer) == node.id for timer in model.timers)
    tag = "receiveTask" if as_task else _TAGS[node.type]
    element = _add(process, f"bpmn:{tag}", id=xml_id(node.id), name=shown)
    _store(
        element,
        node.model_dump(mode="json", exclude={"id"} if as_task else {"id", "type"}, exclude_none=True),
    )
    if isinstance(node, Timer):
        element.set("attachedToRef", xml_id(host_of(model, node)))
        element.set("cancelActivity", str(node.interrupting).lower())
    for tag, edges in (("incoming", model.edges_into[node.id]), ("outgoing", model.edges_from[node.id])):
        for edge in edges:
            _add(element, f"bpmn:{tag}").text = flows[edge.source, edge.target]
    if isinstance(node, Delay | Timer) and not as_task:
        timer = _add(element, "bpmn:timerEventDefinition")
        if isinstance(node.duration, Fixed):
            _add(timer, "bpmn:timeDuration").text = _iso_duration(node.duration.value)


def _iso_duration(seconds: float) -> str:
    return f"PT{f'{seconds:f}'.rstrip('0').rstrip('.')}S"


def _add_diagram(root: Element, model: Model, layout: Layout, flows: dict[tuple[str, str], str]) -> None:
    diagram = _add(root, "bpmndi:BPMNDiagram", id=f"{OWN_PREFIX}diagram")
    boxes, arrows, lanes = layout
    shown = _COLLABORATION if lanes else _PROCESS
    plane = _add(diagram, "bpmndi:BPMNPlane", id=f"{OWN_PREFIX}plane", bpmnElement=shown)
    if lanes:
        top, height = lanes[0].box, sum(lane.box.height for lane in lanes)
        bands = {_POOL: Box(top.x - _POOL_HEADER, top.y, top.width + _POOL_HEADER, height)}
        bands |= {f"{OWN_PREFIX}lane-{number}": lane.box for number, lane in enumerate(lanes, 1)}
        for name, box in bands.items():
            band = _add(plane, "bpmndi:BPMNShape", id=f"{name}-shape", bpmnElement=name, isHorizontal="true")
            _add(band, "dc:Bounds", **box._asdict())
    for number, node in enumerate(model.nodes, 1):
        shape = _add(plane, "bpmndi:BPMNShape", id=f"{OWN_PREFIX}shape-{number}", bpmnElement=xml_id(node.id))
        if node.type == "exclusive":
            shape.set("isMarkerVisible", "true")
        _add(shape, "dc:Bounds", **boxes[node.id]._asdict())
    for link, flow in flows.items():
        arrow = _add(plane, "bpmndi:BPMNEdge", id=f"{flow}-arrow", bpmnElement=flow)
        for x, y in arrows[link]:
            _add(arrow, "di:waypoint", x=x, y=y)
