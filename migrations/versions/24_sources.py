"""The sources that twins read from."""

import sqlalchemy as sa
from alembic import op

revision = "sources"
down_revision = "replacements"


def upgrade() -> None:
    op.create_table(
        "sources",
        sa.Column("twin_id", sa.Integer, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.Column("document", sa.Text, nullable=False),
        sa.Column("secrets", sa.Text),
        sa.Column("bookmark", sa.JSON),
        sa.Column("pulled_at", sa.DateTime(timezone=True)),
        sa.Column("due_at", sa.DateTime(timezone=True)),
        sa.Column("reviewed_until", sa.DateTime(timezone=True)),
        sa.Column("failures", sa.Integer, nullable=False, server_default="0"),
        sa.Column("error", sa.Text),
        sa.PrimaryKeyConstraint("twin_id", "name", name="sources_pk"),
        sa.ForeignKeyConstraint(["twin_id"], ["twins.id"], name="sources_twin_id_fk", ondelete="CASCADE"),
    )
