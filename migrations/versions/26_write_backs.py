"""What has been written back to each source, and what has failed."""

import sqlalchemy as sa
from alembic import op

revision = "write_backs"
down_revision = "order_dates"


def upgrade() -> None:
    op.create_table(
        "write_backs",
        sa.Column("twin_id", sa.Integer, nullable=False),
        sa.Column("source", sa.Text, nullable=False),
        sa.Column("order_id", sa.Text, nullable=False),
        sa.Column("digest", sa.BigInteger),
        sa.Column("failures", sa.Integer, nullable=False),
        sa.Column("error", sa.Text),
        sa.Column("retry_at", sa.DateTime(timezone=True)),
        sa.PrimaryKeyConstraint("twin_id", "source", "order_id", name="write_backs_pk"),
        sa.ForeignKeyConstraint(["twin_id"], ["twins.id"], name="write_backs_twin_id_fk", ondelete="CASCADE"),
    )
