"""What each BPMN element means to the simulation, and which elements are refused."""

import json
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Literal

from app.core.errors import InvalidInput
from app.formats.bpmn.vocabulary import PARAMETERS, label
from app.formats.files.markup import Element, line_of, local_name

NodeType = Literal["start", "end", "task", "delay", "timer", "parallel", "exclusive", "inclusive"]
"""The model's types, and `inclusive`, which the import replaces with the other two gateways."""

_TASKS = {"task", "userTask", "manualTask", "serviceTask", "scriptTask", "sendTask", "receiveTask"}
TYPES: dict[str, NodeType] = {
    **dict.fromkeys([*_TASKS, "businessRuleTask", "callActivity", "subProcess"], "task"),
    "startEvent": "start",
    "endEvent": "end",
    "intermediateCatchEvent": "delay",
    "intermediateThrowEvent": "exclusive",
    "boundaryEvent": "timer",
    "exclusiveGateway": "exclusive",
    "eventBasedGateway": "exclusive",
    "parallelGateway": "parallel",
    "inclusiveGateway": "inclusive",
}
_REFUSED = {
    "complexGateway": "its rule is free text; use exclusive, inclusive and parallel gateways",
    "adHocSubProcess": "its tasks have no order; connect them in an ordinary sub-process",
    "transaction": "it can be rolled back; use an ordinary sub-process",
    **dict.fromkeys(["choreographyTask", "implicitThrowEvent"], "it is no step of a process; remove it"),
}
_LISTED = 20


def has_steps(scope: Element) -> bool:
    return any(local_name(child) in TYPES or local_name(child) in _REFUSED for child in scope)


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


def triggers(event: Element | None) -> set[str]:
    names = map(local_name, () if event is None else event)
    return {name.removesuffix("EventDefinition") for name in names if name.endswith("EventDefinition")}


def flag(element: Element, name: str, default: bool = False) -> bool:
    return element.get(name, str(default)).strip().lower() in ("true", "1")


def is_interrupting(boundary: Element) -> bool:
    """An error always interrupts, whatever the exporter wrote."""
    return flag(boundary, "cancelActivity", True) or bool(triggers(boundary) & {"error", "cancel"})


def has_condition(flow: Element | None) -> bool:
    """Whether a sequence flow is taken only on some terms."""
    return flow is not None and flow.find("{*}conditionExpression") is not None


def refuse(reasons: Iterable[tuple[Element, str | None]]) -> None:
    """Raises `InvalidInput` listing the elements that have a reason."""
    refusals = list(dict.fromkeys(f"{described(element)}: {why}" for element, why in reasons if why))
    if refusals:
        more = f"; and {len(refusals) - _LISTED} more" if len(refusals) > _LISTED else ""
        raise InvalidInput(f"these elements cannot be simulated: {'. '.join(refusals[:_LISTED])}{more}")


def refusal_reason(element: Element) -> str | None:
    kind, scope = local_name(element), element.getparent()
    if scope is None or local_name(scope) not in ("process", "subProcess"):
        return None
    if kind not in TYPES:
        return _REFUSED.get(kind)
    if flag(element, "triggeredByEvent"):
        return "it can start at any moment; draw it as a boundary event or a branch of an exclusive gateway"
    if flag(element, "isForCompensation") or "compensate" in triggers(element):
        return "it undoes earlier work; draw the undoing as ordinary tasks"
    if {element.get("startQuantity", "1"), element.get("completionQuantity", "1")} - {"0", "1"}:
        return "it takes or gives several tokens; use a parallel gateway"
    return None
