"""Reads a BPMN 2.0 model. Parameters come from a Prosimos file or an earlier export, or are placeholders."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from app.core.errors import InvalidInput, unknown
from app.core.fields import DAY, HOUR, MINUTE, Document
from app.formats.bpmn.dialects import normalise
from app.formats.bpmn.elements import described, has_steps, is_interrupting, stored_parameters
from app.formats.bpmn.flow_graph import Flow, FlowNode, Structure
from app.formats.bpmn.lanes import Lanes
from app.formats.bpmn.prosimos import Prosimos, read_prosimos
from app.formats.bpmn.structure import read_structure
from app.formats.bpmn.vocabulary import label, node_id
from app.formats.files.detection import filename_in_errors
from app.formats.files.markup import Element, local_name, parse
from app.formats.files.unpacking import MAX_UNPACKED_BYTES, unpack
from app.process.batches.edits import with_batch
from app.process.distributions import Exponential, Fixed
from app.process.model import Agent, Model

_PLACEHOLDER_DURATIONS = {
    "task": Exponential(mean=30 * MINUTE),
    "delay": Exponential(mean=HOUR),
    "timer": Exponential(mean=DAY),
}
_AGENTS = TypeAdapter(list[Agent])
_ANYBODY = "staff"
_ROUNDING = 0.0011


class Placeholders(Document):
    """Parameters that the file did not give. They only make the model valid, and are to be learned."""

    durations: tuple[str, ...] = ()
    """Ids of tasks, delays and timers."""
    agents: tuple[str, ...] = ()
    """Ids of tasks whose agent is a lane's name, standing for one person who always works."""
    probabilities: tuple[str, ...] = ()
    """Ids of exclusive gateways whose branches were made equally likely."""
    arrivals: bool = False
    """The model has none, because the file could not say."""

    def __bool__(self) -> bool:
        return bool(self.durations or self.agents or self.probabilities or self.arrivals)


@dataclass(frozen=True)
class ModelReading:
    model: Model
    placeholders: Placeholders
    warnings: list[str]


def read_bpmn(
    source: Path | bytes,
    parameters: Path | bytes | None = None,
    *,
    process: str | None = None,
    filename: str | None = None,
    max_unpacked_bytes: int = MAX_UNPACKED_BYTES,
) -> ModelReading:
    """Reads a BPMN file, and returns the model, which of its parameters are placeholders, and warnings.

    `parameters` is a Prosimos JSON file. `process` is the id or name of one of several pools.
    """
    with filename_in_errors(source, filename):
        definitions = parse(unpack(source, max_unpacked_bytes))
        normalise(definitions)
        chosen, structure = _choose(definitions, process), Structure()
        try:
            prosimos = None if parameters is None else read_prosimos(unpack(parameters, max_unpacked_bytes))
            structure = read_structure(chosen, prosimos.chances() if prosimos else {})
            model, placeholders = _ModelBuilder(definitions, chosen, structure, prosimos).build()
            model, notes = _with_rules(model, prosimos) if prosimos else (model, [])
        except ValidationError as error:
            raise InvalidInput(_explained(error, structure)) from None
    return ModelReading(
        model, placeholders, structure.warnings + notes + _left_out(definitions, placeholders)
    )


def _with_rules(model: Model, prosimos: Prosimos) -> tuple[Model, list[str]]:
    """Adds the batches, and says where they and the priorities differ from Prosimos's."""
    notes = []
    for entry in prosimos.batch_processing:
        if (name := node_id(entry.task_id)) not in model.node:
            raise InvalidInput(
                f"batch_processing: {unknown('task', name, (task.id for task in model.tasks))}"
            )
        batch = entry.batch()
        model = with_batch(model, name, batch.rule) if batch.rule else model
        notes += [f"In the batch of {model.node[name].name or name!r}, {note}." for note in batch.notes]
    if prosimos.prioritisation_rules:
        notes.append(
            f"The priority levels are segments, such as {model.policy.segments[0]!r}. "
            "A real order needs that `segment` to be served first."
        )
    return model, notes


def _choose(definitions: Element, wanted: str | None) -> Element:
    processes = [process for process in definitions.iterfind("{*}process") if has_steps(process)]
    if local_name(definitions) != "definitions" or not processes:
        raise InvalidInput("the file holds no BPMN process with steps; export the diagram as BPMN 2.0 XML")
    names = {process: [process.get("id") or "", _pool(definitions, process) or ""] for process in processes}
    fitting = [process for process in processes if wanted is None or wanted in names[process]]
    if len(fitting) == 1:
        return fitting[0]
    if wanted is not None and not fitting:
        raise unknown("process", wanted, (name for both in names.values() for name in both if name))
    listed = ", ".join(f"{id!r} ({name})" if name else repr(id) for id, name in names.values())
    raise InvalidInput(
        f"a twin has one process, and the file holds {listed}; name one with option process (--process)"
    )


def _pool(definitions: Element, process: Element) -> str | None:
    pools = definitions.iterfind("{*}collaboration/{*}participant")
    names = (label(pool.get("name")) for pool in pools if pool.get("processRef") == process.get("id"))
    return next(names, None) or label(process.get("name"))


class _ModelBuilder:
    def __init__(
        self, definitions: Element, process: Element, structure: Structure, prosimos: Prosimos | None
    ):
        self._definitions, self._process, self._structure = definitions, process, structure
        self._setting = stored_parameters(process) | (prosimos.setting() if prosimos else {})
        self._nodes = {node_id(name): fields for name, fields in prosimos.nodes().items()} if prosimos else {}
        self._probabilities = prosimos.probabilities() if prosimos else {}
        self._lanes = Lanes(definitions, process)
        self._missing = {"durations": [], "agents": [], "probabilities": list(structure.guessed)}
        self._stand_ins: dict[str, Agent] = {}

    def build(self) -> tuple[Model, Placeholders]:
        known = {*self._structure.steps, *(flow.id for flow in self._structure.flows)}
        if strangers := [name for name in (*self._nodes, *self._probabilities) if name not in known]:
            raise InvalidInput(
                f"the Prosimos parameters name {strangers[0]!r}, which the BPMN lacks; send files that match"
            )
        nodes = [self._node(step) for step in self._structure.steps.values()]
        guessed = self._guessed_probabilities()
        edges = [self._edge(flow, guessed) for flow in self._structure.flows]
        document = self._setting | {"nodes": nodes, "edges": edges}
        if self._stand_ins:
            given = {agent.id: agent for agent in _AGENTS.validate_python(document.get("agents", []))}
            document["agents"] = [*(self._stand_ins | given).values()]
        placeholders = Placeholders.model_validate(self._missing | {"arrivals": not self._setting})
        return Model.model_validate(document), placeholders

    def _node(self, step: FlowNode) -> dict[str, Any]:
        is_timed = step.type in _PLACEHOLDER_DURATIONS
        kept = (
            {}
            if step.element is None or local_name(step.element) == "subProcess"
            else stored_parameters(step.element)
        )
        if step.type == "task" and kept.get("type") == "delay":  # drawn as a task, to carry a timer
            step.type = "delay"
        if is_timed and (timer := _timer(step)) and not _is_about(kept.get("duration"), timer):
            kept |= {"duration": timer}
        given = self._nodes.get(step.drawn_id, {}) if is_timed else {}
        node = kept | given | {"id": step.id, "type": step.type}
        if not kept or label(str(kept.get("name", step.drawn_id if is_timed else ""))) != step.name:
            node["name"] = step.name  # not an export, or renamed since
        if is_timed and step.id != step.drawn_id:  # events name every instance alike
            node["name"] = node.get("name") or step.drawn_id
        if is_timed and "duration" not in node:
            node["duration"] = _PLACEHOLDER_DURATIONS[step.type]
            self._missing["durations"].append(step.id)
        if step.type == "timer" and step.element is not None:
            node["attached_to"] = self._attached_to(step, kept.get("attached_to"))
            node["interrupting"] = is_interrupting(step.element)
        if step.type == "task" and step.element is not None and "agents" not in given:
            node["agents"] = self._agents(step, step.element, node.get("agents"))
        return node

    def _attached_to(self, timer: FlowNode, stored: Any) -> Any:
        """An export draws a timer on one of its nodes, and stores them all."""
        if isinstance(stored, list) and timer.attached_to[0] in stored:
            return [name for name in stored if str(name) in self._structure.steps]
        return timer.attached_to

    def _agents(self, step: FlowNode, task: Element, stored: Any) -> Any:
        """A task that was moved to another lane of an export, or added to one, gets that lane's agents."""
        lane = self._lanes.of(task)
        team = stored_parameters(lane).get("agents")
        if isinstance(team, list) and not (isinstance(stored, list) and _same_names(stored, team)):
            return team
        if stored is not None:
            return stored
        name = self._performer(task) if lane is None else label(lane.get("name")) or _ANYBODY
        if lane is None and self._lanes.all:
            self._structure.warn(f"The {described(task)} lies in no lane, so its agent is {name!r}.")
        self._stand_ins[name] = Agent(id=name)
        self._missing["agents"].append(step.id)
        return [name]

    def _performer(self, task: Element) -> str:
        reference = (task.findtext("*/{*}resourceRef") or "").strip().rpartition(":")[2]
        resources = self._definitions.iterfind("{*}resource")
        names = [
            *(label(resource.get("name")) for resource in resources if resource.get("id") == reference),
            _pool(self._definitions, self._process),
        ]
        return next(filter(None, names), _ANYBODY)

    def _given(self, flow: Flow) -> dict[str, Any]:
        if flow.parameters is not None:
            return flow.parameters
        is_choice = self._structure.steps[flow.source].type == "exclusive"
        if is_choice and flow.id in self._probabilities:
            return {"probability": self._probabilities[flow.id]}
        return stored_parameters(flow.element)

    def _guessed_probabilities(self) -> dict[str, float]:
        """Also for a gateway of an export to which a modeller has since added a branch, or taken one away."""
        guessed = {}
        for step in self._structure.steps.values():
            given = [self._given(flow).get("probability") for flow in self._structure.leaving(step)]
            numbers = [share for share in given if isinstance(share, int | float) and 0 <= share <= 1]
            if step.type != "exclusive" or given in ([], [None]):
                continue
            if len(numbers) < len(given) or abs(sum(numbers) - 1) > _ROUNDING:
                guessed[step.id] = 1 / len(given)
                self._missing["probabilities"] += [step.id] if len(given) > 1 else []
        return guessed

    def _edge(self, flow: Flow, guessed: dict[str, float]) -> dict[str, Any]:
        fields = {"probability": guessed[flow.source]} if flow.source in guessed else self._given(flow)
        return fields | {"from": flow.source, "to": flow.target}


def _timer(step: FlowNode) -> Fixed | None:
    """None unless the timer is a plain duration, or a boundary timer's cycle of one."""
    if step.element is None:
        return None
    text = step.element.findtext("{*}timerEventDefinition/{*}timeDuration")
    if not text and step.type == "timer":
        text = (step.element.findtext("{*}timerEventDefinition/{*}timeCycle") or "").rpartition("/")[2]
    with suppress(ValidationError):
        if text and text.strip().startswith("P"):
            return Fixed.model_validate({"value": text.strip()})
    return None


def _same_names(one: list[Any], other: list[Any]) -> bool:
    return set(map(str, one)) == set(map(str, other))


def _is_about(duration: Any, timer: Fixed) -> bool:
    """Whether an export's timer still shows its stored duration, which it does to the microsecond."""
    value = duration.get("value") if isinstance(duration, dict) else None
    return isinstance(value, float) and abs(value - timer.value) < 1e-5


def _explained(error: ValidationError, structure: Structure) -> str:
    """The first fault, with each element's label beside its id, since a modeller shows only the label."""
    fault = error.errors()[0]
    message = fault["msg"].removeprefix("Value error, ")
    place = [str(part) for part in fault["loc"]]
    if error.title == "Model" and len(place) > 1 and place[0] == "nodes":
        place[:2] = [f"node {list(structure.steps)[int(place[1])]!r}"]
    message = f"{error.title} parameters, at {'.'.join(place) or 'the top'}: {message}" if place else message
    if lanes := re.match(r"parallel (?:merge|branches run into) '([^']*)/join-\d", message):
        message = (
            f"several tokens can come to {lanes[1]!r} on one flow, or from different rounds of a loop; "
            "merge parallel branches before they share a flow, and loop back only after the join"
        )
    drawn = {repr(step.id): _as_drawn(step, structure) for step in structure.steps.values()}
    return re.sub("'[^']*'", lambda id: drawn.get(id[0], id[0]), message)


def _as_drawn(step: FlowNode, structure: Structure) -> str:
    """A node that the conversion added has the id of the element that it stands for, a slash and more."""
    name = step.id
    while step.element is None and "/" in name:
        name = name.rpartition("/")[0]
        step = structure.steps.get(name) or structure.steps.get(f"{name}/end") or step
    if step.element is None:
        return repr(name)
    return f"{step.drawn_id!r} ({step.name})" if step.name else repr(step.drawn_id)


def _left_out(definitions: Element, placeholders: Placeholders) -> list[str]:
    warnings = [
        f"The {described(flow)} is not simulated: the other pool is outside the twin."
        for flow in definitions.iterfind("{*}collaboration/{*}messageFlow")
    ]
    if next(definitions.iter("{*}processSimulationInfo", "{*}BPSimData"), None) is not None and placeholders:
        warnings.append("The file's BIMP or BPSim parameters are not read; Prosimos parameters are.")
    if placeholders.durations or placeholders.probabilities:
        warnings.append(
            f"Placeholders stand in for durations ({len(placeholders.durations)}) and for choices "
            f"({len(placeholders.probabilities)}). Learn them from events, or set them, before asking."
        )
    return warnings
