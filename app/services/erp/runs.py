"""The job that runs commands through the built-in ERP or Tryton, resumably."""

import hashlib
from collections.abc import Sequence
from functools import partial

from pydantic import TypeAdapter

from app.core.fields import Document, Name
from app.erp.books import Books
from app.erp.builtin import BuiltInErp
from app.erp.commands import Command, Mappings
from app.erp.executor import Erp, ExecutionCounts, ExecutionJournal, ExecutionResult, run_executions
from app.erp.transactions import TRANSACTIONS, MasterData
from app.erp.transformation import Execution, Transformed, transform
from app.erp.tryton.sales import TrytonDryRun, TrytonErp
from app.services.erp.batches import EXAMPLE_COMMAND, Batch, commands_in
from app.services.erp.books import open_books, save_books
from app.services.erp.links import ErpAway, require_link, session_on
from app.services.erp.turns import Target, wait_for_erp_lock
from app.services.jobs.kinds import Attempt, JobKind
from app.store.erp import read_outcomes, save_outcomes

_EXECUTIONS = TypeAdapter(list[Execution])


class RunOptions(Document):
    target: Target = "built-in"
    commit: bool = False
    """Without it this is a dry run, which changes nothing."""
    name: Name | None = None
    """The same commands under the same name are one run, and are carried out once. Rename it to repeat it."""
    master_data: MasterData | None = None
    """Customers and products that are created first. By default those of the simulation."""


class ErpRunRequest(RunOptions, Batch):
    pass


class ErpRun(ExecutionCounts):
    target: Target
    committed: bool
    commands: int
    """Accepted, rejected, and those that map to no transaction."""
    warnings: list[str]


def run_commands(attempt: Attempt, request: ErpRunRequest) -> ErpRun:
    """Run commands through an ERP.

    It is a dry run unless `commit` is set. A run that is posted again goes on where it stopped.
    """
    commands, simulated_data = commands_in(attempt, request)
    transformed = transform(commands, request.mappings_for(request.target), TRANSACTIONS)
    wait_for_erp_lock(attempt, request.target)
    execute = _on_tryton if request.target == "tryton" else _on_built_in
    options = request.model_copy(update={"master_data": request.master_data or simulated_data})
    counts = execute(attempt, request, transformed.executions, request.master_data or simulated_data)
    return _summary(options, len(commands), transformed, counts)


def dry_run_on_empty_books(
    commands: Sequence[Command], mappings: Mappings, master_data: MasterData
) -> ErpRun:
    transformed, erp = transform(commands, mappings, TRANSACTIONS), BuiltInErp(Books())
    erp.provide(master_data)
    counts = run_executions(erp, transformed.executions, ExecutionJournal("dry run"))
    return _summary(RunOptions(master_data=master_data), len(commands), transformed, counts)


def _on_built_in(
    attempt: Attempt, options: RunOptions, executions: list[Execution], master_data: MasterData
) -> ExecutionCounts:
    """The books and the journal are committed with the job's result, or not at all."""
    books, journal = open_books(attempt.db, attempt.twin), _journal(attempt, options, executions)
    counts = _execute(attempt, BuiltInErp(books), executions, master_data, journal)
    if options.commit:
        save_books(attempt.db, attempt.twin, books)
        save_outcomes(attempt.db, attempt.twin.id, options.target, journal.run, journal.entries)
    return counts


def _on_tryton(
    attempt: Attempt, options: RunOptions, executions: list[Execution], master_data: MasterData
) -> ExecutionCounts:
    """Tryton commits call by call, so the journal does too."""

    def keep(place: int, outcome: ExecutionResult | None) -> None:
        with attempt.backend.engine.begin() as db:
            save_outcomes(db, attempt.twin.id, options.target, journal.run, {place: outcome})

    link = require_link(attempt.db, attempt.twin)
    journal = _journal(attempt, options, executions, link.database)
    try:
        with session_on(attempt.backend.settings, link) as session:
            tryton = TrytonErp(session, attempt.twin.timezone)
            if not options.commit:
                return _execute(attempt, TrytonDryRun(tryton), executions, master_data, journal)
            journal.keep = keep
            return _execute(attempt, tryton, executions, master_data, journal)
    except ErpAway as error:
        if not (options.commit and journal.entries):
            raise
        raise ErpAway(
            f"{error}. The run got as far as command {executions[max(journal.entries)].command}; "
            "post the same request again, and it goes on from there"
        ) from None


def _journal(
    attempt: Attempt, options: RunOptions, executions: list[Execution], database: str = ""
) -> ExecutionJournal:
    """A run is known by what it does, so a second post finds the first one's journal without any key."""
    whose = f"{attempt.twin.name}\0{database}\0{options.name or ''}\0".encode()
    key = hashlib.sha256(whose + _EXECUTIONS.dump_json(executions)).hexdigest()[:24]
    return ExecutionJournal(key, read_outcomes(attempt.db, attempt.twin.id, options.target, key))


def _execute(
    attempt: Attempt,
    erp: Erp,
    executions: list[Execution],
    master_data: MasterData,
    journal: ExecutionJournal,
) -> ExecutionCounts:
    attempt.report(0, "Providing the master data")
    erp.provide(master_data)
    return run_executions(erp, executions, journal, partial(attempt.report, stage="Executing"))


def _summary(options: RunOptions, commands: int, transformed: Transformed, counts: ExecutionCounts) -> ErpRun:
    warnings = list(transformed.warnings)
    if counts.omissions and not counts.accepted_commands and options.master_data == MasterData():
        warnings.append(
            "No command was accepted, and the run has no master_data. Unless the ERP knows the customers and "
            'products, send them as {"customers": ["1032"], "products": {"P-101": {"price": 550}}}.'
        )
    if counts.already_executed or counts.already_rejected:
        warnings.append(
            "This run was begun before. What the ERP accepted or refused then was not sent again; "
            "to send everything anew, give the run another name."
        )
    if options.target == "tryton" and not options.commit:
        warnings.append(
            "Tryton cannot undo a step, so a dry run checks only the mappings, values, master data and ids. "
            "To meet its other rules, commit to a copy of the database."
        )
    return ErpRun(
        **dict(counts), target=options.target, committed=options.commit, commands=commands, warnings=warnings
    )


ERP_RUN = JobKind(
    "erp_run",
    "erp/runs",
    ErpRunRequest,
    ErpRun,
    run_commands,
    writes_outside=True,
    example={
        "commands": [EXAMPLE_COMMAND],
        "master_data": {"customers": ["1032"], "products": {"P-101": {"price": 550, "max_quantity": 10}}},
    },
)
