"""API keys, and what pruning jobs takes."""

import sqlalchemy as sa
from alembic import op

revision = "operations"
down_revision = "foundation"

Timestamp = sa.DateTime(timezone=True)


def upgrade() -> None:
    op.create_table(
        "api_keys",
        sa.Column("id", sa.Text),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("role", sa.Text, nullable=False),
        sa.Column("twins", sa.ARRAY(sa.Text)),
        sa.Column("created_at", Timestamp, nullable=False, server_default=sa.func.now()),
        sa.Column("revoked_at", Timestamp),
        sa.PrimaryKeyConstraint("id", name="api_keys_pk"),
        sa.UniqueConstraint("digest", name="api_keys_digest_uq"),
    )
    op.create_table(
        "pruned_jobs",
        sa.Column("kind", sa.Text),
        sa.Column("status", sa.Text),
        sa.Column("jobs", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("kind", "status", name="pruned_jobs_pk"),
    )
    op.create_index("jobs_ended_at_ix", "jobs", ["ended_at"], postgresql_include=["kind", "status"])
