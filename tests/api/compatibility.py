"""What a newer OpenAPI document takes away from an older one. Additions take nothing away.

`python -m tests.api.compatibility` refreshes docs/openapi.json, unless that would hide a broken promise.
"""

import json
import sys
from math import inf
from pathlib import Path

COMMITTED = Path(__file__).parents[2] / "docs" / "openapi.json"
_FLOORS = ("minimum", "exclusiveMinimum", "minLength", "minItems")
_CEILINGS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems")


def broken_promises(old, new):
    schemas = _Schemas(old, new)
    for name in sorted(old["components"]["schemas"].keys() - new["components"]["schemas"].keys()):
        yield f"the schema {name} is gone"
    for path, operations in old["paths"].items():
        for method, was in operations.items():
            now = new["paths"].get(path, {}).get(method)
            for fault in _operation(was, now, schemas) if now else ["is gone"]:
                yield f"{method.upper()} {path} {fault}"


def _operation(was, now, schemas):
    if was["operationId"] != now["operationId"]:
        yield "has another operationId"
    if was.get("x-role") not in ("admin", now.get("x-role")) and now.get("x-role") not in (None, "read"):
        yield "takes another role"
    yield from schemas.compare(_request(was), _request(now), "request", sent=True)
    yield from schemas.compare(_responses(was), _responses(now), "response", sent=False)


def _object(properties, required=()):
    return {"type": "object", "properties": properties, "required": list(required)}


def _content(part):
    return _object({media: entry.get("schema", {}) for media, entry in part.get("content", {}).items()})


def _request(operation):
    parts = {f"{one['in']}:{one['name']}": one for one in operation.get("parameters", ())}
    if body := operation.get("requestBody"):
        parts["body"] = body | {"schema": _content(body)}
    required = (name for name, part in parts.items() if part.get("required"))
    return _object({name: part["schema"] for name, part in parts.items()}, required)


def _responses(operation):
    return _object({status: _content(response) for status, response in operation["responses"].items()})


class _Schemas:
    def __init__(self, old, new):
        self._old, self._new, self._open = old, new, set()

    def compare(self, was, now, where, sent):
        """What could be sent must still be taken, and what was received must still come."""
        pair = was.get("$ref"), now.get("$ref"), sent
        if pair[0] and pair in self._open:  # a schema that holds itself
            return []
        self._open.add(pair)
        olds, news, faults = _variants(was, self._old), _variants(now, self._new), []
        for old in olds:
            attempts = [list(self._one(old, new, where, sent)) for new in news]
            if sent or old.get("type") != "null":
                faults += min(
                    attempts, key=lambda found: (any(f.startswith(f"{where} ") for f in found), len(found))
                )
        types = {old.get("type") for old in olds}
        if not sent and None not in types:
            strange = {new.get("type") for new in news} - types - {"integer" if "number" in types else ""}
            faults += [f"{where} may now be {kind}" for kind in strange]
        self._open.discard(pair)
        return faults

    def _one(self, old, new, where, sent):
        narrow, wide = (old, new) if sent else (new, old)
        if wide.get("type") not in (None, narrow.get("type"), narrow.get("type") == "integer" and "number"):
            yield f"{where} is no longer {old.get('type')}"
            return
        if sent and _is_stricter(old, new):
            yield f"{where} takes fewer values"
        for name in set(wide.get("required", ())) - set(narrow.get("required", ())):
            yield f"{where}.{name} is now {'required' if sent else 'optional'}"
        for name, schema in old.get("properties", {}).items():
            if name in new.get("properties", {}):
                yield from self.compare(schema, new["properties"][name], f"{where}.{name}", sent)
            else:
                yield f"{where}.{name} is gone"
        for inner in ("items", "additionalProperties"):
            if isinstance(old.get(inner), dict) and isinstance(new.get(inner), dict):
                yield from self.compare(old[inner], new[inner], f"{where}[]", sent)


def _variants(schema, document):
    if "$ref" in schema:
        return _variants(document["components"]["schemas"][schema["$ref"].rpartition("/")[2]], document)
    members = schema.get("anyOf") or schema.get("oneOf")
    return [one for member in members for one in _variants(member, document)] if members else [schema]


def _is_stricter(old, new):
    was, now = (schema.get("enum", [schema["const"]] if "const" in schema else None) for schema in (old, new))
    return (
        any(new.get(bound, -inf) > old.get(bound, -inf) for bound in _FLOORS)
        or any(new.get(bound, inf) < old.get(bound, inf) for bound in _CEILINGS)
        or any(new.get(rule) not in (None, old.get(rule)) for rule in ("pattern", "format"))
        or (now is not None and (was is None or any(value not in now for value in was)))
    )


if __name__ == "__main__":
    from app.api.application import openapi_document

    document = json.loads(json.dumps(openapi_document()))
    if COMMITTED.exists() and (broken := list(broken_promises(json.loads(COMMITTED.read_text()), document))):
        sys.exit("\n".join([*broken, f"To break these promises on purpose, delete {COMMITTED.name} first."]))
    COMMITTED.write_text(json.dumps(document, indent=1) + "\n")
