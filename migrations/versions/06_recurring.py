"""Recurring jobs."""

import sqlalchemy as sa
from alembic import op

revision = "recurring"
down_revision = "plans"

Timestamp = sa.DateTime(timezone=True)


def upgrade() -> None:
    twin = sa.ForeignKey("twins.id", name="recurring_jobs_twin_id_fk", ondelete="CASCADE")
    job = sa.ForeignKey("jobs.id", name="recurring_jobs_last_job_id_fk", ondelete="SET NULL")
    op.create_table(
        "recurring_jobs",
        sa.Column("id", sa.BigInteger, sa.Identity()),
        sa.Column("twin_id", sa.Integer, twin, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("definition", sa.Text, nullable=False),
        sa.Column("queue", sa.Text, nullable=False),
        sa.Column("triggers", sa.ARRAY(sa.Text), nullable=False),
        sa.Column("debounce", sa.Interval, nullable=False),
        sa.Column("timer_at", Timestamp),
        sa.Column("first_news_at", Timestamp),
        sa.Column("trigger_at", Timestamp),
        sa.Column("last_job_id", sa.Uuid, job),
        sa.PrimaryKeyConstraint("id", name="recurring_jobs_pk"),
        sa.UniqueConstraint("twin_id", "name", name="recurring_jobs_twin_id_name_uq"),
    )
