"""The transport orders in force in each job shop, and those that wait for the MQTT bridge."""

import sqlalchemy as sa
from alembic import op

revision = "shop_dispatch"
down_revision = "feeds"


def _twin(table: str) -> sa.Column[int]:
    key = sa.ForeignKey("twins.id", name=f"{table}_twin_id_fk", ondelete="CASCADE")
    return sa.Column("twin_id", sa.Integer, key, nullable=False)


def upgrade() -> None:
    op.create_table(
        "shop_transports",
        _twin("shop_transports"),
        sa.Column("document", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("twin_id", name="shop_transports_pk"),
    )
    op.create_table(
        "shop_outbox",
        sa.Column("id", sa.BigInteger, sa.Identity()),
        _twin("shop_outbox"),
        sa.Column("topic", sa.Text, nullable=False),
        sa.Column("payload", sa.Text, nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False, server_default=sa.func.now()),
        sa.PrimaryKeyConstraint("id", name="shop_outbox_pk"),
    )
