"""Converts a BPMN process to a flat graph, making implicit gateways and events explicit."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import partial

from app.core.errors import InvalidInput
from app.formats.bpmn import boundaries
from app.formats.bpmn.elements import (
    TYPES,
    NodeType,
    described,
    has_condition,
    has_steps,
    refusal_reason,
    refuse,
    triggers,
)
from app.formats.bpmn.flow_graph import Flow, FlowNode, Fragment, Structure
from app.formats.bpmn.inclusive import replace_inclusive_gateways
from app.formats.bpmn.repetition import add_repeated
from app.formats.bpmn.vocabulary import node_id
from app.formats.files.markup import Element, local_name

_DEEPEST = 20


def read_structure(process: Element, chances: Mapping[str, float]) -> Structure:
    """Flattens a `process` element. Raises `InvalidInput` listing the elements that cannot be simulated.

    `chances` holds the probabilities of those sequence flows for which they are known.
    """
    refuse((element, refusal_reason(element)) for element in process.iter("{*}*"))
    structure = Structure(chances)
    _add_scope(structure, process, depth=0, suffix="")
    boundaries.refuse_cut_branches(structure)
    return structure


def _add_scope(structure: Structure, scope: Element, depth: int, suffix: str) -> Fragment:
    """Adds a process, or a sub-process with a gateway at its entry and at its exit.

    `suffix` follows each id, and tells the instances of a repeated sub-process apart.
    """
    if depth > _DEEPEST:
        raise InvalidInput(f"{described(scope)} lies {depth} sub-processes deep; flatten the model")
    steps_before, flows_before = len(structure.steps), len(structure.flows)
    parts = _add_elements(structure, scope, depth, suffix)
    by_id = {element.get("id", ""): part for element, part in parts.items()}
    flows = [_flow(element, by_id) for element in scope.iterfind("{*}sequenceFlow")] + _follow_links(parts)
    structure.flows += flows
    reached, left = {flow.target for flow in flows}, {flow.source for flow in flows}
    for element, part in parts.items():
        _split_explicitly(structure, part.exit, element)
    name = node_id(scope.get("id") or "process") + suffix
    starts = [part.entry for part in parts.values() if part.entry.type == "start"]
    unreached = [p.entry for e, p in parts.items() if p.entry.id not in reached and not _is_boundary(e)]
    if depth == 0 and len(starts) == 1:
        entry = starts[0]
    else:
        entry = _add_entry(structure, name, starts or unreached, "exclusive" if starts else "parallel", depth)
    if depth > 0:
        boundaries.set_aside(structure, scope, entry, name)
    ends = [part.exit for element, part in parts.items() if local_name(element) == "endEvent"]
    sinks = [step for step in ends if step.type == "end"]
    if not ends:
        sinks = [part.exit for part in parts.values() if part.exit.id not in left]
    structure.cuts += [(parts[e].exit, entry) for e in parts if "terminate" in triggers(e)]
    last = entry
    if depth > 0:
        own = structure.added_since(steps_before)
        last = _add_exit(structure, name, [step for step in sinks if not step.is_aside], scope, own)
    elif not ends:
        end = structure.add(f"{name}/end", "end")
        structure.flows += [Flow(step.id, end.id) for step in sinks]
    replace_inclusive_gateways(structure, entry, structure.added_since(steps_before))
    _separate_duplicate_flows(structure, structure.flows[flows_before:], suffix)
    return Fragment(entry, last)


def _is_boundary(element: Element) -> bool:
    return local_name(element) == "boundaryEvent"


def _add_elements(structure: Structure, scope: Element, depth: int, suffix: str) -> dict[Element, Fragment]:
    parts: dict[Element, Fragment] = {}
    nodes: dict[Element, list[FlowNode]] = {}
    for element in (child for child in scope if local_name(child) in TYPES):
        if not (name := element.get("id")):
            raise InvalidInput(f"{described(element)} needs an id")
        before, instance = len(structure.steps), partial(_add_instance, structure, element, depth, suffix)
        parts[element] = add_repeated(structure, element, node_id(name) + suffix, instance)
        nodes[element] = structure.added_since(before)
    hosts = {element.get("id"): element for element in parts if not _is_boundary(element)}
    events: dict[Element, list[FlowNode]] = defaultdict(list)
    for event in filter(_is_boundary, parts):
        if event.get("attachedToRef") not in hosts:
            raise InvalidInput(f"{described(event)} is attached to no activity; attach it or remove it")
        events[hosts[event.get("attachedToRef")]].append(parts[event].entry)
    for host, own in events.items():
        parts[host] = boundaries.attach(structure, own, parts[host], nodes[host])
    return parts


def _add_instance(structure: Structure, element: Element, depth: int, suffix: str, number: int) -> Fragment:
    """From the second on, ids end in the instance's number, after one `#` for each level of nesting."""
    kind, suffix = local_name(element), f"{suffix}{'#' * (depth + 1)}{number}" if number > 1 else suffix
    if kind == "subProcess" and has_steps(element):
        return _add_scope(structure, element, depth + 1, suffix)
    if kind in ("callActivity", "subProcess"):
        structure.warn(f"The {described(element)} shows no steps, so it counts as one task.")
    if kind == "eventBasedGateway":
        structure.warn(f"The {described(element)} chooses by probability, not by the first event.")
    name = node_id(element.get("id", "")) + suffix
    step = structure.add(name, "exclusive" if "link" in triggers(element) else TYPES[kind], element)
    step.default = element.get("default")
    if kind in ("endEvent", "intermediateThrowEvent"):
        return boundaries.add_throw(structure, step, element)
    return Fragment(step, step)


def _flow(element: Element, parts: dict[str, Fragment]) -> Flow:
    source, target = parts.get(element.get("sourceRef", "")), parts.get(element.get("targetRef", ""))
    if source is None or target is None:
        raise InvalidInput(f"{described(element)} is loose at one end; connect it or remove it")
    return Flow(source.exit.id, target.entry.id, element)


def _follow_links(parts: dict[Element, Fragment]) -> list[Flow]:
    def links(kind: str) -> list[tuple[str | None, FlowNode]]:
        found = (
            (p.entry, e.find("{*}linkEventDefinition")) for e, p in parts.items() if local_name(e) == kind
        )
        return [(link.get("name") or step.name, step) for step, link in found if link is not None]

    targets = dict(links("intermediateCatchEvent"))
    return [
        Flow(step.id, targets[name].id) for name, step in links("intermediateThrowEvent") if name in targets
    ]


def _split_explicitly(structure: Structure, step: FlowNode, element: Element) -> None:
    """Of several flows out of an activity, the plain ones are all taken, and the others on their terms."""
    leaving = structure.leaving(step)
    if local_name(element).endswith("Gateway") or len(leaving) < 2:
        return
    default = [flow for flow in leaving if flow.id == element.get("default", "")]
    plain = [flow for flow in leaving if flow not in default and not has_condition(flow.element)]
    kind: NodeType = "parallel" if plain == leaving else "inclusive"
    if default and (len(leaving) == 2 or len(plain) == len(leaving) - 1):
        kind, plain = "exclusive", []  # the modeller left the conditions out
    split = structure.add(f"{step.id}/split", kind)
    structure.connect(step, split)
    for flow in leaving:
        flow.source = split.id
    if kind != "inclusive":
        return
    if not default:
        for flow in plain:
            flow.parameters = {"probability": 1.0}
        return
    choice = split
    if plain:
        split.type, choice = "parallel", structure.add(f"{step.id}/choose", "inclusive")
        structure.connect(split, choice)
    choice.default = default[0].id
    for flow in leaving:
        flow.source = split.id if flow in plain else choice.id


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


def _add_exit(
    structure: Structure, name: str, sinks: list[FlowNode], scope: Element, steps: list[FlowNode]
) -> FlowNode:
    """A sub-process is left when every branch that was started has ended, as at an inclusive join."""
    splits = {step.type for step in steps if len(structure.leaving(step)) > 1}
    has_choice = bool(splits - {"parallel"}) or any(step.type == "timer" for step in steps)
    is_mixed = has_choice and bool(splits - {"exclusive"})
    last = structure.add(f"{name}/leave", "exclusive" if has_choice or len(sinks) < 2 else "parallel")
    last.type = "inclusive" if is_mixed else last.type
    for step in sinks:
        arriving = structure.arriving(step)
        if step.type == "end" and is_mixed and "terminate" not in triggers(step.element):
            del structure.steps[step.id]  # the join needs each branch by itself
            for flow in arriving:
                flow.target = last.id
            continue
        if step.type == "end":
            step.type = "parallel" if not has_choice and len(arriving) > 1 else "exclusive"
        structure.connect(step, last)
    after = structure.add(f"{name}/end", "exclusive", scope)
    structure.connect(last, after)
    return after


def _separate_duplicate_flows(structure: Structure, flows: list[Flow], suffix: str) -> None:
    """The metagraph has one edge between two nodes, so a second flow gets a node to pass through."""
    seen: Counter[tuple[str, str]] = Counter()
    for flow in flows:
        seen[flow.source, flow.target] += 1
        if seen[flow.source, flow.target] > 1:
            name = f"{flow.id}{suffix}/via" if flow.id else f"{flow.target}/via-{len(structure.steps)}"
            via = structure.add(name, "exclusive")
            structure.flows.append(Flow(via.id, flow.target))
            flow.target = via.id
