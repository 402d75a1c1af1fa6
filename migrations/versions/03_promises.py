"""The dates that were quoted for identified orders."""

import sqlalchemy as sa
from alembic import op

revision = "promises"
down_revision = "operations"

Timestamp = sa.DateTime(timezone=True)


def upgrade() -> None:
    twin = sa.ForeignKey("twins.id", name="promises_twin_id_fk", ondelete="CASCADE")
    op.create_table(
        "promises",
        sa.Column("id", sa.BigInteger, sa.Identity()),
        sa.Column("twin_id", sa.Integer, twin, nullable=False),
        sa.Column("order_id", sa.Text, nullable=False),
        sa.Column("job_id", sa.Uuid, nullable=False),
        sa.Column("as_of", Timestamp, nullable=False),
        sa.Column("promise_at", Timestamp),
        sa.Column("confidence", sa.Double, nullable=False),
        sa.Column("history_promise_at", Timestamp),
        sa.Column("supposes", sa.Boolean, nullable=False),
        sa.PrimaryKeyConstraint("id", name="promises_pk"),
    )
    op.create_index("promises_twin_id_id_ix", "promises", ["twin_id", "id"])
    op.create_index("promises_twin_id_order_id_ix", "promises", ["twin_id", "order_id"])
