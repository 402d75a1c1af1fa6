"""Deadlock detection on the wait-for graph of machine types. A gridlock never ends, so it runs once."""

from app.core.fields import Document
from app.jobshop.agents.control import Control
from app.jobshop.agents.machine import Machine


class Gridlock(Document):
    replication: int
    after_seconds: float
    """When the last of the jobs in it stopped moving."""
    machines: tuple[str, ...]


def _is_full(machine: Machine) -> bool:
    waiting = machine.queue_in.jobs
    return (
        machine.job is not None
        and machine.job.state == "blocked"
        and len(waiting) == machine.spec.queue_in
        and all(job.state != "awaiting_vehicle" for job in waiting)
        and not machine.queue_out.room
        and all(job.state == "seeking_machine" for job in machine.queue_out.jobs)
    )


def find_gridlock(control: Control, replication: int) -> Gridlock | None:
    """The machines that are deadlocked, if any. Call it before the jobs' times are closed."""
    waits_for = {
        kind: {job.needs for machine in machines for job in machine.queue_out.jobs}
        for kind, machines in control.machines_of.items()
        if all(map(_is_full, machines))
    }
    while may_move := [kind for kind, wanted in waits_for.items() if not wanted <= waits_for.keys()]:
        del waits_for[may_move[0]]
    machines = [machine for kind in waits_for for machine in control.machines_of[kind]]
    if not machines:
        return None
    jobs = (job for m in machines for job in (m.job, *m.queue_in.jobs, *m.queue_out.jobs) if job)
    return Gridlock(
        replication=replication,
        after_seconds=max(job.since for job in jobs),
        machines=tuple(machine.id for machine in machines),
    )
