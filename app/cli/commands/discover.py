"""Discover a model from an event log (process mining). It needs no server."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli.files import write_model
from app.cli.flags import with_flags
from app.cli.output.terminal import AsJson, print_json, print_table, print_warnings, progress
from app.cli.sources import TwinFiles
from app.core.errors import InvalidInput
from app.process.capacity.knowledge import TaskCapacity
from app.services.twins.context import learn_from
from app.services.twins.discoveries import Discovered, DiscoveryRequest

Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="Write the model here: as JSON, or as BPMN if it ends so."),
]


@with_flags
def command(
    files: TwinFiles, request: DiscoveryRequest, output: Output = None, as_json: AsJson = False
) -> None:
    if files.log is None:
        raise InvalidInput("name the event log to learn from")
    model = files.read_model()
    if request.keep_structure != (model is not None):
        raise InvalidInput("--keep-structure and --model go together: they learn that model's parameters")
    with progress() as report:
        log, snapshot, as_of = files.history(request.as_of, report)
        report(0, "Learning the model")
        drawn = (model, request) if model else None
        found = learn_from(
            log,
            snapshot,
            as_of,
            files.timezone,
            drawn,
            request.endings(log, model),
            request.stated(log, model),
        )
    if output:
        write_model(output, files.with_stock_steps(found.model))
    if as_json:
        print_json(
            Discovered(
                as_of=as_of,
                seed=request.seed,
                warnings=found.model.doubts,
                learned_until=found.learned_until,
                report=found.report,
            )
        )
        return
    print_warnings(found.report.notes)
    figures = found.report.model_dump(exclude={"notes", "capacities", "weights"})
    print_table(
        "The model", ["Figure", "Value"], ([name.replace("_", " "), value] for name, value in figures.items())
    )
    print_table(
        "Capacity, in times a week",
        ["Task", "Basis", "Estimate", "Range", "Load"],
        ([task, *_cells(capacity)] for task, capacity in found.report.capacities.items()),
    )
    if weights := found.report.weights:
        rows = (
            [kind.replace("_", " "), *(f"{share:.0%}" for _, share in own)] for kind, own in weights.items()
        )
        print_table("Weights in its dates", ["For", "Simulation", "Direct model", "Recent history"], rows)
    print(f"It is in {output}." if output else "Keep it with --output model.json.")


def _cells(capacity: TaskCapacity) -> list[str]:
    if capacity.per_week is None:
        return [capacity.basis, "", f"at least {capacity.low:,.0f}", ""]
    span = f"{capacity.low:,.0f} to {capacity.high:,.0f}"
    return [capacity.basis, f"{capacity.per_week:,.0f}", span, f"{capacity.load:.0%}"]
