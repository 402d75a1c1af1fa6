"""Compare designs or policies; by default, rank the ten heuristics. It needs no server."""

from pathlib import Path
from typing import Annotated

import typer

from app.analysis import Comparison, ComparisonRequest
from app.analysis.runs.trace_measures import MEASURES
from app.cli.files import CsvFile, write_csv, write_model
from app.cli.flags import with_flags
from app.cli.output.terminal import (
    SIMULATING,
    AsJson,
    duration,
    print_json,
    print_table,
    print_warnings,
    progress,
)
from app.cli.whatif import WhatIfFiles, shown, title_of
from app.services.questions.comparisons import compare_in

Adopt = Annotated[Path | None, typer.Option(help="Write the model here, with the winner's policy.")]


@with_flags
def command(
    files: WhatIfFiles,
    request: ComparisonRequest,
    as_json: AsJson = False,
    csv: CsvFile = None,
    adopt: Adopt = None,
) -> None:
    with progress() as report:
        context = files.context(request.as_of, report)
        report(0, SIMULATING)
        comparison = compare_in(context, request, report)
    if csv:
        write_csv(csv, comparison)
    if adopt:
        write_model(adopt, context.model.replace(policy=comparison.winning_policy or context.model.policy))
        if comparison.winning_policy is None:
            print_warnings(["No other policy won, so the model is written with its own."])
    if as_json:
        print_json(comparison)
        return
    print_warnings(comparison.warnings)
    if request.scenarios:
        _print_differences(comparison)
    _print_ranking(comparison)
    print(comparison.conclusion)


def _print_differences(comparison: Comparison) -> None:
    baseline, *others = comparison.scenarios
    cells = {
        (found.scenario, found.measure): shown(found, found.measure)
        + ("" if found.verdict == "indistinguishable" else f" {found.verdict}")
        for found in comparison.differences
    }
    print_table(
        "The baseline, and how each scenario differs from it",
        ["", baseline.name, *(other.name for other in others)],
        (
            [
                title_of(name),
                shown(getattr(baseline, name), name),
                *(cells.get((o.name, name)) for o in others),
            ]
            for name in MEASURES
        ),
    )


def _print_ranking(comparison: Comparison) -> None:
    objective = comparison.objective
    print_table(
        f"{comparison.replications:,} runs of {duration(comparison.horizon_seconds)}, with 95% intervals",
        ["Scenario", title_of(objective), "Gain", "Against the baseline", "Tied with the best"],
        (
            [
                standing.scenario,
                *(shown(figure, objective) for figure in (standing.objective, standing.gain)),
                None if standing.scenario == comparison.scenarios[0].name else standing.verdict,
                "yes" if standing.tied_with_best else "no",
            ]
            for standing in comparison.ranking
        ),
    )
