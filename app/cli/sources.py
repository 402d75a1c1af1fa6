"""Builds a `TwinContext` from files, so that a command needs no server."""

from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer
from pydantic import BaseModel, Field

from app.analysis.planning.plans import PlannedTask
from app.cli.files import read_document
from app.cli.output.terminal import Report, print_warnings
from app.core.errors import InvalidInput
from app.core.fields import Name, TimeZone
from app.discovery.estimation.stock_waits import MOST_SHORT, with_stock_steps
from app.discovery.state.stock import with_stock
from app.formats import OrderOptions, ReadOptions, read_bpmn, read_log, read_orders
from app.formats.stock import StockOptions, read_stock
from app.process.log import Log, stray_warning
from app.process.model import Model
from app.process.snapshot import Snapshot
from app.process.stock.position import StockPosition
from app.services.history.merging import in_order, merge_reports, ordered_until
from app.services.twins.context import TwinContext, context_in, learn_from
from app.services.twins.endings import NamedEndings


class LogFiles(ReadOptions):
    log: Annotated[Path | None, typer.Argument()] = None
    """An order table or an event log: CSV, Excel, Parquet, JSON, XES or OCEL, plain or packed."""
    related: tuple[Path, ...] = ()
    """Tables to join to it, such as the orders' lines, customers and products."""
    snapshot: Path | None = None
    """The open orders: a snapshot as .json, or a table with a row for each."""
    timezone: TimeZone = "UTC"
    """For calendars, and for times that name no zone."""

    def history(
        self, as_of: datetime | None, report: Report, other_data_at: datetime | None = None
    ) -> tuple[Log, Snapshot | None, datetime]:
        """The log, the snapshot in force and the instant, which by default is that of the newest data."""
        log = self.read_log(report)
        snapshot = self._read_snapshot(as_of or log.present or other_data_at or datetime.now(UTC))
        if as_of is None:
            print_warnings(stray_warning(*stray) for stray in log.strays.head(1).iter_rows())
        instants = filter(None, [log.present, snapshot.as_of if snapshot else None, other_data_at])
        as_of = as_of or max(instants, default=datetime.now(UTC))
        if snapshot and snapshot.as_of > as_of:
            print_warnings(["The snapshot was taken after --as-of, so it is left out."])
            snapshot = None
        return ordered_until(log, as_of), snapshot, as_of

    def read_log(self, report: Report) -> Log:
        if self.log is None:
            return Log()
        report(0, "Reading the log")
        reading = read_log(self.log, self, timezone=self.timezone, related=self.related)
        if reading.milestones:
            print_warnings([f"Read as an order table: {' > '.join(reading.milestones)}."])
        print_warnings(reading.warnings)
        # The service stores each event once, however often the file reports it.
        return Log(in_order(merge_reports(reading.log.events)), reading.log.orders)

    def _read_snapshot(self, present: datetime) -> Snapshot | None:
        if self.snapshot is None:
            return None
        if is_json(self.snapshot):
            return read_document(self.snapshot, Snapshot).in_zone(self.timezone)
        spelling = OrderOptions(day_order=self.day_order, decimal=self.decimal)
        reading = read_orders(self.snapshot, spelling, timezone=self.timezone)
        print_warnings(reading.warnings)
        latest = max([present, *(order.released_at for order in reading.orders)])
        return Snapshot(as_of=present if self.log is None else latest, orders=reading.orders)


class _PlanFile(BaseModel):
    tasks: tuple[PlannedTask, ...]


class TwinFiles(NamedEndings, LogFiles):
    """As a parameter of a command `with_flags`, it gives `[LOG] --model --snapshot` and the read options."""

    model: Path | None = None
    """A model, as .json or BPMN. Without it, one is learned from the log."""
    parameters: Path | None = None
    """Prosimos parameters for a BPMN model."""
    process: Name | None = None
    """In a BPMN model with several pools, the id or name of the one to read."""
    plan: Path | None = None
    """A plan for the agents to follow, as `ordertwin schedule --json` prints it."""
    stock: Path | None = None
    """The stock: a position as .json, or a table, which counts as of the question's instant."""
    stock_steps: tuple[Name, ...] | None = None
    """The tasks that need stock. By default those that the model marks."""
    short_share: Annotated[float, Field(ge=0, le=MOST_SHORT)] | None = None
    """With --stock-steps, the share of past orders that waited for stock in the delay before those tasks."""

    def context(self, as_of: datetime | None, report: Report) -> TwinContext:
        return self.read_all(as_of, report)[0]

    def read_all(self, as_of: datetime | None, report: Report) -> tuple[TwinContext, Log, Snapshot | None]:
        if self.log is None and self.model is None:
            raise InvalidInput("name an event log, or a model with --model")
        model = self.read_model()
        position = read_document(self.stock, StockPosition) if self.stock and is_json(self.stock) else None
        log, snapshot, as_of = self.history(as_of, report, position.as_of if position else None)
        endings = self.endings(log, model)
        if model is None:
            report(0, "Learning the model")
            model = learn_from(log, snapshot, as_of, self.timezone, endings=endings).model
        elif endings != model.endings:
            model = model.replace(endings=endings)
        report(0, "Placing the open orders")
        context = context_in(log, self.with_stock_steps(model), snapshot, as_of, self.timezone)
        if position := position or self._read_stock_table(as_of):
            context = self._with_position(context, position, log, snapshot)
        if self.plan:
            context = replace(context, planned=read_document(self.plan, _PlanFile).tasks)
        return context, log, snapshot

    def with_stock_steps(self, model: Model) -> Model:
        if self.stock_steps is not None:
            return with_stock_steps(model, self.stock_steps, self.short_share)
        if self.short_share is not None:
            raise InvalidInput("--short-share goes with --stock-steps")
        return model

    def _read_stock_table(self, as_of: datetime) -> StockPosition | None:
        if self.stock is None:
            return None
        spelling = StockOptions(day_order=self.day_order, decimal=self.decimal)
        reading = read_stock(self.stock, as_of, spelling, timezone=self.timezone)
        print_warnings(reading.warnings)
        return reading.position

    def _with_position(
        self, context: TwinContext, position: StockPosition, log: Log, snapshot: Snapshot | None
    ) -> TwinContext:
        if position.as_of > context.state.as_of:
            return context.warning(["The stock position is dated after --as-of, so it is left out."])
        state = with_stock(context.model, context.state, position.in_zone(self.timezone), log, snapshot)
        return replace(context, state=state)

    def read_model(self) -> Model | None:
        if self.model is None or is_json(self.model):
            if self.parameters or self.process:
                raise InvalidInput("--parameters and --process go with a BPMN file as --model")
            return None if self.model is None else read_document(self.model, Model)
        reading = read_bpmn(self.model, self.parameters, process=self.process)
        print_warnings(reading.warnings)
        return reading.model


def is_json(path: Path) -> bool:
    return path.suffix.lower() == ".json"
