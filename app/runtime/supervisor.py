"""Starts child processes, restarts those that die, and stops them: also those that a crash left behind."""

import json
import logging
import os
import signal
import site
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from app.core.errors import InvalidInput
from app.settings import Settings

_log = logging.getLogger(__name__)
_RESTART_PAUSE = 1.0
_STANDARD_ERROR = 2


@dataclass(frozen=True)
class Program:
    name: str
    command: Sequence[str]
    options: Mapping[str, Any] = field(default_factory=dict)
    """For `subprocess.Popen`."""
    log: Path | None = None
    """By default it writes to the supervisor's standard error."""
    stop_signal: int = signal.SIGTERM
    is_server: bool = False
    """Others depend on it, so it is stopped last and given time to finish."""
    runs_once: bool = False
    """It ends when its work is done, and is not started again."""


def python_program(name: str, settings: Settings, *arguments: str, pass_fds: Sequence[int] = ()) -> Program:
    """`python -m` and the arguments, with these settings, and never an `app` from the working folder."""
    values = settings.model_dump(exclude_none=True)
    environment = os.environ | {f"ORDERTWIN_{key.upper()}": str(value) for key, value in values.items()}
    root = Path(__file__).resolve().parents[2]
    if root not in (
        Path(folder).resolve() for folder in (*site.getsitepackages(), site.getusersitepackages())
    ):
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(root), os.environ.get("PYTHONPATH")]))
    return Program(name, [sys.executable, "-P", "-m", *arguments], {"env": environment, "pass_fds": pass_fds})


@dataclass
class _Child:
    program: Program
    process: psutil.Popen
    started: float = field(default_factory=time.monotonic)


class Supervisor:
    """Only the holder of the data folder's lock may make one."""

    def __init__(self, data_dir: Path) -> None:
        self._record = data_dir / "processes.json"
        self._children: dict[str, _Child] = {}

    @property
    def processes(self) -> dict[str, psutil.Process]:
        """By the names of their programs."""
        return {name: child.process for name, child in self._children.items()}

    def start(self, program: Program) -> None:
        output = program.log.open("ab") if program.log else None
        process = psutil.Popen(
            program.command,
            stdin=subprocess.DEVNULL,
            stdout=output or _STANDARD_ERROR,  # standard output is for results
            stderr=output,
            # So that Ctrl-C reaches the supervisor alone. Between sessions, Linux would ignore niceness.
            process_group=0,
            **program.options,
        )
        if output:
            output.close()
        self._children[program.name] = _Child(program, process)
        self._write_record()

    def wait_until(self, is_ready: Callable[[], object]) -> None:
        """While starting, a child that dies would only die again, so that ends the start."""
        while not is_ready():
            self._forget_finished()
            for child in self._children.values():
                status = child.process.poll()
                if status or (status == 0 and not child.program.runs_once):
                    raise _failure(child.program, status)
            time.sleep(0.05)

    def keep_running(self) -> None:
        while True:
            self.restart_ended()
            time.sleep(0.2)

    def restart_ended(self) -> None:
        for child in list(self._children.values()):
            status = child.process.poll()
            if status is not None and child.program.runs_once:
                del self._children[child.program.name]
            elif status is not None and time.monotonic() - child.started > _RESTART_PAUSE:
                _log.warning("%s ended with status %s and is started again.", child.program.name, status)
                self.start(child.program)

    def _forget_finished(self) -> None:
        for name, child in list(self._children.items()):
            if child.program.runs_once and child.process.poll() == 0:
                del self._children[name]

    def _write_record(self) -> None:
        entries = [
            {
                "name": name,
                "pid": child.process.pid,
                "created": child.process.create_time(),
                "stop_signal": child.program.stop_signal,
                "is_server": child.program.is_server,
            }
            for name, child in self._children.items()
        ]
        draft = self._record.with_suffix(".draft")
        draft.write_text(json.dumps(entries))
        draft.replace(self._record)

    def stop(self) -> None:
        """Stops what the record lists, whether this supervisor wrote it or one that was killed."""
        try:
            entries = json.loads(self._record.read_text())
        except (FileNotFoundError, ValueError):  # a power cut can leave it empty, and leaves no process
            entries = []
        _stop((entry for entry in entries if not entry["is_server"]), timeout=10)
        _stop((entry for entry in entries if entry["is_server"]), timeout=60)
        for child in self._children.values():
            child.process.poll()
        self._children.clear()
        self._record.unlink(missing_ok=True)


def _stop(entries: Iterable[Mapping[str, Any]], timeout: float) -> None:
    processes = []
    for entry in entries:
        with suppress(psutil.Error):
            process = psutil.Process(entry["pid"])
            if abs(process.create_time() - entry["created"]) < 2:  # else the pid has been reused
                process.send_signal(entry["stop_signal"])
                processes.append(process)
    deadline = time.monotonic() + timeout
    while processes := [process for process in processes if _is_alive(process)]:
        if time.monotonic() > deadline:
            for process in processes:
                with suppress(psutil.Error):
                    process.kill()
        time.sleep(0.02)


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _failure(program: Program, status: int) -> InvalidInput:
    message = f"{program.name} ended with status {status} while starting"
    if program.log:
        last_lines = program.log.read_text(errors="replace").splitlines()[-5:]
        message += "\n".join([f"; {program.log} ends with:", *last_lines])
    return InvalidInput(message)
