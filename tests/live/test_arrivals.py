from app.live.topics import TopicRule
from app.services.live.topics import readings_of
from tests.building import at


def test_a_message_gives_an_arrival_its_attributes_and_lines():
    payload = b'{"attributes": {"kg": 2, "note": ""}, "items": [{"product": "A", "quantity": 3}]}'
    rule = TopicRule(topic="orders/{id}", target="arrival", fields={"lines": "items"})
    [(_, arrival, _)] = readings_of([rule], "orders/7", payload, at(0))
    assert (arrival.id, arrival.attributes, arrival.lines[0].quantity) == ("7", {"kg": 2}, 3)
