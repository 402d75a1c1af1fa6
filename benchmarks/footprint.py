"""The memory of the idle demo service, as proportional set size, and the time that `quote --help` takes.

It runs `ordertwin serve --demo` as a user does, and waits until the samples' jobs have ended and the workers
have given back their memory. Linux only.
"""

import re
import resource
import subprocess
import sys
import time
from tempfile import TemporaryDirectory

import httpx
import psutil

from app.demo import DEMO_TWIN
from app.settings import Settings
from benchmarks import Figures

_ORDERTWIN = [sys.executable, "-m", "app"]
_PARTS = {
    "app.api.server": "api",
    "workers.scheduler": "scheduler",
    "workers.worker quotes": "quote_worker",
    "workers.worker work": "other_workers",
    "serve --demo": "supervisor",
}


def run() -> Figures:
    subprocess.run([*_ORDERTWIN, "quote", "--help"], capture_output=True, check=True)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    figures: Figures = {"quote_help_cpu_seconds": usage.ru_utime + usage.ru_stime}
    with TemporaryDirectory(prefix="ordertwin-benchmark-") as folder:
        command = [*_ORDERTWIN, "serve", "--demo", "--port", "0", "--data-dir", folder]
        began = time.perf_counter()
        with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as service:
            try:
                url = next(
                    ready[1] for line in service.stdout if (ready := re.search(r"ready at (\S+),", line))
                )
                figures["start_seconds"] = time.perf_counter() - began
                with httpx.Client(base_url=url, trust_env=False, timeout=120) as client:
                    _await_idle(service, client)
                    figures["total_mb_just_after_the_samples"] = _memory(service)["total_mb"]
                    time.sleep(Settings().worker_idle_seconds + 3)
                    _await_idle(service, client)
                    figures |= _memory(service)
                    client.get(f"/v1/twins/{DEMO_TWIN}/state").raise_for_status()
                    figures["total_mb_once_a_state_was_read"] = _memory(service)["total_mb"]
            finally:
                service.terminate()
    return figures


def _await_idle(service: psutil.Process, client: httpx.Client) -> None:
    def is_busy() -> bool:
        metrics = client.get("/metrics").text
        return (
            bool(re.search(r"^ordertwin_jobs_(queued|running)\S* [1-9]", metrics, re.MULTILINE))
            or 'ordertwin_workers{queue="work"} 2' not in metrics
            or any("workers.precompile" in child.cmdline() for child in service.children())
        )

    while is_busy():
        time.sleep(1)
    time.sleep(3)


def _memory(service: psutil.Process) -> dict[str, float]:
    parts = dict.fromkeys([*_PARTS.values(), "postgres_and_broker"], 0.0)
    with_compiler = 0
    for process in (service, *service.children(recursive=True)):
        command = " ".join(process.cmdline())
        part = next((name for words, name in _PARTS.items() if words in command), "postgres_and_broker")
        parts[part] += process.memory_full_info().pss / 1e6
        with_compiler += any("llvmlite" in mapped.path for mapped in process.memory_maps())
    sizes = {f"{part}_mb": size for part, size in parts.items()}
    return sizes | {"total_mb": sum(parts.values()), "processes_with_compiler": with_compiler}
