"""Finds the lane of each element: from the lane's own list, or else from where the diagram shows it."""

from contextlib import suppress
from typing import NamedTuple

from app.formats.bpmn.vocabulary import label
from app.formats.files.markup import Element

_SLACK = 2  # pixels; modellers round a lane and its pool differently


class _Shape(NamedTuple):
    plane: Element | None
    x: float
    y: float
    width: float
    height: float

    def holds(self, x: float, y: float, slack: float = 0) -> bool:
        return -slack <= x - self.x <= self.width + slack and -slack <= y - self.y <= self.height + slack

    def encloses(self, other: "_Shape") -> bool:
        corner = other.x + other.width, other.y + other.height
        return self.holds(other.x, other.y, _SLACK) and self.holds(*corner, _SLACK)


class Lanes:
    """The named lanes of one process."""

    def __init__(self, definitions: Element, process: Element) -> None:
        self.all = [lane for lane in process.iter("{*}lane") if label(lane.get("name"))]
        self._listed = {  # an inner lane comes later, and so wins
            (member.text or "").strip(): lane
            for lane in self.all
            for member in lane.iterfind("{*}flowNodeRef")
        }
        self._shapes = _shapes(definitions) if self.all else {}
        drawn = {lane: shape for lane in self.all for shape in self._shapes.get(lane.get("id"), [])}
        for pool in definitions.iterfind("{*}collaboration/{*}participant"):
            if pool.get("processRef") == process.get("id") and pool.get("id") in self._shapes:
                drawn = _within(self._shapes[pool.get("id")][0], drawn)
        self._drawn = sorted(drawn.items(), key=lambda pair: -pair[1].width * pair[1].height)[::-1]

    def of(self, element: Element) -> Element | None:
        """The innermost lane that holds the element, or else its sub-process."""
        ids = [holder.get("id") or "" for holder in (element, *element.iterancestors())]
        listed = (self._listed[name] for name in ids if name in self._listed)
        around = (
            lane
            for name in ids
            for shape in self._shapes.get(name, [])
            for lane, band in self._drawn
            if band.plane is shape.plane and band.holds(shape.x + shape.width / 2, shape.y + shape.height / 2)
        )
        return next(listed, next(around, None))


def _shapes(definitions: Element) -> dict[str | None, list[_Shape]]:
    shapes: dict[str | None, list[_Shape]] = {}
    for shape in definitions.iter("{*}BPMNShape"):
        if shape.get("bpmnElement") and (bounds := shape.find("{*}Bounds")) is not None:
            with suppress(ValueError):
                numbers = [float(bounds.get(name, "")) for name in ("x", "y", "width", "height")]
                shapes.setdefault(shape.get("bpmnElement"), []).append(_Shape(shape.getparent(), *numbers))
    return shapes


def _within(pool: _Shape, lanes: dict[Element, _Shape]) -> dict[Element, _Shape]:
    """Lanes that fit their pool only when measured from its corner are taken to be measured so."""
    moved = {lane: band._replace(x=band.x + pool.x, y=band.y + pool.y) for lane, band in lanes.items()}
    fit, fit_if_moved = (all(map(pool.encloses, bands.values())) for bands in (lanes, moved))
    return moved if fit_if_moved and not fit else lanes
