"""Find how many agents each step needs at each level of demand. It needs no server."""

from app.analysis.staffing.experiment import DemandStaffing, ExperimentRequest
from app.cli.files import CsvFile, write_csv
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
from app.cli.sources import TwinFiles
from app.core.parallel import serial_map
from app.services.questions.experiments import experiment_in


@with_flags
def command(
    files: TwinFiles, request: ExperimentRequest, as_json: AsJson = False, csv: CsvFile = None
) -> None:
    with progress() as report:
        context = files.context(request.as_of, report)
        report(0, SIMULATING)
        result = experiment_in(context, request, report, serial_map)
    if csv:
        write_csv(csv, result)
    if as_json:
        print_json(result)
        return
    print_warnings(result.warnings)
    on_time = "by the due date" if result.within_seconds is None else f"in {duration(result.within_seconds)}"
    outcomes = [_outcome(entry) for entry in result.staffing]
    print_table(
        f"Agents by demand; the service level is {result.service_level:.0%} {on_time}",
        ["", "Today", *(f"{entry.demand:.0%}" for entry in result.staffing)],
        [
            *(
                [t.name, t.headcount, *(entry.teams[t.name] for entry in result.staffing)]
                for t in result.teams
            ),
            *([label, "", *(outcome[label] for outcome in outcomes)] for label in outcomes[0]),
        ],
    )
    print(result.conclusion)


def _outcome(staffing: DemandStaffing) -> dict[str, str]:
    return {
        "On time": f"{staffing.responses['on_time_share'].mean:.1%}",
        "On time with today's agents": f"{staffing.unchanged['on_time_share'].mean:.1%}",
        "Mean lead time": duration(staffing.responses["lead_time_seconds"].mean),
        "Profit a day": f"{staffing.responses['profit_per_day'].mean:,.0f}",
        "Wages a day": f"{staffing.wages_per_day:,.0f}",
    }
