"""Erase an order, a customer's or an agent's name, or a whole twin of the running service, for good."""

from typing import Annotated

import typer

from app.cli.flags import with_flags
from app.cli.output.terminal import AsJson, print_json, print_warnings
from app.cli.servers import DataDir, connected_backend
from app.core.errors import InvalidInput
from app.core.fields import Name
from app.services.erasure import erasures
from app.services.erasure.erasures import Erased, ErasureOptions, ErasureRequest

command = typer.Typer()


class Named(ErasureOptions):
    name: Annotated[Name, typer.Argument()]
    """Exactly as the twin has it."""
    twin: str
    """The twin that holds it."""


class Person(Named):
    attributes: tuple[Name, ...] = ()
    """Attributes that hold the name too, where the twin cannot tell that."""

    def request(self, role: str) -> ErasureRequest:
        options = self.model_dump(include={"attributes", "dry_run"})
        return ErasureRequest.model_validate({role: self.name} | options)


@command.command()
@with_flags
def order(which: Named, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Erase an order with its events, terms and promises."""
    with connected_backend(data_dir) as backend:
        _print(erasures.delete_order(backend, which.twin, which.name, dry_run=which.dry_run), as_json)


@command.command()
@with_flags
def customer(which: Person, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Replace a customer's name by a random alias, in stored data and in all that follows."""
    with connected_backend(data_dir) as backend:
        _print(erasures.erase_name(backend, which.twin, which.request("customer")), as_json)


@command.command()
@with_flags
def agent(which: Person, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Replace an agent's name by a random alias, in stored data and in all that follows."""
    with connected_backend(data_dir) as backend:
        _print(erasures.erase_name(backend, which.twin, which.request("agent")), as_json)


@command.command()
def forget(
    twin: Annotated[str, typer.Option(help="The twin.")], data_dir: DataDir = None, as_json: AsJson = False
) -> None:
    """Delete the hashes of erased names, so that new data may bring them in again."""
    with connected_backend(data_dir) as backend:
        forgotten = erasures.forget_names(backend, twin)
    print_json(forgotten) if as_json else print(f"Names that are no longer kept out: {forgotten.names:,}.")


@command.command()
def twin(
    name: Annotated[str, typer.Argument(help="The twin.")],
    yes: Annotated[bool, typer.Option("--yes", help="Confirm that only a backup can bring it back.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only check that the twin exists.")] = False,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Erase a twin with its history, models, jobs and settings."""
    if not (yes or dry_run):
        raise InvalidInput(f"this erases all of twin {name!r} for good; add --yes to go ahead")
    with connected_backend(data_dir) as backend:
        view = erasures.delete_twin(backend, name, dry_run=dry_run)
    print_json(view) if as_json else print(f"Twin {view.id} {'would be' if dry_run else 'is'} erased.")


def _print(erased: Erased, as_json: bool) -> None:
    if as_json:
        print_json(erased)
        return
    print_warnings(erased.warnings)
    rows = f"{erased.rows:,} rows ({', '.join(f'{name}: {n:,}' for name, n in erased.tables.items())})"
    if not erased.rows:
        print("The twin does not hold that name; its spelling and case must match.")
    elif erased.dry_run:
        print(f"This would erase from {rows}. Nothing was changed.")
    else:
        print(f"Erased from {rows}. Where it was mentioned, {erased.alias} stands now.")
