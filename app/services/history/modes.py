"""Stores a file's orders: it adds to the stored ones, replaces them, or also removes those that it lacks."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Literal

import polars as pl
from sqlalchemy import Connection

from app.core.errors import InvalidInput
from app.core.fields import Document
from app.formats import Reading
from app.process.log import EVENT_SCHEMA, INSTANT, LAST_SEEN, Log
from app.services.erasure.aliases import Aliases
from app.services.history.comparison import (
    FACTS,
    Contradiction,
    contradictions,
    differing,
    digests_in,
    only,
    stored_log,
    with_new_terms,
    with_other_facts,
)
from app.services.history.events import export_time, merge_part
from app.services.history.exports import END_OF_TIME
from app.services.history.merging import changes_to, merge_reports
from app.services.history.milestones import remove_redated
from app.services.history.newest_data import advance_to_events, find_newest_data, newest_of
from app.services.history.parts import parts_of
from app.services.history.removals import Coverage, coverage_of, doubt_about
from app.services.history.statuses import review_drops
from app.services.history.terms import crowding_warnings, dated_by_first_trace
from app.services.jobs.triggers import trigger_on_log
from app.services.problems import Unconfirmed
from app.store.frames import bulk_load
from app.store.history import arrivals, commits, events, orders, replacements, statuses, terms
from app.store.history.snapshots import snapshot_in_force
from app.store.jobs import recurring
from app.store.twins.twins import Twin, lock_twin, twin_by_id

Mode = Literal["add", "replace", "mirror"]

_FRESH_EXPORT = timedelta(days=7)
"""As for the warning that a twin's data is stale."""


class ModeOptions(Document):
    """What an import does with the stored orders."""

    mode: Mode = "add"
    """`add` merges the file with what is stored. With `replace`, each order in the file becomes just what
    the file says. `mirror` also removes the orders that it lacks, from its earliest release on."""
    confirm_removals: bool = False
    """Let `mirror` remove over a tenth of the open orders, which is otherwise taken for a cut-off file."""


class Changes(Document):
    """How many orders an import adds, changes, removes, and finds as they are stored."""

    added: int = 0
    changed: int = 0
    removed: int = 0
    unchanged: int = 0


class Import:
    """One file on its way into a twin. After `run`, it tells what it did, or in a dry run would do."""

    def __init__(
        self, db: Connection, twin: Twin, reading: Reading, options: ModeOptions, dry_run: bool
    ) -> None:
        if options.mode != "add" and reading.log.events.is_empty():
            raise InvalidInput(
                f"mode {options.mode} takes whole orders, and this table only adds to stored ones; send it "
                "together with its orders, or with mode add"
            )
        self._db, self._options, self._dry_run = db, options, dry_run
        self._twin = twin if dry_run else lock_twin(db, twin.id)
        self._reading = replace(reading, log=Aliases(db, self._twin).in_log(reading.log))
        self._is_first = not (self._twin.newest_data_at or commits.newest_commit_at(db, twin.id))
        self._exported_at = export_time(self._twin, reading.log) if options.mode == "add" else None
        self._number = replacements.next_number(db, twin.id)
        self._written, self._deleted, self._redated = ([EVENT_SCHEMA.to_frame()] for _ in range(3))
        self._contradictions: list[Contradiction] = []
        self._counts = dict.fromkeys(Changes.model_fields, 0)
        self._rewrites, self._stripped = 0, 0
        self.new_events, self.orders_with_news = 0, 0
        self.needs_confirmation = False
        self.warnings: list[str] = []

    @property
    def changes(self) -> Changes:
        return Changes(**self._counts)

    def run(self) -> None:
        """All of it is written in the caller's transaction."""
        mode, reading = self._options.mode, self._reading
        is_whole = mode == "mirror" or (mode == "add" and bool(reading.milestones))
        coverage = coverage_of(self._db, self._twin, reading) if is_whole and not self._is_first else None
        with bulk_load(self._db):
            if coverage and mode == "mirror":
                self._remove(coverage)
            for part in parts_of(reading.log if self._is_first else self._in_doubt(coverage)):
                self._store(self._merged(part))
        self.warnings += self._warnings(coverage)
        if not self._dry_run:
            self._settle()

    def _merged(self, part: Log) -> Log:
        """With one row for each event, as an order table has anyway."""
        rows = part.events if self._reading.milestones else merge_reports(part.events)
        return Log(rows, part.orders, part.stopped.join(part.orders, on="order_id", how="semi"))

    def _in_doubt(self, coverage: Coverage | None) -> Log:
        """The file without the orders whose digests are the stored ones."""
        log = self._reading.log
        digests = pl.concat(digests_in(self._merged(part)) for part in parts_of(log))
        if coverage:
            known = coverage.digests
        else:
            known = orders.digests_of(self._db, self._twin.id, digests["order_id"].to_list())
        others = differing(digests, known)["order_id"]
        if 2 * len(others) > len(digests):
            return log  # a copy of most of it would double its memory
        self._counts["unchanged"] += len(digests) - len(others)
        return only(log, others)

    def _store(self, said: Log) -> None:
        """Sorts a part's orders into the new, the changed and the rest."""
        db, twin_id, digests = self._db, self._twin.id, digests_in(said)
        self._counts["unchanged"] += len(digests)
        stored = Log() if self._is_first else stored_log(db, twin_id, digests["order_id"].to_list())
        found = digests_in(stored)
        new = digests.join(found, on="order_id", how="anti")
        changed = differing(digests.join(found, on="order_id", how="semi"), found)
        if not self._dry_run and len(same := digests.join(found, on=["order_id", "digest"], how="semi")):
            orders.save_digests(db, twin_id, same)
        if len(new):
            self._add(said if self._is_first else only(said, new["order_id"]), new)
        if self._options.mode != "add":  # or a row that cannot be read would take its facts away
            changed = changed.filter(~pl.col("order_id").is_in(self._reading.unread_orders))
        if len(changed):
            before, after = only(stored, changed["order_id"]), only(said, changed["order_id"])
            if self._options.mode == "add":
                self._merge(before, after)
            else:
                self._replace(before, after, changed)

    def _count(self, kind: str, count: int, news: pl.DataFrame) -> None:
        self._counts[kind] += count
        self._counts["unchanged"] -= count
        self.new_events += len(news)
        self.orders_with_news += news["order_id"].n_unique()

    def _add(self, said: Log, digests: pl.DataFrame) -> None:
        self._count("added", len(digests), said.events)
        if self._dry_run:
            return
        trigger_on_log(self._db, self._twin.id, said)
        if self._number > 1:  # an order that comes back was gone meanwhile
            ids = digests["order_id"].to_list()
            back = replacements.removals_of(self._db, self._twin.id, ids, END_OF_TIME)["order_id"]
            self._keep(back, self._since_last_data(only(said, back).events))
        self._write(said, digests)

    def _merge(self, stored: Log, said: Log) -> None:
        db, twin = self._db, self._twin
        self._contradictions += contradictions(stored, said, self._reading)
        ids = said.orders["order_id"].to_list()
        if self._dry_run:
            _, _, news = changes_to(stored.events, said.events)
        else:
            if self._reading.milestones:
                self._redated.append(remove_redated(db, twin, stored.events, said.events).drop("id"))
                statuses.import_statuses(db, twin.id, ids, said.stopped)
                orders.mark_changed(db, twin.id, [*stored.stopped["order_id"], *said.stopped["order_id"]])
            appended, news = merge_part(db, twin, said, self._exported_at)
            self._written.append(newest_of(appended))
        changed = {*news["order_id"], *with_new_terms(stored, said)}
        if self._reading.milestones:
            changed |= {*stored.stopped["order_id"]} ^ {*said.stopped["order_id"]}
        self._count("changed", len(changed), news)
        together = pl.concat(rows.select("order_id", "attributes") for rows in (stored.orders, said.orders))
        self.warnings += crowding_warnings(together)

    def _replace(self, stored: Log, said: Log, digests: pl.DataFrame) -> None:
        db, twin_id, ids = self._db, self._twin.id, digests["order_id"].to_list()
        if not self._reading.log.orders["lines"].count() and stored.orders["lines"].count():
            # Without its lines, a committed order would give up the stock that it was promised.
            lined = stored.orders.select("order_id", "lines").drop_nulls()
            kept = lined.filter(pl.col("order_id").is_in([*commits.last_commit_ids(db, twin_id, ids)]))
            said = replace(said, orders=said.orders.update(kept, on="order_id", how="full"))
            self._stripped += len(lined) - len(kept)
        news = said.events.join(stored.events, on=FACTS, how="anti", nulls_equal=True)
        self._count("changed", len(ids), news)
        # Until this import, the order had what was stored, and whatever has happened to it since.
        former = merge_reports(pl.concat([stored.events.select(*EVENT_SCHEMA), self._since_last_data(news)]))
        # Terms that have changed before have a past, even if the newest are the file's.
        dated = terms.dated_terms(db, twin_id, ids)["order_id"]
        differs = with_other_facts(replace(stored, events=former), said)
        rewritten = pl.concat([differs, dated.filter(dated.is_duplicated())]).unique()
        self._rewrites += len(rewritten)
        if not self._dry_run:
            trigger_on_log(db, twin_id, said)
            self._keep(rewritten, only(Log(former), rewritten).events)
            self._delete(ids, stored)
            self._write(said, digests)

    def _remove(self, coverage: Coverage) -> None:
        db, gone = self._db, coverage.lacking["order_id"]
        if not self._options.confirm_removals and (
            doubt := doubt_about(db, self._twin, self._reading, coverage)
        ):
            if not self._dry_run:
                raise Unconfirmed(f"nothing was imported, since {doubt}")
            self.needs_confirmation = True
            self.warnings.append(f"An import would be refused, since {doubt}.")
        self._counts["removed"] = len(gone)
        self._rewrites += len(gone)
        if len(gone) and not self._dry_run:
            stored = stored_log(db, self._twin.id, gone.to_list())
            self._keep(gone, stored.events, is_removal=True)
            self._delete(gone.to_list(), stored)
            replacements.delete_rows(db, statuses.statuses, self._twin.id, gone.to_list())

    def _since_last_data(self, reports: pl.DataFrame) -> pl.DataFrame:
        return reports.filter(LAST_SEEN.gt(self._twin.newest_data_at))

    def _keep(self, order_ids: pl.Series, former: pl.DataFrame, is_removal: bool = False) -> None:
        """Keeps the orders' stored terms and statuses, with their `former` events, for earlier instants."""
        db, twin_id, ids = self._db, self._twin.id, order_ids.to_list()
        if not ids:
            return
        ended = commits.last_commit_ids(db, twin_id, ids) if is_removal else {}
        rows = order_ids.to_frame("order_id").with_columns(
            at=pl.lit(END_OF_TIME, INSTANT),  # until `_settle` knows the twin's new present
            is_removal=is_removal,
            last_commit_id=pl.Series([ended.get(name) for name in ids], dtype=pl.Int64),
        )
        replacements.add_replacements(db, twin_id, self._number, rows)
        events.keep_events(db, twin_id, self._number, former)
        orders.keep_spans(db, twin_id, self._number, former)
        for table in (terms.terms, statuses.statuses):
            replacements.keep_rows(db, table, twin_id, self._number, ids)

    def _delete(self, order_ids: list[str], stored: Log) -> None:
        for table in (events.events, orders.orders, terms.terms):
            replacements.delete_rows(self._db, table, self._twin.id, order_ids)
        arrivals.forget_beginnings(self._db, self._twin.id, order_ids)
        self._deleted.append(newest_of(stored.events))

    def _write(self, said: Log, digests: pl.DataFrame) -> None:
        db, twin_id = self._db, self._twin.id
        ids = [] if self._is_first else digests["order_id"].to_list()
        events.replace_events(db, twin_id, [], said.events)
        orders.add_spans(db, twin_id, said.events, digests)
        terms.add_first_terms(db, twin_id, dated_by_first_trace(said))
        statuses.import_statuses(db, twin_id, ids, said.stopped)
        review_drops(db, twin_id, ids)
        self._written.append(newest_of(said.events))

    def _settle(self) -> None:
        """Finds the twin's newest data, which may now lie earlier, and dates the replacements."""
        db, twin = self._db, self._twin
        written, deleted = (
            Log(pl.concat(self._written)),
            Log(pl.concat([*self._deleted, *self._redated])).newest,
        )
        had_newest = deleted and twin.newest_data_at and deleted >= twin.newest_data_at
        is_reached = deleted and written.newest and written.newest >= deleted and not twin.stray_order_id
        if had_newest and not is_reached:
            find_newest_data(db, twin)
        else:
            advance_to_events(db, twin, written)
        if self._rewrites and recurring.has_triggers(db, twin.id):
            recurring.fire_triggers(db, twin.id, ["disturbance"])
        now = datetime.now(UTC)
        newest = twin_by_id(db, twin.id).newest_data_at or now
        # Old exports that a live twin is given one after another count from their own time.
        is_current = now - newest < _FRESH_EXPORT or replacements.has_replacement_between(
            db, twin.id, newest, now
        )
        replacements.date_replacements(db, twin.id, now if twin.clock == "live" and is_current else newest)

    def _warnings(self, coverage: Coverage | None) -> Iterator[str]:
        mode, reading = self._options.mode, self._reading
        if len(redated := pl.concat(self._redated)):
            first = redated.row(0, named=True)
            yield (
                f"The file gives {len(redated):,} stored milestones another date, which replaces the "
                f"stored one. {first['activity']!r} of order {first['order_id']!r} was "
                f"{first['completed_at'].isoformat()}."
            )
        if found := self._contradictions:
            one = min(found, key=lambda each: each.order_id)
            yield (
                f"The file contradicts what is stored of {len(found):,} orders: order {one.order_id!r} no "
                f"longer has {one.what}. Mode add takes nothing away; for that, import with mode "
                "replace or mirror."
            )
        if coverage and mode == "add" and (last := reading.log.orders["released_at"].max()):
            lacking = coverage.lacking.filter(pl.col("released_at") <= last)["order_id"]
            if 0 < 2 * len(lacking) <= len(coverage.digests):  # with more, it is a list of changes
                yield (
                    f"The file lacks {len(lacking):,} stored orders of its period, such as order "
                    f"{lacking[0]!r}. Mode add keeps them; if they were deleted, import with mode mirror."
                )
        if mode != "add" and reading.unread_orders:
            yield (
                f"Orders with a row that was left out: {len(reading.unread_orders):,}, such as order "
                f"{min(reading.unread_orders)!r}. Those that are stored stay as they were."
            )
        if self._stripped:
            yield (
                f"The file has no lines, so {self._stripped:,} orders lose theirs, and need no stock any "
                "more. To keep them, send the table of lines with it."
            )
        if self._rewrites and (snapshot := snapshot_in_force(self._db, self._twin.id, END_OF_TIME)):
            yield (
                f"The snapshot of {snapshot.as_of:%Y-%m-%d} still says which orders were open then, and with "
                "which dates, even where the file now says otherwise. Post a new one."
            )
