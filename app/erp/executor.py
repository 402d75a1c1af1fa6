"""Runs executions against an ERP in order. A write-ahead journal makes a resumed run idempotent."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from app.core.fields import Document, Instant
from app.erp.transactions import TRANSACTIONS, Fault, MasterData, Omission, Refused
from app.erp.transformation import Execution


class Erp(Protocol):
    def provide(self, master_data: MasterData) -> None:
        """Makes sure that these customers and products exist."""

    def execute(self, execution: Execution, key: str, resumed: bool) -> str | None:
        """Returns the id of the object that it created, or raises `Refused`.

        `key` is the same on every attempt at this execution. If it is `resumed`, an earlier attempt was cut
        short, and some or all of the work may be done.
        """


class ExecutionResult(Document):
    created: str | None = None
    fault: Fault | None = None
    message: str | None = None


@dataclass
class ExecutionJournal:
    """What a run has done so far, by the execution's place in it. None stands for begun, but not ended."""

    run: str
    entries: dict[int, ExecutionResult | None] = field(default_factory=dict)
    keep: Callable[[int, ExecutionResult | None], None] = lambda place, outcome: None
    """Persists an entry, for an ERP whose work cannot be rolled back with the journal."""

    def note(self, place: int, outcome: ExecutionResult | None) -> None:
        self.keep(place, outcome)
        self.entries[place] = outcome


class Rejection(Document):
    command: int
    """Its place among the commands, from 1."""
    activity: str
    transaction: str
    timestamp: Instant
    kind: Fault
    message: str


class ExecutionCounts(Document):
    executed: int
    """Executions that the ERP accepted in this attempt."""
    already_executed: int
    """Executions that it had accepted in an earlier attempt, and did not get again."""
    already_rejected: int
    """Those of the rejections that stand from an earlier attempt."""
    skipped: int
    """Executions that were not tried, because an earlier one of their command was refused."""
    rejected_commands: int
    omissions: int
    commissions: int
    rejections: list[Rejection]
    ids: dict[str, dict[str, str]]
    """For each type of object, the id that the ERP gave to each stand-in."""


def run_executions(
    erp: Erp,
    executions: Sequence[Execution],
    journal: ExecutionJournal,
    report: Callable[[float], None] | None = None,
) -> ExecutionCounts:
    """Executes whatever `journal` has no result for, and returns counts, rejections and the ERP's ids.

    Once an execution is refused, the rest of its command is skipped. `report` is given the share that is
    done.
    """
    ids = _Ids(executions)
    rejections: list[Rejection] = []
    counts: Counter[str] = Counter()
    for place, execution in enumerate(executions):
        if report:
            report(place / len(executions))
        if rejections and rejections[-1].command == execution.command:
            counts["skipped"] += 1
            continue
        earlier = journal.entries.get(place)
        outcome = earlier or _attempt(erp, execution, ids, journal, place)
        ids.bind(execution, outcome.created)
        if outcome.fault:
            rejections.append(_rejection(execution, outcome.fault, outcome.message or ""))
            counts["refused earlier"] += earlier is not None
        counts[outcome.fault or ("earlier" if earlier else "executed")] += 1
    return ExecutionCounts(
        executed=counts["executed"],
        already_executed=counts["earlier"],
        already_rejected=counts["refused earlier"],
        skipped=counts["skipped"],
        rejected_commands=len(rejections),
        omissions=counts["omission"],
        commissions=counts["commission"],
        rejections=rejections,
        ids=ids.assigned,
    )


def _attempt(
    erp: Erp, execution: Execution, ids: "_Ids", journal: ExecutionJournal, place: int
) -> ExecutionResult:
    resumed = place in journal.entries
    journal.note(place, None)
    try:
        outcome = ExecutionResult(
            created=erp.execute(ids.filled_in(execution), f"{journal.run}/{place}", resumed)
        )
    except Refused as refusal:
        outcome = ExecutionResult(fault=refusal.fault, message=str(refusal))
    journal.note(place, outcome)
    return outcome


def _rejection(execution: Execution, kind: Fault, message: str) -> Rejection:
    fields = {name: getattr(execution, name) for name in ("command", "activity", "transaction", "timestamp")}
    return Rejection(**fields, kind=kind, message=message)


class _Ids:
    """A name is a stand-in if some execution of the run creates its object. Any other is the ERP's own."""

    def __init__(self, executions: Sequence[Execution]) -> None:
        self.assigned: dict[str, dict[str, str]] = {}
        self._stand_ins = set(map(_created_by, executions))

    def bind(self, execution: Execution, created: str | None) -> None:
        if created and (new := _created_by(execution)):
            self.assigned.setdefault(new[0], {})[new[1]] = created

    def filled_in(self, execution: Execution) -> Execution:
        signature = TRANSACTIONS[execution.transaction]
        parameters = {
            name: value for name, value in execution.parameters.items() if name != signature.creates
        }
        for kind in signature.uses:
            if (kind, name := parameters.get(kind, "")) in self._stand_ins:
                if name not in self.assigned.get(kind, {}):
                    raise Omission(f"{kind} {name!r} does not exist: its creation was refused or comes later")
                parameters[kind] = self.assigned[kind][name]
        return replace(execution, parameters=parameters)


def _created_by(execution: Execution) -> tuple[str, str] | None:
    kind = TRANSACTIONS[execution.transaction].creates
    return (kind, execution.parameters[kind]) if kind and kind in execution.parameters else None
