"""Cursor pagination. A query fetches one extra row to learn whether more follow."""

from collections.abc import Callable, Sequence
from typing import Annotated, TypeVar

from pydantic import Field

from app.core.fields import Document

Row = TypeVar("Row")


class PageRequest(Document):
    cursor: Annotated[str, Field(pattern=r"^[0-9]{1,18}$")] | None = None
    """The `next_cursor` of the page before."""
    limit: Annotated[int, Field(ge=1, le=10_000)] = 100

    @property
    def position(self) -> int:
        return int(self.cursor or 0)

    def cut(self, rows: Sequence[Row], key: Callable[[Row], int]) -> tuple[Sequence[Row], str | None]:
        """The rows of this page, and the cursor of the next."""
        return rows[: self.limit], str(key(rows[self.limit - 1])) if len(rows) > self.limit else None


class Page(Document):
    next_cursor: str | None
    """Null on the last page."""
