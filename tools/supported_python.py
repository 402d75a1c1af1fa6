"""Checks, before anything is installed, that the dependencies have wheels for this Python and this machine.

If not, it exits saying what to use instead. `--search` prints `python3`, or else the name of another Python
on PATH that will do. `--pins FILE` prints the lines of a constraints file that hold here. It must itself run
on any Python 3.6 or newer, so it uses no newer syntax.
"""

import platform
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import NamedTuple

_OLDEST, _NEWEST = 11, 14  # OR-Tools has no wheels for a newer one
_NEWEST_ON_INTEL_MAC = 13  # as far as Numba 0.62 goes, the last with wheels for it
_OLDER_ON_INTEL_MAC = ("argon2-cffi-bindings", "cryptography", "llvmlite", "numba", "numpy")
_CONTAINERS = "Docker Compose, as docs/guides/operations.md describes"


class Platform(NamedTuple):
    system: str
    machine: str
    glibc: "tuple[int, ...]"
    minor: int
    """Of the Python version."""
    is_standard: bool = True
    """CPython, and not its free-threaded build."""

    @property
    def is_intel_mac(self) -> bool:
        return (self.system, self.machine) == ("Darwin", "x86_64")

    @property
    def minors(self) -> range:
        return range(_OLDEST, (_NEWEST_ON_INTEL_MAC if self.is_intel_mac else _NEWEST) + 1)


def this_platform() -> Platform:
    library, version = platform.libc_ver()
    glibc = tuple(map(int, re.findall(r"\d+", version))) if library == "glibc" else ()
    is_standard = sys.implementation.name == "cpython" and not sysconfig.get_config_var("Py_GIL_DISABLED")
    return Platform(platform.system(), platform.machine(), glibc, sys.version_info[1], is_standard)


def objection(here: Platform) -> "str | None":
    if here.system not in ("Linux", "Darwin"):
        return f"Ordertwin needs Linux or macOS, not {here.system}. Use WSL 2 on Windows, or {_CONTAINERS}."
    if here.machine not in ("x86_64", "aarch64", "arm64"):
        return f"Ordertwin needs a 64-bit x86 or ARM machine, and this one is {here.machine}."
    if here.minor not in here.minors or not here.is_standard:
        newest = f"3.{here.minors[-1]}"
        return (
            f"Ordertwin needs standard CPython 3.{_OLDEST} to {newest} on this machine, and this is "
            f"{'Python' if here.is_standard else 'another build of'} 3.{here.minor}. "
            f"Install Python {newest}, remove any .venv, and run `make run PYTHON=python{newest}`. "
            f"Or use {_CONTAINERS}."
        )
    if here.system == "Linux" and here.glibc < (2, 28):
        return f"Ordertwin needs glibc 2.28 or newer, which Alpine and older systems lack. Use {_CONTAINERS}."
    return None


def pins_for(here: Platform, constraints: str) -> str:
    """Where a pinned version has no wheel, pip is left to find the newest that has."""
    free = _OLDER_ON_INTEL_MAC if here.is_intel_mac else ()
    return "\n".join(line for line in constraints.splitlines() if line.partition("==")[0] not in free)


def other_python(here: Platform) -> "str | None":
    for minor in reversed(here.minors):
        name = f"python3.{minor}"
        if shutil.which(name) and subprocess.call([name, __file__], stderr=subprocess.DEVNULL) == 0:
            return name
    return None


def main(arguments: "list[str]") -> None:
    here = this_platform()
    reason = objection(here)
    if "--search" in arguments:
        print((other_python(here) or sys.exit(reason)) if reason else "python3")
    elif reason:
        sys.exit(reason)
    elif "--pins" in arguments:
        print(pins_for(here, Path(arguments[-1]).read_text()))


if __name__ == "__main__":
    main(sys.argv[1:])
