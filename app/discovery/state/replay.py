"""Token replay: follows an order's events through a model, whether or not they conform to it.

A token stands on an edge. To begin a task, the nearest token moves there, through gateways at no cost and
past unrecorded tasks at a penalty. If no token can get there, the order has jumped back.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

import networkx as nx

from app.core.cancellation import checkpoint
from app.process.checks.validation import entries_of
from app.process.graph import Delay, End, Exclusive, Parallel, Task, Timer
from app.process.model import Model

Place = tuple[str, str]
Marking = frozenset[Place]

_SKIP_PRICE = 1000


class Record(NamedTuple):
    """An event, with times in seconds since 1970."""

    activity: str
    agent: str | None
    started_at: float | None
    completed_at: float | None


class Token(NamedTuple):
    since: float
    after: str | None = None
    agent: str | None = None
    running_since: float | None = None
    """Set while the task that the edge leaves is still under way. `since` and `after` are then its own."""


class Path(NamedTuple):
    """What lies between the tasks that an order has done and the next."""

    task: str | None
    """None for the end."""
    choices: tuple[Place, ...] = ()
    """The edges taken out of exclusive gateways."""
    delays: tuple[str, ...] = ()
    fits: bool = True


class Passage(NamedTuple):
    path: Path
    source: str
    """The task completed last, or else a name for where the order stood."""
    since: float


@dataclass
class Replay:
    tokens: dict[Place, Token]
    visits: Counter[str] = field(default_factory=Counter)
    skipped: set[str] = field(default_factory=set)
    misfits: int = 0
    unknown_activities: set[str] = field(default_factory=set)
    """Activities that the model does not have."""
    timers: dict[str, float | None] = field(default_factory=dict)
    """When each running timer started; None for one that has expired without interrupting."""


@dataclass
class _Move:
    """What beginning one task does to one marking."""

    marking: set[Place]
    entered: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    jumped: bool = False
    merged: bool = False
    choices: list[Place] = field(default_factory=list)
    delays: list[str] = field(default_factory=list)
    taken: tuple[Place, ...] = ()
    given: tuple[Place, ...] = ()
    out: Place = ("", "")

    def path(self, task: str | None) -> Path:
        return Path(task, tuple(self.choices), tuple(self.delays), not self.jumped and not self.skipped)

    @property
    def price(self) -> tuple[int, int, int]:
        return self.jumped, len(self.skipped), len(self.entered)


class _Stuck(Exception):
    pass


class Replayer:
    """Replays orders on one model, and caches the move for each marking and activity."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._tasks: dict[str, list[str]] = {}
        for task in model.tasks:
            for activity in {task.id, task.name or task.id}:
                self._tasks.setdefault(activity, []).append(task.id)
        self._backwards = nx.DiGraph()
        for edge in model.edges:
            price = _SKIP_PRICE if isinstance(model.node[edge.source], Task) else 1
            self._backwards.add_edge(edge.target, edge.source, weight=price)
        self._first = self._leaving(model.start.id)[0]
        self._timer_entries = {timer.id: entries_of(model, timer)[0] for timer in model.timers}
        self._ways: dict[str, tuple[dict[str, float], dict[str, list[str]]]] = {}
        self._moves: dict[tuple[Marking, str], _Move] = {}
        self._endings: dict[Marking, Path] = {}

    def knows(self, activity: str) -> bool:
        return activity in self._tasks

    def replay(self, released_at: float, records: Iterable[Record]) -> Replay:
        """Returns the order's tokens and visits after `records`, which are sorted by start."""
        checkpoint()
        replay = Replay({self._first: Token(released_at)})
        for record in records:
            if record.activity not in self._tasks:
                replay.unknown_activities.add(record.activity)
                continue
            move = self._move_to(record.activity, replay)
            replay.misfits += move.jumped or bool(move.skipped)
            if move.jumped and move.out[0] in replay.skipped:
                replay.skipped.remove(move.out[0])  # merely recorded late
            else:
                if self._timer_entries:
                    self._track_timers(move, replay)
                _apply(move, record, replay)
        return replay

    def follow(self, released_at: float, records: Iterable[Record]) -> tuple[list[Passage], Passage, bool]:
        """Returns the passage to each record, the passage to the end, and whether a single token is left.

        The model must know the activity of every record.
        """
        checkpoint()
        replay, passages = Replay({self._first: Token(released_at)}), []
        for record in records:
            move = self._move_to(record.activity, replay)
            passages.append(_passage(move.path(move.out[0]), move.taken, replay, released_at))
            _apply(move, record, replay)
        marking = frozenset(replay.tokens)
        ending = self._endings.get(marking) or self._endings.setdefault(marking, self._ending(marking))
        return passages, _passage(ending, marking, replay, released_at), len(marking) == 1

    def _track_timers(self, move: _Move, replay: Replay) -> None:
        since = max((replay.tokens[place].since for place in move.taken), default=None)
        for timer in self._model.timers:
            if timer.id in move.entered and not timer.interrupting:
                replay.timers[timer.id] = None
            elif since is not None and self._timer_entries[timer.id] in move.entered:
                replay.timers[timer.id] = None if replay.timers.get(timer.id, 0) is None else since
            elif move.out[0] not in timer.attached_to and any(p[0] in timer.attached_to for p in move.taken):
                replay.timers.pop(timer.id, None)

    def _ending(self, marking: Marking) -> Path:
        moves = []
        for end in (node.id for node in self._model.nodes if isinstance(node, End)):
            with suppress(_Stuck):
                self._bring(move := _Move(set(marking)), end, depth=0)
                moves.append(move)
            moves += self._by_timers(marking, end)
        return min(moves, key=lambda move: move.price).path(None) if moves else Path(None, fits=False)

    def _move_to(self, activity: str, replay: Replay) -> _Move:
        key = frozenset(replay.tokens), activity
        return self._moves.get(key) or self._moves.setdefault(key, self._best_move(*key))

    def _best_move(self, marking: Marking, activity: str) -> _Move:
        return min((self._move(marking, task) for task in self._tasks[activity]), key=lambda move: move.price)

    def _move(self, marking: Marking, task: str) -> _Move:
        try:
            move = _Move(set(marking))
            self._bring(move, task, depth=0)
        except _Stuck:
            move = self._jump(marking, task)
        if move.jumped or move.skipped:
            move = min((move, *self._by_timers(marking, task)), key=lambda move: move.price)
        move.entered.append(task)
        move.out = self._leaving(task)[0]
        move.taken, move.given = tuple(marking - move.marking), tuple(move.marking - marking)
        return move

    def _by_timers(self, marking: Marking, goal: str) -> Iterator[_Move]:
        """The ways to `goal` that the expiry of one timer opens."""
        for timer in self._model.timers:
            move, edge = _Move(set(marking), delays=[timer.id]), self._leaving(timer.id)[0]
            with suppress(_Stuck):
                if timer.interrupting:
                    self._cancel(move, timer)
                move.entered.append(timer.id)
                move.marking.add(edge)
                self._bring(move, goal, depth=0)
                if edge not in move.marking:
                    yield move

    def _cancel(self, move: _Move, timer: Timer) -> None:
        """Takes the tokens under the timer, or else the nearest that can get there."""
        if under := {place for place in move.marking if not set(place).isdisjoint(timer.attached_to)}:
            move.marking -= under
        else:
            self._bring(move, self._timer_entries[timer.id], depth=0)

    def _jump(self, marking: Marking, task: str) -> _Move:
        """Takes back the token of the task's own branch; failing that, starts the order over."""
        plain = nx.subgraph_view(
            self._backwards, filter_node=lambda n: not isinstance(self._model.node[n], Parallel)
        )
        branch = nx.node_connected_component(plain.to_undirected(as_view=True), task)
        own = [place for place in marking if place[0] in branch or place[1] in branch]
        if len(own) == 1:
            return _Move(set(marking) - set(own), jumped=True)
        move = _Move({self._first}, jumped=True)
        try:
            self._bring(move, task, depth=0)
        except _Stuck:
            move.marking.clear()
        return _Move(move.marking, jumped=True)

    def _bring(self, move: _Move, goal: str, depth: int, then: str | None = None) -> None:
        """Moves the nearest token into `goal` and takes it; or, given `then`, on along that edge out."""
        if then and (goal, then) in move.marking:
            move.marking.remove((goal, then))
            return
        if goal not in self._ways:
            self._ways[goal] = nx.single_source_dijkstra(self._backwards, goal)
        distances, paths = self._ways[goal]
        place = min(sorted(move.marking), key=lambda place: distances.get(place[1], inf), default=None)
        if place is None or place[1] not in distances or depth > 50:
            raise _Stuck
        move.marking.remove(place)
        path = [place[0], *reversed(paths[place[1]]), *([then] if then else [])]
        for before, node, after in zip(path, path[1:], path[2:], strict=False):
            self._pass(move, before, node, after, depth)

    def _pass(self, move: _Move, before: str, name: str, after: str, depth: int) -> None:
        node = self._model.node[name]
        move.entered.append(name)
        if isinstance(node, Delay):
            move.delays.append(name)
        if isinstance(node, Exclusive) and len(self._model.edges_from[name]) > 1:
            move.choices.append((name, after))
        if isinstance(node, Task):
            move.skipped.append(name)
        if isinstance(node, Parallel):
            for edge in self._model.edges_into[name]:
                if edge.source != before:
                    self._bring(move, edge.source, depth + 1, then=name)
                    move.entered.append(name)
                    move.merged = True
            move.marking.update(place for place in self._leaving(name) if place[1] != after)

    def _leaving(self, node: str) -> list[Place]:
        return [(node, edge.target) for edge in self._model.edges_from[node]]


def _passage(path: Path, places: Collection[Place], replay: Replay, released_at: float) -> Passage:
    tokens = [replay.tokens[place] for place in places]
    after = tokens[0].after if len(tokens) == 1 else None
    since = max((token.since for token in tokens), default=released_at)
    return Passage(path, after or repr(sorted(places)), since)


def _apply(move: _Move, record: Record, replay: Replay) -> None:
    tokens, (_, agent, started_at, completed_at) = replay.tokens, record
    began_at = started_at if started_at is not None else completed_at or 0.0
    taken = [tokens.pop(place) for place in move.taken]
    came = taken[0] if len(taken) == 1 else max(taken, key=lambda token: token.since, default=Token(began_at))
    if move.given:
        after, last_agent = (None, None) if move.merged else (came.after, came.agent)
        sibling = Token(
            began_at if move.delays or move.skipped else min(came.since, began_at), after, last_agent
        )
        tokens.update(dict.fromkeys(move.given, sibling))
    if completed_at is None:
        tokens[move.out] = Token(
            min(came.since, began_at), None if move.merged else came.after, agent, began_at
        )
    else:
        tokens[move.out] = Token(max(came.since, completed_at), move.out[0], agent)
    visits = replay.visits
    for node in move.entered:
        visits[node] = visits.get(node, 0) + 1
    if move.skipped:
        replay.skipped.update(move.skipped)
