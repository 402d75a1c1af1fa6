"""Rewrites what exporters do in their own ways into the one form that the reader expects."""

from copy import deepcopy

from app.formats.files.markup import Element, local_name

_REFERENCES = ("attachedToRef", "processRef", "bpmnElement", "errorRef", "escalationRef")


def normalise(definitions: Element) -> None:
    """Changes the document in place."""
    by_id = {element.get("id"): element for element in definitions.iter("{*}*") if element.get("id")}

    def local(reference: str) -> str:
        """A reference may be a qualified name."""
        return reference if reference in by_id else reference.strip().rpartition(":")[2]

    for element in definitions.iter("{*}*"):
        for name in _REFERENCES:
            if reference := element.get(name):
                element.set(name, local(reference))
    for element in list(definitions.iter("{*}eventDefinitionRef")):
        shared = by_id.get(local(element.text or ""))
        if shared is not None and local_name(shared).endswith("EventDefinition"):
            element.addnext(deepcopy(shared))
    for flow in list(definitions.iter("{*}sequenceFlow")):  # ADONIS lists one pool's flows in another
        ends = [by_id.get(flow.get(end)) for end in ("sourceRef", "targetRef")]
        scope, other = (None if end is None else end.getparent() for end in ends)
        is_misplaced = scope is other and scope is not flow.getparent()
        if scope is not None and is_misplaced and flow not in (scope, *scope.iterancestors()):
            scope.append(flow)
