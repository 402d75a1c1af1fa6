"""Set, list and delete the webhooks of a twin of the running service, and see their deliveries."""

from collections.abc import Sequence
from typing import Annotated

import typer
from pydantic import Field

from app.cli.flags import with_flags
from app.cli.output.terminal import AsJson, instant, print_json, print_table
from app.cli.servers import DataDir, connected_backend
from app.core.fields import Document
from app.services.catalog import JOB_KINDS
from app.services.jobs.recurring import NAME_PATTERN
from app.services.paging import PageRequest
from app.services.webhooks import webhooks
from app.services.webhooks.webhooks import Webhook, WebhookRequest

command = typer.Typer()


class OfTwin(Document):
    twin: str
    """The twin whose webhook it is."""


class Named(OfTwin):
    name: Annotated[str, Field(pattern=NAME_PATTERN), typer.Argument()]
    """Up to 100 letters, digits and ._-"""


@command.command("set")
@with_flags
def set_(which: Named, request: WebhookRequest, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Create or replace a webhook, and show its secret. Set ORDERTWIN_ALLOWED_HOSTS as for `serve`."""
    with connected_backend(data_dir) as backend:
        webhook = webhooks.put_webhook(backend, which.twin, which.name, request, JOB_KINDS)
    if as_json:
        print_json(webhook)
        return
    _print("Stored", [webhook])
    print(f"Secret: {webhook.secret}")


@command.command("list")
@with_flags
def list_(of: OfTwin, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Show the twin's webhooks."""
    with connected_backend(data_dir) as backend:
        found = webhooks.list_webhooks(backend, of.twin)
    print_json(found) if as_json else _print("Webhooks", found.webhooks)


@command.command()
@with_flags
def delete(which: Named, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Delete a webhook and its deliveries."""
    with connected_backend(data_dir) as backend:
        webhook = webhooks.delete_webhook(backend, which.twin, which.name)
    print_json(webhook) if as_json else _print("Deleted", [webhook])


@command.command()
@with_flags
def deliveries(which: Named, page: PageRequest, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Show how the deliveries went, newest first."""
    with connected_backend(data_dir) as backend:
        found = webhooks.list_deliveries(backend, which.twin, which.name, page)
    rows = ([instant(d.created_at), d.type, d.status, d.attempts, d.error] for d in found.deliveries)
    header = ["Created", "Type", "Status", "Attempts", "Last error"]
    print_json(found) if as_json else print_table("Deliveries", header, rows)


@command.command()
@with_flags
def retry(which: Named, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Give each failed delivery a new round of attempts."""
    with connected_backend(data_dir) as backend:
        requeued = webhooks.retry_deliveries(backend, which.twin, which.name)
    print_json(requeued) if as_json else print(f"{requeued.deliveries:,} deliveries will be tried again.")


def _print(title: str, found: Sequence[Webhook]) -> None:
    rows = ([w.name, w.url, ", ".join(w.events), instant(w.disabled_at)] for w in found)
    print_table(title, ["Name", "URL", "Events", "Disabled"], rows)
