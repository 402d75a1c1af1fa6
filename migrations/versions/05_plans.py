"""Adopted plans."""

import sqlalchemy as sa
from alembic import op

revision = "plans"
down_revision = "subtasks"

Timestamp = sa.DateTime(timezone=True)


def upgrade() -> None:
    twin = sa.ForeignKey("twins.id", name="plans_twin_id_fk", ondelete="CASCADE")
    op.create_table(
        "plans",
        sa.Column("id", sa.BigInteger, sa.Identity()),
        sa.Column("twin_id", sa.Integer, twin, nullable=False),
        sa.Column("as_of", Timestamp, nullable=False),
        sa.Column("adopted_at", Timestamp, nullable=False, server_default=sa.func.now()),
        sa.Column("job_id", sa.Uuid),
        sa.Column("schedule", sa.Text),
        sa.PrimaryKeyConstraint("id", name="plans_pk"),
    )
    op.create_index("plans_twin_id_id_ix", "plans", ["twin_id", "id"])
