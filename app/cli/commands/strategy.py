"""Choose to make to order or to stock, product by product, from files or from a twin's planning data."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any
from uuid import UUID

import typer

from app.cli.files import CsvFile, write_csv
from app.cli.flags import with_flags
from app.cli.output.strategy import print_backtest, print_decision, print_study
from app.cli.output.terminal import AsJson, instant, print_json, print_table, print_warnings, progress
from app.cli.posting import result_from_service
from app.cli.servers import DataDir, connected_backend
from app.core.errors import InvalidInput
from app.formats import write_table
from app.services.paging import PageRequest
from app.services.strategy import planning_data
from app.services.strategy.decisions import (
    SEARCHING,
    STRATEGY_BACKTEST,
    STRATEGY_DECISION,
    StrategyBacktestRequest,
    StrategyDecisionRequest,
    VersionQuery,
    list_decisions,
    read_decision,
)
from app.services.strategy.planning_data import GapOptions, PlanningReceipt, StoringOptions, StrategyTrigger
from app.services.strategy.pulls import STRATEGY_PULL, StrategyPullRequest
from app.strategy.backtest import Backtest, backtest
from app.strategy.columns import PlanningOptions
from app.strategy.data import SECTIONS, PlanningData
from app.strategy.decision import Decision, decide
from app.strategy.history import History, history_of
from app.strategy.merging import merge
from app.strategy.semiconductor import StudyRequest, run_study, semiconductor_data
from app.strategy.tables import PlanningReading, read_planning_files

command = typer.Typer()

_FILES = typer.Argument(help="Planning data: CSV, Excel or JSON, in any order.", show_default=False)
Files = Annotated[list[Path] | None, _FILES]
Twin = Annotated[str, typer.Option(help="A twin of the running service.")]
TwinInstead = Annotated[str | None, typer.Option(help="Use this twin's planning data, instead of files.")]


@command.command("decide")
@with_flags
def decide_(
    request: StrategyDecisionRequest,
    options: PlanningOptions,
    gaps: GapOptions,
    files: Files = None,
    twin: TwinInstead = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
    csv: CsvFile = None,
) -> None:
    """Choose each product's strategy and its next orders. A twin keeps the decision."""
    decision: Decision
    if twin and not files:
        decision = result_from_service(data_dir, twin, STRATEGY_DECISION, request)
    else:
        with progress() as report:
            report(0, SEARCHING)
            decision = decide(_history_from(files, twin, request, options, gaps), request)
    _show(decision, as_json, csv)


@command.command("backtest")
@with_flags
def backtest_(
    request: StrategyBacktestRequest,
    options: PlanningOptions,
    gaps: GapOptions,
    files: Files = None,
    twin: TwinInstead = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
    csv: CsvFile = None,
) -> None:
    """Backtest: compute the profit that each way of choosing strategies would have earned."""
    result: Backtest
    if twin and not files:
        result = result_from_service(data_dir, twin, STRATEGY_BACKTEST, request)
    else:
        with progress() as report:
            report(0, SEARCHING)
            result = backtest(_history_from(files, twin, request, options, gaps), request, report)
    _show(result, as_json, csv)


@command.command("import")
@with_flags
def import_(
    files: Annotated[list[Path], _FILES],
    twin: Twin,
    options: PlanningOptions,
    storing: StoringOptions,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Store planning data in a twin: all of the files or none."""
    reading = _read(files, options)
    with connected_backend(data_dir) as backend:
        receipt = planning_data.post_data(backend, twin, reading.data, storing, reading.warnings)
    (print_json if as_json else _print_receipt)(receipt)


@command.command()
@with_flags
def pull(twin: Twin, request: StrategyPullRequest, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Store the demand in a twin's own order lines as planning data."""
    (print_json if as_json else _print_receipt)(result_from_service(data_dir, twin, STRATEGY_PULL, request))


def _print_receipt(receipt: PlanningReceipt) -> None:
    print_warnings(receipt.warnings)
    counts = receipt.model_dump(include={"data_version", *SECTIONS})
    print_table(
        "Nothing stored" if receipt.dry_run else "New or changed", list(counts), [list(counts.values())]
    )
    if receipt.decision_id:
        print(f"Decision {receipt.decision_id} is under way.")


@command.command()
@with_flags
def data(twin: Twin, query: VersionQuery, data_dir: DataDir = None) -> None:
    """Print a twin's planning data as JSON."""
    with connected_backend(data_dir) as backend:
        _, stored = planning_data.read_data(backend, twin, query.data_version)
    print(stored.model_dump_json(exclude_none=True, indent=2))


@command.command()
@with_flags
def versions(twin: Twin, page: PageRequest, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """List the versions of a twin's planning data."""
    with connected_backend(data_dir) as backend:
        found = planning_data.list_versions(backend, twin, page)
    if as_json:
        print_json(found)
        return
    rows = ([v.data_version, instant(v.created_at), v.rows, v.replaced] for v in found.versions)
    print_table("Planning data", ["Version", "Stored", "Rows", "Replaced"], rows)
    _print_cursor(found.next_cursor)


@command.command()
@with_flags
def decisions(twin: Twin, page: PageRequest, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """List a twin's decisions, newest first."""
    with connected_backend(data_dir) as backend:
        found = list_decisions(backend, twin, page)
    if as_json:
        print_json(found)
        return
    rows = ([d.id, instant(d.created_at), d.period, d.basis, d.data_version] for d in found.decisions)
    print_table("Decisions", ["Id", "Made", "Period", "Basis", "Data version"], rows)
    _print_cursor(found.next_cursor)


@command.command()
def show(
    twin: Twin,
    id: Annotated[UUID | None, typer.Argument(help="By default the latest decision.")] = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
    csv: CsvFile = None,
) -> None:
    """Show a decision that a twin has kept."""
    with connected_backend(data_dir) as backend:
        _show(read_decision(backend, twin, id), as_json, csv)


@command.command()
@with_flags
def trigger(twin: Twin, settings: StrategyTrigger, data_dir: DataDir = None) -> None:
    """Show the decision that new snapshots start. With --enabled or any setting, replace it."""
    with connected_backend(data_dir) as backend:
        if settings.model_fields_set:
            planning_data.put_trigger(backend, twin, settings)
        print_json(planning_data.read_trigger(backend, twin))


@command.command()
def example(folder: Annotated[Path, typer.Argument(help="It is created if need be.")]) -> None:
    """Write the semiconductor case as CSV tables, to try the other commands on."""
    tables = _tables_of(semiconductor_data())
    for name in tables:
        if (folder / name).exists():
            raise InvalidInput(f"{folder / name} exists already; name another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for name, rows in tables.items():
        (folder / name).write_bytes(write_table(rows))
        print(folder / name)


@command.command()
@with_flags
def study(request: StudyRequest, as_json: AsJson = False) -> None:
    """Run the semiconductor case in closed loop, with the paper's rules and genetic algorithm."""
    with progress() as report:
        report(0, SEARCHING)
        result = run_study(request.replications, request.basis, request, request.settings(), report)
    (print_json if as_json else print_study)(result)


def _read(files: Sequence[Path], options: PlanningOptions) -> PlanningReading:
    return read_planning_files([(file.name, file.read_bytes()) for file in dict.fromkeys(files)], options)


def _history_from(
    files: Sequence[Path] | None,
    twin: str | None,
    query: VersionQuery,
    options: PlanningOptions,
    gaps: GapOptions,
) -> History:
    if twin or not files:
        raise InvalidInput("name either the files with the planning data, or a --twin")
    if query.data_version:
        raise InvalidInput("--data-version needs a --twin; files have no versions")
    reading = _read(files, options)
    merged = merge(PlanningData(), reading.data, missing_is_zero=gaps.missing_is_zero)
    history = history_of(merged.data)
    return replace(history, warnings=(*merged.warnings, *reading.warnings, *history.warnings))


def _show(result: Decision | Backtest, as_json: bool, csv: Path | None) -> None:
    if csv:
        write_csv(csv, result)
    if as_json:
        print_json(result)
    elif isinstance(result, Decision):
        print_decision(result)
    else:
        print_backtest(result)


def _print_cursor(cursor: str | None) -> None:
    if cursor:
        print(f"More follow with --cursor {cursor}")


def _tables_of(data: PlanningData) -> dict[str, list[dict[str, Any]]]:
    rows = data.model_dump(exclude_none=True)
    lots = [
        {"product": row["product"], "period": row["period"]} | lot
        for row in rows["snapshots"]
        for lot in row.pop("wip") or [{"due_period": row["period"] + 1, "quantity": 0.0}]
    ]
    return {f"{section}.csv": rows[section] for section in SECTIONS} | {"lots.csv": lots}
