"""Mends what would make a client generator drop or garble parts of the OpenAPI document."""

from collections.abc import Iterator
from typing import Any


def suit_generators(document: dict[str, Any]) -> None:
    """Changes annotations alone: no schema's name, and nothing that a request or a response may hold."""
    for name, schema in document["components"]["schemas"].items():
        schema["title"] = _class_name(name, schema.get("title", name))
        for field in schema.get("properties", {}).values():
            if isinstance(field.get("default"), dict) and any("$ref" in part for part in _parts(field)):
                del field["default"]  # generators cannot make an object of it; its own fields have theirs


def _class_name(name: str, title: str) -> str:
    """Generators name a class after its title, and drop the second one that has the same."""
    *modules, _ = name.split("__")
    prefix = modules[-1].title().replace("_", "") if modules else ""
    return (title if prefix == title else prefix + title) + ("Output" if name.endswith("-Output") else "")


def _parts(schema: dict[str, Any]) -> Iterator[dict[str, Any]]:
    yield schema
    for member in (*schema.get("anyOf", ()), *schema.get("oneOf", ())):
        yield from _parts(member)
