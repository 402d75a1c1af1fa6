"""The built-in ERP, links to Tryton, and the journal of executions."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "erp"
down_revision = "webhooks"


def upgrade() -> None:
    _create("erp_objects", {"id": sa.Text}, _text("type"), _text("document"))
    _create("erp_events", {"number": sa.Integer}, _text("document"))
    _create(
        "erp_journal", {"target": sa.Text, "run": sa.Text, "place": sa.Integer}, sa.Column("outcome", sa.Text)
    )
    link = map(_text, ("url", "database", "login", "password"))
    _create("tryton_links", {}, *link, sa.Column("pulled_at", sa.DateTime(timezone=True)))


def _text(name: str) -> sa.Column[str]:
    return sa.Column(name, sa.Text, nullable=False)


def _create(table: str, keys: dict[str, Any], *columns: sa.Column[Any]) -> None:
    twin = sa.ForeignKey("twins.id", name=f"{table}_twin_id_fk", ondelete="CASCADE")
    op.create_table(
        table,
        sa.Column("twin_id", sa.Integer, twin),
        *(sa.Column(name, kind) for name, kind in keys.items()),
        *columns,
        sa.PrimaryKeyConstraint("twin_id", *keys, name=f"{table}_pk"),
    )
