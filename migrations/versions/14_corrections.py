"""Orders can be held, cancelled and dropped, terms cleared, and names erased."""

import sqlalchemy as sa
from alembic import op

revision = "corrections"
down_revision = "order_attributes"


def upgrade() -> None:
    instant = sa.DateTime(timezone=True)
    op.add_column("order_terms", sa.Column("cleared", sa.Text))
    op.add_column("twins", sa.Column("erasures", sa.Integer, nullable=False, server_default="0"))
    op.add_column("twins", sa.Column("stray_order_id", sa.Text))
    op.add_column("twins", sa.Column("stray_event_at", instant))
    op.create_table(
        "order_statuses",
        sa.Column("twin_id", sa.Integer, nullable=False),
        sa.Column("order_id", sa.Text, nullable=False),
        sa.Column("since", instant, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("twin_id", "order_id", "since", name="order_statuses_pk"),
    )
    op.create_table(
        "order_drops",
        sa.Column("order_id", sa.Text, nullable=False),
        sa.Column("twin_id", sa.Integer, nullable=False),
        sa.Column("dropped_at", instant, nullable=False),
        sa.Column("listed_at", instant),
        sa.Column("unfinished", sa.Boolean, nullable=False),
        sa.PrimaryKeyConstraint("order_id", "twin_id", "dropped_at", name="order_drops_pk"),
    )
    op.create_index(
        "order_drops_twin_id_unfinished_dropped_at_ix", "order_drops", ["twin_id", "unfinished", "dropped_at"]
    )
