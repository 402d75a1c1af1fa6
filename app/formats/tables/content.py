"""Finds an event log's columns by how their values behave within orders. Headers break the ties."""

from collections.abc import Sequence
from functools import cached_property

import polars as pl

from app.formats.lifecycle import STANDARD_TRANSITIONS, STARTS
from app.formats.options import ReadOptions
from app.formats.tables import vocabulary
from app.formats.tables.roles import (
    ACTIVITY,
    AGENT,
    COMPLETED_AT,
    EVENT_COLUMNS,
    LIFECYCLE,
    LINE,
    NEW_STATUS,
    ORDER_TERMS,
    PRODUCT,
    STARTED_AT,
    STATUS,
    is_marked,
)
from app.formats.tables.sheet import Sheet, find_column
from app.formats.tables.times import Clocks, date_columns

ROUTED = 0.2
"""The `Sample.direction` from which a column shows a route. Values in random order stay near 0."""

_SAMPLED_ORDERS, _SAMPLED_ROWS = 500, 2000
_MOST_MOMENTS = 12
_FEW_ROWS = 50


def free_columns(sheet: Sheet, options: ReadOptions) -> list[str]:
    """Those that no option, standard or prefix has spoken for."""
    headers = sheet.cells.columns
    names = filter(None, (options.exclude_columns, *(column.named_in(options) for column in EVENT_COLUMNS)))
    named = {find_column(part.strip(), headers) for name in names for part in (name, *name.split(","))}
    taken = {*named, *sheet.roles.values(), *sheet.joined}
    return [header for header in headers if header not in taken and not is_marked(header)]


class Sample:
    """The rows of the first orders that have several, if `order` were their id."""

    def __init__(self, cells: pl.DataFrame, order: str, clocks: Clocks, moments: Sequence[str]) -> None:
        first = cells[order].drop_nulls().head(20 * _SAMPLED_ORDERS).unique(maintain_order=True)
        rows = cells.filter(pl.col(order).is_in(first.head(_SAMPLED_ORDERS).implode()))
        self.rows = rows.filter(pl.len().over(order) > 1).head(100 * _SAMPLED_ORDERS)
        self.moments = moments[:_MOST_MOMENTS]
        self._cells, self._order, self._clocks = cells, order, clocks
        varies = self.rows.group_by(order).agg(pl.all().drop_nulls().n_unique() > 1).drop(order)
        self._shares = varies.mean().row(0, named=True) if varies.width and varies.height else {}

    def variation(self, header: str) -> float:
        """The share of the orders within which the column changes, or the other half of its instant."""
        return max(float(self._shares.get(half, 0)) for half in self._clocks.halves(header))

    def is_constant(self, header: str) -> bool:
        """False if no order has several rows, since nothing shows it then."""
        return bool(self._shares) and self.variation(header) == 0

    @cached_property
    def time(self) -> str | None:
        """The moment that changes within the most orders."""
        return max(self.moments, key=self.variation, default=None)

    @cached_property
    def _in_time(self) -> pl.DataFrame:
        at = self._clocks.rough_instants(self.time, self.rows) if self.time else pl.lit(0)
        return self.rows.with_columns(at.alias("\0at")).sort(self._order, "\0at", maintain_order=True)

    def compactness(self) -> float:
        """1 if each order takes an instant, and 0 if its rows lie as far apart as any, as a customer's do."""
        if not self.time or self.rows.is_empty():
            return 0
        spread = self._cells.gather_every(self._cells.height // _SAMPLED_ROWS + 1)
        everywhere = self._clocks.rough_instants(self.time, spread).cast(pl.Int64)
        whole = (everywhere.quantile(0.98) or 0) - (everywhere.quantile(0.02) or 0)
        at, rows = pl.col("\0at").cast(pl.Int64), pl.len().cast(pl.Float64)
        by_chance = max(whole, 1) * (rows - 1) / (rows + 1)  # the expected range of uniform draws
        spans = self._in_time.group_by(self._order).agg((at.max() - at.min()) / by_chance)
        return max(0.0, 1 - float(spans.select(pl.col("\0at").median().fill_null(1)).item()))

    def direction(self, header: str) -> float:
        """The share of an order's moves from value to value that other orders make too, and not backwards.

        Two standard deviations of a coin's tosses come off each pair of values, so a few rows show nothing.
        """
        rows = self._in_time.select(order=self._order, to=pl.col(header).fill_null(""))
        before = pl.when(pl.col("order") == pl.col("order").shift()).then(pl.col("to").shift())
        last = rows.filter(pl.col("order").is_last_distinct()).select(since="to", to=pl.lit("\0"))
        moves = pl.concat([rows.select(since=before.fill_null("\0"), to="to"), last])
        since, to = pl.col("since"), pl.col("to")
        pairs = moves.filter(since != to).group_by(
            low=pl.min_horizontal(since, to), high=pl.max_horizontal(since, to)
        )
        lead = (2 * (since < to).sum().cast(pl.Float64) - pl.len()).abs() - 2 * pl.len().sqrt()
        return float(pairs.agg(lead=lead.clip(0))["lead"].sum()) / max(moves.height, 1)

    def novelty(self, header: str) -> float:
        """The share of the rows whose value is new to their order."""
        return self.rows.select(self._order, header).drop_nulls().n_unique() / max(self.rows.height, 1)


def find_activity(sample: Sample, free: Sequence[str]) -> str | None:
    """The column of names that orders pass through in a like order. None if the rows are no events."""
    called = [*ACTIVITY.headers_in(free), *NEW_STATUS.headers_in(free)]
    if varying := [header for header in called if sample.variation(header) and _repeats(sample, header, 0.9)]:
        rank = next(rank for column in (ACTIVITY, NEW_STATUS) for rank in column.ranked(varying))
        return max(rank, key=lambda header: _activity_fit(sample, header)) if rank[1:] else rank[0]
    of_lines = [*PRODUCT.headers_in(free), *LINE.headers_in(free)]
    time_runs = sample.time is not None and sample.variation(sample.time) > 0.5
    if (len(sample.moments) > 1 and not time_runs) or any(sample.variation(h) > 0.5 for h in of_lines):
        return None
    fits = {}
    for header in (h for h in free if sample.variation(h) > 0.5 and _repeats(sample, h)):
        values = sample.rows[header].drop_nulls()
        is_status = vocabulary.is_status(header) or STATUS.headers_in([header])
        # Half a point outweighs all but a far clearer route.
        says = 0.5 if vocabulary.is_activity(header) else 0.2 if is_status else 0
        is_named = 2 * values.str.contains(r"\p{L}").sum() > len(values)
        if _holds_transitions(values):
            says, is_named = 0 if called else says, False
        is_routed = time_runs and sample.direction(header) >= ROUTED
        # Each line of an order may have a status too, but lines follow no route.
        if (says and not of_lines) or (is_routed and (says or is_named)):
            against = vocabulary.is_former(header) or vocabulary.is_agent(header) or not is_named
            fits[header] = _activity_fit(sample, header) + says - 0.5 * against
    times = (*date_columns(sample.rows.select(list(fits))), *sample.moments)
    return max((header for header in fits if header not in times), key=fits.__getitem__, default=None)


def _activity_fit(sample: Sample, header: str) -> float:
    return sample.direction(header) * sample.novelty(header)


def _repeats(sample: Sample, header: str, most_distinct: float = 0.5) -> bool:
    """Whether the values are names that come again, and not ids, amounts or remarks."""
    values = sample.rows[header].drop_nulls()
    return sample.rows.height < _FEW_ROWS or values.n_unique() <= most_distinct * len(values)


def roles_by_content(sheet: Sheet, order: str, options: ReadOptions) -> dict[str, str]:
    """The times, agent and lifecycle of an event log, where the headers alone would miss or mistake them."""
    cells, clocks = sheet.cells, Clocks(sheet.cells)
    activity = [] if "activity" in sheet.roles else ACTIVITY.headers_in(cells.columns)[:1]
    free = [header for header in free_columns(sheet, options) if header not in (order, *activity)]
    terms = {header for term in ORDER_TERMS for header in term.headers_in(free)}
    dates = date_columns(cells.select(h for h in free if h not in terms and not vocabulary.is_planned(h)))
    sample = Sample(cells, order, clocks, [h for h in clocks.moments(dates) if h in free])
    first_rows = cells.head(_SAMPLED_ROWS)
    instants = {header: clocks.rough_instants(header, first_rows) for header in sample.moments}
    found = {} if options.end_column or options.start_column else _times(sample, clocks, instants, free)
    transitions = [header for header in free if _holds_transitions(cells[header])]
    if transitions and not LIFECYCLE.headers_in(cells.columns):
        found["lifecycle"] = transitions[0]
    others = [h for h in free if h not in (*terms, *dates, *clocks.headers, *found.values())]
    start, end = (
        found.get(column.role) or next(iter(column.headers_in(sample.moments)), "")
        for column in (STARTED_AT, COMPLETED_AT)
    )
    spans = {"\0start": instants[start], "\0end": instants[end]} if start and end else None
    # An order's own steps seldom overlap, so whatever is constant within it would pass for an agent.
    varying = filter(sample.variation, others)
    agent = _agent(sample, others) or (spans and _never_in_two_places(first_rows.select(*varying, **spans)))
    return found | ({"agent": agent} if agent else {})


def _holds_transitions(column: pl.Series) -> bool:
    steps = column.head(_SAMPLED_ROWS).drop_nulls().str.to_lowercase()
    starts = steps.is_in(STARTS).sum()
    return 0 < starts < len(steps) and steps.is_in(STANDARD_TRANSITIONS).sum() >= 0.9 * len(steps)


def _agent(sample: Sample, free: Sequence[str]) -> str | None:
    """Of the columns whose header names a person or a machine, one that changes within orders."""
    called = AGENT.headers_in(free)
    worded = sorted(filter(vocabulary.is_agent, free), key=lambda header: not vocabulary.is_person(header))
    varying = [header for header in (*called, *worded) if sample.variation(header)]
    return next(iter([h for h in varying if h in called or _repeats(sample, h)] or called), None)


def _never_in_two_places(rows: pl.DataFrame) -> str | None:
    """The column whose values, like people and machines, seldom have two events under way at once."""
    rows = rows.drop_nulls(["\0start", "\0end"]).sort("\0start")
    overlaps = (pl.col("\0start") < pl.col("\0end").shift()).over("\0who").sum()
    shares = {}
    for column in rows.drop("\0start", "\0end"):
        if 1 < column.n_unique() <= column.count() / 5 and not column.str.contains(r"^-?\d*[.,]\d+$").any():
            real, by_chance = (
                rows.with_columns(who.alias("\0who")).drop_nulls("\0who").select(overlaps).item()
                for who in (column, column.shuffle(seed=0))
            )
            # Where chance gives 20 overlaps, 4 or fewer come by luck once in 50,000 times (Poisson).
            if by_chance >= 20 and 5 * real <= by_chance:
                shares[column.name] = real / by_chance
    return min(shares, key=shares.__getitem__, default=None)


def _times(
    sample: Sample, clocks: Clocks, instants: dict[str, pl.Series], free: Sequence[str]
) -> dict[str, str]:
    """The start and the end, unless their usual headers stand over columns that change within orders."""
    lent = {clocks.halves(h)[0] for h in instants if h in clocks.headers} - instants.keys()
    ends, starts = (
        column.headers_in([h for h in free if h not in lent]) for column in (COMPLETED_AT, STARTED_AT)
    )
    varying = [header for header in instants if sample.variation(header)]
    if starts and ends:
        return {}
    if starts:
        later = [h for h in varying if _precedes(instants, starts[0], h) and not vocabulary.is_bookkeeping(h)]
        later = list(filter(vocabulary.is_end, later)) or later
        return {"completed_at": later[0]} if len(later) == 1 else {}
    if end := next((header for header in ends if not sample.is_constant(header)), None):
        earlier = [h for h in filter(vocabulary.is_start, varying) if _precedes(instants, h, end)]
        return ({"started_at": earlier[0]} if earlier else {}) | (
            {"completed_at": end} if end != ends[0] else {}
        )
    found = varying if ends else varying or list(instants)
    if len(found) > 2:
        found = [header for header in found if not vocabulary.is_bookkeeping(header)]
        worded = [*filter(vocabulary.is_start, found)][:1] + [*filter(vocabulary.is_end, found)][:1]
        # A third time mostly says when the step could have begun.
        found.sort(key=lambda header: sum(_precedes(instants, other, header) for other in instants))
        found = worded if len(set(worded)) == 2 else found[-2:]
    for start, end in (found, found[::-1]) if len(found) == 2 else ():
        if _precedes(instants, start, end):
            return {"started_at": start, "completed_at": end}
    return {"completed_at": found[0]} if len(found) == 1 else {}


def _precedes(instants: dict[str, pl.Series], first: str, second: str) -> bool:
    """In nearly all rows. Times of day that share a date run backwards over midnight."""
    if first not in instants or second not in instants:
        return False
    hours = (instants[second] - instants[first]).dt.total_seconds() / 3600
    return (
        20 * ((hours < 0) & ~hours.is_between(-24, -12, "none")).sum() < (hours > 0).sum() > (hours < 0).sum()
    )
