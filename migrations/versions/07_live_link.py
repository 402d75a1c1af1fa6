"""Conditions, arrivals, and what the MQTT bridge keeps."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "live_link"
down_revision = "recurring"

Timestamp = sa.DateTime(timezone=True)


def upgrade() -> None:
    _create_reports()
    _create_bridge()


def _twin(table: str) -> sa.Column[Any]:
    return sa.Column(
        "twin_id", sa.Integer, sa.ForeignKey("twins.id", name=f"{table}_twin_id_fk"), nullable=False
    )


def _create_reports() -> None:
    op.create_table(
        "conditions",
        _twin("conditions"),
        sa.Column("subject", sa.Text),
        sa.Column("at", Timestamp),
        sa.Column("document", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("twin_id", "subject", "at", name="conditions_pk"),
    )
    op.create_table(
        "condition_subjects",
        _twin("condition_subjects"),
        sa.Column("subject", sa.Text),
        sa.PrimaryKeyConstraint("twin_id", "subject", name="condition_subjects_pk"),
    )
    op.create_table(
        "arrivals",
        _twin("arrivals"),
        sa.Column("order_id", sa.Text),
        sa.Column("released_at", Timestamp, nullable=False),
        sa.Column("begun_by", Timestamp),
        sa.PrimaryKeyConstraint("twin_id", "order_id", name="arrivals_pk"),
        sa.Index("arrivals_twin_id_begun_by_ix", "twin_id", "begun_by"),
    )


def _create_bridge() -> None:
    op.create_table(
        "topic_rules",
        _twin("topic_rules"),
        sa.Column("document", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("twin_id", name="topic_rules_pk"),
    )
    op.create_table(
        "mqtt_last_heard",
        _twin("mqtt_last_heard"),
        sa.Column("topic_digest", sa.Text),
        sa.Column("digest", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("twin_id", "topic_digest", name="mqtt_last_heard_pk"),
    )
    op.create_table(
        "mqtt_receipts",
        sa.Column("client_id", sa.Text),
        sa.Column("packet_id", sa.Integer),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("received_at", Timestamp, nullable=False, server_default=sa.func.now()),
        sa.PrimaryKeyConstraint("client_id", "packet_id", name="mqtt_receipts_pk"),
        sa.Index("mqtt_receipts_received_at_ix", "received_at"),
    )
    op.create_table(
        "dead_letters",
        sa.Column("id", sa.BigInteger, sa.Identity()),
        _twin("dead_letters"),
        sa.Column("topic", sa.Text, nullable=False),
        sa.Column("payload", sa.LargeBinary, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("received_at", Timestamp, nullable=False),
        sa.Column("as_of", Timestamp, nullable=False),
        sa.PrimaryKeyConstraint("id", name="dead_letters_pk"),
        sa.Index("dead_letters_twin_id_id_ix", "twin_id", "id"),
    )
    op.create_table(
        "mqtt_bridges",
        sa.Column("client_id", sa.Text),
        sa.Column("connected", sa.Boolean, nullable=False),
        sa.Column("subscriptions", sa.ARRAY(sa.Text), nullable=False),
        sa.Column("error", sa.Text),
        sa.Column("seen_at", Timestamp, nullable=False),
        sa.PrimaryKeyConstraint("client_id", name="mqtt_bridges_pk"),
    )
