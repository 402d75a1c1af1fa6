import re
from itertools import product
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from app.live.topics import TopicRule, TopicRules, covering
from app.services.live.topics import check_rules, readings_of
from tests.building import MONDAY

TOPICS = ["/".join(levels) for depth in (1, 2, 3, 4) for levels in product(["a", "b", "$c"], repeat=depth)]
FILTERS = st.builds(
    lambda levels, last: "/".join([*levels, last]),
    st.lists(st.sampled_from(["a", "b", "$c", "+"]), max_size=2),
    st.sampled_from(["a", "b", "+", "#"]),
)


@given(st.sets(FILTERS, max_size=5))
@settings(max_examples=40, derandomize=True, deadline=None)
def test_rules_match_as_paho_does_and_subscriptions_cover_each_topic_once(filters):
    rules, cover = [TopicRule(topic=one, target="event") for one in filters], covering(filters)
    for topic in TOPICS:
        matches = [topic_matches_sub(rule.filter, topic) for rule in rules]
        assert [rule.match(topic) is not None for rule in rules] == matches
        assert any(matches) <= sum(topic_matches_sub(one, topic) for one in cover) <= 1


def read(rule, topic, payload):
    readings = readings_of([TopicRule(**rule)], topic, payload, MONDAY)
    return [reading.item.model_dump(exclude_none=True) for reading in readings]


def test_the_rules_in_the_guide_do_what_it_says():
    guide = (Path(__file__).parents[2] / "docs/guides/live.md").read_text()
    rules = TopicRules.model_validate_json(re.search(r'```json\n(\{\s*"rules".*?)```', guide, re.DOTALL)[1])
    check_rules(rules)
    examples = re.findall(r"^\| `(\S+/\S+)` \| `(.+?)` \| `(\w+)`:", guide, re.MULTILINE)
    assert len(examples) == len(rules.rules)
    for topic, payload, target in examples:
        assert [r.target.name for r in readings_of(rules.rules, topic, payload.encode(), MONDAY)] == [target]


def test_a_bare_payload_is_the_main_field_as_written():
    assert read({"topic": "rfid/{activity}", "target": "event"}, "rfid/Pack", b"\xef\xbb\xbf1.10\n") == [
        {"order_id": "1.10", "activity": "Pack", "completed_at": MONDAY}
    ]


def test_the_path_of_a_field_can_be_the_whole_payload():
    rule = {"topic": "{agent}/wear", "target": "processing_time", "fields": {"factor": "$"}}
    assert read(rule, "m3/wear", b"1.5") == [{"type": "processing_time", "agent": "m3", "factor": 1.5}]


def test_codes_are_translated_in_each_entry_of_a_list():
    rule = {
        "topic": "plc/{target}",
        "fields": {"agent": "tags.0", "status": "run"},
        "values": {"status": {"true": "up", "0": "down"}},
    }
    found = read(rule, "plc/agent_status", b'[{"tags": ["m1"], "run": true}, {"tags": ["m2"], "run": 0}]')
    assert [(entry["agent"], entry["status"]) for entry in found] == [("m1", "up"), ("m2", "down")]


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ({"topic": "a/machine_{agent}", "target": "staffing"}, "whole level"),
        ({"topic": "a/#/b", "target": "staffing"}, "last level"),
        ({"topic": "a/{agnet}", "target": "staffing"}, "unknown field 'agnet'; the nearest are 'agent'"),
        ({"topic": "a", "target": "staff"}, "unknown target 'staff'"),
        ({"topic": "a"}, "either `target`"),
    ],
)
def test_a_faulty_rule_is_refused(rule, cause):
    with pytest.raises(ValueError, match=cause):
        check_rules(TopicRules(rules=[rule]))
