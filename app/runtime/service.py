"""Starts the parts of the service in order, and stops them in reverse."""

import json
import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import httpx
import psutil

from app.core.compilation import cache_folder
from app.core.errors import InvalidInput
from app.runtime.folders import run_folder, sole_use_of, with_embedded_servers
from app.runtime.postgres import postgres_program
from app.runtime.supervisor import Supervisor, python_program
from app.runtime.valkey import valkey_program
from app.services.key_file import ensure_key_file
from app.settings import Settings

_DEMO, _PREPARATION = "The demo", "The preparation"
_EXTERNAL_TIMEOUT = 30
_SERVERS_PATIENCE, _PROCESSES_PATIENCE = 5.0, 30.0
"""The seconds after which a start says what it is waiting for."""


@dataclass(frozen=True)
class Service:
    url: str
    settings: Settings
    """With the addresses of the servers in use."""
    supervisor: Supervisor


def listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise InvalidInput(
            f"cannot listen on {host} port {port} ({error.strerror}); choose another --host or --port"
        ) from None


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


@contextmanager
def running_service(
    settings: Settings, host: str, port: int, *, demo: bool = False, say: Callable[[str], object] = print
) -> Iterator[Service]:
    """Runs the service: ready for a quote on entry, stopped on exit. Port 0 takes any free port."""
    if settings.mqtt_url:
        from app.live.broker import check_settings

        check_settings(settings)
    data_dir = settings.data_dir
    with ExitStack() as cleanup:
        cleanup.enter_context(sole_use_of(data_dir))
        ensure_key_file(settings)
        supervisor = Supervisor(data_dir)
        supervisor.stop()
        run = cleanup.enter_context(run_folder(data_dir))
        cleanup.callback(supervisor.stop)

        say(f"Starting, with the data in {data_dir}")
        if not settings.redis_url:
            supervisor.start(valkey_program(data_dir, run))
        if not settings.database_url:
            supervisor.start(postgres_program(data_dir, run, cleanup))
        # The embedded Postgres may take any time to recover from a crash; it ends by itself if it cannot.
        timeout = _EXTERNAL_TIMEOUT if settings.database_url or settings.redis_url else float("inf")
        settings = with_embedded_servers(settings, run)
        _prepare(supervisor, settings, host, timeout, say)
        # Held here, so that requests wait and are not refused while the API restarts.
        listener = cleanup.enter_context(listen(host, port))

        say("Warming up.")
        _start_processes(supervisor, settings, listener, demo, say)
        yield Service(url_of(listener), settings, supervisor)


def _wait(
    supervisor: Supervisor, obstacle: Callable[[], str | None], patience: float, say: Callable[[str], object]
) -> None:
    """Until there is no obstacle. After `patience` seconds, it names each one once."""
    quiet_until, named = time.monotonic() + patience, set[str]()

    def is_clear() -> bool:
        reason = obstacle()
        if reason and reason not in named and time.monotonic() >= quiet_until:
            named.add(reason)
            say(f"Still waiting: {reason}")
        return not reason

    supervisor.wait_until(is_clear)


def _prepare(
    supervisor: Supervisor, settings: Settings, host: str, timeout: float, say: Callable[[str], object]
) -> None:
    reader, writer = os.pipe()
    os.set_blocking(reader, False)
    arguments = ("app.runtime.preparation", str(writer), host, str(timeout))
    reason, unread = "the servers have not been reached yet", b""

    def obstacle() -> str | None:
        nonlocal reason, unread
        has_ended = _PREPARATION not in supervisor.processes
        *lines, unread = (unread + (reports.read() or b"")).split(b"\n")
        for kind, text in map(json.loads, lines):
            if kind == "error":
                raise InvalidInput(text)
            if kind == "warning":
                say(f"Warning: {text}")
            else:
                reason = text
        return None if has_ended else reason

    with os.fdopen(reader, "rb", buffering=0) as reports, os.fdopen(writer, "wb"):
        program = python_program(_PREPARATION, settings, *arguments, pass_fds=[writer])
        supervisor.start(replace(program, runs_once=True))
        _wait(supervisor, obstacle, _SERVERS_PATIENCE, say)


def _start_processes(
    supervisor: Supervisor,
    settings: Settings,
    listener: socket.socket,
    demo: bool,
    say: Callable[[str], object],
) -> None:
    supervisor.start(python_program("The quote worker", settings, "workers.worker", "quotes"))
    if demo:
        supervisor.start(replace(python_program(_DEMO, settings, "workers.demo"), runs_once=True))
    descriptor = listener.fileno()
    supervisor.start(
        python_program("The API", settings, "app.api.server", str(descriptor), pass_fds=[descriptor])
    )
    has_compiled = False

    def obstacle() -> str | None:
        nonlocal has_compiled
        if not has_compiled and any(map(_is_compiling, supervisor.processes.values())):
            has_compiled = True
            say("This start compiles the simulator, which takes a minute or so. Later ones will not.")
        return "the samples are being added" if _DEMO in supervisor.processes else _why_not_ready(client)

    with httpx.Client(base_url=url_of(listener), trust_env=False, timeout=1) as client:
        _wait(supervisor, obstacle, _PROCESSES_PATIENCE, say)
    # Only now, so that they neither slow the way to the first quote nor compile the simulator again.
    for number in range(1, settings.workers + 1):
        supervisor.start(python_program(f"Worker {number}", settings, "workers.worker", "work"))
    supervisor.start(python_program("The scheduler", settings, "workers.scheduler"))
    if settings.mqtt_url:
        supervisor.start(python_program("The MQTT bridge", settings, "workers.bridge"))
    if has_compiled:
        supervisor.start(
            replace(python_program("The compiler", settings, "workers.precompile"), runs_once=True)
        )


def _is_compiling(process: psutil.Process) -> bool:
    """Whoever compiles a function, or waits for another to do so, has its lock in the cache open."""
    with suppress(psutil.Error):
        locks = (Path(file.path) for file in process.open_files() if file.path.endswith(".lock"))
        return any(lock.parent == cache_folder().resolve() for lock in locks)
    return False


def _why_not_ready(client: httpx.Client) -> str | None:
    try:
        response = client.get("/health/ready")
    except httpx.TransportError:
        return "the API does not answer; it may still be starting"
    if response.status_code == 503:
        return str(response.json()["detail"])
    return None if response.is_success else f"the readiness check answers {response.status_code}"
