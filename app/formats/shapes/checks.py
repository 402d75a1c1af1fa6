"""Catches what spreadsheets and typing do to ids, names and dates."""

from collections import defaultdict
from datetime import timedelta
from unicodedata import normalize

import polars as pl

from app.formats.tables.typed import Table
from app.process.log import FIRST_SEEN, LAST_SEEN

FAR_APART = timedelta(days=5 * 365)
"""A gap in a history that suggests a mistyped year."""

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u2060\ufeff\u00ad"))
_LISTED = 5


def reject_rounded_ids(table: Table) -> None:
    rounded = pl.col("order_id").str.contains(r"^\d([.,]\d+)?E\+[1-9]\d$")
    reason = (
        "a spreadsheet has rounded the order's id to {}, so that different orders share it "
        "(export it again with the ids as text)"
    )
    if table.rows.select(rounded.any()).item():
        table.reject(rounded, pl.format(reason, "order_id"))


def unify_spellings(table: Table, role: str) -> None:
    """Names that differ only in case or in spaces become their most frequent spelling."""
    counts = table.rows[role].drop_nulls().alias("name").value_counts()
    groups: defaultdict[str, list[str]] = defaultdict(list)
    for name, _ in sorted(
        counts.rows(), key=lambda row: (-row[1], not row[0].isascii(), row[0].isupper(), row[0])
    ):
        groups[" ".join(normalize("NFKC", name).translate(_INVISIBLE).casefold().split())].append(name)
    several = [names for names in groups.values() if len(names) > 1]
    if several:
        usual = {name: names[0] for names in several for name in names[1:]}
        table.rows = table.rows.with_columns(pl.col(role).replace(usual))
        listed = "; ".join(" = ".join(map(repr, names[:_LISTED])) for names in several[:_LISTED])
        table.warnings.append(
            f"Names in column {table.columns[role]!r} that differ only in case or spaces were read as one: "
            f"{listed}{f'; and {len(several) - _LISTED:,} more' if len(several) > _LISTED else ''}."
        )


def stray_date_warnings(events: pl.DataFrame) -> list[str]:
    """Names the few events that lie years before or after all others."""
    instants = (events[name].drop_nulls() for name in ("started_at", "completed_at"))
    days = pl.concat(column.dt.date().unique() for column in instants).unique().sort().to_frame()
    warnings = []
    gaps = days.select(before=pl.first().shift(), after=pl.first())
    for before, after in gaps.filter(pl.col("after") - pl.col("before") > FAR_APART).iter_rows():
        late = events.select(LAST_SEEN.dt.date() >= after).to_series()
        is_late = 2 * late.sum() <= events.height
        stray = events.filter(late if is_late else FIRST_SEEN.dt.date() <= before)
        side = "after" if is_late else "before"
        effect = " A replay twin takes its newest event for the present." if is_late else ""
        warnings.append(
            f"Events dated {(after - before).days // 365} years or more {side} the others: {stray.height:,}, "
            f"such as {stray['activity'][0]!r} of order {stray['order_id'][0]!r}. The gap runs from {before} "
            f"to {after}.{effect} Mend the year if it is wrong."
        )
    return warnings[-_LISTED:]
