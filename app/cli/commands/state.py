"""Show where each open order stands, from an event log or a model. It needs no server."""

from app.analysis import describe_state
from app.cli.flags import with_flags
from app.cli.output.terminal import AsJson, instant, print_json, print_table, print_warnings, progress
from app.cli.sources import TwinFiles
from app.services.twins.states import StateQuery


@with_flags
def command(files: TwinFiles, query: StateQuery, as_json: AsJson = False) -> None:
    with progress() as report:
        context = files.context(query.as_of, report)
        state = describe_state(context.model, context.state, plan=context.plan)
    if as_json:
        print_json(state)
        return
    print_warnings(state.warnings)
    print_table(
        f"{len(state.orders):,} orders open on {instant(state.as_of, files.timezone)}",
        ["Order", "At", "Status", "Agent", "Since"],
        (
            [order.id, place.node, place.status, place.agent, instant(place.since, files.timezone)]
            for order in state.orders
            for place in order.positions
        ),
    )
    busy = ([a.id, len(a.working), a.queue_length] for a in state.agents if a.working or a.queue_length)
    print_table("Agents with work", ["Agent", "In hand", "Queued"], busy)
