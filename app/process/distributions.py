"""Probability distributions as users write them. `sampling` draws from them."""

from math import sqrt
from statistics import fmean
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.core.fields import Document, Seconds


class Fixed(Document):
    type: Literal["fixed"] = "fixed"
    value: Seconds

    @property
    def mean(self) -> float:
        return self.value


class Exponential(Document):
    type: Literal["exponential"] = "exponential"
    mean: Seconds


class _WithSpread(Document):
    mean: Seconds
    std: Seconds

    @model_validator(mode="after")
    def _spread_fits_mean(self) -> Self:
        if self.std > 100 * self.mean:
            raise ValueError("std can be at most 100 times mean, since no draw is negative")
        return self


class Normal(_WithSpread):
    """Cut off at zero, and placed so that what is drawn has this mean and std."""

    type: Literal["normal"] = "normal"


class Lognormal(_WithSpread):
    """`mean` and `std` are those of the draws, not of their logarithm."""

    type: Literal["lognormal"] = "lognormal"


class Gamma(_WithSpread):
    type: Literal["gamma"] = "gamma"


class Uniform(Document):
    type: Literal["uniform"] = "uniform"
    min: Seconds
    max: Seconds

    @property
    def mean(self) -> float:
        return (self.min + self.max) / 2

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max:
            raise ValueError("min must not exceed max")
        return self


class Triangular(Document):
    type: Literal["triangular"] = "triangular"
    min: Seconds
    mode: Seconds
    max: Seconds

    @property
    def mean(self) -> float:
        return (self.min + self.mode + self.max) / 3

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.min <= self.mode <= self.max:
            raise ValueError("mode must lie between min and max")
        return self


class Empirical(Document):
    """One of `values`, each as likely as the next."""

    type: Literal["empirical"] = "empirical"
    values: Annotated[tuple[Seconds, ...], Field(min_length=1, max_length=1_000_000)]

    @property
    def mean(self) -> float:
        return fmean(self.values)


Distribution = Annotated[
    Fixed | Exponential | Normal | Lognormal | Gamma | Uniform | Triangular | Empirical,
    Field(discriminator="type"),
]


def std_of(distribution: Distribution) -> float:
    match distribution:
        case Fixed():
            return 0
        case Exponential(mean=mean):
            return mean
        case Uniform(min=low, max=high):
            return (high - low) / sqrt(12)
        case Triangular(min=low, mode=mode, max=high):
            return sqrt(((high - low) ** 2 - (mode - low) * (high - mode)) / 18)
        case Empirical(values=values, mean=mean):
            return sqrt(fmean((value - mean) ** 2 for value in values))
        case _:
            return distribution.std


def scaled(distribution: Distribution, factor: float) -> Distribution:
    """The distribution of `factor` times a draw."""
    if isinstance(distribution, Empirical):
        return Empirical(values=tuple(value * factor for value in distribution.values))
    parameters = distribution.model_dump(exclude={"type"})
    return distribution.model_copy(update={name: value * factor for name, value in parameters.items()})
