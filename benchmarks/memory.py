"""Measures a process's peak memory."""

from pathlib import Path

import psutil


def peak_megabytes(process: psutil.Process | None = None) -> float:
    """By default of this one. Outside Linux, what it holds now. (`getrusage` would count a parent's peak.)"""
    process = process or psutil.Process()
    status = Path(f"/proc/{process.pid}/status")
    if not status.exists():
        return process.memory_info().rss / 1e6
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
