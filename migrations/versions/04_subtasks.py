"""The subtasks of running jobs."""

import sqlalchemy as sa
from alembic import op

revision = "subtasks"
down_revision = "promises"


def upgrade() -> None:
    job = sa.ForeignKey("jobs.id", name="splits_job_id_fk", ondelete="CASCADE")
    op.create_table(
        "splits",
        sa.Column("id", sa.BigInteger, sa.Identity()),
        sa.Column("job_id", sa.Uuid, job, nullable=False),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("attempt", sa.Integer, nullable=False),
        sa.Column("work", sa.LargeBinary, nullable=False),
        sa.PrimaryKeyConstraint("id", name="splits_pk"),
        sa.UniqueConstraint("job_id", "digest", name="splits_job_id_digest_uq"),
    )
    split = sa.ForeignKey("splits.id", name="subtasks_split_id_fk", ondelete="CASCADE")
    op.create_table(
        "subtasks",
        sa.Column("split_id", sa.BigInteger, split),
        sa.Column("position", sa.Integer),
        sa.Column("item", sa.LargeBinary, nullable=False),
        sa.Column("leased_until", sa.DateTime(timezone=True)),
        sa.Column("result", sa.LargeBinary),
        sa.PrimaryKeyConstraint("split_id", "position", name="subtasks_pk"),
    )
