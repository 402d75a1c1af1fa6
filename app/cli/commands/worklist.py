"""Show what an agent should do next: by the --plan, or else by the policy. It needs no server."""

from typing import Annotated

import typer

from app.cli.flags import with_flags
from app.cli.output.terminal import AsJson, instant, print_json, print_table, print_warnings, progress
from app.cli.sources import TwinFiles
from app.services.questions.schedules import WorklistQuery, worklist_in


@with_flags
def command(
    files: TwinFiles,
    query: WorklistQuery,
    agent: Annotated[str, typer.Option(help="As the model names them.")],
    as_json: AsJson = False,
) -> None:
    with progress() as report:
        found = worklist_in(files.context(query.as_of, report), agent, query.limit)
    if as_json:
        print_json(found)
        return
    print_warnings(found.warnings)
    print_table(
        f"{found.total:,} tasks for {agent} on {instant(found.as_of, files.timezone)}, by the {found.source}",
        ["Order", "Task", "Status", "Planned start", "Due"],
        (
            [
                *(f"{item.order_id}{' (expedited)' * item.expedited}", item.task),
                f"hand over to {item.hand_over_to}" if item.hand_over_to else item.status,
                *(instant(at, files.timezone) for at in (item.planned_start_at, item.due_at)),
            ]
            for item in found.items
        ),
    )
