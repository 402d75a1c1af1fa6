"""Shared parts of the what-if commands: extra model files and result tables."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from app.analysis.runs.performance import Load
from app.analysis.runs.trace_measures import Measure
from app.cli.output.terminal import Report, duration, print_table
from app.cli.sources import TwinFiles, is_json
from app.core.statistics import Estimate
from app.process.log import Log
from app.process.model import Model
from app.process.snapshot import Snapshot
from app.process.state import State
from app.services.twins.context import TwinContext, context_in, versions_for


class WhatIfFiles(TwinFiles):
    model_versions: tuple[Path, ...] = ()
    """Further models, which a `model` change names as version 1, 2 and so on."""

    def read_all(self, as_of: datetime | None, report: Report) -> tuple[TwinContext, Log, Snapshot | None]:
        context, log, snapshot = super().read_all(as_of, report)
        others = (
            TwinFiles(model=path, process=None if is_json(path) else self.process).read_model()
            for path in self.model_versions
        )

        def place(other: Model) -> State:
            return context_in(log, other, snapshot, context.state.as_of, self.timezone).state

        versions = versions_for(context, enumerate(filter(None, others), 1), place)
        return replace(context, versions=versions), log, snapshot


def title_of(measure: Measure) -> str:
    return measure.removesuffix("_seconds").replace("_", " ").capitalize()


def shown(figure: Estimate | float | None, measure: str) -> str:
    """In the measure's own unit; an estimate with half the width of its interval."""
    form: Callable[[float], str] = "{:,.2f}".format
    if measure.endswith("_seconds"):
        form = duration
    elif measure.endswith(("_share", "_probability", "utilisation")):
        form = "{:.1%}".format
    if isinstance(figure, Estimate):
        margin = f" ± {form(figure.high - figure.mean)}" if figure.has_interval else ""
        return form(figure.mean) + margin
    return "-" if figure is None else form(figure)


_LOAD_COLUMNS = {
    "utilisation": "Use",
    "queue_length": "Queue",
    "queueing_seconds": "Queueing",
    "off_shift_seconds": "Off shift",
    "outside_seconds": "Outside",
    "preemptions": "Preemptions",
}


def print_loads(title: str, loads: Sequence[Load[Estimate]] | Sequence[Load[float]]) -> None:
    """Means only, the longest queue first."""
    rows = [
        {name: figure.mean if isinstance(figure, Estimate) else figure for name, figure in load}
        for load in loads
    ]
    print_table(
        title,
        ["", *_LOAD_COLUMNS.values()],
        (
            [row["id"], *(shown(row[name], name) for name in _LOAD_COLUMNS)]
            for row in sorted(rows, key=lambda row: -row["queue_length"])
            if row["visits"] or row["queue_length"]
        ),
    )
