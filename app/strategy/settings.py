"""The user's settings for the strategy simulation and its search."""

from typing import Annotated, Literal

from pydantic import Field

from app.core.fields import Document, Name, Probability
from app.strategy.history import LONGEST_HORIZON
from app.strategy.rules import NET_STRATEGIES, Strategy

Basis = Literal["past", "future"]
Strategies = Annotated[tuple[Strategy, ...], Field(min_length=1)]


class GeneticSettings(Document):
    generations: Annotated[int, Field(ge=0, le=10_000)] = 50
    population: Annotated[int, Field(ge=2, le=2000)] = 40
    mutation_rate: Probability = 0.2
    """The chance that a gene of a child is drawn anew."""


class StrategySettings(Document):
    strategies: Strategies = NET_STRATEGIES
    """Those that a product may take. By default the rules that net out the inventory position."""
    product_strategies: dict[Name, Strategies] = Field(default_factory=dict)
    """Other lists for single products. A list of one pins the product."""
    capacity: Literal["shared", "per_order"] = "shared"
    """With `per_order`, a plant's capacity caps each order alone, and products do not compete."""
    alpha: Probability = 0.3
    """The weight of the older period in `mts_two_periods`, and of the newest in exponential smoothing."""
    z: Annotated[float, Field(ge=0, le=10)] = 1.65
    """The safety factor of `mts_safety_stock` and `net_safety_stock`."""
    past_periods: Annotated[int, Field(ge=1)] | None = None
    """How many periods are replayed to judge on the past. By default all after the first."""
    horizon: Annotated[int, Field(ge=1, le=LONGEST_HORIZON)] = 12
    """How many periods are simulated to judge on the future."""
    samples: Annotated[int, Field(ge=1, le=1000)] = 20
    """How many futures are drawn."""
    solver: Literal["auto", "genetic"] = "auto"
    """`auto` takes the best choice that any method finds, `genetic` that of the genetic algorithm."""
    genetic: GeneticSettings = GeneticSettings()
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """The same request with the same seed on the same data gets the same answer."""
