"""The namespaces, id encoding and parameter extension element that the BPMN reader and writer share."""

import re

from app.formats.files.markup import xml_safe

BPMN = "http://www.omg.org/spec/BPMN/20100524/MODEL"
OWN = "urn:ordertwin:bpmn:1"
PARAMETERS = f"{{{OWN}}}parameters"
"""An extension element whose text is the JSON of a node, an edge or the rest of the model."""

OWN_PREFIX = "ot-"


def xml_id(name: str) -> str:
    """A node's id may be any text; a BPMN id may not."""
    if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_.-]*", name) and not name.startswith(OWN_PREFIX):
        return name
    return f"{OWN_PREFIX}id-{name.encode().hex()}"


def node_id(element_id: str) -> str:
    match = re.fullmatch(f"{OWN_PREFIX}id-((?:[0-9a-f]{{2}})+)", element_id)
    return bytes.fromhex(match[1]).decode(errors="replace") if match else element_id


def label(text: str | None) -> str | None:
    """Without the line breaks that made it fit its box, so that it matches an event's activity."""
    return " ".join(xml_safe(text or "").split()) or None
