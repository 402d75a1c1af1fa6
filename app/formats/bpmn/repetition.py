"""Converts an activity's loop or multi-instance marker to gateways around its instances."""

import re
from collections.abc import Callable

from app.core.errors import InvalidInput
from app.formats.bpmn.elements import described, flag
from app.formats.bpmn.flow_graph import FlowNode, Fragment, Structure
from app.formats.files.markup import Element

_MOST_INSTANCES = 50
_UNKNOWN_INSTANCES = 10  # the most that run side by side where the file gives no number
_MOST_STEPS = 5000

Instance = Callable[[int], Fragment]
"""Adds the activity's n-th instance, counted from one."""


def add_repeated(structure: Structure, activity: Element, name: str, instance: Instance) -> Fragment:
    """Adds the activity as often as its marker says, or once.

    A known number of instances is unrolled, so that an order that comes back counts them afresh.
    """

    def bounded(number: int) -> Fragment:
        if number > 1 and len(structure.steps) > _MOST_STEPS:
            raise InvalidInput(f"{described(activity)} repeats into over {_MOST_STEPS} nodes; use fewer")
        return instance(number)

    if (marker := activity.find("{*}standardLoopCharacteristics")) is not None:
        most, tests_first = _number(marker.get("loopMaximum")), flag(marker, "testBefore")
        if most and most <= _MOST_INSTANCES:
            return _sequence(structure, name, bounded, least=0 if tests_first else 1, most=most)
        return _loop(structure, name, bounded(1), tests_first=tests_first)
    if (marker := activity.find("{*}multiInstanceLoopCharacteristics")) is None:
        return instance(1)
    count = _number(marker.findtext("{*}loopCardinality"))
    if count > _MOST_INSTANCES:
        raise InvalidInput(
            f"{described(activity)} has over {_MOST_INSTANCES} instances; draw them as one longer task"
        )
    if (marker.findtext("{*}completionCondition") or "").strip():
        structure.warn(
            f"The {described(activity)} waits for all instances, whatever its completion condition."
        )
    if flag(marker, "isSequential"):
        if count:
            return _sequence(structure, name, bounded, least=count, most=count)
        return _loop(structure, name, bounded(1), tests_first=False)
    if count:
        return _side_by_side(structure, name, [bounded(number) for number in range(1, count + 1)])
    structure.warn(
        f"The {described(activity)} has no fixed number of instances: 1 to {_UNKNOWN_INSTANCES} run."
    )
    return _some_side_by_side(structure, name, bounded, 1)


def _number(text: str | None) -> int:
    """A literal, bare or as an expression. Zero stands for none, as it does for exporters."""
    match = re.fullmatch(r"\s*(?:=|[$#]\{)?\s*([0-9]{1,9})\s*\}?\s*", text or "")
    return int(match[1]) if match else 0


def _loop(structure: Structure, name: str, body: Fragment, *, tests_first: bool) -> Fragment:
    entry, again, done = (structure.add(f"{name}/{end}", "exclusive") for end in ("loop", "again", "done"))
    structure.connect(entry, again if tests_first else body.entry)
    structure.connect(body.exit, again)
    structure.connect(again, done)
    structure.connect(again, body.entry)
    return Fragment(entry, done)


def _sequence(structure: Structure, name: str, instance: Instance, *, least: int, most: int) -> Fragment:
    entry = last = structure.add(f"{name}/loop", "exclusive")
    choices: list[FlowNode] = []
    for number in range(1, most + 1):
        if number > least:
            choices.append(structure.add(f"{name}/again-{number}", "exclusive"))
            structure.connect(last, choices[-1])
            last = choices[-1]
        body = instance(number)
        structure.connect(last, body.entry)
        last = body.exit
    done = structure.add(f"{name}/done", "exclusive")
    for step in (*choices, last):
        structure.connect(step, done)
    return Fragment(entry, done)


def _side_by_side(structure: Structure, name: str, bodies: list[Fragment]) -> Fragment:
    split, join = (structure.add(f"{name}/{end}", "parallel") for end in ("each", "all"))
    for body in bodies:
        structure.connect(split, body.entry)
        structure.connect(body.exit, join)
    entry, done = (structure.add(f"{name}/{end}", "exclusive") for end in ("begin", "done"))
    structure.connect(entry, split)
    structure.connect(join, done)
    return Fragment(entry, done)


def _some_side_by_side(structure: Structure, name: str, instance: Instance, number: int) -> Fragment:
    """This instance, and beside it a choice of whether there are more, which events can teach."""
    body = instance(number)
    if number == _UNKNOWN_INSTANCES:
        return body
    choice, merge = (structure.add(f"{name}/{end}-{number}", "exclusive") for end in ("more", "enough"))
    rest = _some_side_by_side(structure, name, instance, number + 1)
    structure.connect(choice, merge)
    structure.connect(choice, rest.entry)
    structure.connect(rest.exit, merge)
    return _side_by_side(structure, f"{name}/from-{number}", [body, Fragment(choice, merge)])
