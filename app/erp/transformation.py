"""The transformation engine: applies the mappings to commands, which gives the ERP's executions."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from app.core.errors import InvalidInput, unknown
from app.erp.commands import Command, Mappings, casefolded


@dataclass(frozen=True)
class Signature:
    """The parameters that a transaction takes."""

    uses: tuple[str, ...] = ()
    """Those that name an object which exists."""
    creates: str | None = None
    """The one that names the new object, until the ERP has given it an id."""
    values: tuple[str, ...] = ()
    after: str | None = None
    """The transaction that must have been done to the object it uses, other than its creation."""

    @property
    def parameters(self) -> tuple[str, ...]:
        return *self.uses, *filter(None, [self.creates]), *self.values


Catalogue = Mapping[str, Signature]


@dataclass(frozen=True)
class Execution:
    command: int
    """The command's place among those given, from 1."""
    activity: str
    transaction: str
    resource: str | None
    timestamp: datetime
    parameters: Mapping[str, str]


@dataclass(frozen=True)
class Transformed:
    executions: list[Execution]
    """By time; at one instant, as given."""
    warnings: list[str]


def transform(commands: Sequence[Command], mappings: Mappings, catalogue: Catalogue) -> Transformed:
    """Maps commands to executions in time order. Raises `InvalidInput` listing every gap in the mappings."""
    words = _Mapper(mappings, catalogue)
    if gaps := list(dict.fromkeys(words.gaps(commands))):
        raise InvalidInput(f"the mappings do not cover the commands, so nothing was run: {'. '.join(gaps)}")
    executions: list[Execution] = []
    unused: dict[str, None] = {}
    for number, command in sorted(enumerate(commands, 1), key=lambda entry: entry[1].timestamp):
        values, transactions = words.values_of(command), words.transactions_of(command)
        left = dict(values)
        for transaction in transactions:
            taken = {name: values[name] for name in catalogue[transaction].parameters if name in values}
            left = {name: value for name, value in left.items() if name not in taken}
            executions.append(
                Execution(number, command.activity, transaction, command.resource, command.timestamp, taken)
            )
        for name in left if transactions else ():
            unused[f"No transaction of {command.activity!r} takes {name!r}, so it was not sent."] = None
    return Transformed(executions, list(unused))


class _Mapper:
    def __init__(self, mappings: Mappings, catalogue: Catalogue) -> None:
        self._activities = {casefolded(name): to for name, to in mappings.activities.items()}
        self._parameters = {casefolded(name): to for name, to in mappings.parameters.items()}
        self._erp_transactions = {casefolded(name): name for name in catalogue}
        self._erp_parameters = {
            casefolded(name): name for entry in catalogue.values() for name in entry.parameters
        }

    def transactions_of(self, command: Command) -> list[str]:
        return [
            self._erp_transactions[casefolded(name)]
            for name in self._activities[casefolded(command.activity)]
        ]

    def values_of(self, command: Command) -> dict[str, str]:
        """An empty value counts as none."""
        mapped = ((self._parameters.get(casefolded(name)), value) for name, value in command.values.items())
        return {self._erp_parameters.get(casefolded(to), to): value for to, value in mapped if to and value}

    def gaps(self, commands: Sequence[Command]) -> Iterator[str]:
        for activity, count in Counter(command.activity for command in commands).items():
            if casefolded(activity) not in self._activities:
                yield f"Activity {activity!r} has no transaction ({count:,} of the commands)"
            yield from _unknown(
                "transaction", self._activities.get(casefolded(activity), ()), self._erp_transactions
            )
        seen = [command for command in commands if self._activities.get(casefolded(command.activity)) != ()]
        for name, count in Counter(name for command in seen for name in command.values).items():
            if casefolded(name) not in self._parameters:
                yield f"Parameter {name!r} is not mapped ({count:,} of the commands)"
            elif to := self._parameters[casefolded(name)]:
                yield from _unknown("parameter", [to], self._erp_parameters)
        for names in dict.fromkeys(tuple(command.values) for command in seen):
            yield from self._clashes(names)

    def _clashes(self, names: Iterable[str]) -> Iterator[str]:
        sources: dict[str, str] = {}
        for name in names:
            if (to := self._parameters.get(casefolded(name))) and sources.setdefault(
                casefolded(to), name
            ) != name:
                yield f"Parameters {sources[casefolded(to)]!r} and {name!r} of a command both map to {to!r}"


def _unknown(kind: str, names: Iterable[str], known: Mapping[str, str]) -> Iterator[str]:
    for name in names:
        if casefolded(name) not in known:
            yield f"The mapping names an {unknown(kind, name, known.values())}"
