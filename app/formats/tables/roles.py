"""The columns of logs and order lists, under the headers that Disco, Celonis, PM4Py, SAP and people use."""

from app.formats.tables.columns import Column

ATTRIBUTE_PREFIX = "attribute:"
"""Marks a column as a mere attribute, whatever the rest of its header says."""

STANDARD_HEADERS = {
    "order_id": "case:concept:name",
    "activity": "concept:name",
    "agent": "org:resource",
    "completed_at": "time:timestamp",
    "lifecycle": "lifecycle:transition",
}
"""As XES names them."""

ORDER_ID = Column(
    "order_id",
    headers=(
        "case:concept:name",
        "case_id case case_key case_number case_no fall_id fall",
        "order order_number order_no order_nr order_key sales_order sales_document purchase_order po_number "
        "work_order work_order_id auftrag auftragsnummer auftragsnr bestellnummer commande pedido",
        "trace trace_id process_instance process_instance_id ticket ticket_id job job_id",
        "vbeln ebeln aufnr objectid purchasing_document document_number",
    ),
    required=True,
    option="order_column",
)
ACTIVITY = Column(
    "activity",
    headers=(
        "concept:name activity_name activity_en",
        "activity_de aktivität activité actividad task task_name step process_step operation vorgang "
        "tätigkeit",
        "event event_name action activity_id task_id ltxa1",
        "event_type tcode transaction_code vornr",
    ),
    required=True,
    option="activity_column",
)
AGENT = Column(
    "agent",
    headers=(
        "org:resource",
        "resource resource_name ressource recurso",
        "resource_id agent_id user user_name employee performer performed_by operator worker assignee "
        "originator bearbeiter benutzer mitarbeiter usnam uname",
        "user_id employee_id changed_by ernam pernr",
        "machine work_center arbpl created_by",
    ),
    option="agent_column",
)
STARTED_AT = Column(
    "started_at",
    "instant",
    (
        "start start_time start_timestamp time:start start_datetime start_at started started_on start_ts "
        "begin begin_time actual_start eventtime_start beginn startzeit startzeitpunkt début inicio isdz",
        "activity_start activity_start_time task_start event_start",
        "start_date begin_date actual_start_date startdatum isdd",
    ),
    option="start_column",
)
COMPLETED_AT = Column(
    "completed_at",
    "instant",
    (
        "end end_time end_timestamp complete_timestamp time:complete time:end end_datetime end_at ended "
        "ended_at end_ts complete complete_time completed completed_on completion completion_time "
        "completion_timestamp finish finish_time finished finished_at actual_end actual_finish eventtime_end "
        "ende endzeit endzeitpunkt fin iedz",
        "activity_end activity_end_time task_end event_end",
        "end_date complete_date completion_date finish_date actual_end_date actual_finish_date enddatum iedd",
        "time:timestamp",
        "timestamp event_time event_timestamp datetime zeitstempel zeitpunkt",
        "time uhrzeit zeit utime cputm",
        "date event_date datum udate cpudt",
        "erzet erdat",
    ),
    option="end_column",
)
LIFECYCLE = Column("lifecycle", "text", ("lifecycle:transition", "transition"), option="lifecycle_column")

RELEASE_HEADERS = "release released release_time release_date order_date ordered_at auftragsdatum audat"
ORDER_TERMS = (
    Column("released_at", "instant", (RELEASE_HEADERS,), option="release_column", incidental=True),
    Column("class", "name", ("order_class", "order_type auftragsart auart"), False, "class_column", True),
    Column(
        "customer",
        headers=("customer_id", "customer_name", "customer_number client kunde kunnr sold_to_party"),
        option="customer_column",
        incidental=True,
    ),
    Column("segment", "name", ("customer_segment", "customer_group kdgrp"), False, "segment_column", True),
    Column(
        "earliest_at",
        "instant",
        ("earliest earliest_date earliest_time earliest_delivery earliest_delivery_date",),
        option="earliest_column",
        incidental=True,
    ),
    Column(
        "due_at",
        "instant",
        ("due due_date due_time due_on", "deadline requested_delivery_date liefertermin fällig vdatu"),
        option="due_column",
        incidental=True,
    ),
    Column("lost_at", "instant", ("lost lost_date lost_time",), option="lost_column", incidental=True),
    Column("profit", "number", ("order_profit gewinn",), option="profit_column", incidental=True),
)
PROFIT_CORNERS = ("early", "due", "late", "final", "lost")
PROFIT_CURVE = tuple(Column(f"profit_{corner}", "number", incidental=True) for corner in PROFIT_CORNERS)

EVENT_COLUMNS = (ORDER_ID, ACTIVITY, AGENT, STARTED_AT, COMPLETED_AT, LIFECYCLE, *ORDER_TERMS, *PROFIT_CURVE)
