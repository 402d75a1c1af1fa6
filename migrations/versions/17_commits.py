"""Orders that were committed with a quote, and orders that are expedited."""

import sqlalchemy as sa
from alembic import op

revision = "commits"
down_revision = "shop_dispatch"


def upgrade() -> None:
    instant = sa.DateTime(timezone=True)
    op.create_table(
        "commits",
        sa.Column("id", sa.BigInteger, sa.Identity(), nullable=False),
        sa.Column("twin_id", sa.Integer, nullable=False),
        sa.Column("order_id", sa.Text, nullable=False),
        sa.Column("as_of", instant, nullable=False),
        sa.Column("released_at", instant, nullable=False),
        sa.Column("expires_at", instant),
        sa.Column("renews", sa.Boolean, nullable=False),
        sa.PrimaryKeyConstraint("id", name="commits_pk"),
    )
    op.create_index("commits_twin_id_order_id_ix", "commits", ["twin_id", "order_id"])
    op.create_table(
        "expedites",
        sa.Column("twin_id", sa.Integer, nullable=False),
        sa.Column("order_id", sa.Text, nullable=False),
        sa.Column("since", instant, nullable=False),
        sa.Column("expedited", sa.Boolean, nullable=False),
        sa.PrimaryKeyConstraint("twin_id", "order_id", "since", name="expedites_pk"),
    )
