from concurrent.futures import ThreadPoolExecutor

import pytest

BEGUN = {"order_id": "007", "activity": "Check", "agent": "Zoë", "started_at": "2024-01-05T09:00:00Z"}
ENDED = BEGUN | {"completed_at": "2024-01-05T09:30:00.000001Z"}


def post(client, twin, *events):
    return client.post(f"/v1/twins/{twin}/events", json={"events": events})


def stored(client, twin, **query):
    events = client.get(f"/v1/twins/{twin}/events", params=query).json()["events"]
    return [{name: value for name, value in event.items() if value is not None} for event in events]


@pytest.mark.parametrize("reports", [(BEGUN, ENDED, BEGUN), (ENDED, BEGUN, ENDED)])
def test_an_end_completes_an_event_in_any_order(client, twin, reports):
    receipts = [post(client, twin, report).json() for report in reports]
    assert receipts[-1] == {"events": 0, "orders": 0, "duplicates": 1}
    assert stored(client, twin) == [ENDED]


def test_senders_at_once_store_an_event_once(client, twin):
    with ThreadPoolExecutor(6) as pool:
        assert sum(pool.map(lambda _: post(client, twin, ENDED).json()["events"], range(6))) == 1
    assert stored(client, twin) == [ENDED]


@pytest.mark.parametrize("name", ["\\.", "a,b", '"', "line\nbreak", "\\N", "NULL", "%s {x}", "'; --", " a "])
def test_any_name_stays_as_it_is(client, twin, name):
    event = ENDED | {"order_id": name, "activity": name, "agent": name, "attributes": {name: name}}
    assert [post(client, twin, event).json()["events"] for _ in range(2)] == [1, 0]
    assert stored(client, twin, order_id=name) == [event]


def test_one_bad_event_is_named_and_none_is_stored(client, twin):
    response = post(client, twin, ENDED, BEGUN | {"completed_at": "soon"}, BEGUN | {"actor": "x"})
    assert [fault["field"] for fault in response.json()["errors"]] == [
        "events[1].completed_at",
        "events[2].actor",
    ]
    assert stored(client, twin) == []


def test_no_events_are_no_fault(client, twin):
    assert post(client, twin).json() == {"events": 0, "orders": 0, "duplicates": 0}


def test_pages_hold_every_event_once(client, twin):
    post(client, twin, *(ENDED | {"order_id": str(n)} for n in range(5)))
    pages = [client.get(f"/v1/twins/{twin}/events?limit=2").json()]
    while cursor := pages[-1]["next_cursor"]:
        pages.append(client.get(f"/v1/twins/{twin}/events?limit=2&cursor={cursor}").json())
    assert [[event["order_id"] for event in page["events"]] for page in pages] == [
        ["0", "1"],
        ["2", "3"],
        ["4"],
    ]


@pytest.mark.parametrize("form", ["csv", "xes", "ocel"])
def test_an_export_imports_again_equal(client, twin, run_job, form):
    route = f"/v1/twins/{twin}/events/export?format={form}"
    assert client.get(route).is_success  # also while there is nothing
    events = [
        ENDED | {"attributes": {"note": "=1+1"}},
        BEGUN | {"order_id": "8", "started_at": "2024-01-06T09:00:00Z"},
    ]
    post(client, twin, *events)
    client.put(f"/v1/twins/{twin}-copy")
    run_job(f"{twin}-copy", "imports", content=client.get(route).content)
    assert sorted(stored(client, f"{twin}-copy"), key=lambda event: event["order_id"]) == events


def test_an_export_can_show_an_earlier_instant(client, twin):
    post(client, twin, ENDED)
    text = client.get(f"/v1/twins/{twin}/events/export?as_of=2024-01-05T09:10:00Z").text
    assert "09:00:00" in text and "09:30:00" not in text
