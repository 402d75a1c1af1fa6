"""A process loads the compiler and the solvers only when it uses them."""

import subprocess
import sys

import pytest

PROBE = """
import atexit, sys
from app.cli import main
atexit.register(lambda: print("\\nloaded", *sys.modules))
try:
    main(["quote", "--help"])
finally:
    print("\\nfor help", *sys.modules)
    import app.api.server, workers.scheduler, workers.worker, app.services.catalog
"""
HEAVY = {"numba", "llvmlite", "ortools", "pandas", "scipy.special", "scipy.stats", "lightgbm"}


def test_no_command_or_service_imports_the_compiler_or_a_solver_before_it_needs_one():
    printed = subprocess.run([sys.executable, "-c", PROBE], capture_output=True, text=True, check=True).stdout
    for_help, for_service = (set(line.split()) for line in printed.splitlines()[-3::2])
    assert "app.cli.commands.quote" in for_help
    assert not (HEAVY | {"celery", "redis", "fastapi", "sqlalchemy"}) & for_help
    assert "workers.scheduler" in for_service
    assert not HEAVY & for_service


@pytest.mark.parametrize("module", ["app.cli.commands.serve", "workers.worker"])
def test_the_supervisor_and_a_worker_start_without_the_engines(module):
    probe = f"import sys, {module}; print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True, check=True).stdout
    assert {"polars", "app.analysis", "app.settings"} & {*printed.split()} == {"app.settings"}
