"""Periodic work. The scheduler runs each `Duty` declared at the top level of a module here."""

from collections.abc import Callable
from dataclasses import dataclass

from app.services.backend import Backend


@dataclass(frozen=True)
class Duty:
    run: Callable[[Backend], object]
    """It must be safe to run from two schedulers at once."""
    pause_seconds: float
