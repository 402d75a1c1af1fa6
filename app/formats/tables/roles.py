"""The columns of logs and order lists, under the headers that Disco, Celonis, PM4Py, SAP and people use."""

from collections.abc import Collection

from app.formats.tables.columns import Column

ATTRIBUTE_PREFIX = "attribute:"
"""Marks a column as a mere attribute, whatever the rest of its header says."""

CASE_PREFIX = "case:"
"""Marks a column as an attribute of the order, as PM4Py and XES do."""

ORDER_DETAILS = "order_details"
"""In an export, the JSON of an order's lines and of the attributes that text would not bring back."""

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
        "order_reference order_ref order_num order_code sales_order_id sales_order_number sales_order_no "
        "sales_id so_number so_no so_id purchase_order_id purchase_order_number po_no po_id po_so "
        "bestellung verkaufsbeleg auftrags_id numéro_de_commande n_commande no_commande id_commande "
        "número_de_pedido n_pedido id_pedido pedido_id número_do_pedido numero_ordine ordine id_ordine "
        "ordernummer bestelnummer",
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
CUSTOMER = Column(
    "customer",
    headers=(
        "customer_id",
        "customer_name",
        "customer_number client kunde kunnr sold_to_party",
        "customer_no customer_account sell_to_customer_no kundennummer cliente klant",
    ),
    option="customer_column",
    incidental=True,
)
ORDER_TERMS = (
    Column("released_at", "instant", (RELEASE_HEADERS,), option="release_column", incidental=True),
    Column("class", "name", ("order_class", "order_type auftragsart auart"), False, "class_column", True),
    CUSTOMER,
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
        day_end=True,
    ),
    Column(
        "lost_at",
        "instant",
        ("lost lost_date lost_time",),
        option="lost_column",
        incidental=True,
        day_end=True,
    ),
    Column("profit", "number", ("order_profit gewinn",), option="profit_column", incidental=True),
    Column(
        "promised_at",
        "instant",
        ("promised_date promise_date", "promised_delivery_date", "estimated_delivery_date"),
        option="promise_column",
        incidental=True,
        day_end=True,
    ),
)
PROFIT_CORNERS = ("early", "due", "late", "final", "lost")
PROFIT_CURVE = tuple(Column(f"profit_{corner}", "number", incidental=True) for corner in PROFIT_CORNERS)

EVENT_COLUMNS = (ORDER_ID, ACTIVITY, AGENT, STARTED_AT, COMPLETED_AT, LIFECYCLE, *ORDER_TERMS, *PROFIT_CURVE)

ROW_ID = Column(
    "document_id",
    headers=("no number nr nummer tranid document_no belegnummer reference ref", "name", "id internal_id"),
)
"""What a table of orders may call their id, since its own name says what they are."""
NEW_STATUS = Column(
    "new_status",
    headers=(
        "to_status status_to status_new new_state to_state new_stage to_stage status_after neuer_status "
        "status_neu nouveau_statut nuevo_estado nuovo_stato nieuwe_status novo_status",
    ),
)
STATUS = Column(
    "status",
    headers=(
        "order_status status_name status_code state stage statut estado stato milestone new_value value_new",
    ),
)
LINE = Column(
    "line_number",
    headers=(
        "line line_no line_id line_num order_line order_line_number order_line_id line_item item_line "
        "order_item_id position pos posnr ebelp ligne línea riga regel",
    ),
)
PRODUCT = Column(
    "product_id",
    headers=(
        "sku product_code product_number product_no item_number item_no item_code item_id stock_code "
        "part_number part_no material_number matnr artikelnummer artikelnr lineitem_sku product_card_id "
        "product_key order_lines_product",
        "product material article artikel produkt produit producto artículo prodotto articolo produto part",
        "item product_name item_name lineitem_name item_description",
    ),
)
QUANTITY = Column(
    "quantity",
    headers=(
        "qty order_quantity order_qty quantity_ordered ordered_quantity qty_ordered order_item_quantity "
        "line_item_quantity order_lines_quantity product_uom_qty sales_qty units menge auftragsmenge "
        "bestellmenge kwmeng quantité cantidad quantità quantidade aantal",
    ),
)
TABLE_COLUMNS = (NEW_STATUS, STATUS, LINE, PRODUCT, QUANTITY)
"""They help to find the header row, and the readers look for them by themselves."""


def is_marked(header: str) -> bool:
    """Whether a prefix says that the column is a mere attribute."""
    return header.startswith((ATTRIBUTE_PREFIX, CASE_PREFIX))


def attribute_name(header: str, others: Collection[str]) -> str:
    """The name of an order's or a line's attribute: its header, without a prefix that marks it."""
    name = header.removeprefix(CASE_PREFIX).removeprefix(ATTRIBUTE_PREFIX)
    return header if name in others or not name else name
