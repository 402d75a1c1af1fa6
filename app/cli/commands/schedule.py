"""Plan the open orders for the most profit, from an event log or a model. It needs no server."""

from app.analysis.planning.schedule import ScheduleRequest
from app.cli.files import CsvFile
from app.cli.flags import with_flags
from app.cli.output.schedule import print_schedule
from app.cli.output.terminal import AsJson, print_json, progress
from app.cli.sources import TwinFiles
from app.services.jobs.result_tables import result_csv
from app.services.questions.schedules import schedule_in


@with_flags
def command(files: TwinFiles, request: ScheduleRequest, as_json: AsJson = False, csv: CsvFile = None) -> None:
    with progress() as report:
        context = files.context(request.as_of, report)
        report(0, "Planning")
        schedule = schedule_in(context, request, report)
    if csv:
        csv.write_bytes(result_csv(schedule.model_dump(mode="json"), "tasks"))
    print_json(schedule) if as_json else print_schedule(schedule, files.timezone)
