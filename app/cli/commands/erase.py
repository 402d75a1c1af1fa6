"""Erase an order, a customer's or an agent's name, or a whole twin of the running service, for good."""

from typing import Annotated

import typer

from app.cli.flags import with_flags
from app.cli.output.terminal import AsJson, print_json, print_warnings
from app.cli.servers import DataDir, connected_backend
from app.core.errors import InvalidInput
from app.core.fields import Document, Name
from app.services.erasure import erasures
from app.services.erasure.erasures import Erased, ErasureRequest

command = typer.Typer()


class Named(Document):
    name: Annotated[Name, typer.Argument()]
    """Exactly as the twin has it."""
    twin: str
    """The twin that holds it."""


@command.command()
@with_flags
def order(which: Named, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Erase an order with its events, terms and promises."""
    with connected_backend(data_dir) as backend:
        _print(erasures.delete_order(backend, which.twin, which.name), as_json)


@command.command()
@with_flags
def customer(which: Named, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Replace a customer's name by a random alias, in all that the twin stores."""
    with connected_backend(data_dir) as backend:
        _print(erasures.erase_name(backend, which.twin, ErasureRequest(customer=which.name)), as_json)


@command.command()
@with_flags
def agent(which: Named, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Replace an agent's name by a random alias, in all that the twin stores."""
    with connected_backend(data_dir) as backend:
        _print(erasures.erase_name(backend, which.twin, ErasureRequest(agent=which.name)), as_json)


@command.command()
def twin(
    name: Annotated[str, typer.Argument(help="The twin.")],
    yes: Annotated[bool, typer.Option("--yes", help="Confirm that only a backup can bring it back.")] = False,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Erase a twin with its history, models, jobs and settings."""
    if not yes:
        raise InvalidInput(f"this erases all of twin {name!r} for good; add --yes to go ahead")
    with connected_backend(data_dir) as backend:
        view = erasures.delete_twin(backend, name)
    print_json(view) if as_json else print(f"Twin {view.id} is erased.")


def _print(erased: Erased, as_json: bool) -> None:
    if as_json:
        print_json(erased)
    elif erased.rows:
        print_warnings(erased.warnings)
        print(f"Erased from {erased.rows:,} rows. Where it was mentioned, {erased.alias} stands now.")
    else:
        print("The twin does not hold that name; its spelling and case must match.")
