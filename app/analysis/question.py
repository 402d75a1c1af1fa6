"""The base classes of every analysis request and response."""

from typing import Annotated

from pydantic import Field

from app.core.fields import Document, Instant
from app.core.limits import REPLICATION_CEILING, REPLICATIONS

Level = Annotated[float, Field(gt=0, lt=1)]
Levels = Annotated[tuple[Level, ...], Field(min_length=1, max_length=999)]
ReplicationCount = Annotated[int, Field(ge=1), REPLICATIONS, REPLICATION_CEILING]


class Question(Document):
    as_of: Instant | None = None
    """By default the present on a live twin, and its newest data on a replay twin."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """The same question with the same seed on the same data gets the same answer."""


class Answer(Document):
    as_of: Instant
    seed: int
    model_version: int | None = None
    """Null where the model was learned for this answer alone."""
    warnings: tuple[str, ...] = ()
