"""Compiles what any kind of job needs into the cache, so that a container starts warm. It needs no server."""

from app.services.kinds import job_kinds

if __name__ == "__main__":
    for warm_up in {kind.warm_up for kind in job_kinds().values() if kind.warm_up}:
        warm_up()
