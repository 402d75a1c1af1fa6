"""The health of each twin's feed, and webhooks that their receiver has disabled or throttled."""

import sqlalchemy as sa
from alembic import op

revision = "feeds"
down_revision = "corrections"


def upgrade() -> None:
    instant = sa.DateTime(timezone=True)
    op.add_column("webhooks", sa.Column("disabled_at", instant))
    op.add_column("webhooks", sa.Column("throttled_until", instant))
    op.create_table(
        "feeds",
        sa.Column("twin_id", sa.Integer, nullable=False),
        sa.Column("stale_after", sa.Interval, nullable=False),
        sa.Column("heard_at", instant, nullable=False, server_default=sa.func.now()),
        sa.Column("up_until", instant),
        sa.PrimaryKeyConstraint("twin_id", name="feeds_pk"),
        sa.ForeignKeyConstraint(["twin_id"], ["twins.id"], name="feeds_twin_id_fk", ondelete="CASCADE"),
    )
    op.execute(
        "INSERT INTO feeds (twin_id, stale_after) SELECT twin_id, interval '1 hour' FROM topic_rules"
        """ WHERE strpos(document, '"topic"') > 0"""
    )
