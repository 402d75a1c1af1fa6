"""Leaves in a table of stock only what can be promised: the newest count, less what is blocked or expired."""

import re
from datetime import datetime, timedelta

import polars as pl

from app.formats.stock.columns import StockOptions, roles_of
from app.formats.tables.sheet import header_key, header_words
from app.formats.tables.typed import Table

_SOON = timedelta(days=14)  # a position is taken to serve for so long, after which answers warn of its age
_LISTED = 10

_BARRED = (
    "hold|held|block|quarant|restrict|lock|expir|recall|damag|defect|reject|scrap|broken|faulty|spoil|"
    "fail|nonconform|inspect|missing|lost|unavail|unusable|unsal|unsell|sperr|gesperrt|abgelaufen|defekt|"
    "ausschuss|(?:qualitats)?prufung|bloqu|caduc|cuarentena|perim"
)
_CLEARED = (
    "avail|unrestrict|releas|approv|accept|pass|usable|sal[e]?able|sellable|good|ok$|frei|verfugbar|dispon"
)
_UNUSABLE, _CANCELLED, _USABLE = "unusable", "cancelled", "usable"
_MEANINGS = {
    "cancel|void|storn": _CANCELLED,
    f"(?:not? |un|non ?|nicht |off )(?:on )?(?:{_BARRED})|inspected|inspection (?:passed|ok)": _USABLE,
    f"(?:not|non|nicht|no|awaiting|pending) (?:\\w+ )?(?:{_CLEARED})|{_BARRED}": _UNUSABLE,
    "(?:q[aci]|quality(?: control| check)?|transit|on order|ordered|incoming|returns?|returned)$": _UNUSABLE,
    # Reserved stock counts, since open orders claim theirs. The rest describe a product or its level.
    f"{_CLEARED}|free|reserv|allocat|active|normal|new|stock|on hand|low|reorder|open|confirmed": _USABLE,
}
"""By how a word of the status begins. The first that fits holds."""
_SAP_STATUSES = {"f": _USABLE, "s": _UNUSABLE, "q": _UNUSABLE, "x": _UNUSABLE}


def keep_newest_counts(table: Table, as_of: datetime) -> None:
    """Of the counts of a product at a location, keeps the newest by `as_of`, or else the first after it."""
    if "counted_at" not in table.headers:
        return
    counted, is_count = pl.col("counted_at"), pl.col("on_hand").is_not_null()
    when, site = pl.when(is_count).then(counted), ["product", "location"]
    best = pl.coalesce(when.filter(when <= as_of).max(), when.min())
    # A lot that a newer list lacks is used up. But where no lot comes twice, each has a date of its own.
    is_history = (when.drop_nulls().n_unique().over(*site, "lot") > 1).any()
    chosen = pl.when(is_history).then(best.over(site)).otherwise(counted)
    is_outdated = (is_count & (counted != chosen)).fill_null(False)
    _warn(table, is_outdated, f"Rows left out for another count in column {table.columns['counted_at']!r}")
    table.rows = table.rows.with_columns(
        pl.when(~is_outdated).then(pl.col("on_hand", "receipt_quantity")).name.keep(),
        pl.when(~is_outdated | pl.col("lead_time").filter(~is_outdated).is_null().all().over("product")).then(
            "lead_time"
        ),
    )
    _warn(table, is_count & (counted > as_of), "Counts that are dated after the position, and hold even so")
    _warn(table, (pl.col("on_hand") > 0) & (counted < as_of - _SOON), "Counts that are over two weeks old")


def keep_usable(table: Table, as_of: datetime, options: StockOptions) -> None:
    """Takes off what a quantity, a flag, a status or an expiry date bars, and says how much that is."""
    _subtract_blocked(table)
    for role in roles_of(table, "flag"):
        _bar(table, pl.col(role), f"Rows of stock left out for column {table.columns[role]!r}")
    for role in roles_of(table, "status"):
        _apply_status(table, role, options)
    expiry = pl.col("expires_at")
    _bar(table, expiry < as_of, "Rows of stock left out as expired")
    _warn(
        table, (pl.col("on_hand") > 0) & (expiry < as_of + _SOON), "Rows that count but expire in two weeks"
    )


def _subtract_blocked(table: Table) -> None:
    on_hand, free, roles = pl.col("on_hand"), pl.col("available"), roles_of(table, "blocked")
    if re.search("unrestricted|labst|avail|frei|verfugbar", header_key(table.columns.get("on_hand", ""))):
        return  # SAP, for one, lists blocked stock beside this figure and not within it
    if roles:
        blocked = pl.sum_horizontal(pl.col(roles).abs())
        # What is said to be available is usable, whatever else the figures mean.
        usable = pl.min_horizontal(on_hand, pl.max_horizontal(on_hand - blocked, free, 0))
        names = ", ".join(repr(table.columns[role]) for role in roles)
        _warn(table, usable < on_hand, f"Rows whose stock is reduced by {names}")
        table.rows = table.rows.with_columns(on_hand=pl.when(on_hand.is_not_null()).then(usable))
    if header := table.columns.get("available"):
        _warn(
            table,
            on_hand - pl.col("reserved").abs().fill_null(0) > free + 1e-9,
            f"Rows with less in {header!r} than on hand",
            " The rest counts, as reserved by open orders. If it is blocked, give it a column 'Blocked'.",
        )


def _apply_status(table: Table, role: str, options: StockOptions) -> None:
    header, usable = (
        table.columns[role],
        {header_words(s) for s in (options.usable_statuses or "").split(",")},
    )

    def meaning(status: str) -> str | None:
        words = header_words(status)
        found = next((kind for start, kind in _MEANINGS.items() if re.search(rf"\b(?:{start})", words)), None)
        if words in usable:
            return _USABLE
        if options.usable_statuses and found != _CANCELLED:
            return _UNUSABLE
        return found or (_SAP_STATUSES.get(words) if header_key(header) in ("insmk", "bestq") else None)

    meanings = {status: meaning(status) for status in table.rows[role].drop_nulls().unique()}
    kind = pl.col(role).replace_strict(meanings, default=None, return_dtype=pl.String)
    has_stock, has_receipt = pl.col("on_hand").fill_null(0) > 0, pl.col("receipt_quantity").fill_null(0) > 0
    is_barred = pl.col(role).is_in([s for s in meanings if re.search(rf"\b(?:{_BARRED})", header_words(s))])
    is_off = (
        has_receipt & ((kind == _CANCELLED) | (is_barred & (kind == _UNUSABLE) & ~has_stock))
    ).fill_null(False)
    # Beside a receipt, a status such as `in transit` is the receipt's.
    is_unusable = (kind != _USABLE) & (~has_receipt | (is_barred & (kind == _UNUSABLE)))

    def listed(rows: pl.Expr) -> str:
        return ", ".join(repr(s[:60]) for s in table.rows.filter(rows)[role].unique().sort().head(_LISTED))

    _bar(table, is_unusable, f"Rows of stock left out as {listed(is_unusable & has_stock)}")
    _warn(table, is_off, f"Receipts left out as {listed(is_off)}")
    table.rows = table.rows.with_columns(pl.when(~is_off).then("receipt_quantity"))
    is_unknown = has_stock & pl.col(role).is_not_null() & kind.is_null()
    _warn(
        table,
        is_unknown,
        f"Rows that count as usable, though it is not known what {listed(is_unknown)} in {header!r} means",
        " Option usable_statuses lists the statuses that count.",
    )


def _bar(table: Table, rows: pl.Expr, what: str) -> None:
    """The product stays listed, with nothing on hand from these rows."""
    rows &= pl.col("on_hand") > 0
    _warn(table, rows, what)
    table.rows = table.rows.with_columns(on_hand=pl.when(rows).then(0.0).otherwise("on_hand"))


def _warn(table: Table, rows: pl.Expr, what: str, advice: str = "") -> None:
    if len(found := table.rows.filter(rows)):
        first = f"{table.sheet.unit} {found['line'][0]} ({found['product'][0]!r})"
        table.warnings.append(f"{what}: {len(found):,}, the first on {first}.{advice}")
