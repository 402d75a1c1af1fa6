"""Compiles what any kind of job needs into the cache, so that a container starts warm. It needs no server."""

from app.services.catalog import JOB_KINDS

if __name__ == "__main__":
    for warm_up in {kind.warm_up for kind in JOB_KINDS.values() if kind.warm_up}:
        warm_up()
