"""Infers the dispatch policy: who goes first in a queue, and how work is assigned to agents.

The evidence is pairs of orders that waited together, and that one agent then did. Since that agent's
sequence is known from ends or dates alone, and whatever the durations, so is who overtook whom.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import polars as pl

from app.core.compilation import Floats, Ints
from app.discovery.estimation.covariates import Covariate, flags_of
from app.discovery.estimation.parameters import Estimator
from app.discovery.resources.workforce import Workforce
from app.process.features import CLASS, Ranking
from app.process.model import UNLIMITED, AssignmentRule, Policy, PriorityRule, SameSetup

_LAGS = (1, 2, 3, 5, 8, 13, 21)  # how far apart in an agent's arrivals the orders of a pair are
_FEWEST_OVERTAKERS, _MOST_LABELS, _MOST_RULES, _BLOCK = 12, 300, 3, 50
_CLEAR_AGREEMENT, _MORE_SAVED, _NOTABLE_WAITING = 0.7, 0.25, 0.05
"""The first is well above the half of all pairs that a meaningless rule gets right."""
_NUMBERS = {"lowest": 1, "highest": -1}


class _Pairs(NamedTuple):
    """Rows of the visits: one that came `early`, one that came `late`, and whether that `overtook`."""

    early: Ints
    late: Ints
    overtook: np.ndarray

    @property
    def first(self) -> Ints:
        return np.where(self.overtook, self.late, self.early)

    def where(self, chosen: np.ndarray) -> "_Pairs":
        return _Pairs(self.early[chosen], self.late[chosen], self.overtook[chosen])

    def agreement(self, keys: Floats) -> float:
        """How surely the lower key goes first, less a standard error. Zero unless it clearly does."""
        ahead, behind = (self.where(is_(keys[self.late], keys[self.early])) for is_ in (np.less, np.greater))
        overtakers = len(np.unique(ahead.late[ahead.overtook]))
        if overtakers < _FEWEST_OVERTAKERS:
            return 0.0
        share = min(ahead.overtook.mean(), 1 - behind.overtook.sum() / max(len(behind.late), 1))
        sure = float(share - np.sqrt((share * (1 - share) + 1 / overtakers) / overtakers))
        return sure if sure > _CLEAR_AGREEMENT else 0.0

    def prevailing(self, one: "_Candidate", other: "_Candidate") -> "_Candidate":
        """The rule that was followed where the two conflict.

        If that is too rare to tell, the coarser prevails if it explains overtaking that the finer does not.
        """
        coarse, fine = sorted((other, one), key=lambda each: -len(_undecided(self, [each]).late))
        by_coarse, by_fine = (
            1 * (each.keys[self.late] < each.keys[self.early])
            - (each.keys[self.late] > each.keys[self.early])
            for each in (coarse, fine)
        )
        was_right = (by_coarse > 0) == self.overtook
        for counted in (by_coarse * by_fine < 0, (by_coarse > 0) & (by_fine == 0)):
            if abs(lead := 2 * was_right[counted].sum() - counted.sum()) > 2 * np.sqrt(counted.sum()):
                return coarse if lead > 0 else fine
        return fine


class _Candidate(NamedTuple):
    rule: PriorityRule | Ranking
    keys: Floats
    agreement: float
    segments: tuple[str, ...] = ()


def learn_policy(
    steps: pl.DataFrame, work: pl.DataFrame, workforce: Workforce, estimator: Estimator
) -> Policy:
    """Returns the policy that best explains the sequence in which work was done.

    `steps` come from `annotated_steps`, and say whether their target `is_delayed` in the model. `work` comes
    from `without_setups`.
    """
    begun = steps.join(
        work.select("event", "saves_setup"), on="event", how="left", maintain_order="left"
    ).drop_nulls("event")
    visits = _with_turns(begun.drop_nulls(["agent", "ready"]), workforce)
    pairs, saves = _pairs(visits), visits["saves_setup"].fill_null(False).to_numpy()
    covariates = [*estimator.covariates, *flags_of(estimator.features)] if pairs.overtook.any() else []
    # An order that saved a setup may have gone first for that reason alone.
    rules = _rules(visits, pairs.where(~saves[pairs.first]), covariates)
    kinds = list(takewhile(lambda each: isinstance(each.rule, Ranking) or each.rule == "segment", rules))
    others = rules[len(kinds) :]
    same_setup = _same_setup(
        visits, _undecided(pairs, kinds), others[0].keys if others else np.zeros(len(visits))
    )
    sequence = [each.rule for each in (kinds + others[:1] if same_setup else rules)]
    if not sequence or isinstance(sequence[-1], Ranking) or (same_setup and not others):
        sequence.append("fifo")
    policy = Policy.model_validate(
        {
            "sort_by": sequence[:-1],
            "same_setup": same_setup,
            "priority": sequence[-1],
            "segments": [segment for each in rules for segment in each.segments],
        }
    )
    return policy.model_copy(update={"assignment": _assignment(begun, policy, workforce)})


def _with_turns(visits: pl.DataFrame, workforce: Workforce) -> pl.DataFrame:
    """Adds when each visit was `chosen` at the earliest: its start, or else its agent's end before."""
    seats = {name: agent.count for name, agent in workforce.agents.items() if agent.count < UNLIMITED}
    own_seats = pl.col("agent").replace_strict(seats, default=1, return_dtype=pl.Int64)
    freed = pl.col("start").gather((pl.col("start").rank("min") - 1 - own_seats).clip(0)).over("agent")
    chosen = pl.when(pl.col("end") == pl.col("start")).then(freed).otherwise("start")
    return visits.sort("start", "event").with_columns(chosen=chosen).sort("agent", "ready", "start", "event")


def _pairs(visits: pl.DataFrame) -> _Pairs:
    agent, order, ready, start, chosen = (
        column.to_numpy()
        for column in visits.select(pl.col("agent").rle_id(), "order", "ready", "start", "chosen")
    )
    late = np.concatenate([np.arange(lag, len(visits)) for lag in _LAGS])
    early = np.concatenate([np.arange(len(visits) - lag) for lag in _LAGS])
    overtook = start[late] < start[early]
    are_rivals = (agent[late] == agent[early]) & (order[late] != order[early]) & (ready[early] < ready[late])
    both_waited = overtook | ((ready[late] < chosen[early]) & (start[early] < start[late]))
    return _Pairs(early, late, overtook).where(are_rivals & both_waited)


def _rules(visits: pl.DataFrame, pairs: _Pairs, covariates: Sequence[Covariate]) -> list[_Candidate]:
    """The rule that prevails decides first, and the next among the pairs that it leaves tied."""
    rules = list[_Candidate]()
    while (
        len(rules) < _MOST_RULES and (tied := _undecided(pairs, rules)).overtook.sum() >= _FEWEST_OVERTAKERS
    ):
        taken = {_name_of(each.rule) for each in rules}
        unused = (each for each in _candidates(visits, tied, covariates) if _name_of(each.rule) not in taken)
        clear = sorted((each for each in unused if each.agreement), key=lambda each: -each.agreement)
        if not clear:
            break
        rules.append(reduce(tied.prevailing, clear))
    return rules


def _name_of(rule: PriorityRule | Ranking) -> tuple[bool, str]:
    return (True, rule.attribute) if isinstance(rule, Ranking) else (False, rule)


def _undecided(pairs: _Pairs, rules: list[_Candidate]) -> _Pairs:
    for each in rules:
        pairs = pairs.where(each.keys[pairs.early] == each.keys[pairs.late])
    return pairs


def _candidates(visits: pl.DataFrame, pairs: _Pairs, covariates: Sequence[Covariate]) -> Iterator[_Candidate]:
    def by_number(rule: PriorityRule | Ranking, numbers: Floats) -> _Candidate:
        keys = np.where(np.isnan(numbers), np.inf, numbers)
        return _Candidate(rule, keys, pairs.agreement(keys))

    named: dict[PriorityRule, pl.Expr] = {
        "oldest": pl.col("release"),
        "due_date": pl.col("due_at"),
        "profit": -pl.col("value"),
        "shortest_remaining": (pl.col("end") - pl.col("start")).median().over("target", "class"),
    }
    yield from (by_number(rule, visits.select(key).to_series().to_numpy()) for rule, key in named.items())
    for name in ("segment", CLASS):
        codes = visits[name].rank("dense").fill_null(0).to_numpy().astype(int) - 1
        yield from _by_label(name, codes, visits[name].drop_nulls().unique().sort().to_list(), pairs)
    orders = visits["order"].to_numpy()
    for own in (each for each in covariates if each.attribute not in ("segment", CLASS)):
        if own.labels:
            yield from _by_label(own.attribute, own.codes[orders], own.labels, pairs)
        elif own.numbers is not None:
            for first, sign in _NUMBERS.items():
                rule = Ranking.model_validate({"attribute": own.attribute, "first": first})
                yield by_number(rule, sign * own.numbers[orders])


def _by_label(name: str, codes: Ints, labels: list[str], pairs: _Pairs) -> Iterator[_Candidate]:
    """A ranking can fit noise, so it must hold on pairs that it was not made from."""
    is_held_out = pairs.late // _BLOCK % 2 == 1

    def keys(tiers: list[Ints]) -> Floats:
        ranks = np.full(len(labels) + 1, np.inf)
        for rank, tier in enumerate(tiers[:-1]):
            ranks[tier] = rank
        return ranks[codes]

    if agreement := pairs.where(is_held_out).agreement(keys(_tiers(codes, pairs.where(~is_held_out)))):
        tiers = _tiers(codes, pairs)
        values = [tuple(labels[code] for code in tier if code >= 0) for tier in tiers]
        agreement = agreement and pairs.agreement(keys(tiers))
        if name == "segment":
            yield _Candidate("segment", keys(tiers), agreement, sum(values, ()))
        elif agreement:
            ranked = tuple(tier if len(tier) > 1 else tier[0] for tier in values[:-1])
            yield _Candidate(Ranking(attribute=name, values=ranked), keys(tiers), agreement)


def _tiers(codes: Ints, pairs: _Pairs) -> list[Ints]:
    """Groups of labels, each of which overtakes those after it. The unknown and the rare come last."""
    known = np.bincount(codes[codes >= 0])
    labels = np.append(np.argsort(-known, kind="stable")[:_MOST_LABELS], -1)
    index = np.full(len(known) + 1, len(labels) - 1)
    index[labels] = np.arange(len(labels))
    met, passed = np.zeros((2, len(labels), len(labels)))
    for counts, own in ((met, pairs), (passed, pairs.where(pairs.overtook))):
        np.add.at(counts, (index[codes[own.late]], index[codes[own.early]]), 1)
    lead = (passed.sum(axis=1) - passed.diagonal()) / (met.sum(axis=1) - met.diagonal() + 1)
    lead -= (passed.sum(axis=0) - passed.diagonal()) / (met.sum(axis=0) - met.diagonal() + 1)
    ranked = np.append(np.argsort(-lead[:-1], kind="stable"), len(labels) - 1)
    gains = (passed - _CLEAR_AGREEMENT * met)[np.ix_(ranked, ranked)]

    def cuts(first: int, last: int) -> list[int]:
        within = np.triu(gains[first:last, first:last], 1)
        across = np.cumsum(within.sum(axis=1) - within.sum(axis=0))
        cut = first + 1 + int(across.argmax())
        return [*cuts(first, cut), cut, *cuts(cut, last)] if across.max() > 1 else []

    return np.split(labels[ranked], cuts(0, len(labels)))


def _same_setup(visits: pl.DataFrame, pairs: _Pairs, keys: Floats) -> SameSetup | None:
    """The rule, if orders that go out of the turn that `keys` give them save a setup far more often."""
    saved = visits["saves_setup"].cast(pl.Float64).to_numpy()[pairs.first]
    is_skip = pairs.overtook != (keys[pairs.late] < keys[pairs.early])
    skipping, in_turn = (saved[side & ~np.isnan(saved)] for side in (is_skip, ~is_skip))
    if min(len(skipping), len(in_turn)) < _FEWEST_OVERTAKERS:
        return None
    if skipping.mean() - in_turn.mean() < max(_MORE_SAVED, 2 * np.sqrt(1 / len(skipping) + 1 / len(in_turn))):
        return None
    skips = pl.col("saves_setup") & (pl.col("ready").cum_min(reverse=True) < pl.col("ready"))
    in_sequence = visits.drop_nulls("saves_setup").sort("task", "chosen", "start")
    runs = in_sequence.select(skips.over("task").rle()).to_series().struct.unnest().filter("value")["len"]
    longest = int(runs.to_numpy().max(initial=1))
    # A limit shows as many runs of just that length. Otherwise longer queues would bring longer runs.
    is_limit = (runs == longest).sum() >= _FEWEST_OVERTAKERS
    return SameSetup(max_skips=longest if is_limit else max(longest, SameSetup().max_skips))


def _assignment(begun: pl.DataFrame, policy: Policy, workforce: Workforce) -> AssignmentRule:
    """A common queue, unless orders interrupt, or wait for their own agent while a colleague is free."""
    spent = pl.col("delay") + pl.col("queue") + (pl.col("end") - pl.col("start")).fill_null(0)
    beside_the_free = pl.col("delay").filter(~pl.col("is_delayed"))
    if begun.select(beside_the_free.sum() > _NOTABLE_WAITING * spent.sum()).item():
        return "any"
    interrupts = begun["agent"].is_in(list(workforce.interrupted)).sum() > len(begun) / 2
    return (
        "fastest_queue" if interrupts and policy.rules | policy.rankings.keys() != {"fifo"} else "first_free"
    )
