"""Runs one benchmark and prints its figures as a table, or with --json as one flat object."""

import argparse
import json
import sys
from contextlib import redirect_stdout
from importlib import import_module
from inspect import signature
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

from benchmarks import Figures
from benchmarks.data import NoData


def _names() -> list[str]:
    modules = sorted(Path(__file__).parent.glob("[!_]*.py"))
    return [module.stem for module in modules if "\ndef run(" in module.read_text(encoding="utf-8")]


def _table(name: str, figures: Figures) -> Table:
    table = Table("figure", "value", title=name)
    table.columns[1].justify = "right"
    for figure, value in figures.items():
        if isinstance(value, float):
            value = f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
        table.add_row(figure, Text("-" if value is None else str(value)))
    return table


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("name", choices=_names())
    parser.add_argument("--json", action="store_true", help="print one flat JSON object")
    parser.add_argument(
        "--data", nargs="+", metavar="NAME", help="only these data sets, where a benchmark has several"
    )
    parser.add_argument("--cuts", type=int, help="for accuracy and ablation: only so many cuts of each")
    parser.add_argument("--batches", type=int, help="for accuracy: quote the new orders of a cut in so many")
    parser.add_argument("--parts", nargs="+", metavar="PART", help="only these parts of the benchmark")
    arguments = parser.parse_args()
    options = ("data", "cuts", "batches", "parts")
    chosen = {name: value for name in options if (value := getattr(arguments, name))}
    run = import_module(f"benchmarks.{arguments.name}").run
    if unknown := chosen.keys() - signature(run).parameters.keys():
        parser.error(f"{arguments.name} takes no --{min(unknown)}")
    try:
        with redirect_stdout(sys.stderr):
            figures: Figures = run(**chosen)
    except NoData as reason:
        figures = {"skipped": str(reason)}
    if arguments.json:
        print(json.dumps(figures))
    else:
        Console().print(_table(arguments.name, figures))


if __name__ == "__main__":
    main()
