"""Converts boundary events, and the events that throw to them, to timers and flows."""

from itertools import pairwise

import networkx as nx

from app.formats.bpmn.elements import described, is_interrupting, refuse, triggers
from app.formats.bpmn.flow_graph import FlowNode, Fragment, Structure
from app.formats.files.markup import Element, local_name

_THROWN = {"error", "cancel", "escalation"}


def add_throw(structure: Structure, step: FlowNode, event: Element) -> Fragment:
    """Notes where an end or throw event leads. An end that a boundary event catches is no end any more."""
    catcher, is_end = _catcher(event), local_name(event) == "endEvent"
    if catcher is None:
        if is_end and triggers(event) & {"error", "cancel"}:
            step.is_aside = True  # it ends the order, not its sub-process
            structure.cuts.append((step, None))
        return Fragment(step, step)
    if is_interrupting(catcher):
        refuse([(event, None if is_end else "it interrupts its own sub-process; make it an end event")])
        step.type = "exclusive"
        structure.throws.setdefault(catcher, []).append(step)
        return Fragment(step, step)
    entry, split = (
        structure.add(f"{step.id}/reach", "exclusive"),
        structure.add(f"{step.id}/throw", "parallel"),
    )
    structure.connect(entry, split)
    structure.connect(split, step)
    structure.throws.setdefault(catcher, []).append(split)
    return Fragment(entry, step)


def _catcher(event: Element) -> Element | None:
    """The nearest boundary event for what is thrown: one that names it, or else one that names nothing."""
    for kind in sorted(triggers(event) & _THROWN):
        for scope in event.iterancestors("{*}subProcess"):
            siblings = scope.iterfind("../{*}boundaryEvent")
            own = [e for e in siblings if e.get("attachedToRef") == scope.get("id") and kind in triggers(e)]
            by_code = {_code(boundary, kind): boundary for boundary in reversed(own)}
            thrown = _code(event, kind)
            if found := [by_code[code] for code in (thrown, None) if code in by_code]:
                return found[0]
            if len(own) == 1 and not _is_coded(own[0], kind):
                return own[0]
    return None


def _declaration(event: Element, kind: str) -> Element | None:
    references = {child.get(f"{kind}Ref") for child in event.iterfind(f"{{*}}{kind}EventDefinition")}
    declared = event.getroottree().getroot().iterfind(f"{{*}}{kind}")
    return next((element for element in declared if element.get("id") in references), None)


def _code(event: Element, kind: str) -> str | None:
    declared = _declaration(event, kind)
    return None if declared is None else declared.get(f"{kind}Code") or declared.get("id")


def _is_coded(event: Element, kind: str) -> bool:
    """Some modellers declare a blank error for each event, which then matches any."""
    declared = _declaration(event, kind)
    return declared is not None and bool(declared.get(f"{kind}Code"))


def attach(structure: Structure, events: list[FlowNode], host: Fragment, nodes: list[FlowNode]) -> Fragment:
    """Attaches boundary events to an activity that consists of `nodes`, and returns it with its new exit."""
    failures = []
    for step in events:
        assert step.element is not None
        event, interrupts = step.element, is_interrupting(step.element)
        if throwers := structure.throws.pop(event, []):
            step.type = "exclusive"
            for thrower in throwers:
                structure.connect(thrower, step)
                structure.cuts += [(thrower, host.entry)] if interrupts else []
        elif interrupts and triggers(event) & _THROWN:
            step.type = "exclusive"
            failures.append(step)
        else:
            step.attached_to = _main_flow(structure, host, nodes)
            _warn_of_timer(structure, event)
    if not failures:
        return host
    outcome, success = (structure.add(f"{host.exit.id}/{end}", "exclusive") for end in ("outcome", "success"))
    structure.connect(host.exit, outcome)
    for step in (success, *failures):
        structure.connect(outcome, step)
    return Fragment(host.entry, success)


def _main_flow(structure: Structure, host: Fragment, nodes: list[FlowNode]) -> list[str]:
    """The activity's nodes, its entry first, without its ends and side branches."""
    inside = [node.id for node in nodes if node.type != "end" and not node.is_aside]
    reached = nx.descendants(structure.digraph().subgraph([host.entry.id, *inside]), host.entry.id)
    return [host.entry.id, *(name for name in inside if name in reached)]


def _warn_of_timer(structure: Structure, event: Element) -> None:
    if "timer" not in triggers(event):
        structure.warn(
            f"The {described(event)} counts as a timer. Events do not teach its duration, so set it."
        )
    elif (
        not is_interrupting(event) and (event.findtext("{*}timerEventDefinition/{*}timeCycle") or "").strip()
    ):
        structure.warn(f"The {described(event)} expires once, and does not repeat.")


def set_aside(structure: Structure, scope: Element, entry: FlowNode, name: str) -> None:
    """Leads each branch that a sub-process's non-interrupting events start to an end of the whole order."""
    own = [s for s in structure.steps.values() if s.element is not None and s.element.getparent() is scope]
    events = [step for step in own if _starts_side_branch(step) and not step.is_aside]
    if not events:
        return
    graph = structure.digraph()
    beside = {node for step in events for node in (step.id, *nx.descendants(graph, step.id))}
    graph.remove_nodes_from(step.id for step in events)
    beside -= nx.descendants(graph, entry.id)
    end = structure.add(f"{name}/aside", "end")
    for step in (structure.steps[node] for node in sorted(beside)):
        step.is_aside, leaving = True, structure.leaving(step)
        for flow in leaving:
            if flow.target not in beside and structure.steps[flow.target].type == "end":
                flow.target = end.id
        if not leaving and step.type != "end":
            structure.connect(step, end)
    end.is_aside = True
    if not structure.arriving(end):
        del structure.steps[end.id]
    structure.warn(f"The {described(scope)} does not wait for its side branches; the order does.")


def _starts_side_branch(step: FlowNode) -> bool:
    event = step.element
    return event is not None and local_name(event) == "boundaryEvent" and not is_interrupting(event)


def refuse_cut_branches(structure: Structure) -> None:
    """Refuses the events that end a scope at once while another of its branches may be under way."""
    if not structure.cuts:
        return
    graph = structure.digraph()
    start = next(step for step in structure.steps.values() if step.type == "start")

    def other_branches(step: FlowNode, entry: FlowNode) -> int:
        if not nx.has_path(graph, entry.id, step.id):
            return 0
        count = 0
        for before, after in pairwise(nx.shortest_path(graph, entry.id, step.id)):
            if structure.steps[before].type == "parallel":
                count += graph.out_degree(before) - graph.in_degree(before)
            count += bool(structure.steps[after].attached_to) and _starts_side_branch(structure.steps[after])
        return count

    refuse(
        (step.element, "it cuts parallel branches short; merge them first")
        for step, entry in structure.cuts
        if step.element is not None and other_branches(step, entry or start) > 0
    )
