"""Run the whole service: API, workers and scheduler.

It brings its own Postgres and Valkey, unless ORDERTWIN_DATABASE_URL and ORDERTWIN_REDIS_URL name others.
"""

import signal
from contextlib import suppress
from datetime import datetime
from functools import partial
from types import FrameType
from typing import Annotated

import httpx
import typer

from app.cli.output.terminal import duration, instant
from app.cli.servers import DataDir, Host, Port, settings_for
from app.core.logs import start_logging
from app.demo import DEMO_TWIN
from app.runtime.service import running_service

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_say = partial(print, flush=True)


def command(
    host: Host = "127.0.0.1",
    port: Port = 8000,
    data_dir: DataDir = None,
    demo: Annotated[bool, typer.Option("--demo", help="Add a sample twin, and show a first quote.")] = False,
) -> None:
    settings = settings_for(data_dir)
    for number in _STOP_SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup ignores it
            signal.signal(number, _interrupt)
    with (
        suppress(KeyboardInterrupt),
        running_service(settings, host, port, demo=demo, say=_say) as service,
    ):
        _say(f"Ordertwin is ready at {service.url}, with its API at {service.url}/docs. Ctrl-C stops it.")
        if demo:
            _show_first_quote(service.url)
        start_logging(settings)
        service.supervisor.keep_running()


def _show_first_quote(url: str) -> None:
    route = f"{url}/v1/twins/{DEMO_TWIN}/quotes"
    response = httpx.post(route, trust_env=False, timeout=90)
    answer = response.json()
    key = ' -H "Authorization: Bearer $KEY"' if response.status_code == 401 else ""
    if (quote := answer.get("result")) and quote["promise_at"]:
        promise, mean = datetime.fromisoformat(quote["promise_at"]), quote["lead_time_seconds"]["mean"]
        _say(f"\nAn order placed with the twin {DEMO_TWIN!r} now takes {duration(mean)} on average.")
        _say(f"Promise it for {instant(promise)}, and you are right {quote['confidence']:.0%} of the time.")
    _say(f"\nAsk for a quote yourself:\n  curl -X POST{key} {route}\n")


def _interrupt(_: int, __: FrameType | None) -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)  # a second signal must not cut the orderly stop short
    raise KeyboardInterrupt
