"""The columns of a table of stock. Some kinds, such as statuses and locations, may come several times."""

import re
from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from app.core.fields import Name
from app.formats.options import Headers, TableOptions
from app.formats.stock.lead_times import LEAD_TIME, LEAD_TIME_STD, LEAD_TIME_UNIT
from app.formats.tables.columns import Column, Kind
from app.formats.tables.sheet import Sheet, find_column, header_key, split_columns
from app.formats.tables.typed import Table, means_nothing


class StockOptions(TableOptions):
    """How to read a table of stock. A column option takes a header, or `none` for no column."""

    product_column: Name | None = None
    """The column with the product, as the orders' lines name it."""
    on_hand_column: Name | None = None
    """The column with the quantity on hand."""
    receipt_column: Name | None = None
    """The column with the quantity of a receipt."""
    expected_column: Name | None = None
    """The column with the date on which a receipt is expected."""
    lead_time_column: Name | None = None
    """The column with the replenishment lead time: in days, unless its header names another unit."""
    blocked_columns: Headers | None = None
    """The columns with quantities on hand that cannot be used, or with yes and no; separated by commas."""
    status_column: Name | None = None
    """The column with the status of the stock, such as `On hold`."""
    usable_statuses: Headers | None = None
    """The statuses whose stock can be promised, separated by commas. By default their words tell."""
    expiry_column: Name | None = None
    """The column with the last day on which the stock can be used."""
    counted_column: Name | None = None
    """The column with the date of each count. The newest holds."""


ON_HAND = Column(
    "on_hand",
    "number",
    (
        "qtyonhand quantityonhand onhandqty onhandquantity stockonhand unitsinstock labst lagerbestand",
        "stock instock inventory stockqty stockquantity stocklevel unrestricted bestand",
    ),
    option="on_hand_column",
)
PRODUCT = Column(
    "product",
    headers=(
        "productid productcode productno sku itemid itemno itemcode itemnumber stockcode partnumber "
        "partno matnr materialnumber artikelnummer artikelnr",
        "item material article artikel part produkt",
        "productname itemname",
    ),
    required=True,
    option="product_column",
)
COLUMNS = (
    PRODUCT,
    ON_HAND,
    Column(
        "receipt_quantity",
        "number",
        (
            "receiptqty incoming incomingqty incomingquantity onorder qtyonorder unitsonorder openqty "
            "openquantity poquantity bestellmenge zugang",
            "quantity qty menge",
        ),
        option="receipt_column",
    ),
    Column(
        "expected_at",
        "instant",
        (
            "receiptexpectedat receiptdate expected expecteddate expectedon eta arrivaldate eindt",
            "deliverydate duedate planneddate liefertermin lieferdatum",
        ),
        option="expected_column",
        day_end=True,
    ),
    Column("receipt_id", headers=("purchaseorder ponumber po ebeln bestellnummer",)),
)

_AMOUNT = "(?:qty|quantity|units|stock|menge|bestand)?"
_NUMBER = "(?:id|no|nr|code|number|nummer|name)?"
_BLOCKED = (
    f"(?:is)?{_AMOUNT}(?:on|in)?(?:(?:q[ac]|quality)?hold|held|blocked|quarantined?|damaged|expired|defective|"
    "rejected|recalled|restricted|unavailable|unusable|unsellable|(?:quality)?inspection|q[ac]|gesperrt|sperr|"
    f"qualitatsprufung|speme|insme|einme|cspem|cinsm){_AMOUNT}"
)
_STATUS = (
    "(?:stock|inventory|lot|batch|quality|q[ac]|hold|po|receipt)?(?:status|state)(?:code)?|"
    "stock(?:type|category)|disposition|condition|bestandsart|zustand|insmk|bestq"
)
_LOCATION = (
    f"(?:(?:storage)?location|bin|warehouse|plant|site|store){_NUMBER}|lgort|lager(?:ort|platz)?|werks?"
)
_LOT = f"(?:lot|batch|serial|charge|chargen){_NUMBER}|charg"
_SINGLE = {
    Column("lead_time", "duration", option="lead_time_column"): LEAD_TIME,
    Column("lead_time_std", "duration"): LEAD_TIME_STD,
    Column("lead_time_unit", "text"): LEAD_TIME_UNIT,
    Column("available", "number", incidental=True): f"{_AMOUNT}(?:available|verfugbar|free){_AMOUNT}",
    Column("reserved", "number", incidental=True): f"{_AMOUNT}(?:reserved|allocated|committed){_AMOUNT}",
    Column("expires_at", "instant", option="expiry_column", day_end=True, may_hold_words=True): (
        "(?:lot|batch)?(?:exp|expiry|expiration|expires|bestbefore|useby|sellby)(?:date|on|at)?|"
        "sled|bbd|sledbbd|mhd|vfdat|(?:verfalls?|ablauf|mindesthaltbarkeits)datum"
    ),
    Column("counted_at", "instant", option="counted_column", incidental=True): (
        "(?:count|stock|inventory|snapshot|report|asof)?date|counted(?:on|at)?|asof|timestamp|"
        "(?:bestands|inventur|zahl)?datum|stichtag"
    ),
}
"""With a pattern for the key of the header."""
_YES_OR_NO = r"(?i)^(true|false|yes|no|y|n|x|wahr|falsch|ja|nein|0|1)$"


def columns_of(sheet: Sheet, options: StockOptions) -> list[Column]:
    """`COLUMNS`, and those that the sheet's headers call for. A second lot column is `lot 2`."""
    cells = sheet.cells
    named = {find_column(str(name), cells.columns) for name in options.model_dump().values()}

    def fitting(pattern: str) -> list[str]:
        return [h for h in cells.columns if h not in named and re.fullmatch(pattern, header_key(h))]

    def listed(names: str | None, pattern: str, option: str) -> list[str]:
        if names is None:
            return fitting(pattern)
        return [] if names.lower() == "none" else split_columns(names, cells.columns, option)

    def several(name: str, kind: Kind, headers: list[str]) -> Iterator[Column]:
        for number, header in enumerate(headers, 1):
            sheet.roles[role := f"{name} {number}" if number > 1 else name] = header
            yield Column(role, kind)

    blocked = listed(options.blocked_columns, _BLOCKED, "blocked_columns")
    flags = [header for header in blocked if _is_flag(cells[header])]
    worded = [h for h in blocked if h not in flags and not cells[h].str.contains(r"\d|^-$").any()]
    return [
        *COLUMNS,
        *(
            replace(c, headers=tuple(sorted(map(header_key, fitting(p)), key=len)))
            for c, p in _SINGLE.items()
        ),
        *several("location", "name", fitting(_LOCATION)),
        *several("lot", "name", fitting(_LOT)),
        *several("status", "text", listed(options.status_column, _STATUS, "status_column") + worded),
        *several("flag", "boolean", flags),
        *several("blocked", "number", [header for header in blocked if header not in flags + worded]),
    ]


def _is_flag(column: pl.Series) -> bool:
    """Zeros and ones alone may be either. A flag bars the whole row, so it is the safer reading."""
    values = column.filter(~means_nothing(column)).drop_nulls()
    is_amount = re.search("qty|quantity|units|menge|bestand|me$|^c(spem|insm)$", header_key(column.name))
    return not is_amount and values.str.contains(_YES_OR_NO).all()


def roles_of(table: Table, kind: str) -> list[str]:
    """The roles of the table's columns of a kind that may come several times."""
    return [role for role in table.headers if role.partition(" ")[0] == kind]
