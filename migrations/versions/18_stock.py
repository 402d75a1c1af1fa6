"""Dated stock positions."""

import sqlalchemy as sa
from alembic import op

revision = "stock"
down_revision = "commits"


def upgrade() -> None:
    op.create_table(
        "stock_positions",
        sa.Column("twin_id", sa.Integer, nullable=False),
        sa.Column("as_of", sa.DateTime(timezone=True), nullable=False),
        sa.Column("document", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("twin_id", "as_of", name="stock_positions_pk"),
        sa.ForeignKeyConstraint(
            ["twin_id"], ["twins.id"], name="stock_positions_twin_id_fk", ondelete="CASCADE"
        ),
    )
