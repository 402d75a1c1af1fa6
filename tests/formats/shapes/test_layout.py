"""Made-up exports whose headers say little or mislead. Finnish stands for any unknown language."""

import random
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from app.core.errors import InvalidInput
from app.formats import ReadOptions, read_log, read_orders
from app.process.log import terms_in

START, NOW = datetime(2024, 1, 1), datetime(2024, 3, 1)  # noqa: DTZ001


def table(header, rows_of, orders=180):
    """An order every eight hours. `rows_of` gets its number, its release and a source of chance."""
    draw = random.Random(1)
    rows = (row for n in range(orders) for row in rows_of(n, START + timedelta(hours=8 * n), draw))
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]).encode()


def past(instant, days=0):
    """Empty if it is still to come."""
    return instant + timedelta(days) if instant + timedelta(days) <= NOW else ""


def tickets(n, at, draw):
    closed = past(at, draw.randint(1, 9))
    yield f"C{draw.randrange(70)}", draw.randrange(99_999), f"T-{n}", "Done" if closed else "Open", at, closed


@pytest.mark.parametrize(
    "header",
    [
        "Customer No,Amount,Permit Id,Status,Applied,Issued",
        "Asiakas,Summa,Tunnus,Tila,Avattu,Suljettu",
        "Name,Total,BookingID,Status,Booked,Closed",
        "得意先,金額,受付番号,状態,受付日,完了日",
    ],
)
def test_the_id_is_the_code_that_tells_the_rows_apart(header):
    headers = header.split(",")
    reading = read_log(table(header, tickets))
    assert (reading.columns["order_id"], reading.milestones) == (headers[2], headers[4:])
    assert f"{headers[2]!r} for order_column" in reading.warnings[0]


def test_neither_an_amount_nor_a_customer_nor_a_row_number_passes_for_a_missing_id():
    def row(n, at, draw):
        yield n, f"C{draw.randrange(70)}", draw.randrange(99_999), draw.randrange(3000), at, past(at, 2)

    with pytest.raises(InvalidInput, match="no column for order_id"):
        read_log(table(",Asiakas,Summa,Depot id,Avattu,Suljettu", row))


def test_a_known_header_over_a_category_is_no_id():
    content = table("Job,Viite,Booked,Done", lambda n, at, draw: [(draw.choice("AB"), n, at, past(at, 2))])
    assert read_log(content).columns["order_id"] == "Viite"


def test_lines_with_ids_of_their_own_make_one_order():
    content = table(
        "Rivi,Tilaus,Nimike,Tilattu,Toimitettu",
        lambda n, at, draw: [(f"L{n}-{k}", 5000 + n, f"osa {k}", at, past(at, 3)) for k in range(1 + n % 3)],
    )
    reading = read_log(content)
    assert (reading.columns["order_id"], reading.log.orders.height) == ("Tilaus", 180)


def test_a_few_ids_that_come_twice_are_counted():
    content = table("Tunnus,Start,End", lambda n, at, _: [(f"T{n - (n == 9)}", at, past(at, 2))])
    reading = read_log(content)
    assert reading.log.orders.height == 179
    assert "whose dates differ: 1, such as 'T8'" in reading.warnings[0]


def workshop():
    """Each step has two machines, which do one thing at a time."""
    free, numbers = {}, iter(range(10**6))

    def rows(n, at, draw):
        for step in ["Sahaus", "Sorvaus", *["Hionta"] * (n % 2), "Maalaus"]:
            machine = f"{step[:2]}{draw.randrange(2)}"
            start = max(at, free.get(machine, at))
            at = free[machine] = start + timedelta(minutes=draw.randint(200, 660))
            yield next(numbers), f"TY{n}", draw.choice(["OK", "Hylky"]), machine, step, at, start

    return rows


@pytest.mark.parametrize(
    "header",
    [
        "id,Työ,Tila,Kone,Vaihe,Loppu,Alku",
        "Registro,Pedido,Estado,Maquina,Proceso,Fecha fin,Fecha inicio",
        "Row,Work order,Status,Station,What,Until,Since when",
    ],
)
def test_a_log_is_found_by_its_route_and_its_agents_by_doing_one_thing_at_a_time(header):
    _, order, result, agent, activity, end, start = header.split(",")
    reading = read_log(table(header, workshop()))
    roles = {
        "order_id": order,
        "activity": activity,
        "agent": agent,
        "started_at": start,
        "completed_at": end,
    }
    assert reading.columns == roles
    assert f"{activity!r} for activity_column, {agent!r} for agent_column" in reading.warnings[0]
    assert f"{result!r} (kept on the events)" in reading.warnings[1]


def test_a_product_is_no_agent_though_its_orders_never_overlap():
    def rows(n, at, _):
        steps = enumerate(["Sahaus", "Sorvaus", "Maalaus"])
        return [(n, f"P{n % 15}", step, at + timedelta(k), at + timedelta(k + 1)) for k, step in steps]

    assert "agent" not in read_log(table("Order,Tuote,Vaihe,Alku,Loppu", rows)).columns


def test_an_excluded_column_gets_no_role_and_no_other_is_taken_for_the_agent():
    content = table("id,Työ,Tila,Kone,Vaihe,Loppu,Alku", workshop())
    assert "agent" not in read_log(content, ReadOptions(exclude_columns="Kone")).columns


def test_a_second_export_of_such_a_log_is_no_related_table():
    def rows(n, at, _):
        return [(f"T{n}", f"K{n}", step, past(at, k / 8)) for k, step in enumerate(["Avaus", "Työ", "Sulku"])]

    content = table("Tunnus,Key code,Vaihe,Aika", rows, 50)
    earlier = SimpleNamespace(orders=lambda: read_log(content).log.orders)
    assert read_log(content, earlier=earlier).log.events.height == 150


@pytest.mark.parametrize("header", ["Order,Date,Entry Time,Completion Time", "Order,Päivä,Alku,Loppu"])
def test_one_date_goes_with_several_times_of_day_also_past_midnight(header):
    rows = [
        "1,2024-03-01,08:15:00,08:45:00",
        "2,2024-03-01,10:00:00,10:30:00",
        "3,2024-03-01,23:50:00,00:20:00",
    ]
    reading = read_log("\n".join([header, *rows, "4,2024-03-02,09:00:00,"]).encode(), timezone="Asia/Tokyo")
    spans = reading.log.events.group_by("order_id", maintain_order=True).agg("completed_at")["completed_at"]
    assert [(own[-1] - own[0]).seconds for own in spans] == [1800, 1800, 1800, 0]
    assert reading.milestones == header.split(",")[2:]


def test_the_shared_date_may_be_a_serial():
    reading = read_log(b"Order,Date,Entry Time,Completion Time\n1,45352,08:15,08:45")
    assert reading.log.events["completed_at"][1] == datetime(2024, 3, 1, 8, 45, tzinfo=UTC)


def test_a_time_of_day_finds_its_own_date_and_a_duration_finds_none():
    reading = read_log(
        b"Order,Data zlecenia,Godzina zlecenia,Data wydania,Godzina wydania,Czas wydania\n"
        b"1,2024-03-01,08:15,2024-03-04,14:00,00:20"
    )
    assert [at.hour for at in reading.log.events["completed_at"]] == [8, 14]
    assert reading.order_attributes == ["Czas wydania"]


def test_the_steps_of_a_log_do_not_borrow_the_orders_date():
    with pytest.raises(InvalidInput, match="no column of dates goes with it"):
        read_log(b"Order,Order Date,Activity,End\n1,2024-03-01,Cut,09:00\n1,2024-03-01,Ship,08:00")


@pytest.mark.parametrize(
    "ping",
    [
        lambda at, draw: NOW - timedelta(minutes=draw.randrange(2000)),
        lambda at, draw: min(NOW, at + timedelta(4 + draw.randrange(9))),
    ],
    ids=["of the vehicle, until today", "of the trip, until some days after it"],
)
def test_a_date_that_is_merely_refreshed_is_no_milestone(ping):
    content = table(
        "Order,Varattu,Perillä,Sijainti", lambda n, at, draw: [(n, at, past(at, 3), ping(at, draw))]
    )
    reading = read_log(content)
    assert reading.milestones == ["Varattu", "Perillä"]
    assert "refreshed" in reading.later_columns["Sijainti"]


def test_a_date_that_open_orders_have_and_that_some_finish_after_is_a_plan():
    def row(n, at, draw):
        yield n, at, past(at, 9 if n % 6 == 0 else draw.random()), at + timedelta(5)

    reading = read_log(table("Order,Avattu,Suljettu,Takaraja", row))
    assert (reading.milestones, reading.columns["promised_at"]) == (["Avattu", "Suljettu"], "Takaraja")


def test_a_last_step_that_all_orders_have_stays_though_some_skip_the_one_before():
    def row(n, at, _):
        yield n, at, at + timedelta(1) if n % 4 else "", at + timedelta(3)

    assert read_log(table("Order,Avattu,Tarkistettu,Suljettu", row)).milestones[-1] == "Suljettu"


def test_requested_is_the_release_only_where_all_else_follows_it():
    def row(n, at, draw):
        yield n, at, past(at, 1), past(at, draw.randint(2, 5))

    assert read_log(table("Order,Requested,Assigned,Closed", row)).milestones[0] == "Requested"
    assert read_log(table("Order,Received,Requested,Closed", row)).columns["due_at"] == "Requested"


def test_an_orders_fields_may_stand_in_its_first_row_only():
    def rows(n, at, _):
        cancelled = past(at, 1) if n == 5 else ""
        yield f"#{n}", at, "" if cancelled else past(at, 2), cancelled, ["Express", "Economy"][n % 2], "A"
        yield f"#{n}", at, "", "", "", "B"

    reading = read_log(table("Name,Created at,Fulfilled at,Cancelled at,Shipping Method,SKU", rows))
    first = terms_in(reading.log.orders.row(0, named=True))
    assert (first["attributes"], len(first["lines"])) == ({"Shipping Method": "Express"}, 2)
    assert reading.log.events.filter(order_id="#5")["activity"].to_list() == ["Created at", "Cancelled at"]


def test_open_orders_are_found_in_the_same_way():
    reading = read_orders(b"Permit Id,Applied,Due,SKU\nB1,2024-03-01,2024-03-09,A\nB1,,,B\nB2,2024-03-02,,A")
    assert [(order.id, order.released_at.day, len(order.lines)) for order in reading.orders] == [
        ("B1", 1, 2),
        ("B2", 2, 1),
    ]
    assert "'Permit Id' for order_column, 'Applied' for release_column" in reading.warnings[0]


def test_an_order_that_never_went_on_has_its_release_and_no_more():
    def row(n, at, _):
        yield n, at, *(past(at, days) if n % 3 == 0 else "" for days in (1, 2))

    reading = read_log(table("Order,Created,Paid,Shipped", row))
    assert (reading.milestones, reading.log.orders.height) == (["Created", "Paid", "Shipped"], 180)
    basket = reading.log.events.filter(order_id="1").select("activity", "completed_at")
    assert basket.rows() == [("Created", datetime(2024, 1, 1, 8, tzinfo=UTC))]


def test_dates_and_empty_columns_with_no_role_are_named():
    reading = read_log(b"Order,Ordered,Shipped,Expires,Note\n1,2024-03-01,2024-03-02,2025-01-01,")
    assert reading.warnings == [
        "These columns were not used: 'Expires' (dates that are no milestone); 'Note' (empty)."
    ]


def test_many_milestones_are_put_in_order():
    places = random.Random(1).sample(range(60), 60)
    header = ",".join(["Order", *(f"Step {place} Date" for place in places)])
    content = table(header, lambda n, at, _: [(n, *(at + timedelta(place) for place in places))], 30)
    assert read_log(content).milestones == [f"Step {place} Date" for place in range(60)]
