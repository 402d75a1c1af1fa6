"""Converts a BPMN process to a flat graph, making implicit gateways and events explicit."""

import json
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

from app.core.errors import InvalidInput
from app.formats.bpmn.vocabulary import PARAMETERS, label, node_id
from app.formats.files.markup import Element, line_of, local_name

NodeType = Literal["start", "end", "task", "delay", "parallel", "exclusive"]

_TASKS = {"task", "userTask", "manualTask", "serviceTask", "scriptTask", "sendTask", "receiveTask"}
_TYPES: dict[str, NodeType] = {
    **dict.fromkeys([*_TASKS, "businessRuleTask", "callActivity", "subProcess"], "task"),
    "startEvent": "start",
    "endEvent": "end",
    "intermediateCatchEvent": "delay",
    "intermediateThrowEvent": "exclusive",
    "exclusiveGateway": "exclusive",
    "eventBasedGateway": "exclusive",
    "parallelGateway": "parallel",
}
_REFUSED = {
    "boundaryEvent": "it reacts while an activity runs; draw it as a branch of an exclusive gateway",
    "inclusiveGateway": "it takes any number of branches; use parallel branches with a choice on each",
    "complexGateway": "its rule is free text; use exclusive and parallel gateways",
    "adHocSubProcess": "its tasks have no order; connect them in an ordinary sub-process",
    "transaction": "it can be rolled back; use an ordinary sub-process",
    **dict.fromkeys(["choreographyTask", "implicitThrowEvent"], "it is no step of a process; remove it"),
}
_CUTS_SHORT = {"terminate", "error", "cancel"}
_DEEPEST = 20
_LISTED = 20


@dataclass
class FlowNode:
    id: str
    type: NodeType
    element: Element | None = None
    """None for a node that the drawing only implies."""

    @property
    def name(self) -> str | None:
        return None if self.element is None else label(self.element.get("name"))


@dataclass
class Flow:
    source: str
    target: str
    element: Element | None = None

    @property
    def id(self) -> str | None:
        return None if self.element is None else self.element.get("id")


@dataclass
class Structure:
    steps: dict[str, FlowNode] = field(default_factory=dict)
    flows: list[Flow] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def leaving(self, step: FlowNode) -> list[Flow]:
        return [flow for flow in self.flows if flow.source == step.id]

    def add(self, name: str, type: NodeType, element: Element | None = None) -> FlowNode:
        if name in self.steps:
            raise InvalidInput(f"two elements have the id {name!r}; give each its own")
        self.steps[name] = FlowNode(name, type, element)
        return self.steps[name]


def read_structure(process: Element) -> Structure:
    """Flattens a `process` element. Raises `InvalidInput` listing the elements that cannot be simulated."""
    _refuse_what_cannot_be_simulated(process)
    structure = Structure()
    _add_scope(structure, process, depth=0)
    _separate_duplicate_flows(structure)
    return structure


def has_steps(scope: Element) -> bool:
    return any(local_name(child) in _TYPES or local_name(child) in _REFUSED for child in scope)


def described(element: Element) -> str:
    name = label(element.get("name"))
    place = f"id {element.get('id')!r}, line {line_of(element)}"
    return f"{local_name(element)} {name!r} ({place})" if name else f"{local_name(element)} ({place})"


def stored_parameters(element: Element | None) -> dict[str, Any]:
    """The parameters that an export left in the element."""
    text = None if element is None else element.findtext(f"{{*}}extensionElements/{PARAMETERS}")
    if element is None or text is None:
        return {}
    with suppress(ValueError, RecursionError):
        if isinstance(parameters := json.loads(text), dict):
            return parameters
    raise InvalidInput(f"the parameters of {described(element)} are not a JSON object; remove them")


def _triggers(event: Element) -> set[str]:
    names = map(local_name, event)
    return {name.removesuffix("EventDefinition") for name in names if name.endswith("EventDefinition")}


def _refuse_what_cannot_be_simulated(process: Element) -> None:
    refusals = [f"{described(e)}: {why}" for e in process.iter("{*}*") if (why := _refusal_reason(e))]
    if refusals:
        more = f"; and {len(refusals) - _LISTED} more" if len(refusals) > _LISTED else ""
        raise InvalidInput(f"these elements cannot be simulated: {'. '.join(refusals[:_LISTED])}{more}")


def _refusal_reason(element: Element) -> str | None:
    kind, scope = local_name(element), element.getparent()
    if scope is None or local_name(scope) not in ("process", "subProcess"):
        return None
    if kind not in _TYPES:
        return _REFUSED.get(kind)
    if any(local_name(child).endswith("LoopCharacteristics") for child in element):
        return "it repeats by a rule in the order's data; draw the repetition with an exclusive gateway"
    if element.get("triggeredByEvent") == "true":
        return "it can start at any moment; draw it as a branch of an exclusive gateway"
    if element.get("isForCompensation") == "true" or "compensate" in _triggers(element):
        return "it undoes earlier work; draw the undoing as ordinary tasks"
    if {element.get("startQuantity", "1"), element.get("completionQuantity", "1")} - {"0", "1"}:
        return "it takes or gives several tokens; use a parallel gateway"
    if kind == "endEvent" and (cut := _triggers(element) & _CUTS_SHORT):
        if local_name(scope) != "process" and cut != {"terminate"}:
            return "it throws out of its sub-process; end normally, and branch after the sub-process"
        if _has_parallel_split(scope):
            return "it cuts parallel branches short; merge them first, and end normally"
    return None


def _has_parallel_split(scope: Element) -> bool:
    kinds = {child.get("id"): _TYPES.get(local_name(child)) for child in scope}
    plain = (f for f in scope.iterfind("{*}sequenceFlow") if f.find("{*}conditionExpression") is None)
    leaving = Counter(flow.get("sourceRef") for flow in plain)
    return any(count > 1 and kinds.get(source) != "exclusive" for source, count in leaving.items())


def _add_scope(structure: Structure, scope: Element, depth: int) -> tuple[FlowNode, FlowNode] | None:
    """Adds a process, or a sub-process with a gateway at its entry and at its exit, which are returned."""
    if depth > _DEEPEST:
        raise InvalidInput(f"{described(scope)} lies {depth} sub-processes deep; flatten the model")
    entries: dict[str, FlowNode] = {}
    exits: dict[str, FlowNode] = {}
    for element in (child for child in scope if local_name(child) in _TYPES):
        if not (name := element.get("id")):
            raise InvalidInput(f"{described(element)} needs an id")
        is_expanded = local_name(element) == "subProcess" and has_steps(element)
        inner = _add_scope(structure, element, depth + 1) if is_expanded else None
        entries[name], exits[name] = inner or (_add_step(structure, element, node_id(name)),) * 2
    flows = [_flow(element, entries, exits) for element in scope.iterfind("{*}sequenceFlow")]
    flows += _follow_links(entries)
    structure.flows += flows
    for step in exits.values():
        _split_explicitly(structure, step)
    name = node_id(scope.get("id") or "process")
    starts = [step for step in entries.values() if step.type == "start"]
    ends = [step for step in exits.values() if step.type == "end"]
    reached, left = {flow.target for flow in flows}, {flow.source for flow in flows}
    sources = starts or [step for step in entries.values() if step.id not in reached]
    sinks = ends or [step for step in exits.values() if not left & {step.id, f"{step.id}/split"}]
    if depth == 0 and len(starts) == 1:
        entry = starts[0]
    else:
        entry = _add_entry(structure, name, sources, "exclusive" if starts else "parallel", depth)
    if depth > 0:
        return entry, _add_exit(structure, name, sinks, scope)
    if not ends:
        end = structure.add(f"{name}/end", "end")
        structure.flows += [Flow(step.id, end.id) for step in sinks]
    return None


def _add_step(structure: Structure, element: Element, name: str) -> FlowNode:
    kind = local_name(element)
    if kind in ("callActivity", "subProcess"):
        structure.warnings.append(f"The {described(element)} shows no steps, so it counts as one task.")
    if kind == "eventBasedGateway":
        structure.warnings.append(f"The {described(element)} chooses by probability, not by the first event.")
    return structure.add(name, "exclusive" if "link" in _triggers(element) else _TYPES[kind], element)


def _flow(element: Element, entries: dict[str, FlowNode], exits: dict[str, FlowNode]) -> Flow:
    source, target = exits.get(element.get("sourceRef", "")), entries.get(element.get("targetRef", ""))
    if source is None or target is None:
        raise InvalidInput(f"{described(element)} is loose at one end; connect it or remove it")
    return Flow(source.id, target.id, element)


def _follow_links(steps: dict[str, FlowNode]) -> list[Flow]:
    def links(kind: str) -> list[tuple[str | None, FlowNode]]:
        events = ((s, s.element) for s in steps.values() if s.element is not None)
        found = ((s, e.find("{*}linkEventDefinition")) for s, e in events if local_name(e) == kind)
        return [(link.get("name") or step.name, step) for step, link in found if link is not None]

    targets = dict(links("intermediateCatchEvent"))
    return [
        Flow(step.id, targets[name].id) for name, step in links("intermediateThrowEvent") if name in targets
    ]


def _split_explicitly(structure: Structure, step: FlowNode) -> None:
    """Several flows out of an activity run in parallel, unless one of two is the default."""
    is_gateway = step.element is not None and local_name(step.element).endswith("Gateway")
    leaving = structure.leaving(step)
    if is_gateway or step.element is None or len(leaving) < 2:
        return
    drawn = [flow.element for flow in leaving if flow.element is not None]
    conditions = sum(element.find("{*}conditionExpression") is not None for element in drawn)
    has_default = step.element.get("default", "") in [flow.id for flow in leaving]
    if (conditions or has_default) and not (has_default and len(leaving) == 2):
        raise InvalidInput(
            f"{described(step.element)} cannot be simulated: any number of its flows may be taken; "
            "put an exclusive or a parallel gateway after it"
        )
    split = structure.add(f"{step.id}/split", "exclusive" if has_default else "parallel")
    for flow in leaving:
        flow.source = split.id
    structure.flows.append(Flow(step.id, split.id))


def _add_entry(
    structure: Structure, name: str, sources: list[FlowNode], split: NodeType, depth: int
) -> FlowNode:
    entry = structure.add(f"{name}/enter", split if len(sources) > 1 else "exclusive")
    for step in sources:
        step.type = "exclusive" if step.type == "start" else step.type
        structure.flows.append(Flow(entry.id, step.id))
    if depth == 0:
        structure.flows.append(Flow(structure.add(f"{name}/start", "start").id, entry.id))
    return entry


def _add_exit(structure: Structure, name: str, sinks: list[FlowNode], scope: Element) -> FlowNode:
    """A sub-process with no choice in it reaches all of its ends, so its exit waits for them."""
    has_choice = any(
        _TYPES.get(local_name(child)) == "exclusive" and len(structure.leaving(step)) > 1
        for child in scope
        if (step := structure.steps.get(node_id(child.get("id") or "")))
    ) or any(child.get("default") for child in scope)
    joins = not has_choice
    for step in sinks:
        if step.type == "end":
            arriving = sum(flow.target == step.id for flow in structure.flows)
            step.type = "parallel" if joins and arriving > 1 else "exclusive"
    last = structure.add(f"{name}/leave", "parallel" if joins and len(sinks) > 1 else "exclusive")
    structure.flows += [Flow(step.id, last.id) for step in sinks]
    after = structure.add(f"{name}/end", "exclusive", scope)
    structure.flows.append(Flow(last.id, after.id))
    return after


def _separate_duplicate_flows(structure: Structure) -> None:
    """The metagraph has one edge between two nodes, so a second flow gets a node to pass through."""
    seen: Counter[tuple[str, str]] = Counter()
    for flow in list(structure.flows):
        seen[flow.source, flow.target] += 1
        if seen[flow.source, flow.target] > 1:
            via = structure.add(f"{flow.id or len(structure.steps)}/via", "exclusive")
            structure.flows.append(Flow(via.id, flow.target))
            flow.target = via.id
