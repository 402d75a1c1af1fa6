"""Backtest the twin on an event log, against history-only baselines. It needs no server."""

from datetime import datetime

from app.analysis.backtest.evaluation import Scores
from app.cli.flags import with_flags
from app.cli.output.terminal import AsJson, duration, print_json, print_table, print_warnings, progress
from app.cli.sources import TwinFiles
from app.core.errors import InvalidInput
from app.process.model import Model
from app.services.questions.backtests import TwinBacktestRequest, backtest_in

_PREDICTORS = {
    "twin": "Twin",
    "raw": "Simulation alone",
    "history": "Past lead times",
    "kaplan_meier": "Kaplan-Meier",
}


@with_flags
def command(files: TwinFiles, request: TwinBacktestRequest, as_json: AsJson = False) -> None:
    if files.log is None:
        raise InvalidInput("name the event log to test on")
    model = files.read_model()

    def given_at(_: datetime) -> Model:
        if model is None:
            raise InvalidInput(f"--learning {request.learning} needs a --model")
        return model

    request = request.model_copy(update={"learning": request.learning or ("none" if model else "discovered")})
    with progress() as report:
        log, snapshot, as_of = files.history(request.as_of, report)
        report(0, "Replaying the past")
        result = backtest_in(
            log.until,
            lambda instant: snapshot if snapshot and snapshot.as_of <= instant else None,
            given_at,
            request,
            as_of,
            files.timezone,
            report,
            files.endings(log, model),
        )
    if as_json:
        print_json(result)
        return
    print_warnings(result.warnings)
    for kind, scores in (("new", result.new_orders), ("open", result.open_orders)):
        if scores:
            _print_scores(f"{scores.orders:,} {kind} orders", scores, result.quantiles)
    if own := result.own_promise:
        rows = {"The company": own.mean_seconds, "The twin, scaled": own.twin_mean_seconds}
        cells = ([who, f"{own.kept:.1%}", duration(seconds)] for who, seconds in rows.items())
        print_table(f"{own.orders:,} promises", ["", "Kept", "Mean lead time promised"], cells)
    print(result.verdict)


def _print_scores(title: str, scores: Scores, quantiles: tuple[float, ...]) -> None:
    columns = [["Pinball loss", "Error of the median", *(f"{100 * q:g}% promises kept" for q in quantiles)]]
    for score in (getattr(scores, name) for name in _PREDICTORS):
        kept = ("-" if share is None else f"{share:.0%}" for share in score.coverage)
        columns.append([duration(score.pinball_loss_seconds), duration(score.median_error_seconds), *kept])
    print_table(title, ["", *_PREDICTORS.values()], zip(*columns, strict=True))
