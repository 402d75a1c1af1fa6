"""Twins, their models, history and jobs."""

import sqlalchemy as sa
from alembic import op

revision = "foundation"
down_revision = None

Timestamp = sa.DateTime(timezone=True)


def upgrade() -> None:
    _create_twins()
    _create_history()
    _create_jobs()


def _twin_key(table: str) -> sa.ForeignKey:
    return sa.ForeignKey("twins.id", name=f"{table}_twin_id_fk")


def _create_twins() -> None:
    op.create_table(
        "twins",
        sa.Column("id", sa.Integer, sa.Identity()),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("timezone", sa.Text, nullable=False, server_default="UTC"),
        sa.Column("clock", sa.Text, nullable=False, server_default="live"),
        sa.Column("model_version", sa.Integer),
        sa.Column("newest_data_at", Timestamp),
        sa.PrimaryKeyConstraint("id", name="twins_pk"),
        sa.UniqueConstraint("name", name="twins_name_uq"),
    )
    op.create_table(
        "models",
        sa.Column("twin_id", sa.Integer, _twin_key("models")),
        sa.Column("version", sa.Integer),
        sa.Column("origin", sa.Text, nullable=False),
        sa.Column("learned_until", Timestamp),
        sa.Column("created_at", Timestamp, nullable=False, server_default=sa.func.now()),
        sa.Column("document", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("twin_id", "version", name="models_pk"),
    )


def _create_history() -> None:
    op.create_table(
        "events",
        sa.Column("twin_id", sa.Integer),
        sa.Column("id", sa.BigInteger, sa.Identity()),
        sa.Column("order_id", sa.Text, nullable=False),
        sa.Column("activity", sa.Text, nullable=False),
        sa.Column("agent", sa.Text),
        sa.Column("started_at", Timestamp),
        sa.Column("completed_at", Timestamp),
        sa.Column("attributes", sa.Text),
        sa.PrimaryKeyConstraint("twin_id", "id", name="events_pk"),
        sa.Index("events_order_id_twin_id_ix", "order_id", "twin_id"),
    )
    op.create_table(
        "orders",
        sa.Column("order_id", sa.Text),
        sa.Column("twin_id", sa.Integer),
        sa.Column("first_event_at", Timestamp, nullable=False),
        sa.Column("last_event_at", Timestamp, nullable=False),
        sa.Column("judged_by", sa.Integer, nullable=False, server_default="0"),
        sa.Column("closed_at", Timestamp),
        sa.Column("lead_time", sa.Double),
        sa.PrimaryKeyConstraint("order_id", "twin_id", name="orders_pk"),
        sa.Index("orders_twin_id_judged_by_closed_at_ix", "twin_id", "judged_by", "closed_at"),
    )
    op.create_table(
        "order_terms",
        sa.Column("order_id", sa.Text),
        sa.Column("twin_id", sa.Integer),
        sa.Column("known_at", Timestamp),
        sa.Column("released_at", Timestamp),
        sa.Column("class", sa.Text),
        sa.Column("customer", sa.Text),
        sa.Column("segment", sa.Text),
        sa.Column("earliest_at", Timestamp),
        sa.Column("due_at", Timestamp),
        sa.Column("lost_at", Timestamp),
        sa.Column("profit", sa.Text),
        sa.PrimaryKeyConstraint("order_id", "twin_id", "known_at", name="order_terms_pk"),
    )
    op.create_table(
        "snapshots",
        sa.Column("twin_id", sa.Integer, _twin_key("snapshots")),
        sa.Column("as_of", Timestamp),
        sa.Column("document", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("twin_id", "as_of", name="snapshots_pk"),
    )


def _create_jobs() -> None:
    op.create_table(
        "jobs",
        sa.Column("id", sa.Uuid),
        sa.Column("number", sa.BigInteger, sa.Identity(), nullable=False),
        sa.Column("twin_id", sa.Integer, _twin_key("jobs"), nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("queue", sa.Text, nullable=False),
        sa.Column("request", sa.Text, nullable=False),
        sa.Column("idempotency_key", sa.Text),
        sa.Column("fingerprint", sa.Text),
        sa.Column("status", sa.Text, nullable=False, server_default="queued"),
        sa.Column("progress", sa.Double, nullable=False, server_default="0"),
        sa.Column("stage", sa.Text),
        sa.Column("result", sa.Text),
        sa.Column("error", sa.Text),
        sa.Column("attempt", sa.Integer, nullable=False, server_default="0"),
        sa.Column("created_at", Timestamp, nullable=False, server_default=sa.func.now()),
        sa.Column("sent_at", Timestamp, nullable=False, server_default=sa.func.now()),
        sa.Column("started_at", Timestamp),
        sa.Column("leased_until", Timestamp),
        sa.Column("ended_at", Timestamp),
        sa.PrimaryKeyConstraint("id", name="jobs_pk"),
        sa.UniqueConstraint("twin_id", "idempotency_key", name="jobs_twin_id_idempotency_key_uq"),
        sa.Index("jobs_twin_id_number_ix", "twin_id", "number"),
        sa.Index("jobs_created_at_ix", "created_at", postgresql_where=sa.text("ended_at IS NULL")),
    )
    op.create_table(
        "uploads",
        sa.Column("job_id", sa.Uuid, sa.ForeignKey("jobs.id", name="uploads_job_id_fk", ondelete="CASCADE")),
        sa.Column("position", sa.Integer),
        sa.Column("content", sa.LargeBinary, nullable=False),
        sa.PrimaryKeyConstraint("job_id", "position", name="uploads_pk"),
    )
