"""Webhooks, their deliveries, and the promises that each has been warned of."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "webhooks"
down_revision = "live_link"

Timestamp = sa.DateTime(timezone=True)


def _webhook(table: str) -> sa.Column[Any]:
    key = sa.ForeignKey("webhooks.id", name=f"{table}_webhook_id_fk", ondelete="CASCADE")
    return sa.Column("webhook_id", sa.Integer, key, nullable=False)


def upgrade() -> None:
    op.create_table(
        "webhooks",
        sa.Column("id", sa.Integer, sa.Identity()),
        sa.Column(
            "twin_id", sa.Integer, sa.ForeignKey("twins.id", name="webhooks_twin_id_fk"), nullable=False
        ),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("url", sa.Text, nullable=False),
        sa.Column("secret", sa.Text, nullable=False),
        sa.Column("events", sa.ARRAY(sa.Text), nullable=False),
        sa.Column("job_kinds", sa.ARRAY(sa.Text)),
        sa.Column("risk_below", sa.Double, nullable=False),
        sa.PrimaryKeyConstraint("id", name="webhooks_pk"),
        sa.UniqueConstraint("twin_id", "name", name="webhooks_twin_id_name_uq"),
    )
    op.create_table(
        "webhook_deliveries",
        sa.Column("id", sa.Uuid, server_default=sa.func.gen_random_uuid()),
        sa.Column("number", sa.BigInteger, sa.Identity(), nullable=False),
        _webhook("webhook_deliveries"),
        sa.Column("type", sa.Text, nullable=False),
        sa.Column("data", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False, server_default="pending"),
        sa.Column("attempts", sa.Integer, nullable=False, server_default="0"),
        sa.Column("error", sa.Text),
        sa.Column("created_at", Timestamp, nullable=False, server_default=sa.func.clock_timestamp()),
        sa.Column("next_attempt_at", Timestamp, server_default=sa.func.now()),
        sa.PrimaryKeyConstraint("id", name="webhook_deliveries_pk"),
        sa.Index("webhook_deliveries_webhook_id_number_ix", "webhook_id", "number"),
        sa.Index(
            "webhook_deliveries_webhook_id_next_attempt_at_ix",
            "webhook_id",
            "next_attempt_at",
            postgresql_where=sa.text("next_attempt_at IS NOT NULL"),
        ),
    )
    op.create_table(
        "promise_alarms",
        _webhook("promise_alarms"),
        sa.Column("order_id", sa.Text),
        sa.Column("date", Timestamp, nullable=False),
        sa.PrimaryKeyConstraint("webhook_id", "order_id", name="promise_alarms_pk"),
    )
