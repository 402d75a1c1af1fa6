"""Peers that the product must not depend on run in virtual environments of their own, built on first use."""

import subprocess
import sys
from pathlib import Path

CACHE = Path(__file__).parents[2] / ".ordertwin"


def python_with(name: str, *requirements: str) -> Path:
    folder = CACHE / name / "environment"
    python, mark = folder / "bin" / "python", CACHE / name / "installed"
    if not mark.exists():
        call(sys.executable, "-m", "venv", "--clear", folder)
        call(python, "-m", "pip", "install", *requirements)
        mark.touch()
    return python


def call(*command: str | Path, env: dict[str, str] | None = None) -> str:
    """What the command printed."""
    done = subprocess.run(command, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout
