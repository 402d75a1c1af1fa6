"""Compiles what any kind of job needs into the cache, so that no job waits for that. It needs no server."""

import os

from app.services.catalog import JOB_KINDS

if __name__ == "__main__":
    os.nice(10)  # `serve` runs it beside the first quotes
    for warm_up in {kind.warm_up for kind in JOB_KINDS.values() if kind.warm_up}:
        warm_up()
