import json
from typing import Annotated, Literal

import pytest
from fastapi import FastAPI
from pydantic import Field, create_model

from app.api.application import openapi_document
from tests.api.compatibility import COMMITTED, broken_promises


def test_nothing_that_the_committed_document_promises_is_taken_away():
    current = json.loads(json.dumps(openapi_document()))
    assert list(broken_promises(json.loads(COMMITTED.read_text()), current)) == [], (
        "to break a promise on purpose: rm docs/openapi.json && python -m tests.api.compatibility"
    )


def document(asked=None, answered=None, path="/quotes"):
    size, rule = (Annotated[int, Field(le=10)], 1), (Literal["a", "b"] | None, None)
    fields = {
        "Ask": {"size": size, "rule": rule} | (asked or {}),
        "Say": {"at": (list[str], ...)} | (answered or {}),
    }
    ask, say = (create_model(name, **{k: v for k, v in own.items() if v}) for name, own in fields.items())
    app = FastAPI()

    @app.post(path)
    def quote(body: ask) -> say: ...

    return app.openapi()


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"asked": {"more": (int, 0)}, "answered": {"more": (int, ...)}}, None),
        ({"asked": {"size": (float | str, 1), "rule": (Literal["a", "b", "c"] | None, None)}}, None),
        ({"path": "/promises"}, "/quotes is gone"),
        ({"asked": {"size": None}}, "size is gone"),
        ({"asked": {"more": (int, ...)}}, "more is now required"),
        ({"asked": {"size": (Annotated[int, Field(le=9)], 1)}}, "size takes fewer values"),
        ({"asked": {"rule": (Literal["a"] | None, None)}}, "rule"),
        ({"asked": {"rule": (Literal["a", "b"], "a")}}, "rule is no longer null"),
        ({"answered": {"at": None}}, "at is gone"),
        ({"answered": {"at": (list[int], ...)}}, "at[] is no longer string"),
        ({"answered": {"at": (list[str | None], ...)}}, "at[] may now be null"),
    ],
)
def test_a_break_is_told_from_an_addition(change, fault):
    found = " ".join(broken_promises(document(), document(**change)))
    assert fault in found if fault else not found
