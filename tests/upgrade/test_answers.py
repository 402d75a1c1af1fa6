"""The comparison that the upgrade tests rest on can fail."""

import httpx
import pytest

from tests.upgrade.answers import content_of, losses

JSON, CSV, XML = "application/json", "text/csv", "application/xml"


@pytest.mark.parametrize(
    ("media_type", "old", "new", "is_whole"),
    [
        (JSON, '{"a": [{"b": 1}]}', '{"a": [{"b": 1, "c": 2}], "d": 3}', True),
        (JSON, '{"warnings": ["a"]}', '{"warnings": ["b", "a"]}', True),
        (JSON, '{"warnings": ["a"]}', '{"warnings": ["b"]}', False),
        (JSON, '{"a": [{"b": null}]}', '{"a": [{}]}', False),
        (JSON, '{"a": [1, 2]}', '{"a": [1]}', False),
        (JSON, '{"a": 0.5}', '{"a": 0.500001}', False),
        (JSON, '{"a": {}}', '{"a": null}', False),
        (CSV, "a\n1\n", "b,a\n2,1\n", True),
        (CSV, "a\n1\n", "a\n2\n", False),
        (XML, '<a><b c="1"/></a>', '<a><d/><b c="1" e="2"/></a>', True),
        (XML, "<a><b>1</b><b>1</b></a>", "<a><b>1</b></a>", False),
    ],
)
def test_an_addition_is_no_loss_and_any_other_change_is(media_type, old, new, is_whole):
    was, now = (
        content_of(httpx.Response(200, text=text, headers={"content-type": media_type}))
        for text in (old, new)
    )
    assert (not list(losses(was, now))) == is_whole
