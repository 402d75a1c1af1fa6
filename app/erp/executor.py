"""Runs executions against an ERP in order. A write-ahead journal makes a resumed run idempotent."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol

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
    kind: Literal["omission", "commission", "knock_on"]
    """A `knock_on` is no error of the model: the command lacks only what a refused one would have done."""
    message: str
    caused_by: int | None = None
    """For a knock-on, the command whose refusal began it."""


class ExecutionCounts(Document):
    """A command maps to any number of transactions. Each count says which of the two it is of."""

    transactions: int | None = None
    """All that the commands map to: executed, already executed, skipped, and one for each rejection."""
    executed: int
    """Transactions that the ERP accepted in this attempt."""
    already_executed: int
    """Transactions that it had accepted in an earlier attempt, and did not get again."""
    already_rejected: int
    """Those of the rejections that stand from an earlier attempt."""
    skipped: int
    """Transactions that were not tried, because an earlier one of their command was refused."""
    accepted_commands: int | None = None
    """Commands whose transactions were all accepted, in this attempt or an earlier one."""
    rejected_commands: int
    """The sum of `omissions`, `commissions` and `knock_ons`, which count commands too."""
    omissions: int
    commissions: int
    knock_ons: int = 0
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
    ids, undone = _Ids(executions), _Undone()
    rejections: list[Rejection] = []
    counts: Counter[str] = Counter()
    for place, execution in enumerate(executions):
        if report:
            report(place / len(executions))
        if rejections and rejections[-1].command == execution.command:
            counts["skipped"] += 1
            undone.note(execution, rejections[-1])
            continue
        earlier = journal.entries.get(place)
        outcome = earlier or _attempt(erp, execution, ids, journal, place)
        ids.bind(execution, outcome.created)
        if outcome.fault:
            cause = undone.cause_of(execution) if outcome.fault == "omission" else None
            rejections.append(_rejection(execution, outcome, cause))
            counts["refused earlier"] += earlier is not None
        else:
            counts["earlier" if earlier else "executed"] += 1
        undone.note(execution, rejections[-1] if outcome.fault else None)
    kinds = Counter(rejection.kind for rejection in rejections)
    return ExecutionCounts(
        transactions=len(executions),
        executed=counts["executed"],
        already_executed=counts["earlier"],
        already_rejected=counts["refused earlier"],
        skipped=counts["skipped"],
        accepted_commands=len({execution.command for execution in executions}) - len(rejections),
        rejected_commands=len(rejections),
        omissions=kinds["omission"],
        commissions=kinds["commission"],
        knock_ons=kinds["knock_on"],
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


def _rejection(execution: Execution, outcome: ExecutionResult, cause: int | None) -> Rejection:
    fields = {name: getattr(execution, name) for name in ("command", "activity", "transaction", "timestamp")}
    kind = "knock_on" if cause else outcome.fault
    return Rejection(**fields, kind=kind, message=outcome.message or "", caused_by=cause)


class _Undone:
    """What refused commands have left undone, so that the refusals which follow from it are told apart."""

    def __init__(self) -> None:
        self._causes: dict[tuple[str, str, str | None], int | None] = {}
        """By an object's type and name, and a transaction on it or None for its creation. None once done."""

    def note(self, execution: Execution, rejection: Rejection | None) -> None:
        steps: list[tuple[str, str, str | None]] = [
            (*used, execution.transaction) for used in _used_by(execution)
        ]
        if new := _created_by(execution):
            steps.append((*new, None))
        for step in steps:
            if rejection:
                self._causes.setdefault(step, rejection.caused_by or rejection.command)
            else:
                self._causes[step] = None

    def cause_of(self, execution: Execution) -> int | None:
        needs = (None, TRANSACTIONS[execution.transaction].after)
        causes = (self._causes.get((*used, need)) for used in _used_by(execution) for need in needs)
        return next(filter(None, causes), None)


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


def _used_by(execution: Execution) -> list[tuple[str, str]]:
    kinds = TRANSACTIONS[execution.transaction].uses
    return [(kind, execution.parameters[kind]) for kind in kinds if kind in execution.parameters]


def _created_by(execution: Execution) -> tuple[str, str] | None:
    kind = TRANSACTIONS[execution.transaction].creates
    return (kind, execution.parameters[kind]) if kind and kind in execution.parameters else None
