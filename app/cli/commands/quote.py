"""Promise a date for an order: from an event log or a model with no server, or from a running --twin."""

from typing import Annotated

import typer

from app.analysis import QuoteRequest
from app.cli.flags import with_flags
from app.cli.output.quote import print_quote
from app.cli.output.terminal import SIMULATING, AsJson, print_json, progress
from app.cli.servers import DataDir, connected_backend
from app.cli.whatif import WhatIfFiles
from app.core.errors import InvalidInput

TwinName = Annotated[
    str | None, typer.Option(help="Ask this twin of the running service, in place of files.")
]


@with_flags
def command(
    files: WhatIfFiles,
    request: QuoteRequest,
    twin: TwinName = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    # Here, so that --help does not wait for the database's libraries.
    from app.cli.posting import result_from_service
    from app.services.questions.quotes import QUOTE, quote_in
    from app.services.twins.twins import read_twin

    if twin is not None:
        if files.model_fields_set:
            raise InvalidInput("--twin takes the place of files and of their options; give one or the other")
        with connected_backend(data_dir) as backend:
            timezone = read_twin(backend, twin).timezone
        quote = result_from_service(data_dir, twin, QUOTE, request)
    elif request.commit or request.expedite == "adopt":
        raise InvalidInput("files keep nothing, so --commit and --expedite adopt need a --twin")
    else:
        with progress() as report:
            context, log, _ = files.read_all(request.as_of, report)
            report(0, SIMULATING)
            quote, timezone = quote_in(context, request, report, log), files.timezone
    print_json(quote) if as_json else print_quote(quote, request.quantiles, timezone)
