"""The genetic algorithm: a gene for each product, roulette selection, one-point crossover and mutation."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from app.core.compilation import Floats, Ints
from app.strategy.settings import GeneticSettings

Allowed: TypeAlias = NDArray[np.bool_]
"""By product and strategy."""


def evolve(
    fitness: Callable[[Ints], Floats],
    allowed: Allowed,
    settings: GeneticSettings,
    random: np.random.Generator,
) -> Ints:
    """Runs the genetic algorithm, and returns its fittest choice. Parents and children compete to survive."""
    size = settings.population
    population = random_choices(allowed, size, random)
    scores = fitness(population)
    for _ in range(settings.generations):
        parents = population[roulette(scores, size + size % 2, random)]
        children = cross(parents[::2], parents[1::2], random)[:size]
        mutated = random.random(children.shape) < settings.mutation_rate
        children = np.where(mutated, random_choices(allowed, size, random), children)
        population, scores = np.vstack([population, children]), np.concatenate([scores, fitness(children)])
        fittest = np.argsort(-scores, kind="stable")[:size]
        population, scores = population[fittest], scores[fittest]
    best: Ints = population[scores.argmax()]
    return best


def random_choices(allowed: Allowed, count: int, random: np.random.Generator) -> Ints:
    options = np.argsort(~allowed, axis=1, kind="stable")
    picks = (random.random((count, len(allowed))) * allowed.sum(axis=1)).astype(np.int64)
    return np.ascontiguousarray(options[np.arange(len(allowed)), picks])


def roulette(scores: Floats, count: int, random: np.random.Generator) -> Ints:
    """Chances are in proportion to profit. If any choice makes a loss, profit counts from the worst."""
    weights = scores - min(scores.min(), 0)
    wheel = (weights if weights.any() else np.ones(len(scores))).cumsum()
    picks: Ints = wheel.searchsorted(random.random(count) * wheel[-1], side="right")
    return picks


def cross(mothers: Ints, fathers: Ints, random: np.random.Generator) -> Ints:
    pairs, genes = mothers.shape
    is_head = np.arange(genes) < random.integers(1, max(genes, 2), (pairs, 1))
    return np.vstack([np.where(is_head, mothers, fathers), np.where(is_head, fathers, mothers)])
