"""Adds a curl example to each operation of the OpenAPI document."""

import json
import shlex
from typing import Any

_SERVER = "http://127.0.0.1:8000"
_IN_PATH = {
    "twin": "demo",
    "id": "6f1c2d34-58a9-4b7e-9c01-2d3e4f5a6b7c",
    "order": "SO-7",
    "agent": "credit",
    "name": "nightly",
    "graph": "job_flow",
}


def add_example_call(path: str, method: str, operation: dict[str, Any], schemas: dict[str, Any]) -> None:
    for parameter in operation.get("parameters", ()):
        if parameter["in"] == "path":
            parameter["example"] = _IN_PATH[parameter["name"]]
    words = ["curl", "-X", method.upper(), _SERVER + path.format_map(_IN_PATH), *_body(operation, schemas)]
    operation["x-codeSamples"] = [{"lang": "Shell", "source": shlex.join(words)}]


def _body(operation: dict[str, Any], schemas: dict[str, Any]) -> list[str]:
    for media_type, content in operation.get("requestBody", {}).get("content", {}).items():
        schema = content.get("schema", {})
        references = [one["$ref"] for one in (schema, *schema.get("anyOf", ())) if "$ref" in one]
        examples = [
            *(example["value"] for example in content.get("examples", {}).values()),
            *([content["example"]] if "example" in content else ()),
            *schema.get("examples", ()),
            *(one for name in references for one in schemas[name.rpartition("/")[2]].get("examples", ())),
        ]
        if examples:
            text = examples[0] if isinstance(examples[0], str) else json.dumps(examples[0])
            return ["-H", f"Content-Type: {media_type}", "--data-binary", text]
    return []
