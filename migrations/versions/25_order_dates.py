"""The feed of changes to orders' dates."""

import sqlalchemy as sa
from alembic import op

revision = "order_dates"
down_revision = "sources"


def _of_twin(table: str, *key: str) -> tuple[sa.schema.SchemaItem, ...]:
    return (
        sa.Column("twin_id", sa.Integer, nullable=False),
        sa.PrimaryKeyConstraint("twin_id", *key, name=f"{table}_pk"),
        sa.ForeignKeyConstraint(["twin_id"], ["twins.id"], name=f"{table}_twin_id_fk", ondelete="CASCADE"),
    )


def upgrade() -> None:
    op.create_table(
        "order_date_feeds",
        *_of_twin("order_date_feeds"),
        sa.Column("last_number", sa.BigInteger, nullable=False),
        sa.Column("pruned_until", sa.BigInteger, nullable=False, server_default="0"),
        sa.Column("refreshed_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("result", sa.Text, nullable=False),
    )
    op.create_table(
        "order_date_marks",
        *_of_twin("order_date_marks", "last_number"),
        sa.Column("last_number", sa.BigInteger, nullable=False),
        sa.Column("mark", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "order_dates",
        *_of_twin("order_dates", "number"),
        sa.Column("number", sa.BigInteger, nullable=False),
        sa.Column("order_id", sa.Text, nullable=False),
        sa.Column("data", sa.Text, nullable=False),
        sa.Column("basis", sa.Text),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False, server_default=sa.func.now()),
    )
    op.create_index(
        "order_dates_twin_id_order_id_ix",
        "order_dates",
        ["twin_id", "order_id"],
        unique=True,
        postgresql_where=sa.text("basis IS NOT NULL"),
    )
