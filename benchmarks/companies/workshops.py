"""Draws a workshop from a seed: a company that chooses who goes first, and whose staff changes.

Orders are received, prepared, made and packed. The questions are about the makers. Times are hours from a
Monday's midnight.
"""

from dataclasses import dataclass
from random import Random
from typing import NamedTuple

STEPS = ("Prepare", "Make", "Pack")
PREPARE, MAKE, PACK = range(len(STEPS))
IN_TURN, DUE_DATE, SHORTEST = range(3)
NEVER = 10**6

_RECORDS = ("both times", "ends", "both times", "dates", "ends")
_TRAITS = {
    "a hire": 0.3,
    "a leaver": 0.25,
    "holidays": 0.3,
    "rush first": 0.55,
    "due dates": 0.35,
    "setups": 0.35,
    "overtime": 0.35,
    "large orders": 0.6,
}


class Rule(NamedTuple):
    """Who goes first, at every step. The fields decide in this order."""

    rush_first: bool = False
    like_products: bool = False
    """A maker stays with a product, until the first in line has waited for three days."""
    then: int = IN_TURN


SIMPLE_RULES = {"in turn": Rule(), "due date": Rule(then=DUE_DATE), "shortest": Rule(then=SHORTEST)}


class Member(NamedTuple):
    step: int
    joins: int = 0
    """The first week, as `leaves` is the first without them."""
    leaves: int = NEVER


@dataclass(frozen=True)
class Workshop:
    seed: int
    record: str
    traits: tuple[str, ...]
    staff: tuple[Member, ...]
    """The first is a maker who stays."""
    rule: Rule
    per_day: float
    work: tuple[float, ...]
    """The mean at each step. That of making grows with the quantity."""
    cv: float
    rush_share: float
    quantity_spread: float
    """The standard deviation of its logarithm."""
    products: int
    setup: float
    """What a maker spends on a change of product."""
    overtime_above: int
    """With more orders than this to make when the day ends, the makers stay for two hours."""
    holidays: float
    """The share of weeks for which a maker is away."""


def workshop(seed: int) -> Workshop:
    """What the log records goes round with the seed; the rest is drawn."""
    random = Random(f"workshop {seed}")
    has = {trait: random.random() < chance for trait, chance in _TRAITS.items()}
    makers, per_day, week = random.choice([4, 5]), random.uniform(12, 20), random.randrange(14, 23)
    products, holidays = random.randint(4, 8), 0.06 * has["holidays"]
    # The load is that of the usual hours with no setup saved, so it is higher where a backlog adds capacity.
    load = (random.uniform(0.82, 0.92) + 0.08 * has["setups"] + 0.08 * has["overtime"]) * (1 - holidays)
    if has["a hire"] and not has["a leaver"]:
        load *= 1.1 * (makers - 1) / makers  # they were short of people before
    making, setting_up = load * makers * 8 / per_day, random.uniform(0.2, 0.35) * has["setups"]
    preparing, packing = (random.uniform(0.3, 0.55) * 2 * 8 / per_day for _ in range(2))
    staff = [Member(MAKE)] * (makers - 1) + [Member(MAKE, joins=week * has["a hire"])]
    staff += [Member(MAKE, leaves=week - random.randrange(3))] * has["a leaver"]
    return Workshop(
        seed,
        _RECORDS[seed % len(_RECORDS)],
        (f"{makers} at {load:.0%}", *(trait for trait in has if has[trait])),
        (*staff, *(Member(step) for step in (PREPARE, PREPARE, PACK, PACK))),
        Rule(has["rush first"], has["setups"], DUE_DATE if has["due dates"] else IN_TURN),
        per_day,
        work=(preparing, making * (1 - setting_up), packing),
        cv=random.uniform(0.25, 0.6),
        rush_share=random.uniform(0.1, 0.25),
        quantity_spread=0.8 if has["large orders"] else 0.15,
        products=products,
        setup=making * setting_up / (1 - 1 / products),
        overtime_above=random.randint(2 * makers, 4 * makers) if has["overtime"] else NEVER,
        holidays=holidays,
    )
