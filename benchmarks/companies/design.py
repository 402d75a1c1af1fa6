"""Draws a company from a seed. Times are hours.

Orders are received, checked, packed, shipped and delivered. The questions are about the checkers.
"""

from dataclasses import dataclass
from random import Random
from typing import NamedTuple

CHECKERS, PACKERS, CLERKS, NOBODY = 0, 1, 2, -1
OFFICE = (8.0, 16.0)

_RECORDS = ("both times", "ends", "dates", "ends, no names", "ends", "both times", "both times, no names")
_LOADS = (0.83, 0.7, 0.88, 0.78, 0.92, 0.6, 0.85, 0.5, 0.75)
_NO_QUEUE_EVERY = 8


class Step(NamedTuple):
    team: int
    work: float = 0.0
    work_cv: float = 0.5
    delay: float = 0.0
    """The mean wait for someone outside, around the clock, before the step can begin."""
    delay_cv: float = 0.5
    rework: float = 0.0
    """The chance that it must be done again."""
    truck_at: float = -1.0
    """The hour of each working day at which it is done for all orders at once, if any."""


class Person(NamedTuple):
    team: int
    shift_start: float
    shift_end: float
    unlogged: float = 0.0
    """The share of the shift that goes to other work, which comes before orders."""
    chore: float = 1.0
    """The mean length of a piece of that work. Zero makes it one block a day, at a random hour."""
    joins: float = 0.0
    leaves: float = float("inf")


@dataclass(frozen=True)
class Company:
    seed: int
    steps: dict[str, Step]
    people: tuple[Person, ...]
    per_day: float
    """Orders arrive at random in office hours."""
    lognormal: bool
    """Durations are lognormal, and otherwise gamma."""
    record: str
    traits: str


def company(seed: int) -> Company:
    """What the log records and the load go round with the seed; the rest is drawn."""
    random, load = Random(seed), _LOADS[seed % len(_LOADS)]
    has = {
        trait: random.random() < chance
        for trait, chance in (
            ("two shifts", 0.25),
            ("shared people", 0.25),
            ("rework", 0.35),
            ("unlogged work", 0.35),
            ("daily truck", 0.3),
            ("delay before the queue", 0.25),
        )
    }
    per_day, checkers = random.uniform(14, 32), random.choice([2, 4] if has["two shifts"] else [2, 3, 4, 5])
    unlogged = random.uniform(0.25, 0.55) * has["unlogged work"]
    rework, chore = random.uniform(0.1, 0.25) * has["rework"], random.choice([0.0, 0.5, 1.0])
    delay = random.uniform(4, 30) * has["delay before the queue"]
    # The load counts unlogged work too, so that it is the share of the shift for which a checker is busy.
    unlogged = min(unlogged, 0.6 * load)
    work = (load - unlogged) * checkers * 8 / per_day
    if seed % _NO_QUEUE_EVERY == _NO_QUEUE_EVERY - 1:
        has |= {"delay before the queue": False, "unlogged work": False, "a delay and no queue": True}
        load, unlogged, delay = 0.02, 0.0, random.uniform(4, 30)
        work = load * checkers * 8 / per_day
    shared = random.uniform(0.3, 0.5) * has["shared people"]
    packing = shared * work or random.uniform(0.2, 0.5) * min(2 * load, 1) * 2 * 8 / per_day
    cvs = [random.uniform(0.3, 1.0) for _ in range(4)]
    steps = {
        "Receive": Step(NOBODY),
        "Check": Step(CHECKERS, (1 - shared) * work * (1 - rework), cvs[0], delay, cvs[1], rework),
        "Pack": Step(CHECKERS if shared else PACKERS, packing, cvs[2]),
        **({"Ship": Step(NOBODY, truck_at=15.0)} if has["daily truck"] else {}),
        "Confirm delivery": Step(CLERKS, 0.01, delay=random.uniform(20, 60), delay_cv=cvs[3]),
    }
    shifts = [(6.0, 14.0), (14.0, 22.0)] if has["two shifts"] else [OFFICE]
    people = [Person(CHECKERS, *shifts[n % len(shifts)], unlogged, chore) for n in range(checkers)]
    people += [Person(team, *OFFICE) for team in (PACKERS, PACKERS, CLERKS, CLERKS)]
    traits = ", ".join([f"{checkers} at {load:.0%}", *(trait for trait in has if has[trait])])
    record = _RECORDS[seed % len(_RECORDS)]
    return Company(seed, steps, tuple(people), per_day, random.random() < 0.5, record, traits)
