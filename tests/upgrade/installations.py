"""Released commits and the present code, each driven from outside through its `ordertwin` command."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from zipfile import ZipFile

import httpx

from tests.brokers import eventually

RELEASES = ["acdf62c", "8a50d08"]
"""Oldest first."""

CHECKOUT = Path(__file__).parents[2]
_START_SECONDS = 900  # a first start compiles the kernel


@dataclass(frozen=True)
class Installation:
    python: Path
    source: Path
    variables: dict[str, str] = field(default_factory=dict)
    commit: str | None = None

    def is_since(self, release):
        return release in RELEASES[: RELEASES.index(self.commit) + 1]

    def with_settings(self, **settings):
        named = {f"ORDERTWIN_{name.upper()}": str(value) for name, value in settings.items()}
        return replace(self, variables=self.variables | named)

    def run(self, *arguments):
        """What `ordertwin` prints."""
        return _call(self.python.with_name("ordertwin"), *arguments, env=self._environment())

    def run_script(self, script, *arguments):
        """The JSON that a script prints, when it imports this installation's `app`."""
        return json.loads(_call(self.python, "-P", script, *arguments, env=self._environment()))

    def back_up(self, file):
        """Returns the number of rows in each table."""
        self.run("backup", file)
        with ZipFile(file) as archive:
            tables = json.loads(archive.read("manifest.json"))["tables"]
        return {name: table["rows"] for name, table in tables.items()}

    @contextmanager
    def serving(self, key):
        """A client of `ordertwin serve`. pytest shows the service's errors with a failure."""
        command = [self.python.with_name("ordertwin"), "serve", "--port", "0"]
        with (
            TemporaryFile() as output,
            subprocess.Popen(command, env=self._environment(), cwd="/", stdout=output) as process,
        ):

            def address():
                assert process.poll() is None, f"{command[0]} serve ended before it was ready"
                return re.search(rb"ready at (http://[\d.]+:\d+)", os.pread(output.fileno(), 1 << 16, 0))

            try:
                url = eventually(address, _START_SECONDS)[1].decode()
                headers = {"Authorization": f"Bearer {key}"}
                with httpx.Client(base_url=url, headers=headers, trust_env=False, timeout=90) as client:
                    yield client
            finally:
                process.terminate()

    def _environment(self):
        # A developer's own settings could point at real data, and PYTHONPATH at the wrong `app`.
        foreign = ("ORDERTWIN_", "PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
        return {
            name: value for name, value in os.environ.items() if not name.startswith(foreign)
        } | self.variables


PRESENT = Installation(Path(sys.executable), CHECKOUT, {"PYTHONPATH": str(CHECKOUT)})


def install_release(commit):
    """From the checkout's history, with the versions that the commit pinned. Kept for later runs."""
    home = CHECKOUT / ".ordertwin" / "releases" / commit
    source, python, mark = home / "source", home / "environment" / "bin" / "python", home / "installed"
    if not mark.exists():
        shutil.rmtree(home, ignore_errors=True)
        with TemporaryDirectory() as folder:
            _call("git", "-C", CHECKOUT, "archive", "--output", f"{folder}/source.zip", commit)
            shutil.unpack_archive(f"{folder}/source.zip", source)
        _call(sys.executable, "-m", "venv", home / "environment")
        _call(python, "-m", "pip", "install", "--no-compile", "-c", source / "constraints.txt", source)
        mark.touch()
    return Installation(python, source, {"NUMBA_CACHE_DIR": str(home / "compiled")}, commit)


def _call(*command, env=None):
    # Not in the checkout, where `python -m` would find the present `app`.
    done = subprocess.run(command, env=env, cwd="/", stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert done.returncode == 0, f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}"
    return done.stdout
